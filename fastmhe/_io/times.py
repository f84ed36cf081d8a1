"""A log's times as seconds: from numbers, date-times or text, in `t`, an index or a column."""

import datetime
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import cells, columns, tables
from fastmhe._io.frames import Frame

UNDATED = np.nan
AMBIGUOUS_DATES = (
    "day and month could be in either order in this log or the one before, so the time between "
    "them is unknown."
)
_DAY = 86400
_MOMENTS = (datetime.date, datetime.time, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)
_VALUES = (*_MOMENTS, *_DURATIONS, str, bytes, numbers.Real)
_TO_DATETIME = "Or convert the text, as pandas.to_datetime does when given its format."


class FileTimes(np.ndarray):
    """A file's times, which remember where their date-times began. Arithmetic forgets it."""

    origin = UNDATED

    def __array_finalize__(self, source: Any) -> None:
        self.origin = getattr(source, "origin", UNDATED)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if isinstance(array, FileTimes):  # changed in place
            array.origin = UNDATED
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return file_times, (np.asarray(self), self.origin)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def file_times(t: Array, origin: float) -> FileTimes:
    times = t.view(FileTimes)
    times.origin = origin
    return times


@dataclass(frozen=True, eq=False)
class Times:
    """`t + origin` counts from 1970. `origin` is NaN without dates, and infinite if ambiguous.

    `steps` are taken before date-times become `t`, which rounds them to 0.2 µs.
    """

    name: str
    t: Array
    steps: Array
    origin: float = UNDATED
    moments: Any = None  # as datetime64 or timedelta64
    in_column: bool = False
    counts_rows: bool = False  # whole numbers that step by one

    @property
    def repeats_dates(self) -> bool:
        """Whether rows share a date that comes without a time of day."""
        if np.isnan(self.origin) or self.steps.all():
            return False
        return not ((self.t + np.nan_to_num(self.origin, posinf=0)) % _DAY).any()


def _moments(array: np.ndarray, name: str) -> Any:
    """`array` as datetime64 or timedelta64 values, or None if it holds neither."""
    items = list(array.flat) if array.dtype.kind == "O" else []
    if items and all(isinstance(item, datetime.datetime) for item in items):
        if missing := [i for i, item in enumerate(items) if item != item]:
            raise ValueError(f"{name} holds NaT at index {missing[:1]}. Drop that row.")
        if len({item.tzinfo is None for item in items}) > 1:
            raise ValueError(f"{name} has a time zone on some rows only. Give it on all or none.")
        items = [i.astimezone(datetime.UTC).replace(tzinfo=None) if i.tzinfo else i for i in items]
    for kind, unit in ((datetime.date, "M8[us]"), (datetime.timedelta, "m8[us]")):
        if items and all(isinstance(item, kind) for item in items):
            return np.array(items, unit)
    if items and all(isinstance(item, np.datetime64 | np.timedelta64) for item in items):
        array = np.array(items)
    return array if array.dtype.kind in "mM" else None


def _is_text(item: Any) -> bool:
    return isinstance(item, str | bytes | datetime.time)


def _text(item: Any) -> str:
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()


def _from_text(array: np.ndarray, name: str, label: Any) -> Times:
    column = cells.Column(str(label), [*map(_text, array)], range(len(array)), table=name)
    if cells.is_number(column.cells[0]):
        return read(cells.numbers([column], ",", None)[:, 0], name)
    t, origin = cells.seconds(column, None, _TO_DATETIME)
    moments = None
    if np.isfinite(origin):
        moments = (np.round(1e6 * t) + np.round(1e6 * origin)).astype("M8[us]")
    return Times(name, t, np.diff(t), origin, moments)


def read(given: Any, name: str, label: Any = "t") -> Times:
    """Date-times and durations count in seconds."""
    table = None if tables.is_column(given) else tables.labelled(given, ())
    try:
        array = tables.values(table.entry(0) if table and len(table.labels) == 1 else given)
    except ValueError as error:
        raise ValueError(f"{name} is not one time per row: {error}") from None
    if array.ndim == 1 and any(map(_is_text, array[:1])):
        return _from_text(array, name, label)
    moments = _moments(array, name)
    if moments is None:
        array = tables.floats(array, name, label) if array.dtype.kind == "O" else array
        t = checks.require_finite(checks.real_array(array, name), name)
        steps, origin = np.diff(t.ravel()), getattr(given, "origin", UNDATED)
        counts_rows = array.dtype.kind in "iu" and set(np.unique(steps)) == {1}
        return Times(name, t, steps, origin, counts_rows=counts_rows)
    if np.isnat(moments).any():
        raise ValueError(f"{name} holds NaT{checks.first_at(np.isnat(moments))}. Drop that row.")
    kind, second = moments.dtype.kind, np.timedelta64(1, "s")
    elapsed = moments - np.zeros((), f"{kind}8[s]")
    origin = 0.0 if kind == "M" else UNDATED
    return Times(name, elapsed / second, np.diff(elapsed.ravel()) / second, origin, moments.copy())


def _first(column: Any, rows: int) -> Any:
    """A column's first value that is not missing."""
    return next((i for i in tables.head(column, rows) if isinstance(i, _VALUES) and i == i), None)


def _is_moment(item: Any) -> bool:
    return isinstance(item, _MOMENTS) or (_is_text(item) and cells.looks_timed(_text(item)))


def _is_named(label: Any) -> bool:
    return columns.names_time(label) and not columns.may_be_temperature(label)


def _is_time_index(index: Any) -> bool:
    """Whole numbers may just count rows, so they are times only under a name that says so."""
    if index.nlevels > 1:
        return False
    first = _first(index, len(index))
    is_time = isinstance(first, (*_DURATIONS, float, np.floating)) or _is_moment(first)
    return is_time or columns.names_time(index.name)


def _has_digits(column: Any, rows: int) -> bool:
    """A column that is empty or all words holds no times, whatever its name."""
    items = tables.values(column) if len(tables.head(column, rows)) else ()
    return any(any(map(str.isdigit, str(item))) for item in items)


def _time_columns(spare: tables.Labelled, rows: int) -> dict[Any, Any]:
    """Those named as times, or else the first whose date-times change."""
    named = {label: spare.entry(i) for i, label in enumerate(spare.labels) if _is_named(label)}
    if named := {label: c for label, c in named.items() if _has_digits(c, rows)}:
        return named
    for i, label in enumerate(spare.labels):
        if _is_moment(_first(column := spare.entry(i), rows)):
            items = tables.values(column)
            if rows == 1 or (items != items[0]).any():
                return {label: column}
    return {}


def _date_and_clock(found: list[Any]) -> list[str] | None:
    """One column of text from a date column and a time-of-day column."""
    if len(found) != 2 or not all(_is_moment(_first(column, len(column))) for column in found):
        return None
    texts = [[_text(item) for item in tables.values(column)] for column in found]
    days, clocks = sorted(texts, key=lambda text: ":" in text[0][:3])
    days = [day.split("T00:00:00")[0] for day in days]
    if ":" in days[0] or ":" not in clocks[0][:3]:
        return None
    return [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]


def find(frame: Frame, name: str) -> Times | None:
    """The times of the table `name`: in its index, or else in a column beside the channels."""
    if not (frame.indexes or frame.spare) or not (rows := len(frame.values)):
        return None
    if frame.indexes and _is_time_index(index := frame.indexes[0]):
        return read(index, f"{name}'s index", index.name or "index")
    # The levels of an index, and further coordinates, are like columns.
    levels = tables.Labelled(
        [x.name or "index" for x in frame.indexes[1:]], frame.indexes[1:].__getitem__
    )
    found = _time_columns(levels, rows) or (_time_columns(frame.spare, rows) if frame.spare else {})
    if joined := _date_and_clock(list(found.values())):
        found = {" ".join(map(str, found)): joined}
    each = [read(column, f"{name}'s column {label!r}", label) for label, column in found.items()]
    each = [times for times in each if not times.repeats_dates] or each
    if not all(_same_steps(each[0], other) for other in each):
        raise ValueError(f"Any of {list(found)} could be {name}'s times. Pass the right one as t.")
    dated = [times for times in each if not np.isnan(times.origin)]
    return replace((dated or each)[0], in_column=True) if each else None


def _same_steps(a: Times, b: Times) -> bool:
    return a.t.shape == b.t.shape and np.allclose(a.steps, b.steps, rtol=1e-3, atol=0)


def same(a: Times, b: Times) -> bool:
    """Whether two tables are of the same instants, as far as their clocks can be compared."""
    if not _same_steps(a, b):
        return False
    offset = a.t[0] - b.t[0]
    if not (np.isnan(a.origin) and np.isnan(b.origin)):
        offset += a.origin - b.origin if np.isfinite([a.origin, b.origin]).all() else -offset
    return bool(abs(offset) <= 1e-3 * np.abs(a.steps).max(initial=0))
