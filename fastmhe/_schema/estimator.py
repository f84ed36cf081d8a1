"""The whole estimator, which only the entry points see."""

from typing import Annotated

from fastmhe._codegen.structs import (
    Address,
    Convention,
    Doubles,
    IntegerMatrix,
    Integers,
    Matrix,
    Routine,
    Stack,
    Struct,
    Vector,
)
from fastmhe._schema.methods import Arrival, Method
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Nlp, Sqp
from fastmhe._schema.window import Iterate, ModelFunction, Plant, Prior, Sample, Window

# What a call from Python or from a user's Numba loop does.
UPDATES, PREDICTS = 1, 2
# Why such a call was not made. Python then takes the slow path, which says more or mends it.
ACCEPTED, BUSY, BAD_Y, BAD_U, NO_INPUT, BAD_DT, NEEDS_PYTHON, LATER_INPUT = range(8)
# What an estimator says once, because a status cannot.
NOTICES = AT_EDGE, IN_LAYER, REPLACED, LONG_STEP = range(4)


class Notices(Struct, embedded=True):
    """Bit and entry i belong to notice i."""

    raised: int
    pending: int  # raised, and not yet passed on to the user
    subject: Integers  # the state or the output that it is about
    size: Vector


class Solver(Struct):
    nlp: Nlp  # the window problem itself
    sqp: Sqp
    method: Method
    real_time: bool
    bypassed: bool  # the solution is in the window's own QP, not in the method's
    # Of the newest state, while some of it has run away.
    previous: Vector
    covariance: Matrix


class Recovery(Struct):
    """The window as it was before the current solve, and how the last solves went."""

    iterate: Iterate
    stage: int
    has_measurement: bool
    y: Vector
    y_variance: Vector
    slope: Matrix
    qp: Qp  # to linearise in while the solution stands
    last_state: Vector
    rejects_absurd: bool
    last_cost: float
    rejections: int


class StepCheck(Struct, embedded=True):
    """When to see next what halving the integrator's step would change, and the memory to do so."""

    active: bool
    due: int  # at this sample
    fastest: float  # in resolutions, the largest motion over a sample that has called for a check
    qp: Qp  # the window's own, which a prediction has outdated; a filter's is still in use
    halved: ModelFunction  # for a model that does not read dt: the same with twice the substeps
    defects: Matrix
    found: int  # how many of them the last check left
    found_at: int  # its sample
    motion: Vector  # each state's largest over the steps that have defects
    is_failing: bool  # the last solve did not converge
    total: Matrix
    covariance: Stack  # of the newest state
    factors: Stack
    whitened: Vector
    # For a few stages at a time.
    known: Matrix
    w: Matrix
    middle: Matrix
    end: Matrix
    A: Stack
    G: Stack


class Gate(Struct, embedded=True):
    width: float  # in deviations; 0 for no gate
    estimated: Matrix  # the covariance of the last estimate
    covariance: Matrix  # of the newest state, which may be a prediction
    trusted: Vector  # the last estimate that took a reading
    # To tell when it has locked the estimator out.
    silence: int  # samples in a row whose readings were all gated
    strikes: Integers  # by output, gated readings less twice the others
    first_gated: Integers  # the sample at which those began
    last_passed: Integers
    last_restart: int
    A: Matrix  # of the last step
    C: Matrix  # of the last readings that passed
    y: Vector
    basis: Matrix
    product: Matrix


class Restarts(Struct, embedded=True):
    """A search over a longer window, which begins with the samples that have left the own one."""

    count: int
    span: int  # its most stages
    archived: int
    misfit: float  # the recent mean square of the innovations
    due: int  # the first sample at which it may search again
    wait: int
    tried: int  # starts so far, which is the place in their sequence
    keeps_root: bool  # the arrival cost does not follow the data
    window: Window  # its `filtered` holds the estimator's own trajectory
    iterate: Iterate
    solver: Solver
    recovery: Recovery
    increments: Vector  # of the sequence, by state
    deviation: Vector
    best: Iterate
    covariance: Matrix


class Results(Struct):
    """One row per sample. An `Estimate` copies a single row as one block, in this order."""

    status: Integers
    iterations: Integers
    factorizations: Integers
    cost: Vector
    x: Matrix
    P: Stack
    weights: Matrix
    arrival: Matrix
    innovation: Matrix
    innovation_variance: Matrix
    w: Matrix
    gated: IntegerMatrix


# Where the leading results lie in such a block, in words. P follows x.
RESULTS_STATUS, RESULTS_ITERATIONS, RESULTS_FACTORIZATIONS, RESULTS_COST, RESULTS_X = (
    list(Results.fields).index(name)
    for name in ("status", "iterations", "factorizations", "cost", "x")
)


class Log(Struct):
    Y: Matrix
    U: Matrix
    dt: Vector
    # Each row's Q and R as a `Sample` takes them. Those that a log does not need are empty.
    given_variance: Matrix
    noise_factor: Stack
    variance: Matrix
    correlation: Stack
    timed: bool  # the next log will tell the step after the last row
    start: int
    stop: int
    results: Results


class Forecast(Struct):
    x: Matrix
    w: Matrix
    known: Matrix
    A: Stack
    G: Stack


@Convention
def forecast_call(plant: Plant, ahead: Forecast) -> None: ...
@Convention
def entry_call(estimator: "Estimator") -> int: ...  # type: ignore[empty-body]


class Estimator(Struct):
    update: Annotated[Routine, entry_call]
    predict: Annotated[Routine, entry_call]
    window: Window
    iterate: Iterate
    sample: Sample
    solver: Solver
    arrival: Arrival
    recovery: Recovery
    results: Results
    log: Log
    initial: Prior
    posterior: Prior  # a filter's last estimate, where its prediction may have to be repeated
    covariance: Matrix  # of the newest state
    clip: Matrix
    repeated: Sample  # the arguments with which it is
    is_filter: bool
    full: int  # the number of stages at which the window starts to move
    samples: int
    updated: bool  # the current sample has had its update()
    solved: bool  # the QP holds the solution of the current window
    unreported: int  # the status of a sample that returned no estimate
    gate: Gate
    restarts: Restarts
    step_check: StepCheck
    notices: Notices


class Port(Struct):
    """What stays in place while an estimator moves to new memory."""

    busy: int
    runner: Address  # the Python object, which passes on notices
    estimator: Estimator
    capacity: int  # predict() needs more memory at this many stages
    calls_python: bool
    continuous: bool


@Convention
def port_call(  # type: ignore[empty-body]
    port: Port, verbs: int, y: Doubles, ny: int, u: Doubles, nu: int, dt: float, x: Doubles
) -> int:
    """Writes the estimate, or after a lone predict the prediction, to x. nu is -1 without u.

    Returns the status, or the reason for a refusal, negated.
    """
