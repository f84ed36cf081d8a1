"""CasADi's interpolants. They show their data only when they are serialised."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmhe._model.tracing import splines
from fastmhe._model.tracing.lookup import floats


def translated(function: Any) -> Callable | None:
    """From the entries of its arguments to those of its result, if its data can be read."""
    reader = {"LinearInterpolant": _linear, "BSplineInterpolant": _b_spline}
    if function.class_name() not in reader:
        return None
    # Each byte is two letters, and with "debug" each field follows its name.
    letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    data = (letters[::2] + 16 * letters[1::2]).astype(np.uint8).tobytes()
    try:
        grids = _axes(data, "Interpolant", "grid")
        table = reader[function.class_name()](data, grids)
        return table if _agrees(function, table, grids) else None
    except (ValueError, IndexError, ZeroDivisionError):
        return None


def _field(data: bytes, name: str, kind: type, *, last: bool = False) -> np.ndarray:
    """A vector: its length, then its items, each of them after a letter for its type."""
    start = (data.rindex if last else data.index)(f"\0{name}VJ".encode()) + len(name) + 3
    count = int.from_bytes(data[start : start + 8], "little")
    return np.frombuffer(data, [("type", "S1"), ("item", kind)], count, start + 8)["item"].copy()


def _axes(data: bytes, owner: str, name: str) -> list[np.ndarray]:
    offsets = _field(data, f"{owner}::offset", np.int64)
    return np.split(_field(data, f"{owner}::{name}", float), offsets[1:-1])


def _by_axis(values: Any, lengths: list[int]) -> Any:
    """CasADi stores the results fastest, and the last axis slowest."""
    return np.moveaxis(floats(values).reshape((-1, *lengths), order="F"), 0, -1)


def _linear(data: bytes, grids: list[np.ndarray]) -> Callable:
    values, count = _field(data, "Interpolant::values", float), len(grids)
    bases, lengths = [*map(splines.lines, grids)], [*map(len, grids)]
    # Without values of its own, it takes them after the point.
    return lambda *given: splines.evaluate(
        _by_axis(given[count:] or values, lengths), bases, given[:count]
    )


def _b_spline(data: bytes, grids: list[np.ndarray]) -> Callable:
    knots = _axes(data, "BSplineCommon", "knots")
    axes = list(zip(knots, _field(data, "BSplineCommon::degree", np.int64).tolist(), strict=True))
    lengths = [len(t) - k - 1 for t, k in axes]
    # Any derivatives that it has cached lie between its knots and its coefficients.
    coefficients = _by_axis(_field(data, "BSpline::coeffs", float, last=True), lengths)
    bases = [splines.b_splines(t, k) for t, k in axes]
    return lambda *point: splines.filled(
        splines.evaluate(coefficients, bases, point), splines.beyond(knots, point), 0.0
    )


def _agrees(function: Any, table: Callable, grids: list[np.ndarray]) -> bool:
    """The format is CasADi's to change, so the data is trusted only if it gives its results."""
    generator = np.random.default_rng(0)
    lower, upper = np.array([(grid[0], grid[-1]) for grid in grids]).T
    shares = [*generator.uniform(size=(8, len(grids))), -0.3, 0, 1, 1.3]
    values = [generator.normal(size=function.numel_in(i)) for i in range(1, function.n_in())]
    points = [(1 - share) * lower + share * upper for share in shares]
    expected = np.array([function(point, *values).full().ravel("F") for point in points])
    found = np.array([table(*np.concatenate([point, *values])) for point in points], float)
    return found.shape == expected.shape and np.allclose(
        found, expected, rtol=0, atol=1e-9 * np.nanmax(abs(expected)), equal_nan=True
    )
