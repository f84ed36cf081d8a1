"""Named memory that Python fills in and compiled code works on.

A `Struct` subclass declares its fields by annotation, and a `Convention` the arguments of a C
function. Python sees NumPy arrays and numbers. `numba_views.py` and `cython_views.py` give the
other languages the same memory. This module imports neither.
"""

import ctypes
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fastmhe._codegen.layout import Block, address_of, is_building, place_zeros


@dataclass(frozen=True)
class ArrayOf:
    """A C-contiguous array, stored as its address and its shape."""

    ndim: int
    dtype: np.dtype = np.dtype("float64")


@dataclass(frozen=True)
class PointerTo:
    """A bare address of `item`, which is a C type."""

    item: str


Vector = Annotated[NDArray[np.float64], ArrayOf(1)]
Matrix = Annotated[NDArray[np.float64], ArrayOf(2)]
Stack = Annotated[NDArray[np.float64], ArrayOf(3)]
Integers = Annotated[NDArray[np.int64], ArrayOf(1, np.dtype("int64"))]
IntegerMatrix = Annotated[NDArray[np.int64], ArrayOf(2, np.dtype("int64"))]
ByteMatrix = Annotated[NDArray[np.int8], ArrayOf(2, np.dtype("int8"))]
# Unlike a byte, a short cannot be part of a pointer, so C need not load those again after a store.
ShortMatrix = Annotated[NDArray[np.int16], ArrayOf(2, np.dtype("int16"))]
Address = Annotated[Any, PointerTo("void")]
Doubles = Annotated[Any, PointerTo("double")]
Routine = Callable[..., Any]

STRUCTS: dict[str, type["Struct"]] = {}


def kind_of(annotation: Any) -> Any:
    """A number's type, None, a `Struct` subclass, a `Convention`, or one of the markers above."""
    if isinstance(annotation, str):
        return STRUCTS[annotation]
    return annotation.__metadata__[0] if typing.get_origin(annotation) is Annotated else annotation


def is_embedded(kind: Any) -> bool:
    return getattr(kind, "embedded", False)


def _owner(array: NDArray) -> Any:
    return _owner(array.base) if isinstance(array.base, np.ndarray) else array.base


class Convention:
    """Decorates an empty function, whose annotations become the signature of C functions."""

    def __init__(self, declaration: Callable[..., Any]) -> None:
        self.name = declaration.__name__
        self._annotations = dict(declaration.__annotations__)
        self.result = self._annotations.pop("return")

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: kind_of(annotation) for name, annotation in self._annotations.items()}

    @cached_property
    def prototype(self) -> Any:
        """For ctypes, which takes structs and arrays by their addresses."""
        numbers: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double, None: None}
        kinds = (self.result, *self.arguments.values())
        return ctypes.CFUNCTYPE(*(numbers.get(kind, ctypes.c_void_p) for kind in kinds))


class Struct:
    """Fields that are not given start as zeros, empty arrays and null addresses.

    A subclass begins with its base's fields.

    A field that is a struct holds its address. An `embedded` one is copied into its owner instead,
    which saves compiled code a load at each use.
    """

    __slots__ = ("_words", "_first", "address", "_held")
    fields: ClassVar[dict[str, tuple[int, Any]]]
    embedded: ClassVar[bool]
    _size: ClassVar[int]
    address: int
    _words: Any  # which may hold much else
    _first: int
    _held: dict[str, Any]

    def __init_subclass__(cls, embedded: bool = False) -> None:
        STRUCTS[cls.__name__] = cls
        cls.fields, cls.embedded, cls._size = {}, embedded, 0
        annotations: dict[str, Any] = {}
        for base in cls.__mro__[: cls.__mro__.index(Struct)][::-1]:
            annotations |= base.__annotations__
        for name, annotation in annotations.items():
            kind = kind_of(annotation)
            cls.fields[name] = (cls._size, kind)
            cls._size += kind._size if is_embedded(kind) else 1 + getattr(kind, "ndim", 0)

    def __init__(self, **values: Any) -> None:
        # Without values, it mostly stands for a feature that is off.
        words = place_zeros((self._size,), np.int64, is_spare=not values)
        if isinstance(block := words.base, Block) and block.words is not None:
            self._place(block.words, (address_of(words) - block.address) // 8, block.address, {})
        else:
            self._place(words.data.cast("B").cast("q"), 0, address_of(words), {})
        self.assign(**values)

    def _place(self, words: memoryview, first: int, origin: int, held: dict[str, Any]) -> None:
        values = words, first, origin + 8 * first, held
        for name, value in zip(Struct.__slots__, values, strict=True):
            object.__setattr__(self, name, value)

    def assign(self, **values: Any) -> None:
        for name, value in values.items():
            self._set(name, value)

    def keep(self, owner: object) -> None:
        """Keeps alive whatever owns the addresses stored here."""
        self._held.setdefault("", []).append(owner)

    def items(self) -> Iterator[tuple[str, Any]]:
        return ((name, getattr(self, name)) for name in self.fields)

    def _set(self, name: str, value: Any) -> None:
        slot, kind = self.fields[name]
        slot += self._first
        if isinstance(kind, ArrayOf):
            if value.ndim != kind.ndim or value.dtype != kind.dtype or not value.flags.c_contiguous:
                raise TypeError(f"{type(self).__name__}.{name} needs a contiguous {kind}.")
            for word, number in enumerate((address_of(value), *value.shape), slot):
                self._words[word] = number
            # Most arrays are never read from Python, and as objects they outweigh their data.
            if value.size and _owner(value) is not self._words.obj:
                self._held[name] = value
            else:
                self._held.pop(name, None)
        elif is_embedded(kind):
            inner = self._held[name] = object.__new__(kind)
            inner._place(self._words, slot, self.address - 8 * self._first, dict(value._held))
            self._words[slot : slot + kind._size] = value._words[value._first :][: kind._size]
            if value._words is not self._words:
                arrays = (
                    item for item in value.items() if isinstance(item[1], np.ndarray | Struct)
                )
                inner.assign(**dict(arrays))
        elif isinstance(value, Struct):
            self._words[slot] = value.address
            self._held[name] = value
        elif kind is float:
            self._words.cast("B").cast("d")[slot] = value
        else:
            self._words[slot] = int(value)

    def _get(self, name: str) -> Any:
        if name not in self.fields:
            raise AttributeError(name)
        if name in self._held:
            return self._held[name]
        slot, kind = self.fields[name]
        slot += self._first
        if isinstance(kind, ArrayOf):
            address, *shape = self._words[slot : slot + 1 + kind.ndim]
            if not all(shape):
                return np.zeros(shape, kind.dtype)
            offset = address - self.address + 8 * self._first
            array = np.ndarray(shape, kind.dtype, self._words.obj, offset)
            return array if is_building() else self._held.setdefault(name, array)
        if kind is float:
            return float(self._words.cast("B").cast("d")[slot])
        return bool(self._words[slot]) if kind is bool else int(self._words[slot])

    # Hidden from the type checker, which then reports fields that do not exist.
    if not typing.TYPE_CHECKING:
        __getattr__ = _get
        __setattr__ = _set
