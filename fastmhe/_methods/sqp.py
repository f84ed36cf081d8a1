"""The one SQP loop: Gauss-Newton with multiple shooting."""

import math

from fastmhe import _qp
from fastmhe._methods.acceleration import accelerate, remember_step
from fastmhe._methods.basics import active_qp, copy_point, count_factorizations
from fastmhe._methods.blend import relinearize
from fastmhe._methods.line_search import (
    SHORTEST_STEP,
    good_enough,
    line_search,
    move_along,
    price_base,
    trial_merit,
)
from fastmhe._methods.rows import clip_to_bounds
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
# An affine model's step is exact, but one this long leaves rounding error worth a second.
EXACT_SIZE = 1e7
SMALLEST_MARGIN, LARGEST_MARGIN = 1e-8, 1e-2


@native
def keep_off_bounds(est: Estimator) -> bool:
    """Widens the margin of each state that sits on a bound, where a derivative may be infinite."""
    rows, qp, z, widened = est.rows, est.qp, est.point.z, False
    for row in range(rows.first_state, rows.first_noise):
        i = qp.pick[row]
        margin, typical = est.search.margin[i], est.plant.typical[i]
        wider = max(100 * margin, SMALLEST_MARGIN * typical)
        for k in range(est.window.stages):
            room = min(z[k, i] - qp.lower[k, row], qp.upper[k, row] - z[k, i])
            if room < wider <= 1.01 * LARGEST_MARGIN * typical:
                est.search.margin[i], widened = wider, True
    return widened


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
            clip_to_bounds(est, 0)
            relinearize(est)
        elif est.search.length > SHORTEST_STEP:
            move_along(est, 0.5 * est.search.length)
        else:
            return outcome


@native
def has_converged(est: Estimator, size: float, rate: float) -> bool:
    # Slow convergence leaves more than one step's length still to go.
    if size * max(1.0, rate / (1 - min(rate, 0.9))) <= est.settings.tol:
        return True
    return rate > TRUSTED_RATE and size <= rounding_floor(est, active_qp(est))


@native
def take_step(est: Estimator, guarded: bool, slow: bool, memory: int) -> bool:
    """Moves on and linearises there. False if no step is good enough."""
    search, qp = est.search, active_qp(est)
    copy_point(est, est.point, search.base)
    copy_point(est, est.point, search.goal)
    add_step(est, qp, search.goal)
    if guarded:
        price_base(est, qp, memory)
    accelerated = slow and accelerate(est, qp)
    remember_step(est, qp)
    if accelerated:
        search.length = 2.0
        clip_to_bounds(est, 0)
        relinearize(est)
        if not guarded or good_enough(est, trial_merit(est, qp), 1.0):
            return True
    if guarded:
        return line_search(est, qp)
    move_along(est, 1.0)
    return True


@native
def solve_window(est: Estimator, affine: bool, one_step: bool, max_iter: int) -> int:
    """Starts from a QP that is linearised at the current point. Returns a status."""
    search, settings, qp = est.search, est.settings, active_qp(est)
    search.length, search.remembered, search.known_steps = 0.0, 0, 0
    previous, guarded, status = math.inf, False, CONVERGED
    for iteration in range(1, max_iter + 2):
        outcome = solve_qp(est)
        if outcome != _qp.SOLVED:
            return NOT_FINITE if outcome == _qp.NOT_FINITE else INFEASIBLE
        # After a stop, that last QP only serves the covariance and the arrival cost.
        if status != CONVERGED:
            break
        est.iterations += 1
        size = 0.0 if one_step else step_size(est, qp)
        rate = size / previous
        if (affine and size < EXACT_SIZE) or has_converged(est, size, rate):
            take_full_step(est, qp)
            break
        guarded = guarded or size > TRUSTED_SIZE or rate > TRUSTED_RATE
        if not take_step(est, guarded and not affine, rate > SLOW_RATE, 3):
            status = STALLED
        elif iteration == max_iter:
            status = MAX_ITER
        elif settings.time_limit > 0 and settings.clock() > search.deadline:
            status = TIME_LIMIT
        previous = size
    return status
