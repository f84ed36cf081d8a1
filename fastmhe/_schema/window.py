"""The window problem, and a candidate solution.

x is the state followed by the estimated parameters: n numbers, padded to ld. A stage is one sample
of the window, and the first axis of most arrays. A `known` row holds what the model's functions
read besides x: the inputs, every parameter, the change of any inputs that ramp, and dt.
"""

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
from fastmhe._schema.deadline import Deadline
from fastmhe._schema.qp import Penalties

# A state is lost while its variance has outgrown both its resolution and its least variance. Once
# found again, its past in the window still depends on those that are not.
IS_LOST, WAS_LOST = 1, 2


@Convention
def stage_call(
    context: Address,
    count: int,
    x: Doubles,
    w: Doubles,
    w_stride: int,
    known: Doubles,
    known_stride: int,
    value: Doubles,
    value_stride: int,
    jacobian: Doubles,
    jacobian_stride: int,
    noise_jacobian: Doubles,
    noise_jacobian_stride: int,
) -> None:
    """Evaluates a model function at `count` independent stages. Strides are in doubles.

    Dynamics write n values, and Jacobians by columns of ld. Other functions write their values,
    and a Jacobian by rows of ld. Every entry is written, and padding stays zero. A failure is NaN
    in the value.
    """


class ModelFunction(Struct):
    call: Annotated[Routine, stage_call]
    context: Address
    size: int


class Iterate(Struct):
    """eta is the first state in the coordinates of the prior's root."""

    x: Matrix
    w: Matrix
    eta: Vector


class Layers(Struct):
    """By state, the boundary layer at a bound where the model is singular."""

    count: int
    width: Vector  # from the bound to the edge, so negative at an upper bound; 0 for none
    edge: Vector
    bound: Vector
    substep: float  # the share of a sample for one step of the integrator, as a power of two
    # To continue the model.
    point: Vector
    nudged: Vector
    gradient: Vector
    slopes: Matrix
    evaluated: Matrix  # value, Jacobian and G: at the edges, at the point, and the total change
    first_noise: int
    # To find the layers.
    probe: Iterate
    diagonal: Vector
    old_width: Vector


class Quaternions(Struct, embedded=True):
    first: Integers  # the first state of each
    signed: IntegerMatrix  # ranges of outputs that change their sign with one of them
    # The last transport: its two ends as unit quaternions, and its matrix.
    start: Vector
    end: Vector
    transport: Matrix
    moved: Vector


class Plant(Struct):
    n: int
    nx: int
    nu: int
    ny: int
    nw: int  # the model's own noises, which lead the solver's
    ramps: int  # nu if the inputs move in straight lines, or else 0
    dt: float
    has_instants: bool  # some step has had dt = 0, over which the state stays and no noise enters
    dynamics: ModelFunction
    pattern: Integers  # as for a QP's A
    transposed_pattern: Integers
    output: ModelFunction
    constraint: ModelFunction
    deadline: Deadline
    layers: Layers
    angles: Integers
    quaternions: Quaternions
    # The solver's noises are independent. The model's are `noise_factor` times them.
    G: Matrix  # for the solver's noises; for the model's if each stage has its own factor
    noise_variance: Vector
    noise_factor: Matrix
    correlated_noise: bool  # some factor is not the identity
    noise_arguments: int  # how many of them f takes, in place of G
    model_noise: Matrix


class RowLayout(Struct):
    """The rows of a stage.

    In order: measurements, bounds on v, constraints, bounds on correlated noises, bounds on
    states, then losses and bounds on independent noises.
    """

    count: int
    first_constraint: int
    first_correlated: int
    first_state: int
    first_noise: int
    channel: Integers  # the output, constraint, state or noise that each row is about
    # A constant needs its bounds at the last stage only. More would be dependent rows.
    last_stage_only: Integers
    has_losses: bool
    cauchy_scale: Vector  # by row, 0 for another loss; empty if none has one
    template: Penalties  # one stage, with losses given for unit variance


class Prior(Struct):
    """x = mean + root (shift + e), for a standard normal e. `root` is stored by columns.

    The less is known of a direction, the longer its column. `shift` holds the mean along such
    columns, where it would swamp the digits of the other directions.
    """

    mean: Vector
    root: Matrix
    shift: Vector
    follows_iterate: bool  # the mean is wherever the first state is
    # The covariance that the last window predicted, if `root` is its root. A factor that starts
    # from it is, to the last digit, the rest of that window's.
    has_covariance: bool
    covariance: Matrix  # empty under other arrival costs


class Scales(Struct):
    """The sizes of each state."""

    x0: Vector
    initial_deviation: Vector  # that of P0 and a window's noise
    resolution: Vector  # the least change that a sensor notices, or one sample's noise if more
    noise: Vector  # the deviation of each noise over an ordinary step
    least_variance: Vector  # of any estimate so far
    lost: Integers  # IS_LOST, WAS_LOST or 0
    measured_samples: int
    sensitivity: Vector


class Invariants(Struct):
    """The hard equalities, and the memory to find those that the dynamics conserve."""

    rows: Integers
    share: float  # of a step's second-order term, the most that the integrator loses
    magnitude: Vector
    basis: Matrix
    successor: Vector
    values: Vector
    jacobian: Matrix
    change: Vector
    normals: Stack  # along which each step is projected


class Sites(Struct):
    """For the posterior mean: by stage and row, a pseudo-measurement in place of each bound."""

    active: bool
    penalties: Penalties  # the window's with that replacement, which its QPs then read
    precision: Matrix
    target: Matrix
    variance: Matrix  # of each row's value
    stale: bool  # the window has changed since the last sweep
    settles: bool  # the sweeps go on to the end, since later samples will not
    unsettled: bool
    # Gauss-Legendre quadrature from 0 to 1.
    nodes: Vector
    weights: Vector
    moments: Vector


class Window(Struct):
    plant: Plant
    rows: RowLayout
    scales: Scales
    invariants: Invariants
    sites: Sites
    prior: Prior
    stages: int
    y: Matrix
    y_variance: Matrix
    correlated: Integers
    correlation: Stack  # above the diagonal; on and below it, the LDL' factors of R
    known_for_h: Matrix
    known_for_f: Matrix
    noise_variance: Matrix  # of each noise's quadratic cost; diffuse where a loss replaces that
    # Empty until a Q is given for a step, and until one of the Q has correlations.
    given_variance: Matrix  # of the model's noises; NaN where the usual Q holds
    noise_factor: Stack
    penalties: Penalties
    filtered: Matrix  # each stage's estimate when it was the newest
    outdated: Integers  # that estimate cannot stand for the samples up to it


@Convention
def window_call(window: Window) -> None: ...


class Sample(Struct):
    """The arguments of the current call."""

    y: Vector
    u: Vector
    has_u: bool
    dt: float
    delay: int
    replaces: bool  # the user means to replace an earlier reading
    variance: Vector
    correlated: bool
    correlation: Matrix
    given_variance: Vector  # as in the window
    noise_factor: Matrix
    known: Vector
    has_input: bool  # an input has been given since the start
    # To compare h under a stage's input and under this one.
    new_known: Vector
    outputs: Matrix
    jacobians: Stack
