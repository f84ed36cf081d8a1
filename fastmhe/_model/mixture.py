"""Weighted sums of several models' maps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._model import runge_kutta
from fastmhe._model.derivatives import Dual, differentiate
from fastmhe._model.graph import ONE, ZERO, Graph, Leaf
from fastmhe._model.model import Model
from fastmhe._model.recipes import Recipe, linear_expression
from fastmhe._model.stage import Linear, Ramped, Signature, StageFunction, Traced

# A function, with its model's parameters and sample time.
Member = tuple[StageFunction, Mapping[str, float], float]


def mixed_model(models: Sequence[Model]) -> Model:
    """The weighted sum of the models' maps, with the weights as its parameters."""
    first = models[0]
    _require_same_sizes([(m.nx, m.nu, m.ny) for m in models])
    weights = {f"weight{i}": 1 / len(models) for i in range(len(models))}
    signature = Signature(first.nx, first.nu, tuple(weights), ramps=first._ramps)
    return replace(
        first,
        _values=weights,
        _recipe=Recipe(),
        _dynamics=_mixed_function(signature, [(m._dynamics, m._values, m._step) for m in models]),
        _output=_mixed_function(signature, [(m._output, m._values, m._step) for m in models]),
    )


def mixed_matrices(
    mixture: Model, x: Array, u: Array, weights: Mapping[str, float]
) -> tuple[Array, Array, Array, Array]:
    """A mixture's (A, B, C, D) at this state, input and weights."""
    point = {"x": x, "u": u, "p": [weights[name] for name in mixture._values], "du": 0 * u}
    return (*_slopes(mixture._dynamics, point), *_slopes(mixture._output, point))


def _require_same_sizes(sizes: Sequence[tuple[int, int, int]]) -> None:
    for i, own in enumerate(sizes):
        if own != sizes[0]:
            raise ValueError(
                f"models[{i}] has {own} states, inputs and outputs, but models[0] has "
                f"{sizes[0]}. They must all agree."
            )


def _mixed_function(signature: Signature, members: Sequence[Member]) -> StageFunction:
    """The members' sum, weighted by the parameters of `signature`."""
    graph, first = Graph(), members[0][0]
    totals = [ZERO] * first.size
    for i, (function, values, dt) in enumerate(members):
        if isinstance(function, Linear):
            function = _as_graph(function, dt)
        ramps = isinstance(function, Ramped)
        function = function.inner if isinstance(function, Ramped) else function
        if not isinstance(function, Traced) or function.signature.noises:
            raise ValueError(
                f"models[{i}] cannot be mixed. Mixing takes linear models, and traced models that "
                "are discrete or use method='rk4', all with additive noise."
            )
        weight = graph.leaf("p", i)
        terms = _inlined(graph, function, values, dt, ramps)
        totals = [graph.add(a, graph.mul(weight, b)) for a, b in zip(totals, terms, strict=True)]
    return Traced(signature, first.size, first.dynamics, graph.extract(totals))


def _slopes(function: StageFunction, point: Mapping[str, Any]) -> tuple[Array, Array]:
    """A mixed function's Jacobians by x and by u, at the values of x, u and p in `point`."""
    assert isinstance(function, Traced) and not function.substeps
    graph, signature = Graph(), function.signature
    bound: dict[Leaf, Dual] = {
        leaf: (graph.leaf(*leaf), {leaf: ONE}) for leaf in signature.leaves("x", "u")
    }
    duals = differentiate(graph, function.expression, bound)
    slopes = graph.extract([tangent.get(leaf, ZERO) for _, tangent in duals for leaf in bound])
    rows = np.reshape(slopes.evaluate(lambda kind, i: point[kind][i]), (len(duals), -1))
    return rows[:, : signature.nx], rows[:, signature.nx :]


def _as_graph(function: Linear, dt: float) -> Traced:
    matrix, signature = function.matrix, function.signature
    if function.continuous:
        from scipy.linalg import expm

        matrix = expm(np.pad(matrix * dt, ((0, signature.nu), (0, 0))))[: signature.nx]
    return Traced(signature, function.size, function.dynamics, linear_expression(signature, matrix))


def _inlined(
    graph: Graph, function: Traced, values: Mapping[str, float], dt: float, ramps: bool
) -> list[int]:
    fixed: dict[Leaf, Dual] = {
        ("p", j): (graph.constant(value), {}) for j, value in enumerate(values.values())
    }
    nx, nu = function.signature.nx - ramps, function.signature.nu // 2 * ramps
    for i in range(nu):
        fixed["u", nu + i] = graph.mul(graph.constant(1 / dt), graph.leaf("du", i)), {}
    rate = runge_kutta.Rate(graph, function.expression, fixed, local=False)
    start = [ZERO] * ramps + [graph.leaf("x", i) for i in range(nx)]
    state: list[Dual] = [(value, {}) for value in start]
    if not function.substeps:
        state = rate(state, ONE)
    for _ in range(function.substeps):
        state = runge_kutta.step(rate, state, graph.constant(dt / function.substeps))
    return [value for value, _ in state[ramps:]]
