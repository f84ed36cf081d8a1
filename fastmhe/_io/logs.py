"""A log becomes checked arrays here, once."""

import warnings
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import columns, frames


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
    def _step(self) -> float: ...


@dataclass(frozen=True, eq=False)
class CheckedLog:
    """A checked log. `dt[k]` follows row k, and is 0 if the next row is at the same instant."""

    Y: Array
    U: Array
    dt: Array
    t: Array | None = None
    index: Any = None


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
    other = (dt != 0) & (np.abs(dt - model._step) > 1e-6 * model._step + rounding)
    if other.any():
        raise ValueError(
            f"{name} gives a step of {dt[other][0]:.8g}, but a discrete model, or a mix of models, "
            f"always steps by its dt of {model._step:.8g}. Give skipped samples as NaN, or "
            "estimate with one continuous model."
        )
    return np.where(dt == 0, 0.0, model._step)


def check_inputs(model: Channels, U: Any) -> Array:
    U = frames.channels(U, "U", model.inputs, model._named_inputs)
    return checks.require_finite(checks.log(U, "U", len(model.inputs), "input"), "U")


def check_log(model: Channels, Y: Any, U: Any, t: Any) -> CheckedLog:
    """Y and U may be pandas objects. One DataFrame may hold both, and its index may give t."""
    if U is None and frames.has_columns(Y, model.inputs) and frames.has_columns(Y, model.outputs):
        U = Y
    if U is None and model.inputs:
        inputs = checks.counted(len(model.inputs), "input")
        raise ValueError(f"U is missing, but the model has {inputs}.")
    index, input_index = frames.index_of(Y), frames.index_of(U)
    Y = frames.channels(Y, "Y", model.outputs, model._named_outputs)
    Y = check_measurements(checks.log(Y, "Y", len(model.outputs), "output"), "Y")
    U = np.zeros((len(Y), 0)) if U is None else check_inputs(model, U)
    if len(U) != len(Y):
        raise ValueError(f"U has {len(U)} rows, but Y has {len(Y)}. Give one input per sample.")
    if not (index is None or input_index is None or index.equals(input_index)):
        raise ValueError("U has another index than Y. Align them, or pass U.to_numpy().")
    dt = np.full(len(Y), model._step)
    from_index = t is None and model._continuous and frames.is_time_index(index)
    if t is None and not from_index:
        dt[:-1] = np.where(_repeats(index), 0.0, model._step)
        return CheckedLog(Y, U, dt, None, index)
    name = "Y's index" if from_index else "t"
    t, steps, moments = _check_times(index if from_index else t, name, len(Y))
    dt[:-1] = check_steps(model, steps, name, 2 * np.spacing(np.abs(t).max(initial=0)))
    if from_index and (doubt := columns.unit_mismatch(t, model._step)):
        message = f"{name} {doubt} Pass the times as t to confirm."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return CheckedLog(Y, U, dt, t, moments if index is None else index)


def _repeats(index: Any) -> Any:
    """Which rows are followed by one at the same instant. Warns of a gap."""
    if not frames.is_time_index(index) or index.hasnans:
        return False
    steps = frames.times(index, "Y's index")[1]
    if (row := columns.first_gap(steps)) is not None:
        message = f"Y's index jumps at row {row}, {columns.GAP_REMEDY}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return steps == 0


def _check_times(given: Any, name: str, rows: int) -> tuple[Array, Array, Any]:
    t, steps, moments = frames.times(given, name)
    if t.shape != (rows,):
        raise ValueError(f"t has shape {t.shape}, but Y has {rows} rows. Give one time per row.")
    stuck = np.flatnonzero(steps < 0)
    if len(stuck):
        k, shown = stuck[0], t if moments is None else moments
        raise ValueError(
            f"{name} must increase, but time runs backwards from row {k} "
            f"({shown[k]}) to row {k + 1} ({shown[k + 1]})."
        )
    return t, steps, moments
