"""NumPy's functions that search a table, or look values up in one."""

import math
import operator
from typing import Any

import numpy as np

from fastmhe._model.tracing.arrays import (
    FUNCTION_RULES,
    converted,
    each,
    has_symbols,
    numeric,
    objects,
    symbol_array,
)
from fastmhe._model.tracing.lookup import Axis, Table, floats
from fastmhe._model.tracing.recording import Untraceable
from fastmhe._model.tracing.symbols import FLOAT, INTEGER, TRUTH, cast, choose, dtype_of


def _require_sorted(grid: Any, function: str, name: str) -> None:
    if grid.ndim != 1:
        raise ValueError(f"{function} needs {name} to be a vector, not of shape {grid.shape}.")
    if not has_symbols(grid) and (wrong := ~(grid >= np.r_[-np.inf, grid[:-1]])).any():
        i = int(np.argmax(wrong))
        raise ValueError(
            f"{function} needs {name} to be increasing, and without NaN, but {name}[{i}] is "
            f"{grid[i]:g}."
        )


def _searchsorted(a: Any, v: Any, side: str = "left", sorter: Any = None) -> Any:
    if side not in ("left", "right"):
        raise ValueError(f"np.searchsorted got side={side!r}. Use 'left' or 'right'.")
    a = floats(a) if sorter is None else floats(a)[sorter]
    _require_sorted(a, "np.searchsorted", "a")
    axis = Axis(a)

    def place(point: Any) -> Any:
        passed = axis.passed(point, strictly=side == "left")
        return cast(choose(point != point, float(len(a)), passed), INTEGER, whole=True)

    return each(place, floats(v))


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    bins, side = floats(bins), "left" if right else "right"
    if not has_symbols(bins) and len(bins) and bins[0] > bins[-1]:
        return len(bins) - _searchsorted(bins[::-1], x, side)
    return _searchsorted(bins, x, side)


def _indexed(array: Any, key: Any) -> Any:
    """`array[key]`, where the key holds symbols. An index outside the array gives NaN."""
    key = list(key) if type(key) is tuple else [key]
    indices = {i: symbol_array(item) for i, item in enumerate(key) if has_symbols(item)}
    if any(index.holds == TRUTH for index in indices.values()):
        raise Untraceable(
            "it selects entries by a condition on a state, an input or a parameter. "
            "Write np.where(condition, a, b)"
        )
    if any(index.holds == FLOAT for index in indices.values()):
        raise IndexError("an index must be an integer, such as a result of np.searchsorted.")
    # NumPy lays out the result, with zeros in the place of the symbols.
    plain = [
        np.zeros(indices[i].shape, int) if i in indices else numeric(item)
        for i, item in enumerate(key)
    ]
    position, inside = 1.0 * np.arange(array.size).reshape(array.shape)[tuple(plain)], True
    for i, index in indices.items():
        axis = _axis_of(plain, i, array.ndim)
        length, after = array.shape[axis], array.shape[axis + 1 :]
        numbers = np.arange(index.size).reshape(-1, *[1] * len(after))
        numbers = np.broadcast_to(numbers, (*array.shape[:axis], index.size, *after))
        spread = numbers[(*plain[:i], np.arange(index.size).reshape(index.shape), *plain[i + 1 :])]
        place = converted(index, FLOAT).ravel()[spread]
        inside = inside & (place >= -length) & (place < length)
        position = position + np.where(place < 0, place + length, place) * math.prod(after)
    table, dtype = Table(array), getattr(array, "holds", None) or dtype_of(array.dtype.type)

    def entry(place: Any, valid: Any) -> Any:
        return cast(choose(valid, table[place], np.nan), dtype, whole=True)

    return each(entry, position, inside)


def _axis_of(key: list[Any], i: int, axes: int) -> int:
    def used(item: Any) -> int:
        return 0 if item is None else np.ndim(item) if np.asarray(item).dtype == bool else 1

    if any(item is ... for item in key[:i]):
        return axes - sum(map(used, key[i:]))
    return sum(map(used, key[:i]))


def _take(a: Any, indices: Any, axis: Any = None, mode: Any = "raise") -> Any:
    a = symbol_array(a) if has_symbols(a) else np.asarray(numeric(a))
    if not has_symbols(indices):
        return objects(a).take(numeric(indices), axis, mode=mode)
    a, axis = (a.ravel(), 0) if axis is None else (a, range(a.ndim)[axis])
    indices = 1 * symbol_array(indices)
    if mode != "raise":
        length = a.shape[axis]
        indices = {"clip": np.clip(indices, 0, length - 1), "wrap": indices % length}[mode]
    return _indexed(a, (*[slice(None)] * axis, indices))


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = floats(x), floats(xp), floats(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError("np.interp needs xp and fp to be vectors of the same length.")
    if period is not None:
        period, left, right = abs(period), None, None
        order = np.argsort(xp % period)
        x, xp, fp = x % period, (xp % period)[order], fp[order]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        fp = np.concatenate([fp[-1:], fp, fp[:1]])
    _require_sorted(xp, "np.interp", "xp")
    finite = all(has_symbols(array) or np.isfinite(array).all() for array in (xp, fp))
    axis, knots, heights = Axis(xp[1:-1]), Table(xp), Table(fp)
    constant = not has_symbols([xp, fp])
    slopes = Table(_slope(xp[:-1], xp[1:], fp[:-1], fp[1:])) if constant else None

    def between(point: Any) -> Any:
        i = axis.passed(point)
        ends = start, _, low, _ = knots[i], knots[i + 1], heights[i], heights[i + 1]
        if not finite:
            return _between_any_knots(point, xp[-1], fp[-1], *ends)
        slope = _slope(*ends) if slopes is None else slopes[i]
        last = point >= xp[-1]  # the last knot has its own value, and the last slope
        return choose(last, fp[-1], low) + slope * (point - choose(last, xp[-1], start))

    def at(point: Any) -> Any:
        value = between(point) if len(xp) > 1 else fp[0]
        value = choose(point < xp[0], fp[0] if left is None else left, value)
        return choose(point > xp[-1], fp[-1] if right is None else right, value)

    return each(at, x)


def _slope(start: Any, stop: Any, low: Any, high: Any) -> Any:
    return np.where(start == stop, 0.0, (high - low) / (stop - start))


def _between_any_knots(point: Any, end: Any, final: Any, *ends: Any) -> Any:
    """Where the line from the knot below gives NaN, NumPy tries the one above, then a level."""
    start, stop, low, high = ends
    slope = (high - low) / (stop - start)
    # A slope that is the constant 0 would hide an infinite distance.
    value = choose(abs(start) == np.inf, np.nan, slope * (point - start) + low)
    value = choose(
        value != value, choose(abs(stop) == np.inf, np.nan, slope * (point - stop) + high), value
    )
    value = choose((value != value) & (low == high), low, value)
    for knot, height in ((start, low), (end, final)):
        value = choose((point == knot) & (value != height), height, value)
    return choose(point != point, np.nan, value)


def register() -> None:
    FUNCTION_RULES.update(
        {
            np.interp: _interp,
            np.searchsorted: _searchsorted,
            np.digitize: _digitize,
            np.take: _take,
            operator.getitem: _indexed,
        }
    )
