"""Named memory that Python fills in and compiled code works on.

A `Struct` subclass declares its fields by annotation. Python sees NumPy arrays and numbers;
Numba sees the same memory through the types in `views.py`. This module does not import Numba.
"""

import ctypes
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fastmhe._codegen.layout import aligned_zeros


@dataclass(frozen=True)
class ArrayOf:
    """A C-contiguous array, stored as its address and its shape."""

    ndim: int
    dtype: str = "float64"


@dataclass(frozen=True)
class Borrowed:
    """A number that lives elsewhere, stored as its address. See `Struct.borrow`."""

    kind: type


@dataclass(frozen=True)
class RoutineOf:
    """The address of a C function. In `arguments`, i is an integer and p an array."""

    arguments: str
    result: type | None = None


Vector = Annotated[NDArray[np.float64], ArrayOf(1)]
Matrix = Annotated[NDArray[np.float64], ArrayOf(2)]
Stack = Annotated[NDArray[np.float64], ArrayOf(3)]
Integers = Annotated[NDArray[np.int64], ArrayOf(1, "int64")]
ByteMatrix = Annotated[NDArray[np.int8], ArrayOf(2, "int8")]
BorrowedInt = Annotated[int, Borrowed(int)]
BorrowedFloat = Annotated[float, Borrowed(float)]
Routine = Callable[..., Any]


def kind_of(annotation: Any) -> Any:
    """`int`, `float`, `bool`, a `Struct` subclass, or one of the three markers above."""
    return annotation.__metadata__[0] if typing.get_origin(annotation) is Annotated else annotation


class Struct:
    """Fields that are not given start as zeros, empty arrays and null addresses."""

    fields: ClassVar[dict[str, tuple[int, Any]]]
    _size: ClassVar[int]
    address: int
    _words: NDArray[np.int64]
    _held: dict[str, Any]

    def __init_subclass__(cls) -> None:
        cls.fields, cls._size = {}, 0
        for name, annotation in cls.__annotations__.items():
            kind = kind_of(annotation)
            cls.fields[name] = (cls._size, kind)
            cls._size += 1 + (kind.ndim if isinstance(kind, ArrayOf) else 0)

    def __init__(self, **values: Any) -> None:
        words = aligned_zeros((self._size,), np.int64)
        vars(self).update(_words=words, _held={}, address=words.ctypes.data)
        self.assign(**values)

    def assign(self, **values: Any) -> None:
        for name, value in values.items():
            self._set(name, value)

    def borrow(self, name: str, address: int) -> None:
        slot, kind = self.fields[name]
        self._words[slot] = address
        number = ctypes.c_int64 if kind.kind is int else ctypes.c_double
        self._held[name] = number.from_address(address)

    def keep(self, owner: object) -> None:
        """Keeps alive whatever owns the addresses stored here."""
        self._held.setdefault("", []).append(owner)

    def address_of(self, name: str) -> int:
        return self.address + 8 * self.fields[name][0]

    def items(self) -> Iterator[tuple[str, Any]]:
        return ((name, getattr(self, name)) for name in self.fields)

    def _set(self, name: str, value: Any) -> None:
        slot, kind = self.fields[name]
        if isinstance(kind, ArrayOf):
            if (value.ndim, value.dtype, value.flags.c_contiguous) != (kind.ndim, kind.dtype, True):
                raise TypeError(f"{type(self).__name__}.{name} needs a contiguous {kind}.")
            self._words[slot : slot + 1 + kind.ndim] = (value.ctypes.data, *value.shape)
            self._held[name] = value
        elif isinstance(kind, Borrowed):
            self._held[name].value = value
        elif isinstance(value, Struct):
            self._words[slot] = value.address
            self._held[name] = value
        elif kind is float:
            self._words.view(np.float64)[slot] = value
        else:
            self._words[slot] = value

    def _get(self, name: str) -> Any:
        if name not in self.fields:
            raise AttributeError(name)
        slot, kind = self.fields[name]
        if isinstance(kind, Borrowed):
            return self._held[name].value
        if name in self._held:
            return self._held[name]
        if kind is float:
            return float(self._words.view(np.float64)[slot])
        return bool(self._words[slot]) if kind is bool else int(self._words[slot])

    # Hidden from the type checker, which then reports fields that do not exist.
    if not typing.TYPE_CHECKING:
        __getattr__ = _get
        __setattr__ = _set
