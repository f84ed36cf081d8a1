"""The process noise of each stage. The solver's noises are independent, and the model's are a unit
lower-triangular factor times them.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.window import Window
from fastmhe._solver.penalties import close_rows
from fastmhe._solver.vectors import add, dot


@native
def noise_factor(window: Window, k: int) -> Matrix:
    return window.noise_factor[k] if window.noise_factor.shape[0] else window.plant.noise_factor


@native
def set_noise(window: Window, k: int) -> None:
    """From the stage's dt, and any Q that it was given."""
    plant, known, variance = window.plant, window.known_for_f[k], window.noise_variance[k]
    share = known[known.size - 1] / plant.dt
    for j in range(plant.noise_variance.size):
        variance[j] = plant.noise_variance[j] * share
    if window.given_variance.shape[0]:
        is_given = not math.isnan(window.given_variance[k, 0])
        if window.noise_factor.shape[0] and not is_given:
            copy(plant.noise_factor, window.noise_factor[k])
        for j in range(plant.nw if share > 0 else 0):
            variance[j] = window.given_variance[k, j] if is_given else variance[j]
            if variance[j] > 0:
                window.scales.noise[j] = math.sqrt(variance[j] / (1.0 if is_given else share))
    close_rows(window.rows, window.penalties, k, variance, share > 0)
    plant.has_instants |= share == 0


@native
def to_model_noise(factor: Matrix, w: Vector, out: Vector) -> None:
    """`out` may be shorter than w, or be w itself."""
    for i in range(out.size - 1, -1, -1):
        out[i] = dot(factor[i], w)


@native
def by_independent_noises(factor: Matrix, count: int, G: Matrix) -> None:
    """From derivatives by the model's first noises."""
    for j in range(count):
        for i in range(j + 1, count):
            if factor[i, j] != 0:
                add(factor[i, j], G[i], G[j])
