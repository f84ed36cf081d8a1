"""Calling the model's functions. Inside a boundary layer each is continued smoothly."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Stack, Vector
from fastmhe._schema.qp import Residuals
from fastmhe._schema.tolerances import WIDE
from fastmhe._schema.window import Layers, ModelFunction, Plant, Window
from fastmhe._solver.vectors import add, all_finite, fill, set_identity, starting_at


@native
def depth(layers: Layers, x: Vector, i: int) -> float:
    """How far state i is inside its layer, in widths."""
    return max((layers.edge[i] - x[i]) / layers.width[i], 0.0) if layers.width[i] != 0 else 0.0


@native
def move_to_edges(layers: Layers, x: Vector) -> bool:
    """False if x is in no layer."""
    found = False
    copy(x, layers.point)
    for i in range(layers.width.size):
        if depth(layers, x, i) > 0:
            layers.point[i], found = layers.edge[i], True
    return found


@native
def add_point(
    f: ModelFunction, layers: Layers, noise: Vector, known: Vector, weight: float
) -> None:
    """Adds the change from the edges to `point`, by a weight that has this `gradient`."""
    own, change, first_slope = layers.evaluated[1], layers.evaluated[2], layers.slopes.shape[1]
    jacobian, G = part(own, first_slope, own.size), part(own, layers.first_noise, own.size)
    f.call(f.context, 1, layers.point, noise, 0, known, 0, own, 0, jacobian, 0, G, 0)
    for i in range(first_slope, own.size):
        # On a bound, a derivative that is not finite is that of a state which stays there.
        own[i] = own[i] if math.isfinite(own[i]) else 0.0
    add(-1.0, layers.evaluated[0], own)
    add(weight, own, change)
    for i in range(layers.gradient.size):
        if layers.gradient[i] != 0:
            add(layers.gradient[i], part(own, 0, first_slope), layers.slopes[i])
    fill(layers.gradient, 0.0)


@native
def add_continuation(
    f: ModelFunction, layers: Layers, x: Vector, noise: Vector, known: Vector, bend: float
) -> None:
    """A tangent for each state, bent by its squared depth to meet the model on each bound and on
    each pair of bounds. The tangents are short secants, so that all derivatives are exact.
    """
    point, gradient, width, bent = layers.point, layers.gradient, layers.width, 0.0
    fill(flat(layers.slopes), 0.0)
    fill(flat(part(layers.evaluated, 1, 3)), 0.0)
    for i in range(width.size):
        bent += bend * depth(layers, x, i) ** 2
    for i in range(width.size):
        own = depth(layers, x, i)
        if own == 0:
            continue
        point[i] = layers.edge[i] + width[i] / WIDE
        gradient[i] = WIDE * (1 - 2 * bend * own) / width[i]
        add_point(f, layers, noise, known, WIDE * (bend * own - 1) * own)
        point[i] = layers.bound[i]
        for j in range(i + 1 if bend else 0):
            other = depth(layers, x, j)
            if j == i:
                for k in range(width.size):
                    if depth(layers, x, k) > 0:
                        gradient[k] = 2 * own**2 * depth(layers, x, k) / width[k]
                gradient[i] = -2 * own * (1 - bent + own**2) / width[i]
                add_point(f, layers, noise, known, own**2 * (1 - bent + own**2))
            elif other > 0:
                point[j] = layers.bound[j]
                gradient[i] = -2 * own * other**2 / width[i]
                gradient[j] = -2 * own**2 * other / width[j]
                add_point(f, layers, noise, known, (own * other) ** 2)
                point[j] = layers.edge[j]
        point[i] = layers.edge[i]


@native
def continue_stage(
    f: ModelFunction,
    layers: Layers,
    x: Vector,
    noise: Vector,
    known: Vector,
    value: Vector,
    jacobian: Matrix,
    G: Matrix,
    by_columns: bool,
) -> None:
    if not move_to_edges(layers, x):
        return
    total, first_slope = layers.evaluated[0], layers.slopes.shape[1]
    slopes, by_noise = (
        part(total, first_slope, total.size),
        part(total, layers.first_noise, total.size),
    )
    fill(total, 0.0)
    f.call(f.context, 1, layers.point, noise, 0, known, 0, total, 0, slopes, 0, by_noise, 0)
    add_continuation(f, layers, x, noise, known, 1.0)
    if not all_finite(layers.evaluated[2]):
        add_continuation(f, layers, x, noise, known, 0.0)
    add(1.0, layers.evaluated[2], total)
    copy(part(total, 0, value.size), value)
    copy(part(slopes, 0, jacobian.size), jacobian)
    copy(part(by_noise, 0, G.size), G)
    for i in range(layers.width.size):
        for row in range(value.size if depth(layers, x, i) > 0 else 0):
            jacobian[i if by_columns else row, row if by_columns else i] = layers.slopes[i, row]


@native
def evaluate_dynamics(
    plant: Plant, x: Matrix, noise: Matrix, known: Matrix, value: Matrix, A: Stack, G: Stack
) -> None:
    """f and its derivatives at each row of x. G is written only if f takes the noise."""
    f, (count, ld), arguments = plant.dynamics, x.shape, plant.noise_arguments
    f.call(
        f.context, count, x, noise, noise.shape[1], known, known.shape[1],
        value, ld, A, plant.n * ld, G, G.shape[1] * ld,
    )  # fmt: skip
    for k in range(count if plant.layers.count else 0):
        by_noise, states = part(G[k if arguments else 0], 0, arguments), part(value[k], 0, plant.n)
        continue_stage(f, plant.layers, x[k], noise[k], known[k], states, A[k], by_noise, True)
    for k in range(count if plant.has_instants else 0):
        if known[k, known.shape[1] - 1] == 0:
            copy(x[k], value[k])
            set_identity(A[k])
            fill(flat(part(G[k if arguments else 0], 0, arguments)), 0.0)


@native
def evaluate_rows(
    f: ModelFunction, window: Window, x: Matrix, out: Residuals, first: int, stop: int, row: int
) -> None:
    """Writes h or the constraints, from `row` on."""
    known, layers, end = window.known_for_h, window.plant.layers, row + f.size
    f.call(
        f.context, stop - first, x[first], x, 0, known[first], known.shape[1],
        starting_at(out.offset, first, row), out.offset.shape[1],
        out.C[first, row], out.C.shape[1] * x.shape[1], x, 0,
    )  # fmt: skip
    for k in range(first, stop if layers.count else first):
        value, C = part(out.offset[k], row, end), part(out.C[k], row, end)
        continue_stage(f, layers, x[k], x[k], known[k], value, C, part(C, 0, 0), False)
