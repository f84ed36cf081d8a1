"""A log becomes checked arrays here, once."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from traceback import walk_stack
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import frames, labelled, steps, tables, times
from fastmhe._io.frames import Frame
from fastmhe._io.times import Times

Warn = Callable[[str], None]
STEP_TOLERANCE = 1e-6  # of a discrete model's dt, by which a given step may differ


class Channels(Protocol):
    """What a log is checked against. A `Model` has all of it."""

    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[str, ...]: ...
    @property
    def _named_inputs(self) -> bool: ...
    @property
    def _named_outputs(self) -> bool: ...
    @property
    def _continuous(self) -> bool: ...
    @property
    def dt(self) -> float | None: ...
    @property
    def _step(self) -> float: ...


@dataclass(frozen=True, eq=False)
class CheckedLog:
    """A checked log. `dt[k]` follows row k, and is 0 if the next row is at the same instant.

    `t` holds the times that the model steps by, and `index` the user's labels for the rows.
    `times` is what the log says of its timing, also where that was only a check on the rows.
    """

    Y: Array
    U: Array
    dt: Array
    t: Array | None = None
    index: Any = None
    times: Times | None = None
    # Each row's own, as variances or as matrices.
    Q: Array | None = None
    R: Array | None = None


class LastRow(NamedTuple):
    """When a run ended, as in `Times`, and the estimator's count of samples after it."""

    time: float = 0.0
    samples: int = -1
    origin: float = times.UNDATED


def warn_user(message: str) -> None:
    """At the user's own line, however many calls lie between."""
    ours = (
        f.f_globals.get("__name__", "").startswith("fastmhe.")
        for f, _ in walk_stack(sys._getframe())
    )
    warnings.warn(message, RuntimeWarning, stacklevel=1 + len(list(takewhile(bool, ours))))


def check_measurements(Y: Array, name: str) -> Array:
    if np.isinf(Y).any():
        raise ValueError(
            f"{name} holds infinity{checks.first_at(np.isinf(Y))}. Use NaN for a missing value."
        )
    return Y


def check_steps(model: Channels, dt: Array, name: str, rounding: float = 0.0) -> Array:
    """A discrete model's step is what it is, so other steps are refused rather than ignored."""
    if model._continuous:
        return dt
    other = (dt != 0) & (np.abs(dt - model._step) > STEP_TOLERANCE * model._step + rounding)
    if other.any():
        raise ValueError(
            f"{name} gives a step of {dt[other][0]:.8g}, but a discrete model, or a mix of models, "
            f"always steps by its dt of {model._step:.8g}. Give skipped samples as NaN, or "
            "estimate with one continuous model."
        )
    return np.where(dt == 0, 0.0, model._step)


def check_sample(model: Channels, y: Any, u: Any) -> tuple[Array, Any]:
    """y, and u as it was given. Without one, a labelled y may hold the inputs too."""
    row = None if u is not None or not model.inputs else tables.labelled(y, model.outputs)
    if row and row.has_any(model.outputs) and row.has_any(model.inputs):
        u = frames.sample(y, (*model.outputs, *model.inputs), "y")[len(model.outputs) :]
    y = checks.vector(frames.sample(y, model.outputs, "y"), "y", len(model.outputs), "output")
    return check_measurements(y, "y"), u


def _inputs(model: Channels, U: Frame) -> Array:
    return checks.require_finite(checks.log(U.values, "U", len(model.inputs), "input"), "U")


def check_inputs(model: Channels, U: Any) -> Array:
    """For a forecast or a simulation, whose steps are all dt."""
    frame = frames.frame(U, "U", model.inputs, model._named_inputs, model.outputs)
    inputs = _inputs(model, frame)
    if found := _readable_times(frame, "U", warn_user):
        # Rows at one instant get a step here too, so they count as out of place.
        between = np.where(found.steps == 0, -1.0, found.steps)
        _warn_of_misfit(found, between, model, "each of its rows is held for one step", warn_user)
    return inputs


def check_log(model: Channels, Y: Any, U: Any, t: Any, warn: Warn = warn_user) -> CheckedLog:
    """Y and U may be tables. One may hold both, and its index or a column may give t."""
    if U is None and frames.has_columns(Y, model.inputs) and frames.has_columns(Y, model.outputs):
        U = Y
    if U is None and model.inputs:
        inputs = checks.counted(len(model.inputs), "input")
        table, names = tables.labelled(Y, model.outputs), [*model.outputs, *model.inputs]
        hint = f" One table for both needs the columns {names}." if table else ""
        raise ValueError(f"U is missing, but the model has {inputs}.{hint}")
    given = {"Y": frames.frame(Y, "Y", model.outputs, model._named_outputs, model.inputs)}
    if U is not None:
        given["U"] = frames.frame(U, "U", model.inputs, model._named_inputs, model.outputs)
    one_table = U is Y
    Y = check_measurements(checks.log(given["Y"].values, "Y", len(model.outputs), "output"), "Y")
    U = np.zeros((len(Y), 0)) if U is None else _inputs(model, given["U"])
    if len(U) != len(Y):
        raise ValueError(f"U has {len(U)} rows, but Y has {len(Y)}. Give one input per sample.")
    indexes = [frame.indexes[0] for frame in given.values() if frame.indexes]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise ValueError("U has another index than Y. Align them, or pass U.to_numpy().")

    if t is not None:
        found: Times | None = times.read(t, "t")
    else:
        found = _own_times(model, {"Y": given["Y"]} if one_table else given, warn)
    dt, index = np.full(len(Y), model._step), indexes[0] if indexes else None
    if found is None:
        return CheckedLog(Y, U, dt, None, index)
    if found.t.shape != (len(Y),):
        raise ValueError(
            f"{found.name} has shape {found.t.shape}, but Y has {len(Y)} rows. "
            "Give one time per row."
        )
    index = found.moments if index is None else index
    if not model._continuous and (t is None or isinstance(t, times.FileTimes)):
        dt[:-1] = _discrete_steps(model, found, warn)
        return CheckedLog(Y, U, dt, None, index, found)
    _require_order(found)
    if t is None and not _is_trusted(model, found, warn):
        return CheckedLog(Y, U, dt, None, index)
    rounding = 2 * np.spacing(np.abs(found.t).max(initial=0))
    dt[:-1] = check_steps(model, found.steps, found.name, rounding)
    return CheckedLog(Y, U, dt, found.t, index, found)


def with_noise(model: labelled.Named, log: CheckedLog, Q: Any, R: Any) -> CheckedLog:
    if Q is not None:
        never = np.zeros((len(log.Y), 1), bool)
        log = replace(log, Q=labelled.covariance_rows(Q, "Q", model, "noise", never))
    if R is not None:
        rows = labelled.covariance_rows(R, "R", model, "output", np.isnan(log.Y), definite=True)
        log = replace(log, R=rows)
    return log


def _readable_times(frame: Frame, name: str, warn: Warn) -> Times | None:
    """For where times are only a check on the rows, so that a warning will do."""
    try:
        return times.find(frame, name)
    except (ValueError, TypeError) as error:
        warn(f"The times of {name} are not checked for gaps and repeats. {error}")
        return None


def _own_times(model: Channels, given: dict[str, Frame], warn: Warn) -> Times | None:
    find = times.find if model._continuous else partial(_readable_times, warn=warn)
    found = [own for name, frame in given.items() if (own := find(frame, name))]
    if len(found) > 1 and not times.same(*found):
        raise ValueError(f"{found[1].name} differs from {found[0].name}. Align them, or pass t.")
    return found[0] if found else None


def _require_order(found: Times) -> None:
    if len(backwards := np.flatnonzero(found.steps < 0)):
        k, shown = backwards[0], found.t if found.moments is None else found.moments
        raise ValueError(
            f"{found.name} must increase, but time runs backwards from row {k} ({shown[k]}) to "
            f"row {k + 1} ({shown[k + 1]}). Sort the rows, and give local times their zone."
            + " Drop the column if it is not the time of its rows."
            * found.in_column
        )


def _date_doubt(found: Times) -> str | None:
    if found.in_column and found.repeats_dates:
        return "repeats dates without a time of day. Are such rows at one instant?"
    return None


def _is_trusted(model: Channels, found: Times, warn: Warn) -> bool:
    """An index is meant as the time. A column may be there for people, in a unit of their own."""
    doubt = _date_doubt(found) or steps.doubt(found.steps, model._step)
    if found.in_column and found.counts_rows and model._step != 1:
        doubt = f"may just count rows, as the model's dt is {model._step:g}."
    if not doubt:
        return True
    message = f"{found.name} {doubt} Pass the times as t to confirm"
    if not found.in_column:
        warn(f"{message}.")
    elif steps.first_jump(found.steps) is None:
        warn(f"{message}, or drop the column. Until then, the rows count as dt apart.")
    else:
        raise ValueError(f"{message}, in the model's unit.")
    return not found.in_column


def _warn_of_misfit(found: Times, between: Array, model: Channels, rule: str, warn: Warn) -> None:
    dt = None if found.counts_rows else model.dt
    if misfit := steps.misfit(between, dt, rule, "at row {}".format):
        warn(f"{found.name} {misfit}")


def _discrete_steps(model: Channels, found: Times, warn: Warn) -> Array:
    """One step to each new instant, in whatever unit the log counts."""
    if doubt := _date_doubt(found) or steps.rounded_clock(found.steps, model.dt):
        warn(f"{found.name} {doubt} If so, give t in multiples of dt. Else each row is a step.")
        return np.full_like(found.steps, model._step)
    _warn_of_misfit(found, found.steps, model, steps.ONE_STEP_PER_ROW, warn)
    return np.where(found.steps == 0, 0.0, model._step)


def last_row(log: CheckedLog, samples: int) -> LastRow:
    if log.times is None or not len(log.times.t):
        return LastRow()
    return LastRow(float(log.times.t[-1]), samples, log.times.origin)


def step_since(model: Channels, last: LastRow, log: CheckedLog) -> float | None:
    """The step from the last run's last row to the first of `log`. None if `log` has no times."""
    if (found := log.times) is None or not len(found.t):
        return None
    first, dt = float(found.t[0]), model._step
    ambiguous = np.isinf([found.origin, last.origin]).any()
    is_dated = not np.isnan([found.origin, last.origin]).any()
    if not model._continuous and np.isnan(found.origin) != np.isnan(last.origin):
        return None  # dates beside numbers, which may just count steps
    if is_dated and ambiguous and first <= last.time and log.t is not None:
        raise ValueError(
            f"In {found.name}, {times.AMBIGUOUS_DATES} Read both with their date format, or call "
            "reset() to start a new log."
        )
    shift = found.origin - last.origin if is_dated and not ambiguous else 0.0
    step = shift + (first - last.time)
    # Date-times are large numbers, whose difference is off by their rounding.
    size = abs(last.time) + (max(abs(found.origin), abs(last.origin)) if shift else 0)
    if abs(step) < 2 * np.spacing(size) and (shift or not step):
        step = 0.0
    elif abs(step - dt) <= np.spacing(size) * (2 if shift else 1):
        return dt
    if log.t is None:
        return _discrete_step_since(model, step, log) if not ambiguous else dt
    if step < 0:
        backwards = (
            f"{found.name} starts at {_shown(first, found.origin)}, but the last run ended at "
            f"{_shown(last.time, last.origin)}: time would run backwards. Call reset() to start a "
            "new log."
        )
        if not found.in_column:
            raise ValueError(backwards)
        # Loggers count each piece of a log from zero.
        warn_user(f"{backwards} Otherwise it counts as following dt later.")
        return dt
    return float(check_steps(model, np.array([step]), "t")[0])


def _discrete_step_since(model: Channels, step: float, log: CheckedLog) -> float:
    assert log.times
    own, each_row_steps = log.times.steps, log.dt.all()
    if step == 0:
        return model._step if each_row_steps and not own.all() else 0.0
    if step < 0 or steps.is_jump(step, own):
        warn_user(
            f"{log.times.name} starts {step:+g} from the end of the last run, but "
            f"{steps.ONE_STEP_PER_ROW}. Call reset() to start a new log, or predict() once for "
            "each missing sample."
        )
    return model._step


def _shown(time: float, origin: float) -> str:
    if not np.isfinite(origin):
        return repr(time)
    return str(np.datetime64(round(1e3 * (time + origin)), "ms"))
