"""Piecewise polynomials on a grid of any dimension, at traced points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmhe._model.tracing.arrays import each, objects, traced
from fastmhe._model.tracing.lookup import Axis, Table, floats
from fastmhe._model.tracing.symbols import choose


@dataclass(frozen=True)
class Stencil:
    """Along one axis, the weights of the coefficients from `first` on."""

    first: Any
    weights: Sequence[Any] = (1.0,)
    sums_to_one: bool = True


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
        return Stencil(first, weights, not order)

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
        return Stencil(i * (degree + 1), weights, False)

    return basis


def evaluate(coefficients: Any, bases: Sequence[Basis], coordinates: Sequence[Any]) -> Any:
    """The first axes of `coefficients` go with the bases. Those of the points replace them."""
    table, shape = Table(coefficients), coefficients.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(bases))]

    def blend(stencils: list[Stencil], start: Any, offset: int) -> Any:
        if not stencils:
            return table[start + offset]
        (stencil, *rest), stride = stencils, strides[-len(stencils)]
        values = [blend(rest, start, offset + i * stride) for i in range(len(stencil.weights))]
        if stencil.sums_to_one:  # by differences, a level table stays exactly level
            terms = zip(stencil.weights[1:], values[1:], strict=True)
            return sum((weight * (value - values[0]) for weight, value in terms), values[0])
        return sum((w * value for w, value in zip(stencil.weights, values, strict=True)), -0.0)

    points, results = np.broadcast(*(objects(floats(c)) for c in coordinates)), []
    for point in points:
        stencils = [basis(item) for basis, item in zip(bases, point, strict=True)]
        start = sum((s.first * stride for s, stride in zip(stencils, strides, strict=True)), -0.0)
        for offset in range(strides[-1]):
            value = blend(stencils, start, offset)
            for item, stencil in zip(point, stencils, strict=True):
                if len(stencil.weights) < 2:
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
