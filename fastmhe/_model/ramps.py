"""Inputs that move in straight lines. A clock among the states lets any integrator follow them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._model.differences import values_of
from fastmhe._model.graph import ONE, Graph
from fastmhe._model.stage import Callback, Part, Traced


def with_clock(rate: Traced | Callback) -> Traced | Callback:
    """The time since the sample comes first in x, and the inputs' slopes last in u."""
    nx, nu = rate.signature.nx, rate.signature.nu
    signature = replace(rate.signature, nx=nx + 1, nu=2 * nu, ramps=0)
    if isinstance(rate, Callback):
        parts = tuple(_clocked_part(part, int(i == 0)) for i, part in enumerate(rate.parts))
        return replace(rate, signature=signature, size=rate.size + 1, parts=parts)
    graph = Graph()

    def bind(kind: str, i: int) -> int:
        if kind == "u":
            ramp = graph.mul(graph.leaf("x", 0), graph.leaf("u", nu + i))
            return graph.add(graph.leaf("u", i), ramp)
        return graph.leaf(kind, i + (kind == "x"))

    expression = graph.extract([ONE, *rate.expression.inline(graph, bind)])
    return replace(rate, signature=signature, size=rate.size + 1, expression=expression)


def _clocked_part(part: Part, clocks: int) -> Part:
    return replace(
        part,
        function=partial(_values, part, clocks),
        jacobian=part.jacobian and partial(_jacobian, part, clocks),
        size=part.size + clocks,
    )


def _at_clock(x: Array, u: Array) -> tuple[Array, Array]:
    start, slope = np.split(u, 2)
    return x[1:], start + x[0] * slope


def _values(part: Part, clocks: int, x: Array, u: Array, *rest: Any) -> Array:
    return np.append([1.0] * clocks, values_of(part.function(*_at_clock(x, u), *rest), part.name))


def _jacobian(part: Part, clocks: int, x: Array, u: Array, *rest: Any) -> Array:
    """The clock is known exactly, so no derivative by it is used."""
    assert part.jacobian
    given = checks.real_array(part.jacobian(*_at_clock(x, u), *rest), f"{part.name}_jacobian")
    return np.pad(np.atleast_2d(given), ((clocks, 0), (1, 0)))
