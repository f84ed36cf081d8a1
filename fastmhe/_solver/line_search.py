"""A line search on the QP's merit function, from the base point towards a goal."""

import math

from fastmhe._codegen.jit import native
from fastmhe._qp import Qp
from fastmhe._solver.blend import relinearize
from fastmhe._solver.margins import keep_off_bounds
from fastmhe._solver.rows import clip_to_bounds
from fastmhe._solver.state import Estimator, Point
from fastmhe._solver.steps import move_between

SUFFICIENT_DECREASE = 1e-4
SHORTEST_STEP, LONGEST_STEP = 1e-10, 100.0


@native
def move_towards(est: Estimator, goal: Point, length: float) -> None:
    est.search.length = length
    move_between(est, est.search.base, goal, length)
    clip_to_bounds(est, 0)
    relinearize(est)


@native
def price_base(est: Estimator, qp: Qp) -> None:
    """Sets what a trial point has to beat. Call it before leaving the base point."""
    search = est.search
    search.merit = qp.merit(qp.handle, est.point.eta, est.point.w)
    qp.price_solution(qp.handle)
    search.promise = max(search.merit - qp.cost, 0.0)


@native
def decrease_at(est: Estimator, qp: Qp, goal: Point, length: float) -> float:
    move_towards(est, goal, length)
    return est.search.merit - qp.merit(qp.handle, est.point.eta, est.point.w)


@native
def extend(est: Estimator, qp: Qp, goal: Point, decrease: float) -> None:
    """Where the cost is flatter than Gauss-Newton assumes, goes on while it keeps falling."""
    length = 1.0
    while length < LONGEST_STEP:
        further = decrease_at(est, qp, goal, 3 * length)
        if not further > decrease:
            move_towards(est, goal, length)
            return
        length, decrease = 3 * length, further


@native
def line_search(est: Estimator, qp: Qp, goal: Point, shortest: float, extends: bool) -> bool:
    """Leaves the QP linearised at the accepted point. False if even `shortest` is too long."""
    search, length = est.search, 1.0
    noise = search.rounding * (1 + abs(search.merit))
    while length >= max(shortest, SHORTEST_STEP):
        decrease = decrease_at(est, qp, goal, length)
        if decrease >= SUFFICIENT_DECREASE * length * search.promise - noise:
            if extends and length == 1 and decrease > 1.5 * search.promise + 10 * noise:
                extend(est, qp, goal, decrease)
            return True
        if math.isnan(decrease) and length < 0.2 and keep_off_bounds(est):
            return True
        # The minimum of the parabola through what is known, kept to a safe range.
        slope = 2 * search.promise * length
        best = slope / (2 * (slope - decrease))
        length *= min(max(best, 0.1), 0.5) if math.isfinite(best) else 0.5
    return False
