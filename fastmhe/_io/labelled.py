"""x0, covariances and bounds: in the model's order, or labelled with its names.

Each function checks `value`, the argument `name`, against the channels of `model` that `noun`
stands for: "state", "input", "output" or "noise".
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import columns, frames, tables
from fastmhe._io.tables import Labelled


class Named(Protocol):
    """A `Model` has all of it."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[str, ...]: ...
    @property
    def nw(self) -> int: ...
    @property
    def _G(self) -> Array | None: ...


def _names(value: Any, name: str, model: Named, noun: str) -> Sequence[str]:
    """A noise has the name of the state that it drives, if each drives one of its own."""
    if noun != "noise":
        return getattr(model, f"{noun}s")
    given = tables.labelled(value, model.states)
    if given and given.has_any(model.states):
        noises, driven = np.nonzero(np.zeros((0, 0)) if model._G is None else model._G.T)
        if len(driven) == len(set(driven)) == len(set(noises)) == model.nw:
            return [model.states[i] for i in driven]
        order = [i for state in model.states for i in columns.matches(state, given.labels)]
        if order != sorted(order) or isinstance(value, Mapping):
            raise ValueError(
                f"{name} is labelled {given.labels}, but this model's noises do not belong to one "
                "state each. Give a plain array in the order of the noises."
            )
    return [f"w{i}" for i in range(model.nw)]


def _labelled(value: Any, names: Sequence[str]) -> Labelled | None:
    given = tables.labelled(value, names)
    return given if given and frames.goes_by_name(value, given, names) else None


def vector(value: Any, name: str, model: Named, noun: str, *, broadcast: bool = False) -> Array:
    names = _names(value, name, model, noun)
    ordered = frames.sample(value, names, name)
    return checks.vector(ordered, name, len(names), noun, broadcast=broadcast)


def covariance(value: Any, name: str, model: Named, noun: str, *, definite: bool = False) -> Array:
    """A full matrix from a scalar, variances or a matrix."""
    names = _names(value, name, model, noun)
    if given := _labelled(value, names):
        places = columns.positions(names, given.labels, name, frames.IN_ORDER, "entry")
        entries = [_covariances(given, i, places, name, names) for i in places]
        if len({entry.size for entry in entries}) > 1:
            raise ValueError(f"{name} mixes variances with columns of a matrix. Give one kind.")
        value = np.ravel(entries) if entries and entries[0].size == 1 else np.transpose(entries)
    return checks.covariance(value, name, len(names), noun, definite=definite)


def covariance_rows(
    value: Any, name: str, model: Named, noun: str, unused: Any, *, definite: bool = False
) -> Array:
    """Rows of variances, or of matrices if any has correlations.

    `unused` has a row for each row of the log. It marks the channels whose entries may be NaN.
    """
    names, rows = _names(value, name, model, noun), len(unused)
    array, size = (
        checks.real_array(frames.frame(value, name, names, False).values, name),
        len(names),
    )
    if array.shape not in ((), (rows,), (rows, size), (rows, size, size)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the log has {checks.counted(rows, 'row')}. Give "
            f"for each a scalar, {checks.counted(size, 'variance')} or a {size}×{size} matrix."
        )
    if array.ndim < 3:
        array = np.broadcast_to(array if array.ndim == 2 else array.reshape(-1, 1), (rows, size))
        array = checks.require_finite(np.where(unused & np.isnan(array), 1.0, array), name)
        return np.ascontiguousarray(checks.require_variances(array, name))
    ignored = (unused[:, None] | unused[..., None]) & np.isnan(array).any((1, 2), keepdims=True)
    array = checks.require_finite(np.where(ignored, np.eye(size), array), name)
    variances = checks.require_variances(np.einsum("kii->ki", array).copy(), name)
    is_diagonal = np.count_nonzero(array) == np.count_nonzero(variances)
    return variances if is_diagonal else checks.symmetric(array, name, definite)


def _covariances(given: Labelled, i: int, places: list[int], name: str, names: Any) -> Array:
    """A variance, or a matrix's column. Rows without names are in the order of the columns."""
    entry = given.entry(i)
    if _labelled(entry, names):
        return frames.sample(entry, names, name)
    column = tables.floats(entry, name, given.labels[i]).ravel()
    if column.size not in (1, len(given.labels)):
        raise ValueError(f"{name} has {column.size} rows, but the columns {given.labels}.")
    return column if column.size == 1 else column[places]


def bounds(value: Any, name: str, model: Named, noun: str) -> tuple[Array, Array]:
    """From (lower, upper), or from such a pair by name. What labels leave out has no bound."""
    names = _names(value, name, model, noun)
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if is_pair and not (hasattr(value, "_fields") and _labelled(value, names)):
        value = [_side(side, name, model, noun) for side in value]
    elif given := _labelled(value, names):
        pairs: list[Any] = [[None, None] if e is None else e for e in _entries(given, name, names)]
        if any(np.shape(pair) != (2,) for pair in pairs):
            raise ValueError(f"{name} must have a pair (lower, upper) under each name.")
        value = list(zip(*pairs, strict=True))
    return checks.bounds(value, name, len(names), noun)


def _side(side: Any, name: str, model: Named, noun: str) -> Any:
    names = _names(side, name, model, noun)
    if not (given := _labelled(side, names)):
        return side
    entries = _entries(given, name, names)
    return [entry[0] if np.shape(entry) == (1,) else entry for entry in entries]


def _entries(given: Labelled, name: str, names: Sequence[str]) -> list[Any]:
    """One for each name, or None. A label that is left over would be a bound that is lost."""
    present = columns.present(names, given.labels)
    places = columns.positions(present, given.labels, name, frames.IN_ORDER, "entry")
    if unknown := [label for i, label in enumerate(given.labels) if i not in places]:
        raise ValueError(f"{name} names {unknown}, which are not among {list(names)}.")
    found = {
        own: tables.values(given.entry(i)).tolist() for own, i in zip(present, places, strict=True)
    }
    return [found.get(own) for own in names]
