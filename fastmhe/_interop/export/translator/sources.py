"""The solver's source files as syntax trees. Cython is first reworded as annotated Python."""

import ast
import functools
import importlib
import pkgutil
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fastmhe import _schema

_PACKAGE = Path(_schema.__file__).parents[1]
_TYPED_NAME = r"(?:const )?(\w+\*?) (\w+)"


@dataclass(eq=False)
class Unit:
    """One source file. `imports` gives the module and the name that each local name stands for."""

    name: str
    is_cython: bool
    defined: dict[str, ast.AST] = field(default_factory=dict)
    imports: dict[str, tuple[str, str]] = field(default_factory=dict)


def native_sources() -> Path:
    """csrc: inside an installed package, and beside it in a clone."""
    for folder in (_PACKAGE / "_ext/csrc", _PACKAGE.parent / "csrc"):
        if (folder / "qp/solver.pxd").exists():
            return folder
    raise ImportError("Export needs fastmhe's source files, which this installation lacks.")


@functools.cache
def schema_names() -> dict[str, Any]:
    names: dict[str, Any] = {}
    for module in pkgutil.iter_modules(_schema.__path__):
        names |= vars(importlib.import_module(f"{_schema.__name__}.{module.name}"))
    return names


@functools.cache
def kernel_results() -> dict[str, str]:
    """The type that each kernel returns."""
    text = (native_sources() / "kernels/__init__.pxd").read_text("utf-8")
    return {name: result for result, name in re.findall(r"^    (\w+\*?) (\w+)\(", text, re.M)}


@functools.cache
def load(module: str) -> Unit | None:
    """None for a module that is not part of the solver."""
    is_cython, path = not module.startswith("fastmhe."), module.replace(".", "/")
    if is_cython:
        paths = [native_sources() / f"{path}.{suffix}" for suffix in ("pxd", "pyx")]
    else:
        paths = [_PACKAGE.parent / f"{path}.py"] * module.startswith("fastmhe._solver.")
    text = next((path.read_text("utf-8") for path in paths if path.exists()), None)
    if text is None:
        return None
    unit = Unit(module.removeprefix("fastmhe._solver."), is_cython)
    for node in ast.parse(_as_python(text) if is_cython else text).body:
        match node:
            case ast.FunctionDef() | ast.ClassDef():
                unit.defined[node.name] = node
            case ast.Assign(targets=[ast.Name(name)]):
                unit.defined[name] = node.value
            case ast.Assign(targets=[ast.Tuple(names)], value=value):
                numbered = map(ast.Constant, range(len(names)))  # as in `A, B = range(2)`
                items = value.elts if isinstance(value, ast.Tuple) else numbered
                unit.defined |= zip(map(ast.unparse, names), items, strict=True)
            case ast.ImportFrom(module=str(source)):
                unit.imports |= {a.asname or a.name: (source, a.name) for a in node.names}
    return unit


def find(unit: Unit, name: str) -> tuple[Unit, ast.AST] | None:
    """Where the solver defines what `unit` calls `name`."""
    if name in unit.defined:
        return unit, unit.defined[name]
    module, original = unit.imports.get(name, ("", ""))
    source = load(module) if module else None
    return find(source, original) if source else None


def _depth(text: str) -> int:
    return sum(map(text.count, "([")) - sum(map(text.count, ")]"))


def _joined(pieces: list[str], glue: str) -> Iterator[str]:
    """The pieces, joined again wherever they were split inside brackets."""
    held: list[str] = []
    for piece in pieces:
        held.append(piece.strip() if held else piece)
        if _depth("".join(held)) == 0:
            yield glue.join(held)
            held = []


def _as_python(text: str) -> str:
    text = re.sub(r'""".*?"""|#[^\n]*', "", text, flags=re.S).replace(" cimport ", " import ")
    text = re.sub(r"<(\w+\*?)>", r'cast("\1") ** ', text)  # ** binds as tightly as a cast
    text = re.sub(
        r"cdef enum \w+:\s+(.*)",
        lambda found: "\n".join(f"{n} = {i}" for i, n in enumerate(found[1].split(", "))),
        text,
    )
    return "\n".join(map(_reworded, _joined(text.splitlines(), " ")))


def _reworded(line: str) -> str:
    line = line.rstrip()
    if found := re.fullmatch(rf"cdef (?:inline )?{_TYPED_NAME}\((.*)\)[ a-z]*:", line):
        arguments = re.sub(_TYPED_NAME, r'\2: "\1"', found[3])
        return f'def {found[2]}({arguments}) -> "{found[1]}":'
    if found := re.fullmatch(r"cdef struct (\w+):", line):
        return f"class {found[1]}:"
    if found := re.fullmatch(r"( +)cdef (\w+\*?) (.*)", line):
        names = (name.strip() for name in _joined(found[3].split(","), ", "))
        return found[1] + "; ".join(re.sub(r"^\w+", rf'\g<0>: "{found[2]}"', n) for n in names)
    found = re.fullmatch(rf"( +){_TYPED_NAME}", line)
    if found and found[2] != "return":
        return f'{found[1]}{found[3]}: "{found[2]}"'
    return "" if line.startswith("ctypedef") else line
