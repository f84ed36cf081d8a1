"""The one QP form. Over stages k = 0 ... stages-1, minimise

    |eta - prior_shift|² / 2  +  sum of w² / (2 noise_variance)  +  sum of penalty(t) over all rows

where   x[0] = prior_mean + prior_root eta,   x[k+1] = A x[k] + G w[k] + b,
and each row has the value t = offset + C x + D w, or is offset plus one state or one noise.

A row's penalty is zero from `lower` to `upper`. At a distance d outside, it is d² / (2 variance)
until its slope reaches `slope`, and linear from there:

                   lower, upper   variance   slope
    measurement    equal          positive   inf
    Huber          equal          positive   finite
    L1             equal          0          finite
    dead band      apart          0          finite
    soft bound     any            0          finite
    hard bound     any            0          inf
    absent         -inf, inf

A stage's rows come in order: dense rows, rows on one state, rows on one noise. The last stage has
no noise. Matrices are stored by columns, except C and D. Vectors of states are padded to `ld`.
"""

from typing import Annotated

from fastmhe._codegen.structs import (
    ByteMatrix,
    Convention,
    Doubles,
    IntegerMatrix,
    Integers,
    Matrix,
    Routine,
    ShortMatrix,
    Stack,
    Struct,
    Vector,
)
from fastmhe._schema.deadline import Deadline

AUTOMATIC, INTERIOR_POINT, ACTIVE_SET = range(3)
# Where a row's value lies: between its limits, on the quadratic part or the limit, or on the
# linear part. The sign gives the side.
INACTIVE, ACTIVE, SATURATED = range(3)


class Dynamics(Struct, embedded=True):
    prior_mean: Vector
    prior_root: Matrix
    prior_shift: Vector
    has_prior_covariance: bool
    prior_covariance: Matrix  # the root's square
    A: Stack
    # Where A and its transpose may be nonzero, as csrc/kernels/sparse.h lists it. Empty if dense.
    pattern: Integers
    transposed_pattern: Integers
    G: Stack
    b: Matrix
    noise_variance: Matrix
    noise_state: Integers  # the one state that each noise drives, or -1 for all of them
    # Sizes that keep tolerances free of units.
    noise_scale: Vector
    resolution: Vector
    magnitude: Vector
    quaternions: Integers  # the first of each four states that share one scale
    second_state: Vector  # x[1] is the change of this


class Residuals(Struct, embedded=True):
    C: Stack
    D: Stack
    index: Integers  # the one state or noise that a row reads, or -1
    offset: Matrix


class Penalties(Struct, embedded=True):
    """By stage and row. A QP only reads them, and they belong to the problem it linearises."""

    lower: Matrix
    upper: Matrix
    variance: Matrix
    slope: Matrix
    nominal: Matrix  # the variance of the noise that a row stands for; inf for a constraint


class Solution(Struct, embedded=True):
    eta: Vector
    x: Matrix
    w: Matrix
    costate: Matrix  # the gradient in x[k] of the optimal cost from stage k on
    value: Matrix
    multiplier: Matrix
    activity: ShortMatrix  # also the next solve's warm start
    innovation: Vector  # precision times prediction error, for the last stage's rows
    # The Kalman prediction of x[1] is next_mean plus its root times next_shift.
    next_mean: Vector
    next_shift: Vector
    next_covariance: Matrix  # which `next_root` leaves here, in covariance form


class KktSystem(Struct, embedded=True):
    """What the Riccati recursion solves: a row costs (t - target)² / (2 variance) + linear t."""

    variance: Matrix
    target: Matrix
    linear: Matrix


class Factor(Struct, embedded=True):
    covariance: Matrix  # each stage's filtered covariance; in root form, its square root
    gain: Stack  # covariance times row, as it was when the row was taken in
    precision: Matrix  # 1 / (the row's variance + its predicted variance)
    noise_variance: Matrix  # given the rows on that noise; without any, that of the dynamics
    noise_gain: Matrix
    peak: Vector  # each state's largest variance so far
    scale: Vector  # each state's predicted deviation at the last stage, unless that is wide


class RootFactor(Struct, embedded=True):
    """The orthogonal transformations of the root form. Entry k of a time update leads to k + 1."""

    wide: Vector  # by state, the entry from which a column counts as wide
    row_updates: ByteMatrix
    rotations: ByteMatrix
    narrow_gain: Stack  # of a row, from the columns that it does not leave wide
    time_reflectors: Stack
    column_swaps: IntegerMatrix
    pivots: IntegerMatrix  # the state on which each predicted column was triangularised
    narrowing: Matrix  # what keeps each predicted column from overflowing
    predicted: Stack
    gradient: Matrix  # whitened, of the predicted states and then of the noises
    absorbed: Matrix  # the predicted mean along each wide column, in lengths of that column
    two_stages_only: bool  # only `all_covariances` can work with so few


class QpWorkspace(Struct, embedded=True):
    product: Matrix
    noise_columns: Matrix
    pending: Matrix
    pending_weighted: Matrix
    gradient: Vector
    information: Matrix
    information_peak: Vector
    transposed: Matrix
    columns: Matrix
    projection: Vector
    row: Vector
    joint: Vector
    joint_gradient: Vector
    whitened: Vector
    smoothed: Matrix
    smoothed_reflectors: Matrix
    smoothed_order: IntegerMatrix
    defect: Vector
    defect_weight: Vector
    inequalities: ByteMatrix
    inequality_count: int
    immovable_rows: int


@Convention
def qp_action(qp: "Qp") -> None: ...
@Convention
def qp_solve(qp: "Qp") -> int: ...  # type: ignore[empty-body]
@Convention
def qp_riccati(qp: "Qp", solves: int) -> None: ...
@Convention
def qp_sweep(qp: "Qp", solves: int) -> int: ...  # type: ignore[empty-body]
@Convention
def qp_stages(qp: "Qp", first: int, stop: int) -> None: ...
@Convention
def qp_number(qp: "Qp") -> float: ...  # type: ignore[empty-body]
@Convention
def qp_row_number(qp: "Qp", k: int, row: int) -> float: ...  # type: ignore[empty-body]
@Convention
def qp_merit(qp: "Qp", eta: Doubles, w: Doubles) -> float: ...  # type: ignore[empty-body]
@Convention
def qp_output(qp: "Qp", out: Doubles) -> None: ...


class QpSolver(Struct):
    """The routines of csrc/qp, for one instruction set and size. Their docstrings are there."""

    solve: Annotated[Routine, qp_solve]
    solve_without_inequalities: Annotated[Routine, qp_action]
    prepare: Annotated[Routine, qp_action]
    riccati: Annotated[Routine, qp_riccati]
    objective: Annotated[Routine, qp_number]
    merit: Annotated[Routine, qp_merit]
    row_scale: Annotated[Routine, qp_row_number]
    relax: Annotated[Routine, qp_action]
    last_covariance: Annotated[Routine, qp_output]
    all_covariances: Annotated[Routine, qp_output]
    row_variances: Annotated[Routine, qp_output]
    next_root: Annotated[Routine, qp_output]
    tail_gradient: Annotated[Routine, qp_action]
    # The sweeps, which only the solver itself calls.
    filter_covariances: Annotated[Routine, qp_sweep]
    smooth_covariances: Annotated[Routine, qp_action]
    factor_roots: Annotated[Routine, qp_stages]
    solve_roots: Annotated[Routine, qp_action]


class Qp(Struct):
    n: int
    ld: int
    nw: int
    quadratic_rows: int  # leading rows that are always measurements or absent
    dense_rows: int
    state_rows: int  # dense rows, and rows on one state
    rows: int
    G_stride: int  # 0 when all stages share one G
    sparse_noise: bool
    joint: int  # what dense rows act on: n, or n + nw when D is used
    joint_ld: int
    covariance_stride: int

    stages: int
    factored: int  # leading stages whose factor is current; 0 after a matrix changes
    resumes: bool  # the next solve has the penalties and activities that the last one left
    by_active_set: bool  # the method that the last solve tried last
    method: int
    needs_root_form: bool
    in_root_form: bool

    factorizations: int
    factored_stages: int
    interior_iterations: int
    relaxed_rows: int  # rows that the last `relax` changed
    condition: float  # how much of the precision the last factorization used up

    solver: QpSolver
    deadline: Deadline
    dynamics: Dynamics
    residuals: Residuals
    penalties: Penalties
    solution: Solution
    system: KktSystem
    factor: Factor
    root: RootFactor
    work: QpWorkspace
