"""Checks on users' arguments. Each returns a private float64 copy, or says what would work."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def real_array(value: Any, name: str) -> Array:
    """`value` as a new C-ordered array. Masked entries become NaN."""
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiub" and not (
        array.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in array.flat)
    ):
        if array.ndim and array.dtype.kind == "O" and any(item is None for item in array.flat):
            raise TypeError(
                f"{name} must hold real numbers, but it holds None. A missing value is NaN."
            )
        given = {"c": "complex numbers", "U": "text", "S": "text"}.get(
            array.dtype.kind, "None" if value is None else f"values of type {array.dtype}"
        )
        raise TypeError(f"{name} must hold real numbers, but it holds {given}.")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return np.array(array, dtype=np.float64, order="C")


def require_finite(array: Array, name: str) -> Array:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity{first_at(~np.isfinite(array))}.")
    return array


def first_at(wrong: NDArray[np.bool_]) -> str:
    """Where the first wrong entry is, as the tail of a sentence."""
    return f" at index {np.argwhere(wrong)[0].tolist()}" if wrong.ndim else ""


def number(value: Any, name: str) -> float:
    array = real_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}. Give a single number.")
    return float(require_finite(array, name))


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    result = number(value, name)
    if result < 0 or (result == 0 and not or_zero):
        raise ValueError(f"{name} is {result:g}. It must be {'zero or ' * or_zero}positive.")
    return result


def whole(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise ValueError(f"{name} is {value!r}. It must be from {least:,} to {most:,}.")
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def vector(value: Any, name: str, size: int, noun: str, *, broadcast: bool = False) -> Array:
    """One value per `noun`. A scalar serves a single channel, or all of them with `broadcast`."""
    array = real_array(value, name)
    if array.ndim == 0 and (broadcast or size == 1):
        return np.full(size, array)
    if array.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the model has {counted(size, noun)}. "
            f"Give {'a scalar or ' * broadcast}{counted(size, 'value')}."
        )
    return array.reshape(size)


def log(value: Any, name: str, size: int, noun: str) -> Array:
    """One row per sample and one column per `noun`."""
    array = real_array(value, name)
    if array.ndim == 1 and (size == 1 or not array.size):
        return array.reshape(len(array), size)
    if array.ndim != 2 or array.shape[1] != size:
        transposed = array.ndim == 2 and array.shape[0] == size
        raise ValueError(
            f"{name} has shape {array.shape}, but the model has {counted(size, noun)}. "
            f"Give one row per sample and one column per {noun}"
            + (f": it looks transposed, so try {name}.T." if transposed else ".")
        )
    return array


def covariance(value: Any, name: str, size: int, noun: str, *, definite: bool = False) -> Array:
    """A full matrix from a scalar, a vector of variances or a matrix."""
    array = require_finite(real_array(value, name), name)
    if array.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the model has {counted(size, noun)}. "
            f"Give a scalar, {counted(size, 'variance')} or a {size}×{size} matrix."
        )
    matrix = array if array.ndim == 2 else np.diag(np.full(size, array))
    require_variances(np.diag(matrix), name)
    return symmetric(matrix, name, definite) if array.ndim == 2 and size else matrix


def require_variances(variances: Array, name: str) -> Array:
    if (variances < 0).any():
        raise ValueError(
            f"{name} holds the variance {variances.min():g}. "
            "Its variances must be zero or positive."
        )
    return variances


def symmetric(matrices: Array, name: str, definite: bool) -> Array:
    """Covariance matrices on the last two axes. `definite` lets only zero variances be singular."""
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    # Judge the correlations, so that the verdict does not depend on units.
    deviation = np.sqrt(np.where(variances > 0, variances, np.finfo(float).tiny))[..., None]
    correlation = np.clip(matrices / deviation, -1e150, 1e150) / deviation.swapaxes(-1, -2)
    correlation += (variances == 0)[..., None] * np.eye(matrices.shape[-1])
    skew = np.abs(correlation - correlation.swapaxes(-1, -2)).max(axis=(-1, -2)) > 1e-8
    if skew.any():
        raise ValueError(
            f"{name} is not symmetric{first_at(skew)}. A covariance equals its transpose."
        )
    if (bad := np.linalg.eigvalsh(correlation)[..., 0] < (1e-14 if definite else -1e-9)).any():
        raise ValueError(
            f"{name} is not positive {'definite' if definite else 'semidefinite'}{first_at(bad)}: "
            "its off-diagonal entries are too large for its variances."
        )
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def bounds(value: Any, name: str, size: int, noun: str) -> tuple[Array, Array]:
    """The lower and the upper side, with infinities where there is no bound."""
    if value is None:
        value = (None, None)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {value!r}.")
    sides = []
    for side, word, open_end in zip(value, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        if isinstance(side, tuple | list):
            side = [open_end if item is None else item for item in side]
        label = f"The {word} side of {name}"
        array = vector(open_end if side is None else side, label, size, noun, broadcast=True)
        if np.isnan(array).any() or (array == -open_end).any():
            raise ValueError(
                f"{label} holds NaN or {-open_end}. Use None or {open_end} for no bound."
            )
        sides.append(array)
    lower, upper = sides
    if (lower > upper).any():
        i = int(np.argmax(lower > upper))
        raise ValueError(
            f"{name} is crossed: for {noun} {i}, the lower bound {lower[i]:g} "
            f"is above the upper bound {upper[i]:g}."
        )
    return lower, upper
