"""The homotopy's linear time-varying stand-ins for f and h, computed once per sample."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Vector
from fastmhe._solver.basics import add, dot, fill
from fastmhe._solver.state import FROM_STATE_MAP, GIVEN, OWN_MODEL, Estimator, ModelFunction


@native
def evaluate(est: Estimator, f: ModelFunction, count: int) -> None:
    """Evaluates f at the first `count` of the homotopy's points."""
    homotopy = est.homotopy
    points, values, jacobians = homotopy.points, homotopy.values, homotopy.jacobians
    f.call(
        f.context, count, points, points, 0, homotopy.known, 0,
        values, values.shape[1], jacobians, jacobians[0].size, points, 0,
    )  # fmt: skip


@native
def record_history(est: Estimator, k: int) -> None:
    """Stage k keeps its last depth + 1 measurements. A missing one repeats the one before."""
    history, y = est.homotopy.history, est.window.y[k]
    depth = history.shape[1] - 1
    if k > 0:
        copy(part(history[k - 1], 1, depth + 1), history[k])
    for i in range(y.size):
        history[k, depth, i] = history[k, depth - 1, i] if math.isnan(y[i]) else y[i]


@native
def load_known(est: Estimator, k: int, known: Vector) -> None:
    """Before its first measurement, a channel repeats that one, or else the model's prediction."""
    homotopy, history = est.homotopy, est.homotopy.history[k]
    depth, ny = history.shape[0] - 1, est.plant.ny
    copy(known, homotopy.known)
    copy(est.point.z[k], homotopy.points[0])
    for i in range(ny):
        value = history[depth, i]
        if math.isnan(value):
            evaluate(est, est.plant.output, 1)
            value = homotopy.values[0, i]
        for age in range(depth, 0, -1):
            value = value if math.isnan(history[age, i]) else history[age, i]
            homotopy.known[known.size + (age - 1) * ny + i] = value


@native
def evaluate_along_ray(est: Estimator, k: int, f: ModelFunction) -> None:
    """Evaluates f at s times the mapped state, for s = 0, 1 and the quadrature nodes."""
    homotopy = est.homotopy
    evaluate(est, homotopy.state_map, 1)
    for node in range(homotopy.nodes.size):
        copy(est.point.z[k], homotopy.points[node])
        for i in range(est.plant.nx):
            homotopy.points[node, i] = homotopy.nodes[node] * homotopy.values[0, i]
    evaluate(est, f, homotopy.nodes.size)


@native
def set_dynamics_stand_in(est: Estimator, k: int) -> None:
    homotopy, n = est.homotopy, est.plant.n
    if homotopy.f_source == OWN_MODEL:
        return
    F, g, jacobians = homotopy.F[k], homotopy.g[k], homotopy.jacobians
    load_known(est, k, est.window.applied[k])
    if homotopy.f_source == GIVEN:
        fill(part(homotopy.points[0], 0, est.plant.nx), 0.0)
        # An estimated parameter may multiply x, so its column needs the real state.
        copy(est.point.z[k], homotopy.points[1])
        evaluate(est, homotopy.linear_f, 2)
    else:
        evaluate_along_ray(est, k, est.plant.dynamics)
    copy(part(jacobians[1], 0, n), F)
    if homotopy.f_source == FROM_STATE_MAP:
        for j in range(est.plant.nx):
            fill(F[j], 0.0)
            for node in range(2, homotopy.nodes.size):
                add(homotopy.node_weights[node], jacobians[node, j], F[j])
    copy(part(homotopy.values[0], 0, n), g)
    for j in range(est.plant.nx, n):
        add(-est.point.z[k, j], F[j], g)


@native
def set_output_stand_in(est: Estimator, k: int) -> None:
    homotopy, nx = est.homotopy, est.plant.nx
    if homotopy.h_source == OWN_MODEL:
        return
    H, jacobians = homotopy.H[k], homotopy.jacobians
    load_known(est, k, est.window.observed[k])
    if homotopy.h_source == GIVEN:
        fill(part(homotopy.points[0], 0, nx), 0.0)
        copy(est.point.z[k], homotopy.points[1])
        evaluate(est, homotopy.linear_h, 2)
    else:
        evaluate_along_ray(est, k, est.plant.output)
    copy(part(jacobians[1], 0, est.plant.ny), flat(H))
    for i in range(est.plant.ny):
        if homotopy.h_source == FROM_STATE_MAP:
            fill(part(H[i], 0, nx), 0.0)
            for node in range(2, homotopy.nodes.size):
                add(homotopy.node_weights[node], part(jacobians[node, i], 0, nx), H[i])
        homotopy.h[k, i] = homotopy.values[0, i] - dot(H[i], homotopy.points[0])


@native
def refresh_stand_ins(est: Estimator, first: int) -> None:
    """Recomputes what a measurement at stage `first` can have changed."""
    for k in range(first, est.window.stages):
        record_history(est, k)
        set_output_stand_in(est, k)
        if k + 1 < est.window.stages:
            set_dynamics_stand_in(est, k)
