"""The size of a QP's step, in standard deviations, and when it is small enough."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.tolerances import (
    CANCELLATION,
    DIFFUSE,
    FASTEST_RATE,
    ROUNDING,
    TRUSTED_RATE,
    WIDE,
)
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.vectors import larger


@native
def state_scale(qp: Qp, i: int) -> float:
    """A state's standard deviation. One that is known exactly is measured by its size."""
    if qp.factor.scale[i] > 0:
        return qp.factor.scale[i]
    return max(qp.dynamics.magnitude[i], qp.dynamics.resolution[i]) / WIDE


@native
def largest_scaled(qp: Qp, states: Matrix) -> float:
    size = 0.0
    for i in range(0, qp.n, 4):
        a = b = c = d = 0.0  # the padding allows four states at a time
        for k in range(qp.stages):
            a, b = larger(a, abs(states[k, i])), larger(b, abs(states[k, i + 1]))
            c, d = larger(c, abs(states[k, i + 2])), larger(d, abs(states[k, i + 3]))
        for j in range(min(4, qp.n - i)):
            largest = a if j == 0 else b if j == 1 else c if j == 2 else d
            size = larger(size, largest / state_scale(qp, i + j))
    return size


@native
def largest_noise_change(qp: Qp, w: Matrix) -> float:
    size, deviation = 0.0, qp.dynamics.noise_scale
    for j in range(qp.nw):
        for k in range(qp.stages - 1 if deviation[j] > 0 else 0):
            size = max(size, abs(qp.solution.w[k, j] - w[k, j]) / deviation[j])
    return size


@native
def step_size(qp: Qp, window: Window, iterate: Iterate) -> float:
    """The largest change of a state or of a predicted measurement."""
    squared, states = 0.0, largest_scaled(qp, qp.solution.x)
    for i in range(window.plant.ny):
        for k in range(qp.stages):
            change = qp.solution.value[k, i] - qp.residuals.offset[k, i]
            if qp.penalties.nominal[k, i] > 0:
                squared = larger(squared, change * change / qp.penalties.nominal[k, i])
    if window.prior.follows_iterate:
        # Rounding alone moves the states that nothing determines, but it moves no noise.
        states = max(states * WIDE / DIFFUSE, largest_noise_change(qp, iterate.w))
    return max(math.sqrt(squared), states)


@native
def rounding_error(qp: Qp, x: Matrix, y: Matrix) -> float:
    """The rounding error of the states and the residuals, in deviations."""
    magnitude = 1 + largest_scaled(qp, x)
    for k in range(qp.stages):
        for i in range(y.shape[1]):
            if 0 < qp.penalties.nominal[k, i] < math.inf:
                signal = abs(y[k, i]) + abs(qp.residuals.offset[k, i])
                magnitude = max(magnitude, signal / math.sqrt(qp.penalties.nominal[k, i]))
    return ROUNDING * magnitude


@native
def keeps_digits(qp: Qp, iterate: Iterate, size: float) -> bool:
    """False for a step so long, or from so far out, that its rounding error needs another."""
    last, keeps = qp.stages - 1, size < CANCELLATION
    for i in range(qp.n):
        step = qp.solution.x[last, i]
        result = max(abs(iterate.x[last, i] + step), WIDE * qp.dynamics.resolution[i])
        keeps &= abs(step) < CANCELLATION * result
    return keeps


@native
def has_converged(nlp: Nlp, iterate: Iterate, size: float, rate: float, tol: float) -> bool:
    """Estimates what the steps after this one would still add up to."""
    ahead = max(rate, FASTEST_RATE) / max(1 - rate, FASTEST_RATE) if rate > 0 else 1.0
    if size * ahead <= tol:
        return True
    if rate <= TRUSTED_RATE:
        return False
    floor = ROUNDING * nlp.qp.condition + rounding_error(nlp.qp, iterate.x, nlp.window.y)
    return size <= min(floor, FASTEST_RATE)
