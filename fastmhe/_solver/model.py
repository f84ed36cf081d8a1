"""Calling the model's functions. Inside a boundary layer each is continued as a straight line."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Stack, Vector
from fastmhe._schema.qp import Residuals
from fastmhe._schema.tolerances import WIDE
from fastmhe._schema.window import Layers, ModelFunction, Plant, Window
from fastmhe._solver.vectors import add, fill, scale, set_identity, starting_at


@native
def depth(layers: Layers, x: Vector, i: int) -> float:
    """How far state i is inside its layer, in widths."""
    return max((layers.edge[i] - x[i]) / layers.width[i], 0.0) if layers.width[i] != 0 else 0.0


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
    """Extrapolates from the layers' edges along short secants, so its derivatives are exact."""
    point, n, total = layers.point, layers.width.size, 0.0
    copy(x, point)
    for i in range(n):
        total += depth(layers, x, i)
        point[i] = layers.edge[i] if depth(layers, x, i) > 0 else x[i]
    if total == 0:
        return
    f.call(f.context, 1, point, noise, 0, known, 0, value, 0, jacobian, 0, G, 0)
    scale(1 + WIDE * total, flat(jacobian))
    scale(1 + WIDE * total, flat(G))
    for i in range(n):
        if depth(layers, x, i) > 0:
            slope, step = layers.slopes[i], layers.width[i] / WIDE
            point[i] += step
            f.call(
                f.context, 1, point, noise, 0, known, 0, slope, 0, layers.jacobian, 0, layers.G, 0
            )
            point[i] = layers.edge[i]
            add(-1.0, value, slope)
            scale(1 / step, slope)
            add(
                -WIDE * depth(layers, x, i), part(layers.jacobian, 0, jacobian.size), flat(jacobian)
            )
            add(-WIDE * depth(layers, x, i), part(layers.G, 0, G.size), flat(G))
    for i in range(n):
        for row in range(value.size if depth(layers, x, i) > 0 else 0):
            value[row] += (x[i] - layers.edge[i]) * layers.slopes[i, row]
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
