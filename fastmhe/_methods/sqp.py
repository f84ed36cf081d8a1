"""The one SQP loop: Gauss-Newton with multiple shooting."""

import math

from fastmhe import _qp
from fastmhe._methods.acceleration import accelerate, remember_step
from fastmhe._methods.basics import active_qp, copy_point, count_factorizations
from fastmhe._methods.line_search import line_search, move_towards, price_base
from fastmhe._methods.margins import keep_off_bounds, step_back_from_singularities
from fastmhe._methods.state import Estimator
from fastmhe._methods.status import (
    CONVERGED,
    INFEASIBLE,
    MAX_ITER,
    NOT_FINITE,
    STALLED,
    TIME_LIMIT,
)
from fastmhe._methods.steps import add_step, rounding_floor, step_size, take_full_step
from fastmhe._native.jit import native
from fastmhe._native.views import copy

# Steps are taken on trust while they are this small and keep shrinking this fast.
TRUSTED_SIZE = 30.0
TRUSTED_RATE = 0.5
SLOW_RATE = 0.05
# Early steps shrink faster than later ones, so no better rate than this is counted on.
FASTEST_RATE = 0.1
SHORTEST_STEP = 1e-10
# An affine model's step is exact, but one this long leaves rounding error worth a second.
EXACT_SIZE = 1e7
# A minimum on a kink is located to this many times the tolerance, and no finer than the second.
KINK_RADIUS, SMALLEST_KINK_RADIUS = 100.0, 1e-6
# The most iterations that may pass without real movement.
PATIENCE = 15


@native
def solve_qp(est: Estimator) -> int:
    """Solves the QP. Where the model is not finite, first backs away until it is."""
    qp = active_qp(est)
    while True:
        copy(est.point.z[1], est.search.anchor)
        outcome = qp.solve(qp.handle)
        count_factorizations(est, qp)
        if outcome != _qp.NOT_FINITE:
            return outcome
        if keep_off_bounds(est):
            continue
        if est.search.length < SHORTEST_STEP:
            return outcome
        move_towards(est, est.search.goal, 0.5 * min(est.search.length, 2.0))


@native
def has_converged(est: Estimator, size: float, rate: float) -> bool:
    """Estimates what the steps after this one would still add up to."""
    ahead = max(rate, FASTEST_RATE) / (1 - min(rate, 0.9)) if rate > 0 else 1.0
    if size * ahead <= est.settings.tol:
        return True
    return rate > TRUSTED_RATE and size <= rounding_floor(est, active_qp(est))


@native
def take_step(est: Estimator, size: float, guarded: bool, slow: bool) -> None:
    """Moves on, linearises there, and counts the steps in a row that went nowhere."""
    search, qp = est.search, active_qp(est)
    copy_point(est, est.point, search.base)
    copy_point(est, est.point, search.goal)
    add_step(est, qp, search.goal)
    if slow or search.remembered:
        remember_step(est, qp)
    accelerated = search.remembered > 1 and accelerate(est)
    if not guarded:
        move_towards(est, search.mixed if accelerated else search.goal, 1.0)
        return
    search.rounding = 0.01 * rounding_floor(est, qp)
    price_base(est, qp)
    radius = max(KINK_RADIUS * est.settings.tol, SMALLEST_KINK_RADIUS)
    if search.pinned and accelerated:
        # Steps from both sides of a kink. If they cancel, the kink is the minimum.
        search.at_kink = search.mixed_size <= radius
        size, search.promise = search.mixed_size, search.mixed_size**2 / 2
        line_search(est, qp, search.mixed, min(radius / (10 * size), 1.0), False)
    elif accelerated and line_search(est, qp, search.mixed, 0.2, False):
        return
    else:
        # When it fails, the last trial has crossed whatever is in the way, and shows its far side.
        line_search(est, qp, search.goal, min(radius / (10 * size), 0.1), True)
    pinned = search.length * size <= radius and (search.length < 1 or search.pinned > 0)
    if pinned != (search.pinned > 0):
        # Steps taken further away say nothing about this point.
        search.remembered = 0
    search.pinned = search.pinned + 1 if pinned else 0


@native
def solve_window(est: Estimator, affine: bool, one_step: bool, max_iter: int) -> int:
    """Starts from a QP that is linearised at the current point. Returns a status."""
    search, settings, qp = est.search, est.settings, active_qp(est)
    search.length, search.remembered, search.pinned, search.at_kink = 0.0, 0, 0, False
    previous, guarded, status = math.inf, False, -1
    for iteration in range(1, max_iter + 2):
        outcome = solve_qp(est)
        if outcome != _qp.SOLVED:
            return NOT_FINITE if outcome == _qp.NOT_FINITE else INFEASIBLE
        # After a stop, that last QP only serves the covariance and the arrival cost.
        if status >= 0:
            break
        est.iterations += 1
        size = 0.0 if one_step else step_size(est, qp)
        rate = size / previous
        if (affine and size < EXACT_SIZE) or has_converged(est, size, rate):
            take_full_step(est, qp)
            return CONVERGED
        guarded = guarded or size > TRUSTED_SIZE or rate > TRUSTED_RATE
        take_step(est, size, guarded and not affine, rate > SLOW_RATE or search.pinned > 0)
        struggling = iteration % PATIENCE == 0 or search.pinned >= PATIENCE // 2
        if struggling and not search.at_kink and step_back_from_singularities(est):
            search.remembered = search.pinned = 0
        if search.at_kink:
            status = CONVERGED
        elif search.pinned > PATIENCE:
            status = STALLED
        elif iteration == max_iter:
            status = MAX_ITER
        elif settings.time_limit > 0 and settings.clock() > search.deadline:
            status = TIME_LIMIT
        previous = size
    return status
