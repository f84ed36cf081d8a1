"""Searching from other starts while the fit is poor.

The search covers more samples than the window, and all but ignores the arrival cost, since that is
what keeps an estimator on a wrong branch.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.estimator import Restarts, Solver
from fastmhe._schema.status import CONVERGED
from fastmhe._schema.tolerances import DISTINCT, DISTRUST, PATIENCE, POOR_FIT, SCATTER, WORST_FIT
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.arrival.prior import set_root
from fastmhe._solver.deadline import is_overdue
from fastmhe._solver.iterates import clip_to_bounds, copy_iterate
from fastmhe._solver.linearize import linearize
from fastmhe._solver.quaternions import normalize
from fastmhe._solver.recovery import checkpoint, solve_window
from fastmhe._solver.reweighting import excess_cost, reweight
from fastmhe._solver.sites import forget_sites
from fastmhe._solver.solve import drop_oldest, relax
from fastmhe._solver.sqp.subproblem import forget_active_set, solve_qp
from fastmhe._solver.vectors import add, dot, fill, leading
from fastmhe._solver.window import (
    copy_measurements,
    copy_step,
    derive_penalties,
    drop_stages,
)


@native
def reset_restarts(restarts: Restarts) -> None:
    restarts.archived = restarts.due = restarts.tried = 0
    restarts.misfit, restarts.wait = 1.0, PATIENCE // 4


@native
def copy_stage(window: Window, x: Matrix, stage: int, target: Window, k: int) -> None:
    copy_measurements(window, stage, target, k)
    copy_step(window, stage, target, k)
    copy(x[stage], target.filtered[k])


@native
def keep_newest(restarts: Restarts, count: int) -> None:
    if restarts.archived > count:
        restarts.window.stages = restarts.archived
        drop_stages(restarts.window, restarts.archived - count)
        restarts.archived = count


@native
def archive_oldest(restarts: Restarts, window: Window, x: Matrix) -> None:
    """The archive has room to spare, so that it seldom has to move."""
    if restarts.archived == restarts.window.y.shape[0]:
        keep_newest(restarts, restarts.span - window.stages)
    copy_stage(window, x, 0, restarts.window, restarts.archived)
    restarts.archived += 1


@native
def is_poor(restarts: Restarts, innovation: Vector) -> bool:
    total, count = 0.0, 0
    for i in range(innovation.size):
        if not math.isnan(innovation[i]):
            total, count = total + innovation[i] ** 2, count + 1
    if count:
        restarts.misfit += (min(total / count, WORST_FIT) - restarts.misfit) / PATIENCE
    if restarts.misfit < POOR_FIT / 2:
        restarts.wait = max(restarts.wait - 1, PATIENCE // 4)
    return restarts.misfit > POOR_FIT


@native
def pose_search(restarts: Restarts, window: Window, x: Matrix, covariance: Matrix) -> int:
    """Returns the number of its readings."""
    long, own = restarts.window, min(window.stages, restarts.span)
    keep_newest(restarts, restarts.span - own)
    for k in range(own):
        copy_stage(window, x, window.stages - own + k, long, restarts.archived + k)
    long.stages, long.plant.layers.count = restarts.archived + own, 0
    fill(long.plant.layers.width, 0.0)
    copy(window.scales.resolution, long.scales.resolution)
    derive_penalties(long)
    copy(long.filtered[0], long.prior.mean)
    fill(flat(long.prior.root), 0.0)
    for i in range(window.plant.n):
        deviation = max(window.scales.initial_deviation[i], math.sqrt(covariance[i, i]))
        restarts.deviation[i] = deviation if covariance[i, i] > 0 else 0.0
        long.prior.root[i, i] = DISTRUST * restarts.deviation[i]
    readings = 0
    for k in range(long.stages):
        for i in range(window.plant.ny):
            readings += not math.isnan(long.y[k, i])
    return readings


@native
def choose_start(restarts: Restarts, x0: Vector, x: Matrix) -> None:
    """A Kronecker sequence, which fills the box about x0 or about the estimate evenly."""
    long, rows = restarts.window, restarts.window.rows
    restarts.tried += 1
    center = x0 if restarts.tried % 2 else long.filtered[long.stages // 2]
    for i in range(restarts.deviation.size):
        reach, lower, upper = SCATTER * restarts.deviation[i], -math.inf, math.inf
        for row in range(rows.first_state, rows.first_noise):
            if rows.channel[row] == i:
                lower, upper = rows.template.lower[0, row], rows.template.upper[0, row]
        middle = min(max(center[i], lower), upper)
        lower, upper = max(lower, middle - reach), min(upper, middle + reach)
        value = lower + (upper - lower) * (restarts.tried * restarts.increments[i] % 1.0)
        for k in range(long.stages if reach > 0 else 0):
            x[k, i] = value


@native
def solve_from_start(restarts: Restarts) -> float:
    """Returns the cost of the data alone, or infinity."""
    long, iterate, solver = restarts.window, restarts.iterate, restarts.solver
    fill(leading(iterate.w, long.stages), 0.0)
    clip_to_bounds(long, iterate)
    forget_active_set(solver.nlp.qp, long.stages)
    checkpoint(restarts.recovery, solver.nlp, iterate, 0)
    long.plant.deadline.interrupts_model = True
    status = solve_window(restarts.recovery, solver, iterate)
    long.plant.deadline.interrupts_model = False
    if status != CONVERGED:
        return math.inf
    excess = excess_cost(long, solver.nlp.qp.solution.value, solver.nlp.qp.solution.w)
    return solver.sqp.cost + excess - dot(iterate.eta, iterate.eta) / 2


@native
def search(restarts: Restarts, x0: Vector, now: int) -> float:
    """Returns the least cost. A search that runs out of time goes on at the next sample."""
    long, iterate, solver, least = restarts.window, restarts.iterate, restarts.solver, math.inf
    for start in range(1 + restarts.count):
        copy(leading(long.filtered, long.stages), iterate.x)
        if start:
            choose_start(restarts, x0, iterate.x)
        cost = solve_from_start(restarts)
        # The estimator's own branch comes first, and wins a tie.
        if cost < least - DISTINCT:
            least = cost
            copy_iterate(iterate, restarts.best, long.stages)
            relax(solver)
            solver.nlp.qp.solver.last_covariance(solver.nlp.qp, restarts.covariance)
        if is_overdue(long.plant.deadline):
            restarts.tried += start == 0
            break
        if start and restarts.tried % restarts.count == 0:
            break
    if restarts.tried % restarts.count == 0:
        restarts.due, restarts.wait = now + restarts.wait, 2 * restarts.wait
    return least


@native
def is_distinct(restarts: Restarts, x: Vector) -> bool:
    best, found = restarts.best.x[restarts.window.stages - 1], False
    for i in range(restarts.deviation.size):
        found |= (best[i] - x[i]) ** 2 > DISTINCT**2 * restarts.covariance[i, i] > 0
    return found


@native
def adopt(restarts: Restarts, solver: Solver, iterate: Iterate) -> bool:
    """Moves the window to the best solution, with the archived samples as its arrival cost."""
    window, long, qp = solver.nlp.window, restarts.window, restarts.solver.nlp.qp
    first, stages, best = restarts.archived, long.stages, restarts.best
    long.stages = first + 1
    fill(long.y[first], math.nan)
    derive_penalties(long)
    linearize(long, best, qp)
    reweight(long, qp.residuals.offset, best.w)
    if solve_qp(qp, restarts.solver.sqp) != CONVERGED:
        return False
    drop_oldest(solver, iterate, window.stages - (stages - first))
    copy(part(best.x, first, stages), iterate.x)
    copy(part(best.w, first, stages), iterate.w)
    copy(part(best.x, 0, first), long.filtered)
    copy(best.x[first], window.prior.mean)
    add(1.0, qp.solution.x[first], window.prior.mean)
    normalize(window.plant.quaternions, window.prior.mean)
    fill(window.prior.shift, 0.0)
    window.prior.has_covariance = False
    if not restarts.keeps_root:
        relax(restarts.solver)
        qp.solver.last_covariance(qp, restarts.covariance)
        set_root(restarts.covariance, 0, window.prior.root)
    for k in range(window.stages):
        window.outdated[k] = 1
    forget_active_set(solver.nlp.qp, window.stages)
    forget_sites(window)
    restarts.misfit = 1.0
    return True


@native
def try_restarts(
    restarts: Restarts, solver: Solver, iterate: Iterate, covariance: Matrix, now: int
) -> bool:
    """True if it has moved the window, which must then be solved again."""
    window, sqp, own = solver.nlp.window, solver.sqp, restarts.solver.sqp
    if now < restarts.due or is_overdue(window.plant.deadline):
        return False
    readings = pose_search(restarts, window, iterate.x, covariance) - window.plant.n
    if readings < PATIENCE // 2:
        return False
    own.iterations, own.factorizations = 0, 0.0
    restarts.window.plant.deadline.time = window.plant.deadline.time
    misfit = 2 * search(restarts, window.scales.x0, now) / readings
    sqp.iterations += own.iterations
    sqp.factorizations += own.factorizations
    # Where even the best fit is poor, the model is wrong, and another branch is no better.
    if not misfit < min(POOR_FIT, restarts.misfit / 2):
        return False
    return is_distinct(restarts, iterate.x[window.stages - 1]) and adopt(restarts, solver, iterate)
