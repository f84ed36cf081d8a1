"""A log file as the arrays that an estimator takes."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._formulation.specification import check_model
from fastmhe._io import cells, columns, delimited, steps, times
from fastmhe._io.cells import Column
from fastmhe._io.delimited import Table
from fastmhe._model import Model

_SET_DATE_FORMAT = "Set the date format option, such as '%d/%m/%Y %H:%M:%S'."


class Options(NamedTuple):
    """The keywords of `read_log`, which are also options on the command line."""

    outputs: Sequence[str] | None
    inputs: Sequence[str] | None
    time: str | bool | None
    encoding: str | None
    decimal: str | None
    date_format: str | None
    hold_inputs: bool


class LogFile(NamedTuple):
    """`written` is the time column to write back: numbers, or date-times as they were spelled."""

    Y: Array
    U: Array | None
    t: times.FileTimes | None
    stamps: Column | None
    written: Sequence[float | str]


def read_log(
    path: str | os.PathLike[str],
    model: Model,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: str | bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    hold_inputs: bool = False,
) -> tuple[Array, Array | None, Array | None]:
    """(Y, U, t) for `run`, `smooth` or `tune`, from a CSV file as loggers and spreadsheets save it.

    U is None without inputs. t is None without a time column, and for a discrete model unless
    times repeat. Date-times become seconds since the first row, and t remembers that row's date,
    so that `run` goes on from one file to the next. Empty measurements become NaN.

    Args:
        path, model: The file, and the model whose channels it holds.
        outputs, inputs: The columns' names, in the model's order, if they are not the model's.
        time: The time column's name, if it is not a usual one. False ignores any.
        encoding, decimal, date_format: Needed only where an error says that a file is ambiguous.
        hold_inputs: Whether an empty input cell means that the input keeps its last value.

    Example:
        >>> import pathlib
        >>> _ = pathlib.Path("log.csv").write_text("t,level\\n0,1.5\\n1,2.5\\n")
        >>> Y, U, t = fm.read_log("log.csv", fm.Model.linear(1, None, 1, outputs=["level"]))
        >>> Y.ravel()
        array([1.5, 2.5])
    """
    options = Options(outputs, inputs, time, encoding, decimal, date_format, hold_inputs)
    log = read(Path(path), model, options)
    if log.t is None or not log.stamps:
        return log.Y, log.U, None
    between, lines = np.diff(log.t), log.stamps.lines
    if model._continuous or not between.all():
        return log.Y, log.U, log.t
    if misfit := steps.misfit(
        between, model.dt, steps.ONE_STEP_PER_ROW, lambda row: f"on line {lines[row]}"
    ):
        warnings.warn(f"The log's time {misfit}", RuntimeWarning, stacklevel=2)
    return log.Y, log.U, None


def read(path: Path, model: Model, options: Options, held: Array | None = None) -> LogFile:
    """`held` are the inputs before the first row."""
    check_model(model)
    outputs, time = options.outputs, options.time
    names = _names(outputs, model.outputs, "output") + _names(options.inputs, model.inputs, "input")
    checks.flag(options.hold_inputs, "hold_inputs")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {options.decimal!r}. Use '.' or ','.")
    if not (time is None or time is False or isinstance(time, str)):
        raise TypeError(f"time must be a column's name, False or None, not {time!r}.")
    try:
        text, guessed = delimited.decode(path.read_bytes(), options.encoding)
        whole = delimited.split(text, names)
        table = whole.without_dashes()
        in_order = outputs is None and not model._named_outputs and not model.nu
        places = _places(table, names, time, in_order, guessed)
        stamps = None if time is False or not table.rows else _time_column(table, places, time)
        if not (stamps or model.nu):
            table = whole  # nothing tells those dashes from a sample without measurements
        if not table.rows:
            raise ValueError("it has no rows under its header.")
        log = _convert(table, places, stamps, model.ny, options, held)
        if stamps and log.t is not None:
            _check_times(log.t, stamps, model, confirmed=time is not None)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return log


def read_all(paths: Sequence[Path], model: Model, options: Options) -> LogFile:
    """Files that follow each other in time, as one log."""
    log = read(paths[0], model, options)
    for path in paths[1:]:
        more = read(path, model, options, None if log.U is None else log.U[-1])
        try:
            t = _joined_times(log.t, more.t)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        U = None if log.U is None or more.U is None else np.vstack([log.U, more.U])
        log = LogFile(np.vstack([log.Y, more.Y]), U, t, log.stamps, [*log.written, *more.written])
    return log


def _joined_times(a: times.FileTimes | None, b: times.FileTimes | None) -> times.FileTimes | None:
    if a is None and b is None:
        return None
    if a is None or b is None or np.isnan(a.origin) != np.isnan(b.origin):
        raise ValueError("it has another kind of time column than the log before it, or none.")
    if np.isinf([a.origin, b.origin]).any():
        raise ValueError(f"{times.AMBIGUOUS_DATES} {_SET_DATE_FORMAT}")
    later = b + np.nan_to_num(np.round(b.origin - a.origin, 6))
    if np.round(later[0] - a[-1], 9) < 0:
        raise ValueError("it starts before the log before it ends. Give the logs in order.")
    return times.file_times(np.concatenate([a, np.maximum(later, a[-1])]), a.origin)


def _names(given: Any, own: Sequence[str], noun: str) -> list[str]:
    names = list(own) if given is None else [given] if isinstance(given, str) else list(given)
    if len(names) != len(own) or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"{noun}s is {given!r}, but the model has {checks.counted(len(own), noun)}. "
            "Name one column for each."
        )
    return names


def _places(table: Table, names: list[str], time: Any, in_order: bool, guessed: bool) -> list[int]:
    if in_order and not columns.has_any(table.labels, names):
        timing = columns.matches(time, table.labels) if time else []
        rest = [
            i
            for i, label in enumerate(table.labels)
            if label and i not in timing and not columns.names_time(label)
        ]
        if len(rest) == len(names):
            return rest
    remedy = "Name the columns with the outputs and inputs options."
    if guessed:
        remedy += " The file is not UTF-8: if those names look wrong, set the encoding option."
    return columns.positions(names, table.labels, "it", remedy)


def _time_column(table: Table, used: list[int], time: Any) -> Column | None:
    if time is not None:
        return table.column(*columns.positions([time], table.labels, "it", "Check time."))
    spare = [i for i in range(len(table.labels)) if i not in used]
    found = [table.column(i) for i in spare if columns.names_time(table.labels[i])]
    if len(found) > 1:  # beside a longer name, T is a temperature
        found = [column for column in found if not columns.matches("t", [column.label])] or found
    if not found and spare and cells.looks_timed(table.rows[0][spare[0]]):
        return table.column(spare[0])
    if len(found) == 2 and sum(":" in column.cells[0] for column in found) == 1:
        day, clock = sorted(found, key=lambda column: ":" in column.cells[0])
        if not cells.is_number(day.cells[0]):
            joined = [f"{a} {b}" for a, b in zip(day.cells, clock.cells, strict=True)]
            return Column(f"{day.label} {clock.label}", joined, table.lines)
    if len(found) > 1:
        raise ValueError(
            f"any of {[column.label for column in found]} could be its time column. "
            "Choose one with the time option."
        )
    return found[0] if found else None


def _held(U: Array, before: Array | None) -> Array:
    rows = np.vstack([np.full(U.shape[1], np.nan) if before is None else before, U])
    latest = np.maximum.accumulate(~np.isnan(rows) * np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, latest, axis=0)[1:]


def _convert(
    table: Table,
    places: list[int],
    stamps: Column | None,
    ny: int,
    options: Options,
    held: Array | None,
) -> LogFile:
    numeric, t = [table.column(i) for i in places], None
    if stamps and options.date_format is None and cells.is_number(stamps.cells[0]):
        numeric.append(stamps)
    elif stamps:
        t = times.file_times(*cells.seconds(stamps, options.date_format, _SET_DATE_FORMAT))
    values = cells.numbers(numeric, table.delimiter, options.decimal)
    if options.hold_inputs:
        values[:, ny : len(places)] = _held(values[:, ny : len(places)], held)
    if len(absent := np.argwhere(np.isnan(values[:, ny:]))):
        row, column = absent[0][0], ny + absent[0][1]
        remedy = "Every row needs its time."
        if column < len(places):
            remedy = "Every row needs its inputs. The hold inputs option repeats the last value."
            remedy = "There is no earlier value to hold." if options.hold_inputs else remedy
        raise ValueError(f"{numeric[column].quote(row)}. {remedy}")
    written: Sequence[float | str] = stamps.cells if stamps else []
    if len(numeric) > len(places):
        t, written = times.file_times(values[:, -1].copy(), times.UNDATED), values[:, -1].tolist()
    if stamps is None and len(places) == ny and (skips := np.diff(table.lines) > 1).any():
        warnings.warn(
            f"Line {table.lines[skips.argmax()] + 1} of the log holds no values and is skipped. "
            "If it is a missing sample, write NaN in it.",
            RuntimeWarning,
            stacklevel=4,
        )
    for i in np.flatnonzero(np.isnan(values[:, :ny]).all(axis=0)):
        message = f"The log's column {numeric[i].label!r} holds no values."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    U = values[:, ny : len(places)].copy() if len(places) > ny else None
    return LogFile(values[:, :ny].copy(), U, t, stamps, written)


def _check_times(t: Array, stamps: Column, model: Model, confirmed: bool) -> None:
    between = np.diff(t)
    if (backwards := np.flatnonzero(between < 0)).size:
        raise ValueError(
            f"{stamps.quote(backwards[0] + 1)}, which is earlier than "
            f"{stamps.cells[backwards[0]]!r} before it. Sort the rows, give local times their "
            "offset, or turn the time option off."
        )
    doubt = steps.doubt(between, model._step) if model._continuous else None
    if columns.may_be_temperature(stamps.label) and not between.all():
        doubt = "repeats its values, as a temperature would. Are they times?"
    if doubt and not confirmed:
        raise ValueError(
            f"column {stamps.label!r} {doubt} If so, name it with the time option. "
            "Turning that off takes one step per row."
        )
