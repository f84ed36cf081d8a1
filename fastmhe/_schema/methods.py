"""What stands on top of the SQP loop: arrival costs, the homotopy and multiple models."""

from typing import Annotated

from fastmhe._codegen.structs import Address, Convention, Matrix, Routine, Stack, Struct, Vector
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Nlp, Sqp
from fastmhe._schema.window import Iterate, ModelFunction, Prior, Window

# The entries of an arrival cost's diagnostics.
DIAGNOSTICS = ("forgetting", "outside_dead_zone", "trace")
FORGETTING, OUTSIDE_DEAD_ZONE, TRACE = range(len(DIAGNOSTICS))
# Where the homotopy's linear model of f or of h comes from.
OWN_MODEL, GIVEN, FROM_STATE_MAP = range(3)


@Convention
def arrival_call(arrival: "Arrival", window: Window, iterate: Iterate, solved: Qp) -> None:
    """Changes `arrival.next`, which starts as the window's prior moved to the second state."""


class Arrival(Struct):
    update: Annotated[Routine, arrival_call]
    tuning: Vector
    largest_trace: float
    reuse: bool
    diagnostics: Vector
    next_ready: bool
    next: Prior
    next_diagnostics: Vector
    # For one stage, linearised apart from the window's solution.
    qp: Qp
    point: Iterate
    whitened: Vector
    gain: Vector


@Convention
def method_solve(context: Address, iterate: Iterate, sqp: Sqp, changed: int) -> int:  # type: ignore[empty-body]
    """Solves the window, whose data are new from stage `changed` on. Returns a status."""


@Convention
def method_event(context: Address, iterate: Iterate, stage: int) -> None: ...


class Method(Struct):
    """One way to solve a window."""

    context: Address
    solve: Annotated[Routine, method_solve]
    close_stage: Annotated[Routine, method_event]  # the stage has been given its input
    drop_stages: Annotated[Routine, method_event]  # the stages before this one are about to leave
    qp: Qp  # holds the solution afterwards, unless it has no stages
    first_output: int  # that QP's row for the first measurement


class Recursion(Struct):
    """Full information on an affine problem, as a Kalman filter that stands just behind."""

    nlp: Nlp
    pair: Window  # two of the window's stages, under the filter's prior
    point: Iterate
    qp: Qp
    position: int  # the stage that the prior is for
    cost: float  # of the stages before that
    safe_cost: float  # below this cost, no inequality of those stages can be active
    safe_stages: int  # those whose readings that rests on
    variance: Matrix  # of each row's value
    wait: int  # solves of the whole window, before it is used again
    has_lost_digits: bool
    oldest_change: int  # of the window's data, since Python last looked


class LinearModel(Struct):
    """Each stage's g + F x in place of f, and h + H x in place of h."""

    linear_f: ModelFunction
    linear_h: ModelFunction
    state_map: ModelFunction
    f_source: int
    h_source: int
    history: Stack
    F: Stack
    g: Matrix
    H: Stack
    h: Matrix
    nodes: Vector
    node_weights: Vector
    known: Vector
    points: Matrix
    values: Matrix
    jacobians: Stack


class HomotopyProblem(Struct):
    """The window problem and that of the linear model, weighted by lam and 1 - lam."""

    lam: float
    original: Nlp
    linear: LinearModel
    variance_ratio: Vector
    noise_inverse: Matrix
    noise_rows: Matrix
    mismatch: Matrix


class Continuation(Struct):
    problem: HomotopyProblem
    nlp: Nlp
    convex: bool  # the problem at lam = 0 is a QP
    schedule: Vector
    adaptive: bool
    steps: int
    max_steps: int
    shrink: float
    small_change: float
    large_change: float
    start: Iterate
    previous: Matrix


class ModelStep(Struct):
    """The QP in the change of the weights, with the states fixed."""

    qp: Qp
    vertex: Qp  # the window, linearised with one model alone
    condensed: Qp
    whitening: Matrix  # the inverse root of G Q G'; empty if the QP cannot be condensed
    gram: Matrix
    vertex_weights: Vector
    row: Vector
    diagonal: Vector


class MultiModel(Struct):
    """The weights are the parameters in the known rows."""

    nlp: Nlp
    step: ModelStep
    known: Vector  # the sample's
    weights: Vector
    previous: Vector
    drift: float
    largest_change: float
    iterations: int
