"""Checks on whole logs and on time steps."""

from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._estimators.results import Record
from fastmhe._models import Model


def model_dt(model: Model) -> float:
    """A discrete model without a sample time counts in samples."""
    return 1.0 if model.dt is None else model.dt


def check_measurements(Y: Array, name: str) -> Array:
    if np.isinf(Y).any():
        raise ValueError(
            f"{name} holds infinity{checks.first_at(np.isinf(Y))}. Use NaN for a missing value."
        )
    return Y


def check_steps(model: Model, dt: Array, name: str) -> Array:
    """A discrete model's step is what it is, so other steps are refused rather than ignored."""
    if model._continuous:
        return dt
    other = np.abs(dt / model_dt(model) - 1) > 1e-6
    if other.any():
        raise ValueError(
            f"{name} gives a step of {dt[other][0]:g}, but this discrete model always steps by "
            f"{model_dt(model):g}. Use a continuous model, or give skipped samples as NaN."
        )
    return np.full_like(dt, model_dt(model))


def check_inputs(model: Model, U: Any) -> Array:
    return checks.require_finite(checks.log(U, "U", model.nu, "input"), "U")


def check_log(model: Model, Y: Any, U: Any, t: Any) -> Record:
    Y = check_measurements(checks.log(Y, "Y", model.ny, "output"), "Y")
    if U is None and model.nu:
        raise ValueError(f"U is missing, but the model has {checks.counted(model.nu, 'input')}.")
    U = np.zeros((len(Y), 0)) if U is None else check_inputs(model, U)
    if len(U) != len(Y):
        raise ValueError(f"U has {len(U)} rows, but Y has {len(Y)}. Give one input per sample.")
    dt = np.full(len(Y), model_dt(model))
    if t is not None:
        t = _check_times(t, len(Y))
        dt[:-1] = check_steps(model, np.diff(t), "t")
    return Record(Y, U, dt, t)


def _check_times(given: Any, rows: int) -> Array:
    t = checks.require_finite(checks.real_array(given, "t"), "t")
    if t.shape != (rows,):
        raise ValueError(f"t has shape {t.shape}, but Y has {rows} rows. Give one time per row.")
    stuck = np.flatnonzero(np.diff(t) <= 0)
    if len(stuck):
        k = stuck[0]
        raise ValueError(
            f"t must increase, but time stands still or runs backwards from row {k} "
            f"({float(t[k])!r}) to row {k + 1} ({float(t[k + 1])!r})."
        )
    return t
