"""Piecewise polynomials on a grid of any dimension, at traced points."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmhe._model.tracing.arrays import each, objects, traced
from fastmhe._model.tracing.lookup import Axis, Table, floats
from fastmhe._model.tracing.symbols import choose


@dataclass(frozen=True)
class Stencil:
    """Along one axis, `count` coefficients from `first` on, and how they make the value."""

    first: Any
    count: int = 1
    combine: Callable[[list[Any]], Any] = operator.itemgetter(0)


def _weighted(first: Any, weights: list[Any], *, sum_to_one: bool) -> Stencil:
    def combine(values: list[Any]) -> Any:
        if not sum_to_one:
            return sum(map(operator.mul, weights, values), -0.0)
        # By differences, a level table stays exactly level.
        return sum(map(operator.mul, weights[1:], (v - values[0] for v in values[1:])), values[0])

    return Stencil(first, len(weights), combine)


# A basis gives the stencil at a coordinate.
Basis = Callable[[Any], Stencil]


def checked_grid(grid: Any, owner: str, *, repeats: bool = False) -> np.ndarray:
    grid = np.asarray(grid, float)
    steps = np.diff(grid, prepend=-np.inf)
    if (wrong := ~np.isfinite(grid) | (steps < 0 if repeats else steps <= 0)).any():
        i = int(np.argmax(wrong))
        raise ValueError(
            f"the grid of its {owner} must be finite and {'strictly ' * (not repeats)}increasing, "
            f"but point {i} is {grid[i]:g}" + (f", after {grid[i - 1]:g}." if i else ".")
        )
    return grid


def b_splines(knots: np.ndarray, degree: int, order: int = 0) -> Basis:
    """De Boor's recursion, for the derivative of this `order`. The end pieces go on outside."""
    axis, table = Axis(knots[degree + 1 : len(knots) - degree - 1]), Table(knots)

    def basis(point: Any) -> Stencil:
        first, weights = axis.passed(point), [float(order <= degree)]
        near = {i: table[first + i] for i in range(1, 2 * degree + 1)}
        for j in range(1, degree + 1):
            raised: list[Any] = [-0.0]
            for i, weight in enumerate(weights, degree + 1):
                start, stop = near[i - j], near[i]
                down, up = (stop - point, point - start) if j <= degree - order else (-j, j)
                share = weight / (stop - start)
                raised[-1:] = raised[-1] + share * down, share * up
            weights = raised
        return _weighted(first, weights, sum_to_one=not order)

    return basis


def lines(grid: np.ndarray) -> Basis:
    if len(grid) == 1:
        return lambda point: Stencil(0.0)
    return b_splines(np.r_[grid[0], grid, grid[-1]], 1)


def steps(edges: np.ndarray, *, strictly: bool) -> Basis:
    axis = Axis(edges)
    return lambda point: Stencil(axis.passed(point, strictly=strictly))


def nearest(grid: np.ndarray) -> Basis:
    """A tie goes to the point below."""
    axis, table = Axis(grid[1:-1]), Table(grid)

    def basis(point: Any) -> Stencil:
        i = axis.passed(point)
        return Stencil(i + ((point - table[i]) / (table[i + 1] - table[i]) > 0.5))

    return basis if len(grid) > 1 else lines(grid)


def powers(breaks: np.ndarray, degree: int, order: int) -> Basis:
    """For each piece's coefficients in a row, from that of the highest power down."""
    axis, table = Axis(breaks[1:-1]), Table(breaks)

    def basis(point: Any) -> Stencil:
        i = axis.passed(point)
        distance = point - table[i]
        weights = [
            math.perm(k, order) * distance ** (k - order) for k in range(degree, order - 1, -1)
        ]
        return _weighted(i * (degree + 1), weights, sum_to_one=False)

    return basis


def monotone_cubics(grid: np.ndarray) -> Basis:
    """Fritsch and Butland's slopes, as in PCHIP, from the nearest four of at least four points."""
    axis, table = Axis(grid[1:-1]), Table(grid)

    def basis(point: Any) -> Stencil:
        i = axis.passed(point)
        first = np.clip(i - 1, 0.0, len(grid) - 4.0)
        h = [table[first + (j + 1)] - table[first + j] for j in range(3)]

        def own(items: list[Any]) -> Any:
            return choose(i == first, items[0], choose(i == first + 1, items[1], items[2]))

        def combine(y: list[Any]) -> Any:
            m = [(y[j + 1] - y[j]) / h[j] for j in range(3)]
            slopes = [_end_slope(*h[:2], *m[:2]), _inner_slope(*h[:2], *m[:2])]
            slopes += [_inner_slope(*h[1:], *m[1:]), _end_slope(*h[:0:-1], *m[:0:-1])]
            start, stop, mean, distance = own(slopes), own(slopes[1:]), own(m), point - table[i]
            share, bend = distance / own(h), start + stop - 2 * mean
            return own(y) + distance * (start + share * (mean - start + bend * (share - 1)))

        return Stencil(first, 4, combine)

    return basis


def _inner_slope(h0: Any, h1: Any, m0: Any, m1: Any) -> Any:
    w0, w1 = 2 * h1 + h0, h1 + 2 * h0
    return choose(m0 * m1 <= 0, 0.0, (w0 + w1) * m0 * m1 / (w0 * m1 + w1 * m0))


def _end_slope(h0: Any, h1: Any, m0: Any, m1: Any) -> Any:
    slope = ((2 * h0 + h1) * m0 - h0 * m1) / (h0 + h1)
    steep = (m0 * m1 <= 0) & (abs(slope) > 3 * abs(m0))
    return choose(slope * m0 <= 0, 0.0, choose(steep, 3 * m0, slope))


def evaluate(coefficients: Any, bases: Sequence[Basis], coordinates: Sequence[Any]) -> Any:
    """The first axes of `coefficients` go with the bases. Those of the points replace them."""
    table, shape = Table(coefficients), coefficients.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(bases))]

    def blend(stencils: list[Stencil], start: Any, offset: int) -> Any:
        if not stencils:
            return table[start + offset]
        (stencil, *rest), stride = stencils, strides[-len(stencils)]
        values = [blend(rest, start, offset + i * stride) for i in range(stencil.count)]
        return stencil.combine(values)

    points, results = np.broadcast(*(objects(floats(c)) for c in coordinates)), []
    for point in points:
        stencils = [basis(item) for basis, item in zip(bases, point, strict=True)]
        start = sum((s.first * stride for s, stride in zip(stencils, strides, strict=True)), -0.0)
        for offset in range(strides[-1]):
            value = blend(stencils, start, offset)
            for item, stencil in zip(point, stencils, strict=True):
                if stencil.count < 2:
                    value = choose(item != item, np.nan, value)
            results.append(value)
    return np.fromiter(results, object).reshape(points.shape + shape[len(bases) :])


def filled(values: np.ndarray, outside: Any, fill: Any) -> np.ndarray:
    """`values` with `fill` at the points that are `outside`."""
    outside = objects(outside)
    outside = outside.reshape(outside.shape + (1,) * (values.ndim - outside.ndim))
    return objects(each(choose, outside, fill, values))


def beyond(grids: Sequence[np.ndarray], coordinates: Sequence[Any]) -> Any:
    outside = False
    for grid, point in zip(grids, coordinates, strict=True):
        point = traced(objects(point))
        outside = outside | (point < grid[0]) | (point > grid[-1])
    return outside
