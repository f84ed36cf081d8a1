"""Cython's side of `structs.py`: the text of a .pxd file, which setup.py writes at each build."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fastmhe._codegen.structs import ArrayOf, Convention, PointerTo, Struct, is_embedded

_NUMBERS: dict[Any, str] = {int: "int64_t", bool: "int64_t", float: "double", None: "void"}
_ITEMS = {"float64": "double", "int64": "int64_t", "int16": "short", "int8": "signed char"}


def _type(kind: Any) -> str:
    if isinstance(kind, ArrayOf):
        return f"{_ITEMS[kind.dtype.name]}*"
    if isinstance(kind, PointerTo):
        return f"{kind.item}*"
    if isinstance(kind, Convention):
        return kind.name
    return _NUMBERS.get(kind) or kind.__name__ + ("" if is_embedded(kind) else "*")


def _reachable(kind: Any, found: list[Any]) -> None:
    is_struct = isinstance(kind, type) and issubclass(kind, Struct)
    if kind not in found and (is_struct or isinstance(kind, Convention)):
        found.append(kind)
        fields = [field for _, field in kind.fields.values()] if is_struct else []
        for inner in fields or kind.arguments.values():
            _reachable(inner, found)


def _struct(struct: type[Struct]) -> Iterator[str]:
    yield f"\ncdef struct {struct.__name__}:"
    for name, (_, kind) in struct.fields.items():
        yield f"    {_type(kind)} {name}"
        if isinstance(kind, ArrayOf):
            yield f"    int64_t {name}_shape[{kind.ndim}]"


def declarations(roots: Iterable[Any], constants: Mapping[str, float]) -> str:
    """These structs and conventions, all that they refer to, and the constants."""
    kinds: list[Any] = []
    for root in roots:
        _reachable(root, kinds)
    structs = sorted((kind for kind in kinds if isinstance(kind, type)), key=is_embedded)[::-1]
    lines = ["# Generated from fastmhe/_schema. Do not edit.", "from libc.stdint cimport int64_t"]
    if constants:
        lines += ["cdef extern from *:", '    """']
        lines += [f"    #define FASTMHE_{name} ({value!r})" for name, value in constants.items()]
        lines.append('    """')
    for name, value in constants.items():
        lines.append(f'    const {_NUMBERS[type(value)]} {name} "FASTMHE_{name}"')
    lines += [f"cdef struct {struct.__name__}" for struct in structs]
    for call in (kind for kind in kinds if isinstance(kind, Convention)):
        arguments = ", ".join(f"{_type(kind)} {name}" for name, kind in call.arguments.items())
        lines.append(f"ctypedef {_type(call.result)} (*{call.name})({arguments}) noexcept nogil")
    return "\n".join([*lines, *(line for struct in structs for line in _struct(struct)), ""])
