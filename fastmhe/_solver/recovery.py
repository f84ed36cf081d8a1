"""What happens when a window cannot be solved. Every path ends in a finite estimate."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat
from fastmhe._codegen.structs import Vector
from fastmhe._qp import SATURATED
from fastmhe._solver.basics import active_qp, all_finite, copy_point, fill, leading
from fastmhe._solver.dispatch import attempt
from fastmhe._solver.fallback import rewind, withdraw_measurement
from fastmhe._solver.gaps import LOST, is_far_out
from fastmhe._solver.linearize import linearize
from fastmhe._solver.rows import clip_to_bounds, drop_row, set_measurement_rows
from fastmhe._solver.sqp import solve_window
from fastmhe._solver.state import Estimator
from fastmhe._solver.status import (
    INFEASIBLE,
    LAST_OK,
    LAST_USABLE,
    MEASUREMENT_REJECTED,
    RESTARTED,
)
from fastmhe._solver.window import drop_stages, file_measurement

# The cost of a residual of about 14,000 standard deviations.
ABSURD_COST = 1e8
# A solved window is doubted only when it is worse still, and far worse than the one before.
ABSURD_SOLVED_COST, ABSURD_JUMP = 1e11, 1e4


@native
def data_are_absurd(est: Estimator) -> bool:
    """Whether even the unconstrained problem leaves a residual that no noise explains."""
    qp = est.qp
    rewind(est)
    linearize(est, qp)
    qp.solve_without_inequalities(qp.handle)
    qp.price_solution(qp.handle)
    return qp.cost > ABSURD_COST


@native
def solve_softened(est: Estimator) -> bool:
    """Solves with penalties in place of hard bounds and constraints."""
    qp, settings = est.qp, est.settings
    rewind(est)
    linearize(est, qp)
    copy(leading(qp.cap, qp.stages), est.fallback.cap)
    qp.soften(qp.handle)
    status = solve_window(est, settings.affine, settings.one_step, settings.max_iter)
    copy(leading(est.fallback.cap, qp.stages), qp.cap)
    return status <= LAST_USABLE


@native
def solve_without_the_impossible(est: Estimator) -> bool:
    """Drops for good the hard rows that a softened solution still violates, and solves again.

    Kept as penalties, they would drag the estimate for as long as they stayed in the window.
    """
    rows, qp = est.rows, est.qp
    if not solve_softened(est):
        return False
    for k in range(est.window.stages):
        for row in range(est.plant.ny, rows.lower.size):
            hard = qp.cap[k, row] == math.inf and not rows.first_state <= row < rows.first_noise
            if hard and abs(qp.place[k, row]) == SATURATED:
                drop_row(qp, k, row)
    rewind(est)
    return attempt(est) <= LAST_USABLE or solve_softened(est)


@native
def restart_prior(est: Estimator, mean: Vector) -> None:
    """A prior about `mean`, as wide as the first one and at least as wide as a window's noise."""
    prior = est.prior
    copy(mean, prior.mean)
    fill(flat(prior.root), 0.0)
    for i in range(est.plant.n):
        spread = prior.root[i, i] = est.plant.spread[i]
        if abs(mean[i]) > LOST * spread:
            prior.root[i, i] = min(abs(mean[i]), LOST**3 * spread)
            prior.mean[i] = est.plant.x0[i]
    prior.diffuse = False


@native
def restart_at(est: Estimator, mean: Vector) -> bool:
    restart_prior(est, mean)
    copy(est.prior.mean, est.point.z[0])
    fill(est.search.margin, 0.0)
    clip_to_bounds(est, 0)
    copy_point(est, est.point, est.fallback.point)
    return attempt(est) <= LAST_USABLE


@native
def restart(est: Estimator) -> None:
    """Gives up the window's past. Tries the last estimate, then x0, then no solve at all."""
    qp, last_good = est.qp, est.fallback.last_state
    rewind(est)
    drop_stages(est, est.window.stages - 1)
    est.fallback.stage = 0
    copy(est.point.z[0], last_good)
    if restart_at(est, last_good) or restart_at(est, est.plant.x0):
        return
    restart_prior(est, last_good)
    copy(est.prior.mean, est.point.z[0])
    est.blended = False
    fill(est.window.y[0], math.nan)
    set_measurement_rows(est, 0)
    linearize(est, qp)
    fill(qp.offset[0], 0.0)
    fill(flat(qp.C[0]), 0.0)
    qp.solve_without_inequalities(qp.handle)


@native
def needs_recovery(est: Estimator, status: int) -> bool:
    """Leaves a solved QP priced."""
    if status > LAST_USABLE or not all_finite(leading(est.point.z, est.window.stages)):
        return True
    qp, fallback = active_qp(est), est.fallback
    qp.price_solution(qp.handle)
    if not math.isfinite(qp.cost):
        return True
    # A whole window of such measurements is no longer an outlier.
    suspect = fallback.has_measurement and fallback.rejections < est.window.stages
    if not suspect or qp.cost <= ABSURD_JUMP * fallback.cost:
        return False
    if status > LAST_OK:
        return qp.cost > ABSURD_COST
    return est.settings.rejects_absurd and qp.cost > ABSURD_SOLVED_COST


@native
def recover(est: Estimator, status: int) -> int:
    """Returns the sample's final status."""
    fallback = est.fallback
    absurd = data_are_absurd(est)
    if status <= LAST_USABLE and not absurd:
        # That cost came from a poor iterate or from the constraints, not from the data.
        status = attempt(est)
        if status <= LAST_USABLE and all_finite(leading(est.point.z, est.window.stages)):
            return status
    if status == INFEASIBLE and not (absurd or est.settings.affine) and solve_softened(est):
        # Only the linearisation may have been infeasible.
        retried = attempt(est)
        if retried <= LAST_USABLE:
            return retried
    predicted = fallback.point.z[est.window.stages - 1]
    if fallback.has_measurement and not is_far_out(est, predicted, est.plant.spread):
        withdraw_measurement(est)
        rewind(est)
        if attempt(est) <= LAST_USABLE:
            return MEASUREMENT_REJECTED
        if not absurd:
            file_measurement(est, fallback.stage)
    if status == INFEASIBLE and solve_without_the_impossible(est):
        return INFEASIBLE
    restart(est)
    return RESTARTED
