"""What the least-squares arrival costs share: rank-one updates of the next prior's root L."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.methods import Arrival
from fastmhe._schema.qp import Residuals
from fastmhe._schema.window import Window
from fastmhe._solver.linearize import subtract_measurements
from fastmhe._solver.model import evaluate_rows
from fastmhe._solver.vectors import add, dot, fill


@native
def find_gain(arrival: Arrival, x: Vector) -> float:
    """Sets `whitened` to L'x and `gain` to P x. Returns x'P x."""
    root = arrival.next.root
    fill(arrival.gain, 0.0)
    for j in range(root.shape[0]):
        arrival.whitened[j] = dot(root[j], x)
        add(arrival.whitened[j], root[j], arrival.gain)
    return dot(arrival.whitened, arrival.whitened)


@native
def downdate(arrival: Arrival, mu: float, variance: float) -> None:
    """P -= P x x' P / (variance + mu), by Potter's formula."""
    total = variance + mu
    weight = 1 / (total + math.sqrt(total * variance))
    for j in range(arrival.next.root.shape[0]):
        add(-weight * arrival.whitened[j], arrival.gain, arrival.next.root[j])


@native
def squared_error(window: Window, x: Matrix, residuals: Residuals) -> float:
    """Of the stage that becomes the first. A loss counts it with its weight at the solution."""
    evaluate_rows(window.plant.output, window, x, residuals, 1, 2, 0)
    subtract_measurements(window, residuals, 1, 2, 0)
    total = 0.0
    for i in range(window.plant.ny):
        size = abs(residuals.offset[1, i])
        knee = window.penalties.slope[1, i] * window.penalties.nominal[1, i]
        total += size * (knee if knee < size else size)
    return total
