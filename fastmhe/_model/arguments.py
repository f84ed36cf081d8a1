"""Checks on the arguments that describe a model."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._model.stage import MAX_DIMENSION, MAX_SUBSTEPS


def is_named(value: Any) -> bool:
    return value is not None and not isinstance(value, numbers.Number)


def names(value: Any, argument: str, prefix: str, least: int) -> tuple[str, ...]:
    """The names from a count or a list of names."""
    if isinstance(value, numbers.Number):
        count = checks.whole(value, argument, least, MAX_DIMENSION)
        return tuple(f"{prefix}{i}" for i in range(count))
    listed = isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset)
    given = tuple(value) if listed else ()
    if not listed or not all(isinstance(name, str) and name for name in given):
        raise TypeError(f"{argument} must be a count or a list of names, not {value!r}.")
    checks.whole(len(given), f"The number of {argument}", least, MAX_DIMENSION)
    for name in given:
        if given.count(name) > 1:
            raise ValueError(f"{argument} holds {name!r} twice. Each name must be different.")
    return tuple(map(str, given))


def substeps(given: Any, method: str) -> int:
    """0 leaves the steps to RK4's error control. Radau always has its own."""
    if not isinstance(given, str):
        return checks.whole(given, "substeps", 1, MAX_SUBSTEPS)
    if given != "auto":
        raise ValueError(f"substeps is {given!r}. Give a count, or 'auto'.")
    return int(method == "radau")


def matrix(value: Any, name: str, rows: int | None, columns: int | None, meaning: str) -> Array:
    """A finite matrix. A vector fills whichever side is known, and None leaves a side free."""
    array = checks.require_finite(checks.real_array(value, name), name)
    given = array.shape
    if array.ndim < 2:
        as_row = rows is None or (rows == 1 and array.size > 1)
        array = array.reshape((1, -1) if as_row else (-1, 1))
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        raise ValueError(f"{name} has shape {given}. It must have {meaning}.")
    if max(array.shape) > MAX_DIMENSION:
        raise ValueError(f"{name} has shape {given}. The limit is {MAX_DIMENSION} on each side.")
    return array


def noise_matrix(G: Any, nx: int, noises: int) -> Array | None:
    if not noises:
        rows = f"{checks.counted(nx, 'row')}, one per state"
        return np.eye(nx) if G is None else matrix(G, "G", nx, None, rows)
    if G is not None:
        raise ValueError("G and noises are both given. With noises, f applies the noise itself.")
    return None


def angle_indices(angles: Any, outputs: tuple[str, ...]) -> tuple[int, ...]:
    if angles is None:
        return ()
    if isinstance(angles, str) or not isinstance(angles, Iterable):
        raise TypeError(f"angles must be a list of outputs, by name or index, not {angles!r}.")
    indices = set()
    for angle in angles:
        if not isinstance(angle, str):
            indices.add(checks.whole(angle, "An index in angles", 0, len(outputs) - 1))
        elif angle in outputs:
            indices.add(outputs.index(angle))
        else:
            raise ValueError(f"angles holds {angle!r}, but the outputs are {list(outputs)}.")
    return tuple(sorted(indices))


def linear_system(A: Any, B: Any, C: Any, D: Any) -> tuple[Array, Array]:
    """The matrices [A B] and [C D]."""
    A = matrix(A, "A", None, None, "as many rows as columns")
    nx = len(A)
    if not nx or A.shape != (nx, nx):
        raise ValueError(f"A has shape {A.shape}. It must be square, with a row for each state.")
    C = matrix(C, "C", None, nx, f"{checks.counted(nx, 'column')}, one per state")
    ny = checks.whole(len(C), "The number of rows of C", 1, MAX_DIMENSION)
    if B is not None:
        B = matrix(B, "B", nx, None, f"{checks.counted(nx, 'row')}, one per state")
    nu = None if B is None else B.shape[1]
    if D is None or (isinstance(D, numbers.Real) and D == 0):
        D = np.zeros((ny, nu or 0))
    D = matrix(D, "D", ny, nu, f"a row per output ({ny}) and a column per input")
    return np.hstack([A, np.zeros((nx, D.shape[1])) if B is None else B]), np.hstack([C, D])
