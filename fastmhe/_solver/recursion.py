"""Full information at a constant cost per sample, while the problem is linear least squares.

The newest two stages, under a Kalman filter's prior, then have the whole window's solution. Later
data could still push an old stage onto a bound. But they move a value by at most its deviation
times the root of twice the cost that they add, so the cost tells how long that cannot happen.
"""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.methods import Recursion
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Sqp
from fastmhe._schema.status import CONVERGED
from fastmhe._schema.tolerances import LONG_LOG, PATIENCE
from fastmhe._schema.window import Iterate
from fastmhe._solver.arrival.kalman import read_prediction
from fastmhe._solver.arrival.prior import copy_prior
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.direct import solve as solve_directly
from fastmhe._solver.iterates import add_step
from fastmhe._solver.linearize import linearize
from fastmhe._solver.penalties import copy_row, drop_row
from fastmhe._solver.sqp.subproblem import count_factorizations
from fastmhe._solver.sqp.termination import keeps_digits, largest_scaled
from fastmhe._solver.window import copy_measurements, copy_step


@native
def solve_pair(recursion: Recursion, measures_both: bool) -> float:
    """The stage at the filter's position and the next, without inequalities. Returns the cost."""
    window, pair, qp = recursion.nlp.window, recursion.pair, recursion.qp
    first = recursion.position
    if first == 0:
        copy_prior(window.prior, pair.prior)
    copy_step(window, first, pair, 0)
    copy(window.noise_variance[first], pair.noise_variance)
    for k in range(2):
        copy_measurements(window, first + k, pair, k)
        copy(pair.prior.mean, recursion.point.x[k])
        for row in range(window.rows.count):
            copy_row(window.penalties, first + k, row, pair.penalties, k, row, 1.0)
            if k == 1 and not measures_both:
                drop_row(pair.penalties, k, row)
    linearize(pair, recursion.point, qp)
    qp.solver.solve_without_inequalities(qp)
    cost = recursion.cost + qp.solver.objective(qp)
    if math.isfinite(cost) and not measures_both:
        size = largest_scaled(qp, qp.solution.x)
        recursion.has_lost_digits |= not keeps_digits(qp, recursion.point, size)
    return cost


@native
def least_margin(qp: Qp, variance: Matrix) -> float:
    """Of any inequality at the solution, in deviations. Negative if one is violated."""
    margin = math.inf
    if qp.quadratic_rows < qp.rows:
        qp.solver.row_variances(qp, variance)
    for row in range(qp.quadratic_rows, qp.rows):
        for k in range(qp.stages if row < qp.state_rows else qp.stages - 1):
            value = qp.solution.value[k, row]
            slack = min(value - qp.penalties.lower[k, row], qp.penalties.upper[k, row] - value)
            if not slack > 0 or qp.solution.activity[k, row]:
                return -1.0
            if slack < math.inf:
                margin = min(margin, slack / math.sqrt(max(variance[k, row], 0.0)))
    return margin


@native
def safe_cost(qp: Qp, variance: Matrix, cost: float) -> float:
    margin = least_margin(qp, variance)
    return cost + margin * margin / 2 if margin > 0 else -math.inf


@native
def catch_up(recursion: Recursion, stop: int, has_margins: bool) -> None:
    """Moves the filter on. Unless it `has_margins` for those stages already, it finds them."""
    qp = recursion.qp
    while recursion.position < stop and not is_overdue(qp.deadline):
        recursion.cost = solve_pair(recursion, False)
        if not has_margins:
            own = safe_cost(qp, recursion.variance, recursion.cost)
            recursion.safe_cost = min(recursion.safe_cost, own)
        read_prediction(recursion.pair.plant.quaternions, qp, recursion.pair.prior)
        recursion.pair.prior.has_covariance = False
        recursion.position += 1


@native
def solve_newest(recursion: Recursion, iterate: Iterate, sqp: Sqp) -> bool:
    """False if only the whole window will do."""
    qp, point, first = recursion.qp, recursion.point, recursion.nlp.window.stages - 2
    catch_up(recursion, first, False)
    if recursion.position < first or recursion.has_lost_digits:
        return False
    cost = solve_pair(recursion, True)
    is_exact = keeps_digits(qp, point, largest_scaled(qp, qp.solution.x))
    if not (is_exact and cost < recursion.safe_cost and least_margin(qp, recursion.variance) > 0):
        return False
    add_step(qp.solution, point, 2)
    copy(point.x, part(iterate.x, first, first + 2))
    copy(point.w[0], iterate.w[first])
    qp.factored_stages = qp.stages
    count_factorizations(qp, sqp)
    sqp.iterations += 1
    sqp.cost, sqp.met_break, sqp.edge_state = cost, False, -1
    return True


@exported
def drop_stages(recursion: Recursion, iterate: Iterate, count: int) -> None:
    """The filter starts again."""
    recursion.position, recursion.cost, recursion.safe_cost = 0, 0.0, math.inf
    recursion.has_lost_digits, recursion.oldest_change, recursion.safe_stages = False, 0, 0


@exported
def solve(recursion: Recursion, iterate: Iterate, sqp: Sqp, changed: int) -> int:
    nlp, stages = recursion.nlp, recursion.nlp.window.stages
    oldest = min(recursion.oldest_change, changed)
    if changed < recursion.position:
        # Catching up takes longer than several solves, so late readings must be rare for it.
        drop_stages(recursion, iterate, 0)
        recursion.wait = PATIENCE
    if changed < recursion.safe_stages:  # a reading may have been taken back
        recursion.safe_cost = -math.inf
    recursion.oldest_change, recursion.wait = oldest, max(recursion.wait - 1, 0)
    is_wanted = stages > LONG_LOG and not (
        recursion.wait or recursion.has_lost_digits or sqp.one_step
    )
    is_safe = changed >= stages - 2 and recursion.safe_cost > -math.inf
    if is_wanted and is_safe and solve_newest(recursion, iterate, sqp):
        nlp.first_solved, nlp.prepared = stages - 2, False
        return CONVERGED
    status = solve_directly(nlp, iterate, sqp, changed)
    if is_wanted and status == CONVERGED:
        own = safe_cost(nlp.qp, recursion.variance, sqp.cost)
        if own > sqp.cost + PATIENCE * nlp.window.plant.ny:
            catch_up(recursion, stages - 2, True)
            recursion.safe_cost, recursion.safe_stages = own, stages
        else:
            recursion.safe_cost, recursion.wait = -math.inf, PATIENCE
    recursion.qp.stages = 0
    return status
