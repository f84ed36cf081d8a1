"""The one layout rule that the model code, the SQP layer and the QP solver share."""

import ctypes
import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64


def padded(size: int) -> int:
    """Doubles that a state vector of this size occupies: a whole number of SIMD registers."""
    return 4 if size <= 4 else -(-size // 8) * 8


def address_of(array: NDArray) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # the faster way
    except (TypeError, ValueError):  # it is read-only or empty
        return array.ctypes.data


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """Zeros that start on a cache line. Pages that are never written cost no memory."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -address_of(raw) % _CACHE_LINE)
