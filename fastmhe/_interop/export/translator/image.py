"""An estimator's live memory as C sees it: a few flat pools, and named places in them.

The structs themselves vanish. A field that nothing changes is a constant, and a field of one of
several structs is found through a constant table. So the memory holds no pointer.
"""

import ast
import itertools
import re
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmhe._codegen.layout import address_of
from fastmhe._codegen.structs import ArrayOf, Convention, PointerTo, Struct, is_embedded
from fastmhe._interop.export.translator import values
from fastmhe._interop.export.translator.values import (
    BOOL,
    REAL,
    SIZE,
    WHOLE,
    Choice,
    Scalar,
    Unreachable,
    Value,
    View,
    constant,
)

MEMORY = "mem"
# By NumPy's type, each pool's name and its items' type. Bytes hold the QP solver's records.
POOLS = {
    "float64": ("real", REAL),
    "int64": ("whole", WHOLE),
    "int16": ("brief", "short"),
    "int8": ("record", "union { double real; int64_t whole; }"),
}
_NUMBERS = {float: REAL, int: WHOLE, bool: BOOL}


@dataclass(frozen=True)
class Layout:
    places: dict[str, int]
    pools: dict[str, np.ndarray]  # their first contents, by NumPy's type


class Image:
    """`at_address` gives the routine or the struct for each address that a field holds."""

    def __init__(self, definitions: dict[str, str], at_address: Mapping[int, Any]) -> None:
        self._definitions, self._at_address = definitions, at_address
        self.changing: set[tuple[Struct, str]] = set()
        self._numbers: dict[type, dict[Any, int]] = defaultdict(dict)
        self._blank: dict[type, Struct] = {}
        self._names: dict[Any, str] = {}
        self._contents: dict[str, np.ndarray] = {}

    def number(self, option: Any) -> int:
        """Its key in a variable, which may hold any struct of its type."""
        known = self._numbers[type(option)]
        return known.setdefault(option, len(known))

    def one(self, option: Any) -> Choice:
        return Choice(constant(self.number(option)), {self.number(option): option})

    def key_of(self, choice: Choice) -> Scalar:
        numbers = {key: self.number(option) for key, option in choice.options.items()}
        if len(numbers) > 1 and all(key == number for key, number in numbers.items()):
            return choice.key
        return self._look_up(choice.key, {k: constant(n) for k, n in numbers.items()}, "struct")

    def read(self, owner: Choice, name: str) -> Value:
        kind = self._kind(owner, name)
        if isinstance(kind, ArrayOf):
            arrays = {key: self._array(s, name) for key, s in owner.options.items()}
            places = {
                k: self._place(owner.options[k], name, a) for k, a in arrays.items() if a.size
            }
            extents = [
                self._look_up(
                    owner.key, {k: constant(a.shape[i]) for k, a in arrays.items()}, f"{name}_size"
                )
                for i in range(kind.ndim)
            ]
            start = self._look_up(owner.key, places, name)
            return View(values.binary(ast.Add, pool(kind.dtype.name), start), tuple(extents))
        if kind == PointerTo(REAL):
            return values.binary(ast.Add, pool("float64"), self._variable(owner, name))
        if kind in _NUMBERS:
            if any((struct, name) in self.changing for struct in owner.options.values()):
                return self._variable(owner, name)
            numbers = {key: constant(getattr(s, name)) for key, s in owner.options.items()}
            return self._look_up(owner.key, numbers, name)
        found = {key: self._target(struct, name, kind) for key, struct in owner.options.items()}
        return Choice(owner.key, {key: item for key, item in found.items() if item is not None})

    def write(self, owner: Choice, name: str, value: Scalar) -> str | None:
        """The assignment, unless it could never change anything."""
        kind, structs = self._kind(owner, name), owner.options.values()
        if kind == PointerTo(REAL):
            return f"{self._variable(owner, name).code} = {value.code} - {pool('float64').code}"
        value = values.truth(value) if kind is bool else value
        self.changing.update((s, name) for s in structs if getattr(s, name) != value.constant)
        if not any((struct, name) in self.changing for struct in structs):
            return None
        self.changing.update((struct, name) for struct in structs)
        return f"{self._variable(owner, name).code} = {value.code}"

    def scratch(self, name: str, size: int) -> Scalar:
        self._contents.setdefault(name, np.zeros(size))
        return values.binary(ast.Add, pool("float64"), Scalar(name, SIZE))

    def layout(self, used: Container[str]) -> Layout:
        """Gives room to the places that are `used`. Arrays that overlap go on doing so."""
        places: dict[str, int] = {}
        pools = {}
        for dtype in POOLS:
            arrays = [(n, a) for n, a in self._contents.items() if n in used and a.dtype == dtype]
            order = {name: i for i, (name, _) in enumerate(arrays)}
            blocks: list[list[tuple[str, np.ndarray]]] = []
            end = 0
            for name, array in sorted(arrays, key=lambda item: address_of(item[1])):
                if address_of(array) >= end:
                    blocks.append([])
                blocks[-1].append((name, array))
                end = max(end, address_of(array) + array.nbytes)
            # Addresses differ from run to run, and the output must not.
            blocks.sort(key=lambda block: min(order[name] for name, _ in block))
            size, width = 0, np.dtype(dtype).itemsize
            for block in blocks:
                starts = [
                    size + (address_of(a) - address_of(block[0][1])) // width for _, a in block
                ]
                places |= {name: start for (name, _), start in zip(block, starts, strict=True)}
                size = max(places[name] + array.size for name, array in block)
            pools[dtype] = np.zeros(size, dtype)
            for name, array in arrays:
                pools[dtype][places[name] :][: array.size] = array.ravel()
                places[name] //= 8 if dtype == "int8" else 1
        return Layout({name: places[name] for name in sorted(places)}, pools)

    def _kind(self, owner: Choice, name: str) -> Any:
        if not owner.options:
            raise Unreachable
        return next(iter(owner.options.values())).fields[name][1]

    def _array(self, struct: Struct, name: str) -> np.ndarray:
        kind, array = struct.fields[name][1], getattr(struct, name)
        return array if isinstance(array, np.ndarray) else np.zeros((0,) * kind.ndim, kind.dtype)

    def _target(self, struct: Struct, name: str, kind: Any) -> Any:
        held = getattr(struct, name)
        if isinstance(held, Struct):
            return held
        if is_embedded(kind):
            return self._blank.setdefault(kind, kind())
        is_address = isinstance(kind, Convention | PointerTo)
        return self._at_address[held] if held and is_address else None

    def _place(self, struct: Struct, name: str, contents: np.ndarray) -> Scalar:
        identity = (address_of(contents), contents.size) if contents.ndim else (struct, name)
        if identity not in self._names:
            owner = re.sub(r"(?<!^)(?=[A-Z])", "_", type(struct).__name__)
            self._names[identity] = self._unique(f"at_{owner}_{name}".upper(), self._contents)
            self._contents[self._names[identity]] = contents.reshape(-1)
        return Scalar(self._names[identity], SIZE)

    def _variable(self, owner: Choice, name: str) -> Scalar:
        kind = self._kind(owner, name)
        dtype = "float64" if kind is float else "int64"
        places = {
            key: self._place(struct, name, np.array(getattr(struct, name), dtype))
            for key, struct in owner.options.items()
        }
        value = values.entry(pool(dtype), self._look_up(owner.key, places, name))
        return replace(value, type=_NUMBERS.get(kind, WHOLE))

    def _look_up(self, key: Scalar, entries: Mapping[int, Scalar], name: str) -> Scalar:
        distinct = set(entries.values()) or {constant(0)}
        if len(distinct) == 1:
            return distinct.pop()
        kind = max((item.type for item in distinct), key=values.NUMBERS.index)
        items = ", ".join(entries.get(i, constant(0)).code for i in range(max(entries) + 1))
        if (name, items) not in self._names:
            table = self._names[name, items] = self._unique(f"{name}_of", self._definitions)
            self._definitions[table] = f"static const {kind} {table}[] = {{{items}}};"
        return values.entry(Scalar(self._names[name, items], f"{kind} *"), key)

    def _unique(self, name: str, taken: Container[str]) -> str:
        candidates = itertools.chain([name], (f"{name}_{i}" for i in itertools.count(2)))
        return next(candidate for candidate in candidates if candidate not in taken)


def pool(dtype: str) -> Scalar:
    name, item = POOLS[dtype]
    return Scalar(f"{MEMORY}->{name}", f"{item} *")
