"""Measuring and taking the step that a QP proposes. Sizes are in standard deviations."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._qp import Qp
from fastmhe._solver.basics import active_qp, add, copy_point, leading
from fastmhe._solver.rows import clip_to_bounds
from fastmhe._solver.state import Estimator, Point


@native
def state_scale(est: Estimator, qp: Qp, i: int) -> float:
    """A state's standard deviation. One that is known exactly is measured by its value."""
    if qp.scale[i] > 0:
        return qp.scale[i]
    size = abs(est.point.z[0, i]) + abs(est.point.z[est.window.stages - 1, i])
    return 1e-4 * size + 1e-100


@native
def largest_scaled(est: Estimator, qp: Qp, states: Matrix) -> float:
    size = 0.0
    for i in range(est.plant.n):
        largest = 0.0
        for k in range(est.window.stages):
            largest = max(largest, abs(states[k, i]))
        size = max(size, largest / state_scale(est, qp, i))
    return size


@native
def distance_to(est: Estimator, point: Point) -> float:
    """The largest change of a state, in deviations that a diffuse variance cannot inflate."""
    size = 0.0
    for i in range(est.plant.n):
        scale = min(state_scale(est, active_qp(est), i), est.plant.spread[i])
        for k in range(est.window.stages):
            size = max(size, abs(point.z[k, i] - est.point.z[k, i]) / scale)
    return size


@native
def step_size(est: Estimator, qp: Qp) -> float:
    """The largest change of a state or of a predicted measurement."""
    squared = 0.0
    for i in range(est.plant.ny):
        for k in range(est.window.stages):
            change = qp.value[k, i] - qp.offset[k, i]
            squared = max(squared, change * change / qp.nominal[k, i])
    return max(math.sqrt(squared), largest_scaled(est, qp, qp.x))


@native
def rounding_floor(est: Estimator, qp: Qp) -> float:
    """The size of step that rounding alone can cause."""
    magnitude = qp.condition + largest_scaled(est, qp, est.point.z)
    for k in range(est.window.stages):
        for i in range(est.plant.ny):
            if qp.nominal[k, i] < math.inf and not math.isnan(est.window.y[k, i]):
                signal = abs(est.window.y[k, i]) + abs(qp.offset[k, i])
                magnitude = max(magnitude, signal / math.sqrt(qp.nominal[k, i]))
    return min(1e-13 * magnitude, 0.1)


@native
def add_step(est: Estimator, qp: Qp, point: Point) -> None:
    stages = est.window.stages
    add(1.0, leading(qp.x, stages), leading(point.z, stages))
    copy(leading(qp.w, stages - 1), point.w)
    copy(qp.eta, point.eta)


@native
def set_goal(est: Estimator, qp: Qp) -> None:
    """Makes the current point the base of a step, and the QP's solution its goal."""
    copy_point(est, est.point, est.search.base)
    copy_point(est, est.point, est.search.goal)
    add_step(est, qp, est.search.goal)


@native
def take_full_step(est: Estimator, qp: Qp) -> None:
    add_step(est, qp, est.point)
    clip_to_bounds(est, 0)


@native
def interpolate(start: Vector, end: Vector, length: float, out: Vector) -> None:
    for i in range(start.size):
        out[i] = start[i] + length * (end[i] - start[i])


@native
def move_between(est: Estimator, start: Point, end: Point, length: float) -> None:
    stages, point = est.window.stages, est.point
    interpolate(leading(start.z, stages), leading(end.z, stages), length, leading(point.z, stages))
    interpolate(leading(start.w, stages), leading(end.w, stages), length, leading(point.w, stages))
    interpolate(start.eta, end.eta, length, point.eta)
