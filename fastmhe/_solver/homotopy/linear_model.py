"""The homotopy's linear time-varying model, computed once per sample."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Stack, Vector
from fastmhe._schema.methods import FROM_STATE_MAP, GIVEN, OWN_MODEL, LinearModel
from fastmhe._schema.window import ModelFunction, Plant, Window
from fastmhe._solver.vectors import add, dot, fill, set_identity, shift
from fastmhe._solver.window import is_instant


@native
def evaluate(linear: LinearModel, f: ModelFunction, count: int) -> None:
    """Evaluates f at the first `count` of the points."""
    points, values, jacobians = linear.points, linear.values, linear.jacobians
    f.call(
        f.context, count, points, points, 0, linear.known, 0,
        values, values.shape[1], jacobians, jacobians[0].size, points, 0,
    )  # fmt: skip


@native
def record_history(history: Stack, y: Vector, k: int) -> None:
    """Stage k keeps its last depth + 1 measurements. A missing one repeats the one before."""
    depth = history.shape[1] - 1
    if k > 0:
        copy(part(history[k - 1], 1, depth + 1), history[k])
    for i in range(y.size):
        history[k, depth, i] = history[k, depth - 1, i] if math.isnan(y[i]) else y[i]


@native
def load_known(linear: LinearModel, plant: Plant, x: Vector, k: int, known: Vector) -> None:
    """Before its first measurement, a channel repeats that one, or else the model's prediction."""
    history = linear.history[k]
    depth, ny = history.shape[0] - 1, plant.ny
    copy(known, linear.known)
    copy(x, linear.points[0])
    for i in range(ny):
        value = history[depth, i]
        if math.isnan(value):
            evaluate(linear, plant.output, 1)
            value = linear.values[0, i]
        for age in range(depth, 0, -1):
            value = value if math.isnan(history[age, i]) else history[age, i]
            linear.known[known.size + (age - 1) * ny + i] = value


@native
def evaluate_along_ray(linear: LinearModel, x: Vector, nx: int, f: ModelFunction) -> None:
    """Evaluates f at s times the mapped state, for s = 0, 1 and the quadrature nodes."""
    evaluate(linear, linear.state_map, 1)
    for node in range(linear.nodes.size):
        copy(x, linear.points[node])
        for i in range(nx):
            linear.points[node, i] = linear.nodes[node] * linear.values[0, i]
    evaluate(linear, f, linear.nodes.size)


@native
def set_linear_dynamics(linear: LinearModel, window: Window, x: Vector, k: int) -> None:
    plant, n = window.plant, window.plant.n
    if linear.f_source == OWN_MODEL:
        return
    F, g, jacobians = linear.F[k], linear.g[k], linear.jacobians
    if is_instant(window, k):
        set_identity(F)
        fill(g, 0.0)
        return
    load_known(linear, plant, x, k, window.known_for_f[k])
    if linear.f_source == GIVEN:
        fill(part(linear.points[0], 0, plant.nx), 0.0)
        # An estimated parameter may multiply x, so its column needs the real state.
        copy(x, linear.points[1])
        evaluate(linear, linear.linear_f, 2)
    else:
        evaluate_along_ray(linear, x, plant.nx, plant.dynamics)
    copy(part(jacobians[1], 0, n), F)
    if linear.f_source == FROM_STATE_MAP:
        for j in range(plant.nx):
            fill(F[j], 0.0)
            for node in range(2, linear.nodes.size):
                add(linear.node_weights[node], jacobians[node, j], F[j])
    copy(part(linear.values[0], 0, n), g)
    for j in range(plant.nx, n):
        add(-x[j], F[j], g)


@native
def set_linear_output(linear: LinearModel, window: Window, x: Vector, k: int) -> None:
    plant, nx = window.plant, window.plant.nx
    if linear.h_source == OWN_MODEL:
        return
    H, jacobians = linear.H[k], linear.jacobians
    load_known(linear, plant, x, k, window.known_for_h[k])
    if linear.h_source == GIVEN:
        fill(part(linear.points[0], 0, nx), 0.0)
        copy(x, linear.points[1])
        evaluate(linear, linear.linear_h, 2)
    else:
        evaluate_along_ray(linear, x, plant.nx, plant.output)
    copy(part(jacobians[1], 0, plant.ny), flat(H))
    for i in range(plant.ny):
        if linear.h_source == FROM_STATE_MAP:
            fill(part(H[i], 0, nx), 0.0)
            for node in range(2, linear.nodes.size):
                add(linear.node_weights[node], part(jacobians[node, i], 0, nx), H[i])
        linear.h[k, i] = linear.values[0, i] - dot(H[i], linear.points[0])


@native
def refresh_linear_model(linear: LinearModel, window: Window, x: Matrix, first: int) -> None:
    """Recomputes what a measurement at stage `first` can have changed."""
    for k in range(first, window.stages):
        record_history(linear.history, window.y[k], k)
        set_linear_output(linear, window, x[k], k)
        if k + 1 < window.stages:
            set_linear_dynamics(linear, window, x[k], k)


@native
def shift_linear_model(linear: LinearModel, count: int, stages: int) -> None:
    shift(linear.g, count, stages)
    shift(linear.h, count, stages)
    copy(part(linear.F, count, stages), linear.F)
    copy(part(linear.H, count, stages), linear.H)
    copy(part(linear.history, count, stages), linear.history)
