"""The Cauchy loss, as the quadratic that touches it from above at the iterate.

A step that lowers that quadratic lowers the loss. Longer steps often lower it further, so the line
search judges by the loss itself.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.tolerances import DIFFUSE
from fastmhe._schema.window import Window


@native
def own_variance(window: Window, k: int, row: int) -> float:
    """Of the noise behind a row that has a loss. 0 if the row is absent."""
    if window.penalties.nominal[k, row] == math.inf:
        return 0.0
    if row >= window.plant.ny:
        return window.noise_variance[k, window.rows.channel[row]] / (DIFFUSE * DIFFUSE)
    return window.correlation[k, row, row] if window.correlated[k] else window.y_variance[k, row]


@native
def reweight(window: Window, residuals: Matrix, w: Matrix) -> None:
    rows, penalties = window.rows, window.penalties
    for row in range(rows.cauchy_scale.size):
        scale = rows.cauchy_scale[row]
        for k in range(window.stages if scale > 0 else 0):
            variance = own_variance(window, k, row)
            if variance > 0:
                value = residuals[k, row] if row < window.plant.ny else w[k, rows.channel[row]]
                penalties.variance[k, row] = variance + (value / scale) ** 2
                penalties.nominal[k, row] = penalties.variance[k, row]


@native
def excess_cost(window: Window, residuals: Matrix, w: Matrix) -> float:
    """By how much the losses exceed their quadratics, at these residuals and noises."""
    rows, excess = window.rows, 0.0
    for row in range(rows.cauchy_scale.size):
        scale = rows.cauchy_scale[row]
        for k in range(window.stages if scale > 0 else 0):
            variance = own_variance(window, k, row)
            if variance > 0:
                value = residuals[k, row] if row < window.plant.ny else w[k, rows.channel[row]]
                excess += scale**2 * math.log(1 + value**2 / (scale**2 * variance)) / 2
                excess -= value**2 / window.penalties.variance[k, row] / 2
    return excess
