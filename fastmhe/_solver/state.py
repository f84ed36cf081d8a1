"""Everything that the methods read and write.

z is a state followed by the estimated parameters: n numbers, padded to ld. A stage is one sample
of the window, and the first axis of most arrays. A `known` row holds what the model's functions
read besides z: the inputs, every parameter, and dt.
"""

from typing import Annotated

from fastmhe._codegen.structs import Integers, Matrix, Routine, RoutineOf, Stack, Struct, Vector
from fastmhe._qp import Qp

UPDATE, PREDICT, RUN, SMOOTH, FORECAST, RESET, SETTLE, RETIME, REBUILD_ROWS = range(9)
SMOOTHING, FILTERING, FIXED, ZERO, DEAD_ZONE, FORGETTING = range(6)
FORGETTING_FACTOR, OUTSIDE_ZONE, TRACE = range(3)


class ModelFunction(Struct):
    """A compiled model function. `fastmhe._model` defines its arguments."""

    call: Annotated[Routine, RoutineOf("iippipipipipi")]
    context: int


class Plant(Struct):
    n: int
    nx: int
    nu: int
    ny: int
    dt: float
    dynamics: ModelFunction
    output: ModelFunction
    constraint: ModelFunction
    angles: Integers
    # The QP's noises are independent. The model's are `noise_factor` times them.
    noise_variance: Vector
    noise_arguments: int
    noise_factor: Matrix
    model_noise: Matrix
    x0: Vector
    root0: Matrix
    jitter: Vector  # the deviation that one sample's noise gives each state
    spread: Vector  # how far each state may be from its estimate, generously
    typical: Vector  # the same, within its bounds


class Rows(Struct):
    """The QP rows of a new stage. Rows that carry a loss are given for unit variance.

    In order: measurements, bounds on v, constraints, bounds on correlated noises, bounds on
    states, then losses and bounds on independent noises.
    """

    lower: Vector
    upper: Vector
    softness: Vector
    cap: Vector
    nominal: Vector
    bounded_outputs: Integers
    first_constraint: int
    first_correlated: int
    first_state: int
    first_noise: int
    # A constant needs its bounds at the last stage only. More would be dependent rows.
    last_stage_only: Integers


class Point(Struct):
    """A candidate solution. eta is the first state's distance from the prior, whitened."""

    z: Matrix
    w: Matrix
    eta: Vector


class Window(Struct):
    stages: int
    full: int  # the number of stages at which the window starts to move
    y: Matrix
    variances: Matrix  # where y is missing: 0, or that of a bridge over a gap
    correlated: Integers
    correlation: Stack  # above the diagonal; below it, the unit triangular factor of R
    observed: Matrix  # known rows for h and the constraints
    applied: Matrix  # known rows for f
    filtered: Matrix  # each stage's estimate when it was the newest
    outdated: Integers  # a late measurement or a bridge has come since that estimate


class Sample(Struct):
    """The arguments of the current call."""

    y: Vector
    u: Vector
    has_u: bool
    dt: float
    delay: int
    variances: Vector
    correlated: bool
    correlation: Matrix
    known: Vector


class Prior(Struct):
    """The arrival cost: a mean, and a square root of the covariance stored by columns."""

    rule: int
    tuning: Vector
    largest_trace: float
    mean: Vector
    root: Matrix
    diffuse: bool
    notes: Vector  # at FORGETTING_FACTOR, OUTSIDE_ZONE and TRACE
    next_ready: bool
    next_mean: Vector
    next_root: Matrix
    next_notes: Vector
    scratch: Matrix
    noise_scratch: Vector


class Settings(Struct):
    tol: float
    max_iter: int
    time_limit: float
    clock: Annotated[Routine, RoutineOf("", float)]
    affine: bool
    one_step: bool
    is_filter: bool
    rejects_absurd: bool
    clip: Matrix
    reuse: bool


class Search(Struct):
    """The SQP loop's memory."""

    base: Point
    goal: Point  # where the full step leads
    shortcut: Point  # where acceleration leads
    anchor: Vector  # the second state when the QP was last linearised
    margin: Vector  # how far each state is kept from its bounds
    old_margin: Vector
    deadline: float
    length: float
    merit: float  # at the base
    promise: float  # the decrease that the QP predicts
    # The last few goals, and the whitened steps to them, for acceleration.
    remembered: int
    goals: Matrix
    steps: Matrix
    gram: Matrix
    system: Matrix
    shortcut_size: float
    pinned: int
    at_kink: bool
    rounding: float  # the relative noise in the merit


class Fallback(Struct):
    """What recovery goes back to."""

    point: Point
    last_state: Vector
    stage: int
    has_measurement: bool
    y: Vector
    variances: Vector
    known: Vector
    cap: Matrix
    outputs: Vector  # h and its Jacobian at one point, apart from the QP
    sensitivity: Matrix
    cost: float  # of the last window
    rejections: int
    unreported: int


class Results(Struct):
    """Results, one row per sample."""

    status: Integers
    iterations: Integers
    factorizations: Integers
    cost: Vector
    z: Matrix
    P: Stack
    weights: Matrix
    arrival: Matrix
    innovation: Matrix
    innovation_variance: Matrix


class Log(Struct):
    Y: Matrix
    U: Matrix
    dt: Vector
    start: int
    stop: int
    results: Results


class Continuation(Struct):
    """The homotopy. Each stage has linear stand-ins g + F z for f, and h + H z for h."""

    qp: Qp
    blend: float
    schedule: Vector
    adaptive: bool
    steps: int
    most_steps: int
    shrink: float
    small_change: float
    large_change: float
    convex: bool  # the problem at blend 0 is a QP
    linear_f: ModelFunction
    linear_h: ModelFunction
    state_map: ModelFunction
    f_source: int
    h_source: int
    variance_ratio: Vector
    noise_inverse: Matrix
    noise_rows: Matrix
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
    gap: Matrix
    previous: Matrix


OWN_MODEL, GIVEN, FROM_STATE_MAP = range(3)


class Mixture(Struct):
    """Multiple models. Their weights are the parameters in the known rows."""

    qp: Qp
    probe: Qp
    summary: Qp
    whitening: Matrix  # the inverse root of G Q G'; empty if the model step cannot be summed up
    gram: Matrix
    weights: Vector
    previous: Vector
    trial: Vector
    drift: float
    largest_change: float
    iterations: int
    cost: float


class Estimator(Struct):
    plant: Plant
    rows: Rows
    window: Window
    point: Point
    sample: Sample
    prior: Prior
    settings: Settings
    search: Search
    fallback: Fallback
    results: Results
    log: Log
    qp: Qp
    homotopy: Continuation
    mixture: Mixture
    has_homotopy: bool
    has_mixture: bool
    blended: bool  # the homotopy's QP is the one being solved
    samples: int
    has_input: bool
    updated: bool  # the current sample has had its update()
    solved: bool  # the QP holds the solution of the current window
    prepared: bool  # the QP is linearised and factored for the coming measurement
    iterations: int
    factorizations: float
