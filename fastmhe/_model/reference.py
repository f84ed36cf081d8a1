"""True states, to compare estimates with."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import columns, frames, tables
from fastmhe._io.logs import CheckedLog, check_measurements
from fastmhe._model.evaluation import PointFunction
from fastmhe._model.model import Model

_TURN = 2 * np.pi
_PROBES = 3
# Far above the rounding of a turn's sine, and far below the effect of a radian.
_UNCHANGED = 1e-7


def check_reference(model: Model, reference: Any, log: CheckedLog) -> Array:
    """Rows by states, with NaN where unknown. A table may hold only some of the states."""
    names = list(model.states)
    table = None if tables.is_column(reference) else tables.labelled(reference, names)
    if table and frames.by_name(table, names):
        names = list(columns.present(names, table.labels))
    elif tables.is_column(reference) and reference.name in names:
        names = [reference.name]
    frame = frames.frame(reference, "reference", names, True)
    given = checks.log(frame.values, "reference", len(names), "state")
    if len(given) != len(log.Y):
        raise ValueError(f"reference has {len(given)} rows, but Y has {len(log.Y)}.")
    if frame.indexes and hasattr(log.index, "equals") and not frame.indexes[0].equals(log.index):
        raise ValueError("reference has another index than Y. Align them, or pass an array.")
    X = np.full((len(given), model.nx), np.nan)
    X[:, [model.states.index(name) for name in names]] = check_measurements(given, "reference")
    for i in model._quaternions:
        norm = np.linalg.norm(X[:, i : i + 4], axis=1, keepdims=True)
        X[:, i : i + 4] /= np.where(norm > 0, norm, np.nan)
    if np.isnan(X).all():
        raise ValueError("reference holds no values.")
    return X


def periodic_states(model: Model, X: Array, U: Array) -> NDArray[np.bool_]:
    """Angles: the model notices a radian more, but not a whole turn. Judged at some of the rows."""
    advance, measure = PointFunction(model._dynamics), PointFunction(model._output)
    advance.known[:] = measure.known[:] = model._known

    def effects(x: Array, u: Array) -> Array:
        advance.x[:] = measure.x[:] = x
        advance.known[: model.nu] = measure.known[: model.nu] = u
        try:
            y = measure().astype(complex)
            y[list(model._angles)] = np.exp(1j * y[list(model._angles)])
            return np.concatenate([advance() - x, y])
        except Exception:  # a callback that cannot go so far has no angle there
            return np.full(model.nx + model.ny, np.nan)

    by_turn, by_radian = np.zeros((2, model.nx))
    for row in np.linspace(0, len(X) - 1, _PROBES).astype(int):
        here = effects(X[row], U[row])
        for total, shift in ((by_turn, _TURN), (by_radian, 1.0)):
            total += [
                abs(effects(x, U[row]) - here).sum() for x in X[row] + shift * np.eye(model.nx)
            ]
    return (by_turn < _UNCHANGED * by_radian) & (by_radian > _UNCHANGED)


def nearest_turn(angle: Array, to: Array) -> Array:
    return angle + _TURN * np.round((to - angle) / _TURN)


def aligned(model: Model, reference: Array, x: Array, U: Array) -> Array:
    """The same states, on the turn and with the sign that are nearest to x."""
    X = np.where(periodic_states(model, x, U), nearest_turn(reference, x), reference)
    for i in model._quaternions:
        X[:, i : i + 4] *= np.copysign(1, np.sum((X * x)[:, i : i + 4], axis=1, keepdims=True))
    return X
