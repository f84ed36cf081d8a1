"""Turns users' functions and matrices into stage functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _checks as checks
from .._checks import Array
from . import runge_kutta, tracing
from .graph import ZERO, Graph
from .stage import MAX_DIMENSION, Signature, StageFunction, Traced


@dataclass(frozen=True)
class Recipe:
    """How a model treats its functions. A discrete model has no `method`."""

    method: str | None = None
    substeps: int = 0
    traced: bool = True

    def build(
        self,
        functions: tuple[Callable, Callable | None],
        name: str,
        signature: Signature,
        values: Mapping[str, float],
        dynamics: bool,
        size: int | None,
    ) -> StageFunction:
        function, jacobian = functions
        kinds = ["x", "u", "p", *(kind for kind in "zwy" if signature.leaves(kind))]
        tracing.require_callable(function, name, kinds)
        expression = tracing.trace(function, name, signature, kinds)
        count = len(expression.outputs)
        _require_size(name, count, signature.nx if dynamics else size, dynamics)
        return Traced(signature, count, dynamics, expression, self.substeps if dynamics else 0)


def _require_size(name: str, count: int, size: int | None, dynamics: bool) -> None:
    if size not in (None, count):
        raise ValueError(
            f"{name} returns {checks.counted(count, 'value')}, but it must return {size}"
            + (", one per state." if dynamics else ", one per output." if name == "h" else ".")
        )
    checks.whole(count, f"The number of values that {name} returns", 1, MAX_DIMENSION)


def linear_function(
    signature: Signature, matrix: Array, dynamics: bool, *, continuous: bool
) -> StageFunction:
    """`matrix` times (x, u)."""
    graph = Graph()
    leaves = [graph.leaf(*leaf) for leaf in signature.leaves("x", "u")]
    totals = [ZERO] * len(matrix)
    for i, j in np.argwhere(matrix):
        totals[i] = graph.add(totals[i], graph.mul(graph.constant(matrix[i, j]), leaves[j]))
    return Traced(signature, len(matrix), dynamics, graph.extract(totals))


def mixed_function(
    signature: Signature, parts: Sequence[tuple[StageFunction, Mapping[str, float], float | None]]
) -> StageFunction:
    """The sum of (function, its parameters, its dt), weighted by the parameters of `signature`."""
    graph = Graph()
    totals = [ZERO] * parts[0][0].size
    for i, (function, values, dt) in enumerate(parts):
        if not isinstance(function, Traced) or function.signature.noises:
            raise ValueError(
                f"models[{i}] cannot be mixed. Mixing takes linear models, and traced models that "
                "are discrete or use method='rk4', all with additive noise."
            )
        fixed = {("p", j): (graph.constant(v), {}) for j, v in enumerate(values.values())}
        rate = runge_kutta.Rate(graph, function.expression, fixed, local=False)
        state = [(graph.leaf(*leaf), {}) for leaf in signature.leaves("x")]
        if not function.substeps:
            state = rate(state, 1)
        for _ in range(function.substeps):
            state = runge_kutta.step(rate, state, graph.constant((dt or 1) / function.substeps))
        weight = graph.leaf("p", i)
        totals = [
            graph.add(t, graph.mul(weight, v)) for t, (v, _) in zip(totals, state, strict=True)
        ]
    return Traced(signature, len(totals), parts[0][0].dynamics, graph.extract(totals))
