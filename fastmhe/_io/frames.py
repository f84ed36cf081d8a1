"""pandas objects and date-times as plain arrays. Only a caller's own pandas is ever used."""

import datetime
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import columns


def _is(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def index_of(value: Any) -> Any:
    return value.index if _is(value, "DataFrame", "Series") else None


def has_columns(value: Any, names: Sequence[str]) -> bool:
    return _is(value, "DataFrame") and any(columns.matches(name, value.columns) for name in names)


def _floats(column: Any, name: str) -> Array:
    if column.dtype.kind == "O" and column.isna().all():
        return np.full(len(column), np.nan)
    column = column.convert_dtypes() if column.dtype.kind == "O" else column
    if column.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} must hold real numbers, but its column {column.name!r} holds {column.dtype}."
        )
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def channels(value: Any, name: str, names: Sequence[str], named: bool) -> Any:
    """A frame's columns in the order of `names`. Anything that is not pandas passes through.

    Columns count by position only if they or the model's channels have no names of their own.
    """
    if index_of(value) is None:
        return value
    if _is(value, "Series"):
        return _floats(value, name)
    labels = list(value.columns)
    places: Sequence[int] = range(len(labels))
    labelled = any(isinstance(label, str) for label in labels)
    if has_columns(value, names) or (named and labelled and (len(labels), len(names)) != (1, 1)):
        remedy = f"Rename them, or pass {name}.to_numpy() to take them in order."
        places = columns.positions(names, labels, name, remedy)
    floats = [_floats(value.iloc[:, i], name) for i in places]
    return np.column_stack(floats) if floats else np.empty((len(value), 0))


def sample(value: Any, names: Sequence[str]) -> Any:
    """A row of a frame in the order of `names`, if it has them all. Anything else is left."""
    if _is(value, "Series") and all(columns.matches(name, value.index) for name in names):
        return channels(value.to_frame().T.infer_objects(), "The row", names, True)[0]
    return value


def is_time_index(index: Any) -> bool:
    """Whole numbers may just count rows, so they are times only under a name that says so."""
    if _is(index, "DatetimeIndex", "TimedeltaIndex", "PeriodIndex"):
        return True
    kind = getattr(getattr(index, "dtype", None), "kind", "O")
    return kind in "fmM" or (kind in "iu" and columns.names_time(index.name))


def _moments(t: Any) -> Any:
    """`t` as datetime64 or timedelta64 values, or None if it holds neither."""
    if _is(t, "Series", "Index"):
        pandas = sys.modules["pandas"]
        t = t.array.to_timestamp() if isinstance(t.dtype, pandas.PeriodDtype) else t
        if t.dtype.kind == "M":
            return pandas.DatetimeIndex(pandas.to_datetime(t, utc=True)).tz_localize(None).values
        t = t.to_numpy()
    items = list(t) if isinstance(t, list | tuple) or getattr(t, "dtype", None) == "O" else []
    if items and all(isinstance(item, datetime.datetime) for item in items):
        items = [i.astimezone(datetime.UTC).replace(tzinfo=None) if i.tzinfo else i for i in items]
    for kind, unit in ((datetime.date, "M8[us]"), (datetime.timedelta, "m8[us]")):
        if items and all(isinstance(item, kind) for item in items):
            return np.array(items, unit)
    if items and all(isinstance(item, np.datetime64 | np.timedelta64) for item in items):
        t = np.array(items)
    return t if isinstance(t, np.ndarray) and t.dtype.kind in "mM" else None


def times(t: Any, name: str) -> tuple[Array, Array, Any]:
    """The times, the steps between them, and the date-times or durations that they came from.

    These count in seconds. Steps are taken before the conversion, which rounds to 0.2 µs.
    """
    moments = _moments(t)
    if moments is None:
        seconds = checks.real_array(_floats(t, name) if _is(t, "Series") else t, name)
        return checks.require_finite(seconds, name), np.diff(seconds.ravel()), None
    if np.isnat(moments).any():
        raise ValueError(f"{name} holds NaT{checks.first_at(np.isnat(moments))}. Drop that row.")
    origin = np.zeros((), moments.dtype.kind + "8[s]")
    elapsed, second = moments - origin, np.timedelta64(1, "s")
    return elapsed / second, np.diff(elapsed.ravel()) / second, moments.copy()
