"""The one SQP loop: Gauss-Newton with multiple shooting."""

import math

from fastmhe import _qp
from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._solver.acceleration import accelerate, remember_step
from fastmhe._solver.basics import active_qp, count_factorizations
from fastmhe._solver.line_search import SHORTEST_STEP, line_search, move_towards, price_base
from fastmhe._solver.margins import keep_off_bounds, step_back_from_singularities
from fastmhe._solver.state import Estimator, Search
from fastmhe._solver.status import (
    CONVERGED,
    INFEASIBLE,
    MAX_ITER,
    NOT_FINITE,
    STALLED,
    TIME_LIMIT,
)
from fastmhe._solver.steps import distance_to, rounding_floor, set_goal, step_size, take_full_step

# Steps are taken on trust while they are this small and keep shrinking this fast.
TRUSTED_SIZE = 30.0
TRUSTED_RATE = 0.5
SLOW_RATE = 0.05
# Early steps shrink faster than later ones, so no better rate than this is counted on.
FASTEST_RATE = 0.1
# An affine model's step is exact, but one this long leaves rounding error worth a second.
EXACT_SIZE = 1e7
# A minimum on a kink is located to this many times the tolerance, and no finer than the second.
KINK_RADIUS, SMALLEST_KINK_RADIUS = 100.0, 1e-6
# The most iterations that may pass without real movement.
PATIENCE = 15
MOST_RETREATS = 100


@native
def solve_qp(est: Estimator) -> int:
    """Backs away from where the model is not finite. Returns 0, or the status of the failure."""
    qp = active_qp(est)
    for _ in range(MOST_RETREATS):
        copy(est.point.z[1], est.search.anchor)
        outcome = qp.solve(qp.handle)
        count_factorizations(est, qp)
        if outcome != _qp.NOT_FINITE:
            return 0 if outcome == _qp.SOLVED else INFEASIBLE
        if keep_off_bounds(est):
            continue
        if est.search.length < SHORTEST_STEP:
            break
        move_towards(est, est.search.goal, 0.5 * min(est.search.length, 2.0))
    return NOT_FINITE


@native
def has_converged(est: Estimator, size: float, rate: float) -> bool:
    """Estimates what the steps after this one would still add up to."""
    ahead = max(rate, FASTEST_RATE) / (1 - min(rate, 0.9)) if rate > 0 else 1.0
    if size * ahead <= est.settings.tol:
        return True
    return rate > TRUSTED_RATE and size <= rounding_floor(est, active_qp(est))


@native
def count_pinned(search: Search, distance: float, radius: float) -> None:
    """Counts the steps in a row that the line search has cut down to almost nothing."""
    pinned = distance <= radius and (search.length < 1 or search.pinned > 0)
    if pinned != (search.pinned > 0):
        # Steps taken further away say nothing about this point.
        search.remembered = 0
    search.pinned = search.pinned + 1 if pinned else 0


@native
def guarded_step(est: Estimator, size: float, accelerated: bool) -> None:
    search, qp = est.search, active_qp(est)
    search.rounding = 0.01 * rounding_floor(est, qp)
    price_base(est, qp)
    radius = max(KINK_RADIUS * est.settings.tol, SMALLEST_KINK_RADIUS)
    if search.pinned and accelerated:
        # Steps from both sides of a kink. If they cancel, the kink is the minimum.
        size = search.shortcut_size
        # That size is blind to a move of the first state under a diffuse prior.
        search.at_kink = size <= radius and distance_to(est, search.shortcut) <= max(radius, 0.1)
        search.promise = size**2 / 2
        line_search(est, qp, search.shortcut, min(radius / (10 * size), 1.0), False)
    elif accelerated and line_search(est, qp, search.shortcut, 0.2, False):
        return
    else:
        # When it fails, the last trial has crossed whatever is in the way, and shows its far side.
        line_search(est, qp, search.goal, min(radius / (10 * size), 0.1), True)
    count_pinned(search, search.length * size, radius)


@native
def take_step(est: Estimator, size: float, guarded: bool, slow: bool) -> None:
    """Moves on, and linearises there."""
    search, qp = est.search, active_qp(est)
    set_goal(est, qp)
    if slow or search.remembered or search.pinned:
        remember_step(est, qp)
    accelerated = search.remembered > 1 and accelerate(est)
    if guarded:
        guarded_step(est, size, accelerated)
    else:
        move_towards(est, search.shortcut if accelerated else search.goal, 1.0)


@native
def stop_with(est: Estimator, status: int) -> int:
    """The covariance and the arrival cost need the QP at the last point solved too."""
    failure = solve_qp(est)
    return failure if failure else status


@native
def solve_window(est: Estimator, affine: bool, one_step: bool, max_iter: int) -> int:
    """Starts from a QP that is linearised at the current point. Returns a status."""
    search, settings, qp = est.search, est.settings, active_qp(est)
    search.length, search.remembered, search.pinned, search.at_kink = 0.0, 0, 0, False
    previous, guarded = math.inf, False
    for iteration in range(1, max_iter + 1):
        failure = solve_qp(est)
        if failure:
            return failure
        est.iterations += 1
        size = 0.0 if one_step else step_size(est, qp)
        if not math.isfinite(size):
            return NOT_FINITE
        rate, previous = size / previous, size
        if (affine and size < EXACT_SIZE) or has_converged(est, size, rate):
            take_full_step(est, qp)
            return CONVERGED
        guarded = guarded or size > TRUSTED_SIZE or rate > TRUSTED_RATE
        take_step(est, size, guarded and not affine, rate > SLOW_RATE)
        if search.at_kink:
            return stop_with(est, CONVERGED)
        struggling = iteration % PATIENCE == 0 or search.pinned >= PATIENCE // 2
        if struggling and step_back_from_singularities(est):
            search.remembered = search.pinned = 0
        if search.pinned > PATIENCE:
            return stop_with(est, STALLED)
        if settings.time_limit > 0 and settings.clock() > search.deadline:
            return stop_with(est, TIME_LIMIT)
    return stop_with(est, MAX_ITER)
