"""Homotopy MHE: from the convex problem at blend 0 towards the real one at blend 1."""

import math

from fastmhe._methods.basics import add, all_finite, copy_point, leading
from fastmhe._methods.blend import blend, relinearize, weigh_rows
from fastmhe._methods.linearize import linearize
from fastmhe._methods.sqp import solve_window
from fastmhe._methods.state import Estimator
from fastmhe._methods.status import MAX_ITER
from fastmhe._methods.steps import largest_scaled, take_full_step
from fastmhe._native.jit import native
from fastmhe._native.views import copy

# A predictor step up to this many standard deviations needs no correction.
TRUSTED_PREDICTION = 1.0
CORRECTOR_ITERATIONS = 2
CLOSE_ENOUGH = 1.0


@native
def predict_stage(est: Estimator) -> bool:
    """Steps with the previous stage's factorization. False if that step is too long to trust."""
    qp = est.homotopy.qp
    blend(est, False)
    qp.backsolve(qp.handle)
    step = leading(qp.x, est.window.stages)
    if not all_finite(step) or largest_scaled(est, qp, qp.x) > TRUSTED_PREDICTION:
        return False
    take_full_step(est, qp)
    return True


@native
def pass_through(est: Estimator, first: bool) -> bool:
    """Follows the path to the current blend, roughly. False if that fails."""
    homotopy, settings = est.homotopy, est.settings
    linearize(est, est.qp)
    if settings.reuse and not first and predict_stage(est):
        return True
    weigh_rows(est)
    blend(est, True)
    tol, settings.tol = settings.tol, CLOSE_ENOUGH
    status = solve_window(est, homotopy.convex and homotopy.blend == 0, False, CORRECTOR_ITERATIONS)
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
    homotopy.blend = homotopy.schedule[homotopy.schedule.size - 1]
    est.blended = homotopy.blend < 1
    if est.blended:
        weigh_rows(est)
    relinearize(est)
    affine = homotopy.convex and homotopy.blend == 0 if est.blended else est.settings.affine
    return solve_window(est, affine, False, est.settings.max_iter)
