"""NumPy's functions that look values up in a table."""

from typing import Any

import numpy as np

from fastmhe._model.tracing.arrays import FUNCTION_RULES, converted, each, has_symbols, numeric
from fastmhe._model.tracing.symbols import FLOAT, choose


def _floats(value: Any) -> Any:
    """An array of numbers if it can be, and else one of symbols."""
    return converted(value, FLOAT) if has_symbols(value) else np.asarray(numeric(value), float)


class Piece:
    """The piece of an axis that holds a point: as many pieces along as it has passed `edges`."""

    def __init__(self, edges: Any, point: Any) -> None:
        self._passed = [point >= edge for edge in edges]

    def of(self, values: Any) -> Any:
        """This piece's entry, given one for each piece."""
        chosen = values[0]
        for passed, value in zip(self._passed, values[1:], strict=True):
            chosen = choose(passed, value, chosen)
        return chosen


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = _floats(x), _floats(xp), _floats(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError("np.interp needs xp and fp to be vectors of the same length.")
    if period is not None:
        period, left, right = abs(period), None, None
        order = np.argsort(xp % period)
        x, xp, fp = x % period, (xp % period)[order], fp[order]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        fp = np.concatenate([fp[-1:], fp, fp[:1]])
    if not has_symbols(xp) and not (xp[1:] >= xp[:-1]).all():
        raise ValueError("np.interp needs xp to be increasing, and without NaN.")
    finite = all(has_symbols(array) or np.isfinite(array).all() for array in (xp, fp))
    between = _between_finite_knots if finite else _between_any_knots

    def at(point: Any) -> Any:
        value = between(point, xp, fp) if len(xp) > 1 else fp[0]
        value = choose(point < xp[0], fp[0] if left is None else left, value)
        return choose(point > xp[-1], fp[-1] if right is None else right, value)

    return each(at, x)


def _between_finite_knots(point: Any, xp: Any, fp: Any) -> Any:
    piece, widths = Piece(xp[1:-1], point), xp[1:] - xp[:-1]
    slopes = _floats(np.where(widths == 0, 0.0, (fp[1:] - fp[:-1]) / widths))
    start, height = piece.of(xp[:-1]), piece.of(fp[:-1])
    reached = slopes[-1] * widths[-1] + fp[-2] == fp[-1]
    if has_symbols(reached) or not reached:  # the last knot has its own value, and the last slope
        last = point >= xp[-1]
        start, height = choose(last, xp[-1], start), choose(last, fp[-1], height)
    return height + piece.of(slopes) * (point - start)


def _between_any_knots(point: Any, xp: Any, fp: Any) -> Any:
    """Where the line from the knot below gives NaN, NumPy tries the one above, then a level."""
    piece = Piece(xp[1:-1], point)
    start, stop, low, high = (piece.of(v) for v in (xp[:-1], xp[1:], fp[:-1], fp[1:]))
    slope = (high - low) / (stop - start)
    # A slope that is the constant 0 would hide an infinite distance.
    value = choose(abs(start) == np.inf, np.nan, slope * (point - start) + low)
    value = choose(
        value != value, choose(abs(stop) == np.inf, np.nan, slope * (point - stop) + high), value
    )
    value = choose((value != value) & (low == high), low, value)
    for knot, height in ((start, low), (xp[-1], fp[-1])):
        value = choose((point == knot) & (value != height), height, value)
    return choose(point != point, np.nan, value)


def register() -> None:
    FUNCTION_RULES[np.interp] = _interp
