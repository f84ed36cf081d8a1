"""Backtracking on the cost plus the infeasibility, weighted by the QP's multipliers.

A trial point is compared with the worst of the last few iterates. That lets a good full step
through although curved dynamics raise the defects for one iteration.
"""

import math

from fastmhe._methods.basics import dot, scale
from fastmhe._methods.blend import relinearize
from fastmhe._methods.rows import clip_to_bounds
from fastmhe._methods.state import Estimator
from fastmhe._methods.steps import move_between
from fastmhe._native.jit import native
from fastmhe._qp import Qp

SUFFICIENT_DECREASE = 1e-4
SHORTEST_STEP = 1e-10


@native
def price_point(est: Estimator, qp: Qp, slot: int) -> float:
    search = est.search
    qp.price_origin(qp.handle, est.point.eta, est.point.w, search.infeasibilities[slot])
    search.costs[slot] = qp.cost
    return qp.cost + dot(search.weights, search.infeasibilities[slot])


@native
def move_along(est: Estimator, length: float) -> None:
    est.search.length = length
    move_between(est, est.search.base, est.search.goal, length)
    clip_to_bounds(est, 0)
    relinearize(est)


@native
def price_base(est: Estimator, qp: Qp, memory: int) -> None:
    """Sets what a trial point has to beat. Call it before leaving the base point."""
    search = est.search
    qp.largest_multipliers(qp.handle, search.weights)
    scale(2.0, search.weights)
    slots = search.costs.size - 1
    search.merit = search.reference = price_point(est, qp, search.remembered % slots)
    search.remembered += 1
    for age in range(1, min(memory, search.remembered)):
        slot = (search.remembered - 1 - age) % slots
        merit = search.costs[slot] + dot(search.weights, search.infeasibilities[slot])
        search.reference = max(search.reference, merit)
    qp.price_solution(qp.handle)
    search.promise = max(search.merit - qp.cost, 0.0)


@native
def trial_merit(est: Estimator, qp: Qp) -> float:
    return price_point(est, qp, est.search.costs.size - 1)


@native
def good_enough(est: Estimator, merit: float, length: float) -> bool:
    search = est.search
    return merit <= search.reference * (1 + 1e-12) - SUFFICIENT_DECREASE * length * search.promise


@native
def line_search(est: Estimator, qp: Qp) -> bool:
    """Leaves the QP linearised at the accepted point, or at the base if there is none."""
    search, length = est.search, 1.0
    while length > SHORTEST_STEP:
        move_along(est, length)
        merit = trial_merit(est, qp)
        if good_enough(est, merit, length):
            return True
        # The minimum of the parabola through what is known, kept to a safe range.
        slope = 2 * search.promise * length
        best = slope / (2 * (merit - search.merit + slope))
        length *= min(max(best, 0.1), 0.5) if math.isfinite(best) else 0.5
    move_along(est, 0.0)
    return False
