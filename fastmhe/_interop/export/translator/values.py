"""C expressions with their types, and arithmetic on them that folds what is known."""

import ast
import math
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastmhe._model.c_functions import literal

# Each holds those before it. Indices are `Size`, which is short on a 32-bit processor.
NUMBERS = BOOL, SIZE, WHOLE, REAL = "int", "Size", "int64_t", "double"
VOID = "void"
# How tightly an expression binds. Where compilers ask for more brackets than C does, so do these.
CHOICE, LOGIC, RELATION, BITS, SUM, PRODUCT, PREFIX, ATOM = range(8)


class Untranslatable(NotImplementedError):
    """The solver has left the subset of its languages that export understands."""


class Unreachable(Exception):
    """The code uses a part that this estimator lacks, so it never runs."""


@dataclass(frozen=True)
class Scalar:
    """A number, a pointer or a record."""

    code: str
    type: str
    binding: int = ATOM
    is_pure: bool = True
    constant: Any = field(default=None, compare=False)

    def bound(self, binding: int) -> str:
        return self.code if self.binding >= binding else f"({self.code})"


@dataclass(frozen=True)
class View:
    data: Scalar
    shape: tuple[Scalar, ...]


@dataclass(frozen=True)
class Choice:
    """One of several structs or routines, which are known now. `key` says which, at run time."""

    key: Scalar
    options: dict[int, Any]


Value = Scalar | View | Choice
NOTHING = Scalar("(void)0", VOID, PREFIX)
NULL = Scalar("NULL", "void *", constant=0)

_FOLDS: dict[type, Callable[[Any, Any], Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: np.divide},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}
_SIGNS: dict[type, tuple[str, int]] = {
    **{ast.Add: ("+", SUM), ast.Sub: ("-", SUM), ast.Mult: ("*", PRODUCT), ast.Div: ("/", PRODUCT)},
    **{ast.LShift: ("<<", BITS), ast.RShift: (">>", BITS)},
    **{ast.BitAnd: ("&", BITS), ast.BitOr: ("|", BITS)},
    **{ast.Lt: ("<", RELATION), ast.LtE: ("<=", RELATION), ast.Eq: ("==", RELATION)},
    **{ast.Gt: (">", RELATION), ast.GtE: (">=", RELATION), ast.NotEq: ("!=", RELATION)},
}
_PREFIXES: dict[type, str] = {ast.USub: "-", ast.Invert: "~"}
_LEAST: dict[type, str] = {ast.Div: REAL, ast.LShift: WHOLE, ast.BitAnd: BOOL, ast.BitOr: BOOL}
# Python's meaning of these is in templates/support.h.
_HELPERS: dict[type, str] = {ast.FloorDiv: "floor_divide", ast.Mod: "modulo", ast.Pow: "power"}


def constant(number: Any) -> Scalar:
    if isinstance(number, float):
        code, kind, number = literal(number), REAL, float(number)
    else:
        kind = BOOL if isinstance(number, bool | np.bool_) else SIZE
        code, number = str(int(number)), int(number)
        kind = WHOLE if abs(number) >= 2**31 else kind
    return Scalar(code, kind, PREFIX if code[0] == "-" else ATOM, constant=number)


def made_of(parts: Sequence[Scalar], code: str, kind: str, binding: int = ATOM) -> Scalar:
    if sum(not part.is_pure for part in parts) > 1 and binding > LOGIC:
        raise Untranslatable(f"C leaves open which effect comes first in {code}")
    return Scalar(code, kind, binding, all(part.is_pure for part in parts))


def call(name: str, arguments: Sequence[Scalar], kind: str, is_pure: bool = True) -> Scalar:
    result = made_of(arguments, f"{name}({', '.join(a.code for a in arguments)})", kind)
    return replace(result, is_pure=result.is_pure and is_pure)


def wider(a: str, b: str) -> str:
    if a in NUMBERS and b in NUMBERS:
        return max(a, b, key=NUMBERS.index)
    if a != b and NULL.type not in (a, b):
        raise Untranslatable(f"one value is both {a} and {b}")
    return b if a == NULL.type else a


def truth(a: Scalar) -> Scalar:
    if a.constant is not None:
        return constant(bool(a.constant))
    return a if a.type == BOOL else binary(ast.NotEq, a, constant(0))


def converted(a: Scalar, kind: str) -> Scalar:
    if kind == BOOL:
        return truth(a)
    if a.type == kind or a is NULL:
        return a
    if a.constant is not None and kind in NUMBERS:
        return replace(constant(float(a.constant) if kind == REAL else int(a.constant)), type=kind)
    return made_of([a], f"({kind}){a.bound(PREFIX)}", kind, PREFIX)


def unary(operation: type, a: Scalar) -> Scalar:
    if operation is ast.Not:
        a = truth(a)
        if a.constant is not None:
            return constant(not a.constant)
        return made_of([a], f"!{a.bound(ATOM)}", BOOL, RELATION)
    sign = _PREFIXES[operation]
    if a.constant is not None:
        return constant(-a.constant if sign == "-" else ~a.constant)
    return made_of([a], sign + a.bound(ATOM), wider(a.type, SIZE), PREFIX)


def _result_type(operation: type, a: Scalar, b: Scalar) -> str:
    if _SIGNS.get(operation, ("", 0))[1] == RELATION:
        return BOOL
    if a.type not in NUMBERS:
        return a.type
    return wider(wider(a.type, b.type), _LEAST.get(operation, SIZE))


def _shortcut(operation: type, a: Scalar, b: Scalar) -> Scalar | None:
    """For integers and pointers. A real times zero may be NaN."""
    for known, other in ((b, a), (a, b))[: 1 if operation is ast.Sub else 2]:
        if (operation, known.constant) in ((ast.Add, 0), (ast.Sub, 0), (ast.Mult, 1)):
            return other if other.type != BOOL else None
        if operation in (ast.Mult, ast.BitAnd) and known.constant == 0 and other.is_pure:
            return known
    return constant(0) if operation is ast.Sub and a == b and a.is_pure else None


def binary(operation: type, a: Scalar, b: Scalar) -> Scalar:
    kind = _result_type(operation, a, b)
    if a.constant is not None and b.constant is not None:
        with np.errstate(all="ignore"):
            numbers = (float(v.constant) if kind == REAL else v.constant for v in (a, b))
            return converted(constant(_FOLDS[operation](*numbers)), kind)
    if kind != REAL and (short := _shortcut(operation, a, b)):
        return short
    if operation is ast.Pow and b.constant == 2 and kind == REAL:
        return call("square_real", [a], REAL)
    if operation in _HELPERS:
        return helper(_HELPERS[operation], [a, b], kind)
    sign, binding = _SIGNS[operation]
    left, right = {BITS: (PREFIX, PREFIX), RELATION: (SUM, SUM)}.get(
        binding, (binding, binding + 1)
    )
    if operation is ast.LShift:
        a = made_of([a], f"({WHOLE}){a.bound(PREFIX)}", WHOLE, PREFIX)
    elif operation is ast.Div and b.type != REAL:
        a = converted(a, REAL)
    return made_of([a, b], f"{a.bound(left)} {sign} {b.bound(right)}", kind, binding)


def helper(name: str, arguments: Sequence[Scalar], kind: str) -> Scalar:
    """A function that exists once for each type of number."""
    return call(f"{name}_{ {REAL: 'real', WHOLE: 'whole'}.get(kind, 'size') }", arguments, kind)


def extreme(name: str, a: Scalar, b: Scalar) -> Scalar:
    kind = wider(a.type, b.type)
    if a.constant is not None and b.constant is not None:
        return converted(constant({"min": min, "max": max}[name](a.constant, b.constant)), kind)
    return helper(name, [a, b], kind)


def select(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
    if a == b and condition.is_pure:
        return a
    kind = wider(a.type, b.type)
    code = f"{condition.bound(LOGIC)} ? {a.bound(LOGIC)} : {b.bound(LOGIC)}"
    return made_of([condition, a, b], code, kind, CHOICE)


def logical(sign: str, terms: Sequence[Scalar]) -> Scalar:
    if len(terms) == 1:
        return terms[0]
    return made_of(terms, f" {sign} ".join(term.bound(RELATION) for term in terms), BOOL, LOGIC)


def product(factors: Sequence[Scalar]) -> Scalar:
    total = constant(1)
    for factor in factors:
        total = binary(ast.Mult, total, factor)
    return total


def entry(pointer: Scalar, index: Scalar) -> Scalar:
    item = pointer.type.removesuffix(" *")
    code = f"{pointer.bound(ATOM)}[{index.code}]"
    return made_of([pointer, index], code, SIZE if item == "short" else item)


def indexed(view: View, indices: Sequence[Scalar]) -> Scalar | View:
    offset, left = constant(0), view.shape[len(indices) :]
    for index, extent in zip(indices, view.shape, strict=False):
        offset = binary(ast.Add, binary(ast.Mult, offset, extent), index)
    if left:
        return View(binary(ast.Add, view.data, product([offset, *left])), left)
    return entry(view.data, offset)


def library_call(name: str, arguments: Sequence[Scalar]) -> Scalar:
    """A function of math.h."""
    arguments = [converted(argument, REAL) for argument in arguments]
    if all(argument.constant is not None for argument in arguments):
        with suppress(AttributeError, ValueError, OverflowError):  # C gives NaN or infinity there
            result = getattr(math, name)(*(argument.constant for argument in arguments))
            return constant(result if name.startswith("is") else float(result))
    return (
        truth(call(name, arguments, SIZE)) if name.startswith("is") else call(name, arguments, REAL)
    )
