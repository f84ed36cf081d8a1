"""Rotations as quaternions (w, x, y, z), with Hamilton's convention.

The functions take numbers, and the traced values inside a model. Components lie along the last
axis, and other axes broadcast. A quaternion's length has no effect on the rotation that it means.
"""

from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._model.tracing.arrays import has_symbols, numeric, symbol_array

__all__ = ["conjugate", "from_rotvec", "multiply", "rotate", "to_matrix", "to_rotvec"]

# Below this squared angle, a series is exact to rounding. Unlike the formula, it has no 0 / 0.
_SMALL = 1e-5


def multiply(a: Any, b: Any) -> Array:
    """The product of the quaternions `a` and `b`: the rotation `b`, and then `a`.

    Example:
        >>> fm.rotation.multiply([0, 1, 0, 0], [0, 0, 1, 0])
        array([0., 0., 0., 1.])
    """
    (s, *u), (t, *v) = _components(a, "a", 4), _components(b, "b", 4)
    across = _cross(u, v)
    return _joined([s * t - _dot(u, v), *(s * v[i] + t * u[i] + across[i] for i in range(3))])


def conjugate(q: Any) -> Array:
    """The quaternion `q` with its vector part negated: the opposite rotation.

    Example:
        >>> fm.rotation.conjugate([0.5, 0.5, 0.5, -0.5])
        array([ 0.5, -0.5, -0.5,  0.5])
    """
    w, x, y, z = _components(q, "q", 4)
    return _joined([w, -x, -y, -z])


def rotate(q: Any, v: Any) -> Array:
    """The vector `v` turned by the quaternion `q`, which is `to_matrix(q) @ v`.

    Example:
        >>> fm.rotation.rotate([0.5, 0.5, 0.5, 0.5], [1, 2, 3])
        array([3., 1., 2.])
    """
    vector = _components(v, "v", 3)
    return _joined([_dot(row, vector) for row in _rows(q)])


def from_rotvec(v: Any) -> Array:
    """The unit quaternion that turns about the vector `v` by its length, in radians.

    Example:
        >>> fm.rotation.from_rotvec([0, 0, np.pi / 2]).round(4)
        array([0.7071, 0.    , 0.    , 0.7071])
    """
    vector = _components(v, "v", 3)
    square = _dot(vector, vector)
    small = square < _SMALL
    angle = np.sqrt(np.where(small, 1.0, square))
    w = np.where(small, 1 - square * (1 / 8 - square * (1 / 384)), np.cos(angle / 2))
    series = 1 / 2 - square * (1 / 48 - square * (1 / 3840))
    scale = np.where(small, series, np.sin(angle / 2) / angle)
    return _joined([w, *(scale * item for item in vector)])


def to_rotvec(q: Any) -> Array:
    """The axis of the quaternion `q` times its angle, from 0 to π. It is the same for -q.

    Example:
        >>> fm.rotation.to_rotvec([1, 0, 0, 1]).round(4)
        array([0.    , 0.    , 1.5708])
    """
    *others, leading = parts = _attitude(q)
    for item in reversed(others):  # the first component that is not zero settles the sign
        leading = np.where(item == 0, leading, item)
    sign = np.where(leading < 0, -1.0, 1.0)
    w, *vector = (sign * item for item in parts)
    square = _dot(vector, vector)
    small = square < _SMALL * w * w
    inverse, length = 1 / np.where(small, w, 1.0), np.sqrt(np.where(small, 1.0, square))
    ratio = square * inverse * inverse
    series = inverse * (1 - ratio * (1 / 3 - ratio * (1 / 5)))
    scale = 2 * np.where(small, series, np.arctan2(length, w) / length)
    return _joined([scale * item for item in vector])


def to_matrix(q: Any) -> Array:
    """The 3×3 matrix that turns vectors as the quaternion `q` does.

    Example:
        >>> fm.rotation.to_matrix([0.5, 0.5, 0.5, 0.5])
        array([[0., 0., 1.],
               [1., 0., 0.],
               [0., 1., 0.]])
    """
    return np.stack([_joined(row) for row in _rows(q)], axis=-2)


def _rows(q: Any) -> list[list[Any]]:
    w, x, y, z = parts = _attitude(q)
    scale = 2 / _dot(parts, parts)
    a, b, c = scale * x, scale * y, scale * z
    return [
        [1 - (b * y + c * z), a * y - c * w, a * z + b * w],
        [a * y + c * w, 1 - (a * x + c * z), b * z - a * w],
        [a * z - b * w, b * z + a * w, 1 - (a * x + b * y)],
    ]


def _components(value: Any, name: str, size: int) -> list[Any]:
    array = symbol_array(value) if has_symbols(value) else checks.real_array(numeric(value), name)
    if array.shape[-1:] != (size,):
        kind = "a quaternion (w, x, y, z)" if size == 4 else "a vector of 3 values"
        raise ValueError(f"{name} has shape {array.shape}. Give {kind}, or one in each row.")
    return list(np.moveaxis(1.0 * array, -1, 0))


def _attitude(q: Any) -> list[Any]:
    parts = _components(q, "q", 4)
    if not has_symbols(parts) and (zero := ~np.any(parts, axis=0)).any():
        raise ValueError(
            f"q is zero{checks.first_at(zero)}, which is no attitude. No rotation is [1, 0, 0, 0]."
        )
    return parts


def _joined(parts: list[Any]) -> Array:
    if has_symbols(parts):
        parts = [symbol_array(part) for part in parts]
    return np.stack(parts, axis=-1)


def _dot(a: list[Any], b: list[Any]) -> Any:
    first, *others = (left * right for left, right in zip(a, b, strict=True))
    return sum(others, first)


def _cross(a: list[Any], b: list[Any]) -> list[Any]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]
