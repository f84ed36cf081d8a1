"""The expressions of one function."""

import ast
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from fastmhe._interop.export.translator import sources, values
from fastmhe._interop.export.translator.image import Image
from fastmhe._interop.export.translator.sources import Unit
from fastmhe._interop.export.translator.values import (
    BOOL,
    NOTHING,
    REAL,
    SIZE,
    VOID,
    Choice,
    Scalar,
    Unreachable,
    Untranslatable,
    Value,
    View,
    binary,
    constant,
)

_C_CONSTANTS = {
    **{"INFINITY": math.inf, "NAN": math.nan},
    **{"DBL_MIN": 2.0**-1022, "DBL_EPSILON": 2.0**-52},
}
_SPELLINGS = {"Int": SIZE, "Py_ssize_t": SIZE, "int": SIZE, "short": SIZE, "bint": BOOL}


@dataclass(frozen=True)
class Function:
    """One of the solver's."""

    unit: Unit
    node: ast.FunctionDef


class Program(Protocol):
    image: Image
    records: dict[str, dict[str, str]]

    def call(self, routine: Any, arguments: Sequence[Value]) -> Value: ...
    def declare_record(self, node: ast.ClassDef) -> None: ...


def c_type(name: str) -> str:
    """For a type as Cython spells it."""
    return f"{name[:-1]} *" if name.endswith("*") else _SPELLINGS.get(name, name)


def as_scalar(value: Value) -> Scalar:
    """An array stands for its address."""
    if isinstance(value, Choice):
        raise Untranslatable("a struct is used as a number")
    return value.data if isinstance(value, View) else value


def selected(image: Image, condition: Scalar, a: Value, b: Value) -> Value:
    if isinstance(a, Choice) and isinstance(b, Choice):
        options = {image.number(o): o for o in (*a.options.values(), *b.options.values())}
        return Choice(values.select(condition, image.key_of(a), image.key_of(b)), options)
    if isinstance(a, View) and isinstance(b, View):
        shape = (values.select(condition, *pair) for pair in zip(a.shape, b.shape, strict=True))
        return View(values.select(condition, a.data, b.data), tuple(shape))
    return values.select(condition, as_scalar(a), as_scalar(b))


class Expressions:
    def __init__(self, program: Program, unit: Unit, variables: Mapping[str, Value]) -> None:
        self._program, self._unit, self._variables = program, unit, variables

    def value(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(number):
                return constant(number)
            case ast.Name(name):
                return self._variables.get(name) or self._global(name)
            case ast.Tuple(items):
                return tuple(map(self.value, items))
            case ast.Attribute(ast.Name("math"), name):
                return constant(getattr(math, name))
            case ast.Attribute(owner, name):
                return self._attribute(self.value(owner), name)
            case ast.Subscript(array, index):
                return self._item(self.value(array), self.value(index))
            case ast.BinOp(ast.Call(ast.Name("cast"), [ast.Constant(str(kind))]), _, operand):
                return self.declared(self.value(operand), kind, is_cast=True)
            case ast.BinOp(left, operation, right):
                return self.arithmetic(operation, self.scalar(left), self.scalar(right))
            case ast.UnaryOp(operation, operand):
                return values.unary(type(operation), self.scalar(operand))
            case ast.Compare(left, operations, others):
                pairs = zip([left, *others], operations, others, strict=False)
                terms = [binary(type(op), self.scalar(a), self.scalar(b)) for a, op, b in pairs]
                return self._logical(terms, decisive=False)
            case ast.BoolOp(operation, operands):
                return self._logical(operands, decisive=isinstance(operation, ast.Or))
            case ast.IfExp():
                return self._conditional(node)
            case ast.Call(function, arguments, keywords=[]):
                return self._call(function, arguments)
        raise Untranslatable(ast.unparse(node))

    def scalar(self, node: ast.AST) -> Scalar:
        return as_scalar(self.value(node))

    def condition(self, node: ast.AST) -> Scalar:
        return values.truth(self.scalar(node))

    def arithmetic(self, operation: ast.operator, a: Scalar, b: Scalar) -> Scalar:
        if self._unit.is_cython and isinstance(operation, ast.Div) and REAL not in (a.type, b.type):
            raise Untranslatable("/ between integers, which Cython truncates")
        return binary(type(operation), a, b)

    def declared(self, value: Value, spelling: str, *, is_cast: bool = False) -> Value:
        """As a variable of this Cython or Numba type holds it."""
        if isinstance(value, Choice) or not (self._unit.is_cython or isinstance(value, Scalar)):
            return value
        value = as_scalar(value)
        if not self._unit.is_cython:
            whole = values.wider(value.type, SIZE) if spelling == "int" else value.type
            return values.converted(value, {"float": REAL, "bool": BOOL}.get(spelling, whole))
        found = sources.find(self._unit, spelling.rstrip("*"))
        if found and isinstance(found[1], ast.ClassDef):
            self._program.declare_record(found[1])
        kind = c_type(spelling)
        is_enum = kind.isidentifier() and kind not in (*values.NUMBERS, *self._program.records)
        if is_enum or (kind == values.WHOLE and value.type == SIZE and not is_cast):
            return value
        return values.converted(value, kind)

    def _global(self, name: str) -> Value:
        if found := sources.find(self._unit, name):
            return Expressions(self._program, found[0], {}).value(found[1])
        module, original = self._unit.imports.get(name, ("", name))
        if module == "kernels":
            return Scalar(name, SIZE)
        if name == "NULL":
            return values.NULL
        if not module:
            raise Unreachable  # a local variable that only dead code assigns
        return constant(_C_CONSTANTS.get(original) or sources.schema_names()[original])

    def _attribute(self, owner: Value, name: str) -> Any:
        if isinstance(owner, View):
            return {"shape": owner.shape, "size": values.product(owner.shape)}[name]
        if isinstance(owner, Scalar):
            record = owner.type.removesuffix(" *")
            code = owner.bound(values.ATOM) + ("." if record == owner.type else "->") + name
            return values.made_of([owner], code, self._program.records[record][name])
        field = self._program.image.read(owner, name.removesuffix("_shape"))
        if isinstance(field, View) and self._unit.is_cython:
            return field.shape if name.endswith("_shape") else field.data
        return field

    def _item(self, array: Any, index: Any) -> Value:
        if isinstance(array, tuple):
            return array[index.constant]
        if isinstance(array, View):
            return values.indexed(array, index if isinstance(index, tuple) else [index])
        return values.entry(array, index)

    def _logical(self, operands: Sequence[Any], *, decisive: bool) -> Scalar:
        """`or` if a true operand is decisive, and otherwise `and`."""
        terms: list[Scalar] = []
        for operand in operands:
            try:
                term = operand if isinstance(operand, Scalar) else self.condition(operand)
            except Unreachable:
                term = constant(decisive)  # the terms before it always decide
            if term.constant is None:
                terms.append(term)
            elif term.constant == decisive:
                terms = [] if all(other.is_pure for other in terms) else terms
                return values.logical("||" if decisive else "&&", [*terms, term])
        return values.logical("||" if decisive else "&&", terms or [constant(not decisive)])

    def _conditional(self, node: ast.IfExp) -> Value:
        condition = self.condition(node.test)
        if condition.constant is not None:
            return self.value(node.body if condition.constant else node.orelse)
        a, b = self.value(node.body), self.value(node.orelse)
        return selected(self._program.image, condition, a, b)

    def _call(self, function: ast.expr, nodes: Sequence[ast.expr]) -> Value:
        name = ast.unparse(function)
        if name == "sizeof":
            return constant({"double": 8}[ast.unparse(nodes[0])])
        arguments = [self.value(node) for node in nodes]
        if isinstance(function, ast.Attribute) and not name.startswith("math."):
            return self._dispatch(self.value(function), arguments)
        unit, definition = sources.find(self._unit, name) or (self._unit, None)
        if isinstance(definition, ast.FunctionDef):
            return self._program.call(Function(unit, definition), arguments)
        if isinstance(definition, ast.ClassDef):
            self._program.declare_record(definition)
            return values.made_of(arguments, f"({name}){{{_listed(arguments)}}}", name)
        if self._unit.imports.get(name, ("",))[0] == "kernels":
            result = c_type(sources.kernel_results()[name])
            return values.call(name, arguments, result, is_pure=result != VOID)
        return _built_in(name.removeprefix("math."), arguments)

    def _dispatch(self, routines: Choice, arguments: Sequence[Value]) -> Value:
        """A call through a struct's field becomes a choice among direct calls."""
        cases: list[tuple[Scalar, Value]] = []
        for routine in dict.fromkeys(routines.options.values()):
            keys = [key for key, option in routines.options.items() if option == routine]
            own = [
                replace(a, options={key: a.options[key] for key in keys if key in a.options})
                if isinstance(a, Choice) and a.key == routines.key
                else a
                for a in arguments
            ]
            tests = [binary(ast.Eq, routines.key, constant(key)) for key in keys]
            cases.append((values.logical("||", tests), self._program.call(routine, own)))
        if not cases:
            raise Unreachable
        result = cases.pop()[1]
        for test, value in reversed(cases):
            result = selected(self._program.image, test, value, result)
        return result


def _listed(arguments: Sequence[Scalar]) -> str:
    return ", ".join(argument.code for argument in arguments)


def _built_in(name: str, arguments: Sequence[Any]) -> Value:
    whole: list[Any] = [name, *arguments]
    match whole:
        case "flat", View(data, shape):
            return View(data, (values.product(shape),))
        case "part", View(data, shape), start, stop:
            first = binary(ast.Add, data, values.product([start, *shape[1:]]))
            return View(first, (binary(ast.Sub, stop, start), *shape[1:]))
        case "copy", View(source, shape), View(target):
            count = values.product(shape)
            kind = source.type.removesuffix(" *")
            copy = values.call(f"copy_{kind}", [source, target, count], VOID, is_pure=False)
            return NOTHING if count.constant == 0 else copy
        case "memcpy" | "memset", *_, size:
            return NOTHING if size.constant == 0 else values.call(name, arguments, VOID, False)
        case "min" | "max", *_:
            return functools.reduce(functools.partial(values.extreme, name), arguments)
        case "int", number:
            return values.converted(number, values.WHOLE)
        case "float", number:
            return values.converted(number, REAL)
        case "abs", number:
            return values.helper("abs", [number], number.type)
        case "ldexp", number, exponent:
            return values.call(name, [number, Scalar(f"(int)({exponent.code})", SIZE)], REAL)
    if name in ("fmax", "fmin") or hasattr(math, name):
        return values.library_call(name, arguments)
    raise Untranslatable(f"a call of {name}")
