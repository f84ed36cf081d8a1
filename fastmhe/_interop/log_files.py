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
from fastmhe._io import cells, columns, delimited
from fastmhe._io.cells import Column
from fastmhe._io.delimited import Table
from fastmhe._model import Model


class LogFile(NamedTuple):
    """`times` is the time column for writing back: numbers, or date-times as they were spelled."""

    Y: Array
    U: Array | None
    t: Array | None
    stamps: Column | None
    times: Sequence[float | str]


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
) -> tuple[Array, Array | None, Array | None]:
    """(Y, U, t) for `run`, `smooth` or `tune`, from a CSV file as loggers and spreadsheets save it.

    U is None without inputs. t is None without a time column, and for a discrete model.
    Date-times become seconds since the first row. Empty measurements become NaN.

    Args:
        path, model: The file, and the model whose channels it holds.
        outputs, inputs: The columns' names, in the model's order, if they are not the model's.
        time: The time column's name, if it is not a usual one. False ignores any.
        encoding, decimal, date_format: Needed only where an error says that a file is ambiguous.

    Example:
        >>> import pathlib
        >>> _ = pathlib.Path("log.csv").write_text("t,level\\n0,1.5\\n1,2.5\\n")
        >>> Y, U, t = fm.read_log("log.csv", fm.Model.linear(1, None, 1, outputs=["level"]))
        >>> Y.ravel()
        array([1.5, 2.5])
    """
    log = read(Path(path), model, outputs, inputs, time, encoding, decimal, date_format)
    return log.Y, log.U, log.t


def read(
    path: Path,
    model: Model,
    outputs: Sequence[str] | None,
    inputs: Sequence[str] | None,
    time: str | bool | None,
    encoding: str | None,
    decimal: str | None,
    date_format: str | None,
) -> LogFile:
    check_model(model)
    names = _names(outputs, model.outputs, "output") + _names(inputs, model.inputs, "input")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Use '.' or ','.")
    if not (time is None or time is False or isinstance(time, str)):
        raise TypeError(f"time must be a column's name, False or None, not {time!r}.")
    try:
        text, guessed = delimited.decode(path.read_bytes(), encoding)
        table = delimited.split(text, names)
        in_order = outputs is None and not model._named_outputs and not model.nu
        places = _places(table, names, time, in_order, guessed)
        if not table.rows:
            raise ValueError("it has no rows under its header.")
        stamps = None if time is False else _time_column(table, places, time)
        log = _convert(table, places, stamps, model.ny, decimal, date_format)
        if stamps and log.t is not None:
            _check_times(log.t, stamps, model, confirmed=time is not None)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return log if model._continuous else log._replace(t=None)


def _names(given: Any, own: Sequence[str], noun: str) -> list[str]:
    names = list(own) if given is None else [given] if isinstance(given, str) else list(given)
    if len(names) != len(own) or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"{noun}s is {given!r}, but the model has {checks.counted(len(own), noun)}. "
            "Name one column for each."
        )
    return names


def _places(table: Table, names: list[str], time: Any, in_order: bool, guessed: bool) -> list[int]:
    if in_order and not any(columns.matches(name, table.labels) for name in names):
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
    if not found and spare and _looks_timed(table.rows[0][spare[0]]):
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


def _looks_timed(cell: str) -> bool:
    return cell[:1].isdigit() and (":" in cell or cell.count("-") == 2 or cell.count("/") == 2)


def _convert(
    table: Table,
    places: list[int],
    stamps: Column | None,
    ny: int,
    decimal: str | None,
    date_format: str | None,
) -> LogFile:
    numeric, t = [table.column(i) for i in places], None
    if stamps and date_format is None and cells.is_number(stamps.cells[0]):
        numeric.append(stamps)
    elif stamps:
        t = cells.seconds(stamps, date_format)
    values = cells.numbers(numeric, table.delimiter, decimal)
    if len(absent := np.argwhere(np.isnan(values[:, ny:]))):
        row, column = absent[0]
        raise ValueError(
            f"{numeric[ny + column].quote(row)}. Only a measurement may be missing: "
            "every row needs its inputs and its time."
        )
    times: Sequence[float | str] = stamps.cells if stamps else []
    if len(numeric) > len(places):
        t, times = values[:, -1].copy(), values[:, -1].tolist()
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
    return LogFile(values[:, :ny].copy(), U, t, stamps, times)


def _check_times(t: Array, stamps: Column, model: Model, confirmed: bool) -> None:
    steps = np.diff(t)
    if (stuck := np.flatnonzero(steps <= 0)).size:
        raise ValueError(
            f"{stamps.quote(stuck[0] + 1)}, which is not later than {stamps.cells[stuck[0]]!r} "
            "before it. Time must increase: sort the rows, or turn the time option off."
        )
    if model._continuous:
        if not confirmed and (doubt := columns.unit_mismatch(t, model._step)):
            raise ValueError(
                f"column {stamps.label!r} {doubt} If they are, name it with the time option."
            )
    elif (row := columns.first_gap(steps)) is not None:
        message = f"The log's time jumps on line {stamps.lines[row]}, {columns.GAP_REMEDY}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
