"""Turns users' functions and matrices into stage functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._model import differences, ramps
from fastmhe._model.graph import ZERO, Expression, Graph
from fastmhe._model.stage import (
    MAX_DIMENSION,
    Adaptive,
    Callback,
    Eliminated,
    Implicit,
    Linear,
    Part,
    Ramped,
    Signature,
    StageFunction,
    Traced,
)
from fastmhe._model.tracing import tracer

# A matrix with more nonzeros than this, and at least this dense, is applied in a loop.
_MOST_UNROLLED_ENTRIES, _DENSE = 400, 0.1


@dataclass(frozen=True)
class Source:
    """One of the user's functions, under the name that messages call it by."""

    name: str
    function: Callable
    size: int | None = None
    jacobian: Callable | None = None


@dataclass(frozen=True)
class Algebraic:
    """The equations that fix a DAE's algebraic variables, and where to start solving them."""

    function: Callable
    guess: tuple[float, ...]

    @classmethod
    def checked(cls, function: Any, z0: Any, method: str) -> "Algebraic | None":
        if function is None and z0 is None:
            return None
        if function is None or z0 is None:
            raise ValueError(
                "algebraic and z0 go together: the equations g(x, u, p, z) = 0, and a guess of z."
            )
        if method != "radau":
            raise ValueError(f"method is {method!r}, but algebraic needs method='radau'.")
        guess = np.atleast_1d(checks.require_finite(checks.real_array(z0, "z0"), "z0"))
        if guess.ndim > 1:
            raise ValueError(f"z0 has shape {guess.shape}. Give a vector.")
        checks.whole(len(guess), "The length of z0", 1, MAX_DIMENSION)
        return cls(function, tuple(guess.tolist()))


@dataclass(frozen=True)
class Recipe:
    """How a model treats its functions. A discrete model has no `method`.

    RK4 with no `substeps` chooses its own.
    """

    method: str | None = None
    substeps: int = 0
    traced: bool = True
    hold: str = "constant"

    def build(
        self,
        source: Source,
        signature: Signature,
        values: Mapping[str, float],
        *,
        dynamics: bool,
        algebraic: Algebraic | None = None,
    ) -> StageFunction:
        explicit = dynamics and self.method != "radau"
        full = replace(signature, algebraic=len(algebraic.guess) if algebraic else 0)
        kinds = ("x", "u", "p", *(kind for kind in "zwy" if full.leaves(kind)))
        sources = [(source, kinds)]
        if algebraic:
            sources.append((Source("algebraic", algebraic.function, full.algebraic), kinds[:4]))
        for item, taken in sources:
            tracer.require_callable(item.function, item.name, taken)
        probe = tracer.probe(full, values, algebraic.guess if algebraic else ())
        adaptive = explicit and self.method == "rk4" and not self.substeps
        substeps = 1 if adaptive else self.substeps if explicit else 0
        function: Traced | Callback
        if self.traced:
            expression = _joined([_expression(*item, full, probe) for item in sources])
            function = Traced(full, len(expression.outputs), explicit, expression, substeps)
        else:
            parts = tuple(_part(*item, full, probe) for item in sources)
            function = Callback(full, sum(part.size for part in parts), explicit, parts, substeps)
        if algebraic:
            _require_index_one(function)
        if not (dynamics and signature.ramps):
            return self._wrap(function, dynamics, algebraic)
        inner = self._wrap(ramps.with_clock(function), dynamics, algebraic)
        return Ramped(signature, signature.nx, True, inner, function.affine and not algebraic)

    def _wrap(
        self, function: StageFunction, dynamics: bool, algebraic: Algebraic | None
    ) -> StageFunction:
        size = function.size - function.signature.algebraic
        signature = replace(function.signature, algebraic=0)
        if algebraic:
            function = Eliminated(signature, size, False, function, algebraic.guess)
        if dynamics and self.method == "radau":
            return Implicit(signature, size, True, function, self.substeps)
        if dynamics and self.method == "rk4" and not self.substeps:
            return Adaptive(signature, size, True, function)
        return function


def _expression(
    source: Source, kinds: tuple[str, ...], signature: Signature, probe: dict[str, Array]
) -> Expression:
    if source.jacobian is not None:
        raise ValueError(
            f"{source.name}_jacobian is for models with trace=False. "
            "A traced model has exact derivatives already, so leave it out."
        )
    expression = tracer.trace(source.function, source.name, signature, kinds, probe)
    _require_size(source, len(expression.outputs))
    return expression


def _joined(expressions: list[Expression]) -> Expression:
    if len(expressions) == 1:
        return expressions[0]
    graph = Graph()
    return graph.extract([node for e in expressions for node in e.inline(graph, graph.leaf)])


def _part(
    source: Source, kinds: tuple[str, ...], signature: Signature, probe: dict[str, Array]
) -> Part:
    if source.jacobian is not None:
        tracer.require_callable(source.jacobian, f"{source.name}_jacobian", kinds)
    size = source.size
    if size is None:
        try:
            result = source.function(*signature.arguments(kinds, probe))
        except Exception as error:
            raise ValueError(
                f"{source.name} raised {error!r} at x = {probe['x']}, where it was called to count "
                "its values." + " Give outputs, the number of them." * (source.name == "h")
            ) from error
        size = len(differences.values_of(result, source.name))
        _require_size(source, size)
    return Part(source.name, source.function, source.jacobian, kinds, size)


def _require_size(source: Source, count: int) -> None:
    if source.size not in (None, count):
        each = {"f": "state", "h": "output", "algebraic": "entry of z0"}.get(source.name)
        raise ValueError(
            f"{source.name} returns {checks.counted(count, 'value')}, but it must return "
            f"{source.size}{f', one per {each}' if each else ''}."
        )
    checks.whole(count, f"The number of values that {source.name} returns", 1, MAX_DIMENSION)


def _require_index_one(function: StageFunction) -> None:
    if not isinstance(function, Traced):
        return
    count = function.signature.algebraic
    reached = function.expression.reach(function.signature.leaves("z"))
    masks = [reached[output] for output in function.expression.outputs[-count:]]
    # With generic values in its nonzeros, a matrix has its structural rank.
    pattern = np.array([[mask >> j & 1 for j in range(count)] for mask in masks])
    if np.linalg.matrix_rank(pattern * np.random.default_rng(0).normal(size=pattern.shape)) < count:
        raise ValueError(
            "algebraic cannot be solved for z, so the DAE's index is above 1. Differentiate the "
            "equations that do not hold z until they do."
        )


def linear_function(
    signature: Signature, matrix: Array, *, dynamics: bool, continuous: bool = False
) -> StageFunction:
    """`matrix` times (x, u)."""
    if continuous or np.count_nonzero(matrix) > max(_MOST_UNROLLED_ENTRIES, _DENSE * matrix.size):
        return Linear(signature, len(matrix), dynamics, matrix, continuous)
    return Traced(signature, len(matrix), dynamics, linear_expression(signature, matrix))


def linear_expression(signature: Signature, matrix: Array) -> Expression:
    graph = Graph()
    leaves = [graph.leaf(*leaf) for leaf in signature.leaves("x", "u")]
    totals = [ZERO] * len(matrix)
    for i, j in np.argwhere(matrix):
        totals[i] = graph.add(totals[i], graph.mul(graph.constant(matrix[i, j]), leaves[j]))
    return graph.extract(totals)
