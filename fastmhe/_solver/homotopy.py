"""Homotopy MHE: from the convex problem at blend 0 towards the real one at blend 1."""

import math

from fastmhe import _qp
from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._solver.basics import (
    active_qp,
    add,
    all_finite,
    copy_point,
    count_factorizations,
    leading,
)
from fastmhe._solver.blend import blend, largest_gap, relinearize, weigh_rows
from fastmhe._solver.line_search import move_towards
from fastmhe._solver.linearize import linearize
from fastmhe._solver.sqp import solve_window
from fastmhe._solver.state import Estimator
from fastmhe._solver.status import MAX_ITER
from fastmhe._solver.steps import largest_scaled, set_goal, step_size, take_full_step

# Sizes in standard deviations. An old factorization knows nothing of the gap between the model
# and its stand-in, so a prediction is trusted only while that gap is small too.
TRUSTED_PREDICTION, TRUSTED_GAP = 0.5, 10.0
CLOSE_ENOUGH = 1.0
SHORT_STEP = 10.0
MOST_SHORT_STEPS = 50
CORRECTOR_ITERATIONS = 5


@native
def predict_stage(est: Estimator) -> bool:
    """Steps with the last factorization. False if that step cannot be trusted."""
    qp = est.homotopy.qp
    blend(est, False)
    if not largest_gap(est) <= TRUSTED_GAP:
        return False
    qp.solve_system(qp.handle)
    step = leading(qp.x, est.window.stages)
    if not all_finite(step) or largest_scaled(est, qp, qp.x) > TRUSTED_PREDICTION:
        return False
    take_full_step(est, qp)
    return True


@native
def approach(est: Estimator) -> float:
    """Takes short steps while the full one is long. Returns the size of the one left to take.

    A long step can land in another valley, even one of lower cost, and so leave the path.
    """
    qp, search, settings = active_qp(est), est.search, est.settings
    most = min(MOST_SHORT_STEPS, settings.max_iter)
    for taken in range(most):
        outcome = qp.solve(qp.handle)
        count_factorizations(est, qp)
        if outcome != _qp.SOLVED:
            if taken:
                move_towards(est, search.goal, 0.0)
            break
        size = step_size(est, qp)
        if size <= SHORT_STEP:
            return size
        if settings.time_limit > 0 and settings.clock() > search.deadline:
            break
        est.iterations += 1
        set_goal(est, qp)
        move_towards(est, search.goal, max(SHORT_STEP / size, 0.5 / (most - taken)))
    return math.inf


@native
def pass_through(est: Estimator, first: bool) -> bool:
    """Follows the path to the current blend, roughly. False if that fails."""
    homotopy, settings = est.homotopy, est.settings
    linearize(est, est.qp)
    if settings.reuse and not first and predict_stage(est):
        return True
    weigh_rows(est)
    blend(est, True)
    affine = homotopy.convex and homotopy.blend == 0
    if not affine and approach(est) <= CLOSE_ENOUGH:
        est.iterations += 1
        take_full_step(est, homotopy.qp)
        return True
    tol, settings.tol = settings.tol, CLOSE_ENOUGH
    status = solve_window(est, affine, False, CORRECTOR_ITERATIONS)
    settings.tol = tol
    return status <= MAX_ITER


@native
def rescaled(est: Estimator, steps: int, change: float) -> int:
    homotopy = est.homotopy
    if change < homotopy.small_change:
        return max(1, int(steps * homotopy.shrink))
    if change > homotopy.large_change:
        return int(min(float(homotopy.most_steps), math.ceil(steps / homotopy.shrink)))
    return steps


@native
def follow_adaptively(est: Estimator) -> bool:
    """Algorithm 2: the number of steps follows the change between successive solutions."""
    homotopy, stages = est.homotopy, est.window.stages
    homotopy.blend, remaining = 0.0, homotopy.steps
    for taken in range(homotopy.most_steps):
        copy(leading(est.point.z, stages), homotopy.previous)
        if not pass_through(est, taken == 0):
            return False
        add(-1.0, leading(est.point.z, stages), leading(homotopy.previous, stages))
        change = largest_scaled(est, homotopy.qp, homotopy.previous)
        homotopy.steps = rescaled(est, homotopy.steps, change)
        remaining = min(rescaled(est, remaining, change), homotopy.most_steps - taken)
        if remaining == 1:
            break
        homotopy.blend += (1 - homotopy.blend) / remaining
        remaining -= 1
    return True


@native
def follow_schedule(est: Estimator) -> bool:
    """Algorithm 1: every given blend but the last."""
    homotopy = est.homotopy
    for stage in range(homotopy.schedule.size - 1):
        homotopy.blend = homotopy.schedule[stage]
        if not pass_through(est, stage == 0):
            return False
    return True


@native
def solve_by_homotopy(est: Estimator) -> int:
    homotopy = est.homotopy
    est.blended = True
    if not (follow_adaptively(est) if homotopy.adaptive else follow_schedule(est)):
        # The path is only a way to a good start. The last problem decides the status.
        copy_point(est, est.fallback.point, est.point)
    # Where Algorithm 2 saw no need for a stage in between, there is no path to keep to.
    careful = homotopy.blend > 0 if homotopy.adaptive else homotopy.schedule.size > 1
    homotopy.blend = homotopy.schedule[homotopy.schedule.size - 1]
    est.blended = homotopy.blend < 1
    if est.blended:
        weigh_rows(est)
    relinearize(est)
    affine = homotopy.convex and homotopy.blend == 0 if est.blended else est.settings.affine
    if careful and not affine:
        approach(est)
    return solve_window(est, affine, False, est.settings.max_iter)
