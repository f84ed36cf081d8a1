"""The one layout rule that the model code, the SQP layer and the QP solver share."""

import ctypes
import math
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64
# From the second size on, NumPy asks for huge pages, which long windows need.
_BLOCK, _LARGEST_IN_BLOCK = 1 << 20, 4 << 20
# A sanitizer can only guard arrays that are allocated one by one.
_SHARES_BLOCKS = os.environ.get("NUMBA_BOUNDSCHECK") != "1"
_PRIVATE: dict[str, Any] = {"flags": mmap.MAP_PRIVATE} if os.name == "posix" else {}


def padded(size: int) -> int:
    """Doubles that a state vector of this size occupies: a whole number of SIMD registers."""
    return 4 if size <= 4 else -(-size // 8) * 8


def address_of(array: NDArray) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # the faster way
    except (TypeError, ValueError):  # it is read-only or empty
        return array.ctypes.data


class Block(mmap.mmap):
    """Pages straight from the system, which cost no memory until they are written."""

    used = 0  # bytes at its start
    spare = 0  # bytes at its end
    words: memoryview | None = None  # while it is being filled; kept, that would be a cycle

    @cached_property
    def address(self) -> int:
        return address_of(np.ndarray(1, np.int8, self))


_blocks: ContextVar[list[Block] | None] = ContextVar("blocks", default=None)
_is_spare = ContextVar("is_spare", default=False)


@contextmanager
def shared_blocks() -> Iterator[None]:
    """Within this, arrays lie side by side, and are freed together."""
    token = _blocks.set([] if _SHARES_BLOCKS else None)
    try:
        yield
    finally:
        for block in _blocks.get() or ():
            block.words = None
        _blocks.reset(token)


@contextmanager
def spare_room() -> Iterator[None]:
    """For arrays that most estimators never write. Kept together, their pages cost nothing."""
    token = _is_spare.set(True)
    try:
        yield
    finally:
        _is_spare.reset(token)


def is_building() -> bool:
    return _blocks.get() is not None


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """Zeros that start on a cache line."""
    return place_zeros(shape, dtype, _is_spare.get())


def place_zeros(shape: tuple[int, ...], dtype: DTypeLike, is_spare: bool) -> NDArray:
    size, blocks = math.prod(shape) * np.dtype(dtype).itemsize, _blocks.get()
    if blocks is None or size >= _LARGEST_IN_BLOCK:
        raw = np.zeros(size + _CACHE_LINE, np.uint8)
        return np.ndarray(shape, dtype, raw, -address_of(raw) % _CACHE_LINE)
    size += -size % _CACHE_LINE
    if not blocks or blocks[-1].used + blocks[-1].spare + size >= len(blocks[-1]):
        try:
            blocks.append(Block(-1, (size // _BLOCK + 1) * _BLOCK, **_PRIVATE))
        except OSError as error:
            raise MemoryError(f"The system refuses another {size:,} bytes.") from error
        blocks[-1].words = memoryview(blocks[-1]).cast("q")
    block = blocks[-1]
    if is_spare and size:
        block.spare += size
        return np.ndarray(shape, dtype, block, len(block) - block.spare)
    block.used += size
    return np.ndarray(shape, dtype, block, block.used - size)
