"""Holds a trace against calls with numbers, for what the tracer cannot see."""

import itertools
import random
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._model.graph import Expression

Point = Mapping[str, Array]

# States and inputs are scaled by these, and their entries alternate in sign if there are two.
_SCALES = ((-1,), (1, -1), (7,), (-7, 7), (50,), (-50,), (400,), (400, -400), (3000,))
# Code in single precision must pass. So each operation is disturbed by about that much, to see
# how far rounding can move an output, and a difference counts when it is well beyond that.
_DISTURBANCE, _TRIALS, _MARGIN = 1e-7, 3, 100


def disagreement(expression: Expression, call: Callable[[Point], Any], first: Point) -> str | None:
    """Words for a point at which `call` gives other values than `expression`, if one is found."""
    tried = list(_calls(call, first, len(expression.outputs)))
    if not tried:
        return None
    found, allowed = _values(expression, [point for point, _ in tried])
    for (point, expected), values, tolerance in zip(tried, found, allowed, strict=True):
        finite = np.isfinite(values) & np.isfinite(expected)
        if (abs(values[finite] - expected[finite]) > tolerance[finite]).any():
            inputs = f" and u = {point['u']}" if len(point["u"]) else ""
            return f"gave {expected} at x = {point['x']}{inputs}, but {values} when it was traced"
    return None


def _calls(call: Callable[[Point], Any], first: Point, size: int) -> Iterator[tuple[Point, Array]]:
    points = [first] + [
        {kind: v if kind == "p" else v * np.resize(scale, len(v)) for kind, v in first.items()}
        for scale in _SCALES
    ]
    faults: list[str] = []
    for point in points:
        faults.clear()
        try:
            with np.errstate(all="call", under="ignore", call=lambda kind, _: faults.append(kind)):
                values = np.array(call(point), float).reshape(size)
        except Exception:  # the point need not be in the function's domain
            continue
        if point is first or not faults:
            yield point, values


def _values(expression: Expression, points: list[Point]) -> tuple[Array, Array]:
    """The outputs at each point, and how far from them rounding could take NumPy's."""
    draw = random.Random(0).gauss  # NumPy's generators take long to import
    noise = np.array([[[draw(0, _DISTURBANCE)] for _ in range(_TRIALS)] for _ in range(101)])
    # An undisturbed trial, and pairs of opposite ones, which fall on both sides of a tie.
    factors = 1 + np.concatenate([0 * noise[:, :1], noise, -noise], axis=1)
    shape, turns = (1 + 2 * _TRIALS, len(points)), itertools.count()
    columns = {kind: np.array([point[kind] for point in points]).T[:, None] for kind in points[0]}

    def disturbed(value: Array) -> Array:
        is_count = abs(value) == np.rint(abs(value)) % 2**31
        turn = next(turns) + (np.arange(len(value)) if np.ndim(value) == 3 else 0)  # an array's
        return np.where(is_count, value, value * factors[turn % len(factors)])

    outputs = expression.evaluate(lambda kind, i: columns[kind][i], disturbed)
    trials = np.zeros((*shape, len(outputs)))
    for i, output in enumerate(outputs):
        trials[..., i] = output
    with np.errstate(all="ignore"):
        spread = abs(trials - trials[0]).max(axis=0) + _DISTURBANCE * abs(trials[0])
    return trials[0], _MARGIN * spread + np.finfo(np.float32).tiny
