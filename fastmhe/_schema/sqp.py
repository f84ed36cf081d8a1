"""A nonlinear program as the SQP loop sees it, and the loop's memory."""

from typing import Annotated

from fastmhe._codegen.structs import (
    Address,
    Convention,
    IntegerMatrix,
    Matrix,
    Routine,
    Stack,
    Struct,
    Vector,
)
from fastmhe._schema.qp import Qp
from fastmhe._schema.window import Iterate, Window


@Convention
def linearize_call(problem: Address, iterate: Iterate, qp: Qp) -> None: ...


class Cuts(Struct):
    """Planes normal'x <= limit, a few per stage, where the model has a kink or is undefined.

    A model that is smooth everywhere has no room for any.
    """

    qp: Qp  # the program's QP with one more row per plane
    count: int
    normal: Stack
    limit: Matrix
    slope: Matrix  # by which the cost steepens beyond the plane; 0 for a free slot
    multiplier: Matrix
    is_edge: IntegerMatrix
    scale: Vector  # the deviations in which normals have unit length
    radius: float  # in those deviations, how closely a break is located
    # The bisection along each stage's part of a direction.
    direction: Matrix
    probe: Iterate
    fraction: Vector
    bracket: Matrix  # the fractions before and behind the break, or NaN if there is none
    steepness: Matrix  # the Lagrangian's slope at those two, then its rise over the whole direction
    gradient: Matrix
    change: Vector
    jump: Vector


class Nlp(Struct):
    problem: Address
    linearize: Annotated[Routine, linearize_call]
    window: Window  # gives the bounds on the states
    qp: Qp
    cuts: Cuts
    affine: bool
    reweights: bool  # the QP reads the window's own rows, and some have a Cauchy loss
    keeps_penalties: bool  # throughout a solve
    first_solved: int  # the last solve has left the iterate as it was before this stage
    resumes_at_base: bool  # the next solve starts where the last step did, and not at the iterate
    prepared: bool  # the QP is linearised at that start, but for the newest measurement


class LineSearch(Struct):
    base: Iterate
    goal: Iterate  # where the full step leads
    merit: float  # at the base
    violation: float  # the part of it that comes from cuts
    predicted_decrease: float
    decrease: float  # at the last trial
    timed_out: bool  # the last backtracking did, and moved to a point that it has not judged
    noise: float  # the rounding error of the merit
    shortest_rejected: float
    shortened: int  # steps of this solve that were not taken whole
    has_new_cuts: bool


class Anderson(Struct):
    """The last few goals, and the whitened steps to them."""

    remembered: int
    goals: Matrix
    steps: Matrix
    metric: Vector
    gram: Matrix
    system: Matrix
    goal: Iterate


class Sqp(Struct):
    tol: float
    max_iter: int
    one_step: bool
    reuse: bool  # only benchmarks and tests turn off the reuse of factorizations
    search: LineSearch
    anderson: Anderson
    # Of the last solve.
    cost: float
    last_step: float  # its size
    met_break: bool
    edge_state: int  # the state most held back by the edge of the model's domain, or -1
    # Since the last estimate.
    iterations: int
    factorizations: float
