"""Numbers and times from the text of a table's cells. What could mean two things is refused."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np

from fastmhe._checks import Array

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"}

_SPACES = " \u00a0\u202f\u2009'’"
_GROUPING = {".": "," + _SPACES, ",": "." + _SPACES}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{grouping}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d+)?"
    )
    for mark, grouping in _GROUPING.items()
}
_PLAIN = {mark: str.maketrans(mark, ".", grouping) for mark, grouping in _GROUPING.items()}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_DATES = [
    *(
        order.replace("/", separator)
        for order in ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d")
        for separator in "-/"
    ),
    *("%d.%m.%Y", "%d.%m.%y", "%Y.%m.%d"),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%Y-%m"),
]
_TIMED = re.compile(
    r"(\d.*)?\d:\d\d|\d{1,4}([-/])(\d\d?|[^\W\d]{3,})\2\d+|\d\d?\.\d\d?\.\d{4}\b"
    r"|\d{4}\.\d\d\.\d\d|[A-Z][a-z]+ \d\d?, \d{4}|\d\d? [A-Z][a-z]+ \d{4}"
)
_EPOCH = datetime(1970, 1, 1)
_TIMES = ["%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S %p", "%I:%M:%S.%f %p", "%I:%M %p"]


class Column(NamedTuple):
    label: str
    cells: Sequence[str]
    lines: Sequence[int]
    table: str | None = None  # what to call it, if it is not from a file

    def quote(self, row: int) -> str:
        if self.table:
            return f"Row {row} of {self.table} holds {self.cells[row]!r}"
        return f"line {self.lines[row]}, column {self.label!r}, holds {self.cells[row]!r}"


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def looks_timed(cell: str) -> bool:
    return bool(_TIMED.match(cell))


def _read(columns: Sequence[Column], mark: str) -> Array | tuple[int, int]:
    """The numbers, or the row and the column of the first cell that is none."""
    values = np.full((len(columns[0].cells), len(columns)), np.nan)
    fits, plain = _NUMBER[mark].fullmatch, _PLAIN[mark]
    for i, row in enumerate(zip(*(column.cells for column in columns), strict=True)):
        for j, cell in enumerate(row):
            if fits(cell):
                values[i, j] = float(cell.translate(plain))
            elif not is_missing(cell):
                return i, j
    infinite = np.argwhere(np.isinf(values))
    return (infinite[0, 0], infinite[0, 1]) if len(infinite) else values


def numbers(columns: Sequence[Column], delimiter: str, decimal: str | None) -> Array:
    """One column of numbers for each of text, all with one decimal mark. Missing ones are NaN."""
    usual = "," if delimiter == ";" else "."
    marks = [decimal] if decimal else [usual, ".,".replace(usual, "")]
    first = _read(columns, marks[0])
    if isinstance(first, np.ndarray):
        # The usual mark stands, unless it would drop a point or a comma that could be the mark.
        doubtful = _cell_with(columns, marks[-1]) if not decimal else None
        if doubtful and isinstance(_read(columns, marks[1]), np.ndarray):
            raise ValueError(
                f"{doubtful}, which may have decimals or thousands. "
                "Set the decimal option to '.' or ','."
            )
        return first
    second = first if decimal else _read(columns, marks[1])
    if isinstance(second, np.ndarray):
        return second
    row, column = max(first, second)
    cell = columns[column].cells[row]
    if not all(pattern.fullmatch(cell) for pattern in _NUMBER.values()) and is_number(cell):
        raise ValueError(f"{columns[column].quote(row)}, which has another decimal mark.")
    raise ValueError(
        f"{columns[column].quote(row)}, which is not a finite number. "
        "Leave a cell empty where its value is missing."
    )


def _cell_with(columns: Sequence[Column], mark: str) -> str | None:
    places = ((c, row) for c in columns for row, cell in enumerate(c.cells) if mark in cell)
    return next((column.quote(row) for column, row in places), None)


def _clock(cell: str) -> datetime:
    """A time of day or a stopwatch's reading, which may pass 24 hours."""
    if not (match := _CLOCK.fullmatch(cell)):
        raise ValueError(cell)
    days, hours, minutes, seconds = map(float, match.groups("0"))
    return _EPOCH + timedelta(days, hours=hours, minutes=minutes, seconds=seconds)


def _in_any(patterns: list[str], cell: str) -> datetime:
    """Loggers drop the fraction of a whole second, and spreadsheets the time at midnight."""
    for i, pattern in enumerate(patterns):
        try:
            moment = datetime.strptime(cell, pattern)
        except ValueError:
            continue
        patterns.insert(0, patterns.pop(i))
        return moment
    raise ValueError(cell)


def _parsers(first: str) -> Iterator[Callable[[str], datetime]]:
    yield datetime.fromisoformat
    yield _clock
    yield partial(_in_any, [time for time in _TIMES if "%p" in time])
    for date in _DATES:
        try:
            datetime.strptime(re.sub(r",? \d+:.*", "", first), date)
        except ValueError:
            continue
        yield partial(_in_any, [date, *(f"{date}{gap}{t}" for gap in (" ", ", ") for t in _TIMES)])


def _since_epoch(moment: datetime) -> float:
    """A time of day, which strptime puts in 1900, counts from midnight."""
    if moment.date() == datetime(1900, 1, 1).date():
        moment = moment.replace(year=_EPOCH.year)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def seconds(column: Column, date_format: str | None, remedy: str) -> tuple[Array, float]:
    """The seconds since the first row, and from 1970 to that row.

    Within one date the order of day and month does not matter, but leaves the second infinite.
    """
    cells = column.cells
    if date_format is None:
        cells = [re.sub(r"(:\d\d),(\d)", r"\1.\2", " ".join(cell.split())) for cell in cells]
        cells = [re.sub(r" ?UTC$", "Z", cell) for cell in cells]
    readings, origins, furthest = [], set(), 0
    for parse in [partial(_in_any, [date_format])] if date_format else _parsers(cells[0]):
        moments: list[float] = []
        try:
            start = parse(cells[0])
            moments.extend((parse(cell) - start).total_seconds() for cell in cells)
        except (ValueError, TypeError, OverflowError):
            furthest = max(furthest, len(moments))
        else:
            readings.append(np.array(moments))
            origins.add(_since_epoch(start))
            if parse == datetime.fromisoformat:
                break  # it has one meaning, and the other parsers are slow
    if not readings:
        raise ValueError(
            f"{column.quote(furthest)}, which is not a time like the others. Use numbers or "
            f"2024-03-01 14:30:00. {remedy}"
        )
    for other in readings[1:]:
        if (differs := np.flatnonzero(other != readings[0])).size:
            raise ValueError(
                f"{column.quote(differs[0])}, in which day, month and year could be in another "
                f"order. {remedy}"
            )
    return readings[0], origins.pop() if len(origins) == 1 else np.inf
