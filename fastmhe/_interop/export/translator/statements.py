"""The statements of one function."""

import ast
import functools
from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import Any

from fastmhe._interop.export.translator import values
from fastmhe._interop.export.translator.expressions import (
    Expressions,
    Function,
    Program,
    as_scalar,
)
from fastmhe._interop.export.translator.lines import Block, Line, Statement, identifiers
from fastmhe._interop.export.translator.values import (
    SIZE,
    VOID,
    Choice,
    Scalar,
    Unreachable,
    Untranslatable,
    Value,
    constant,
)
from fastmhe._interop.export.translator.variables import Variables, c_name, parts

RESULT = "return"  # a name that no variable can have


class _Ends(Exception):
    """Nothing after this statement runs."""


def spelling(annotation: ast.expr | None) -> str:
    match annotation:
        case ast.Constant(str(name)) | ast.Name(name):
            return name
    return VOID


@functools.cache
def _outliving(function: ast.FunctionDef) -> set[str]:
    """The names that are more than the counter of a loop."""

    def uses(node: ast.AST, counters: frozenset[str]) -> Iterator[str]:
        match node:
            case ast.For(ast.Name(name), loop_range, body):
                yield from uses(loop_range, counters)
                yield from (use for inner in body for use in uses(inner, counters | {name}))
            case ast.AnnAssign(value=None):
                pass
            case ast.Name(name, context):
                yield from [name] * (name not in counters or isinstance(context, ast.Store))
            case _:
                yield from (
                    u for child in ast.iter_child_nodes(node) for u in uses(child, counters)
                )

    return set(uses(function, frozenset()))


def _unpacked(target: ast.expr, value: Any) -> Iterator[tuple[ast.expr, Value]]:
    if isinstance(target, ast.Tuple):
        for pair in zip(target.elts, value, strict=True):
            yield from _unpacked(*pair)
    else:
        yield target, value


class Statements:
    def __init__(self, program: Program, function: Function, variables: Variables) -> None:
        self._image, self._node, self._variables = program.image, function.node, variables
        self._counters: dict[str, Value] = {}
        self._read = Expressions(program, function.unit, ChainMap(self._counters, variables))
        self._declared = {RESULT: spelling(function.node.returns)}
        if function.unit.is_cython:
            self._declared |= {a.arg: spelling(a.annotation) for a in function.node.args.args}
        self.temporaries: dict[str, str] = {}

    def block(self, nodes: Sequence[ast.stmt]) -> tuple[list[Statement], bool]:
        """The statements, and whether control never passes their end."""
        lines: list[Statement] = []
        for node in nodes:
            try:
                for line in self._statement(node):
                    lines.append(line)
            except (Unreachable, _Ends):
                return lines, True
            except Untranslatable as error:
                if not hasattr(error, "__notes__"):
                    error.add_note(f"in {self._node.name}: {ast.unparse(node).splitlines()[0]}")
                raise
        return lines, False

    def _statement(self, node: ast.stmt) -> Iterator[Statement]:
        read = self._read
        match node:
            case ast.Expr(ast.Constant()):
                pass
            case ast.Expr(call):
                if not (result := read.scalar(call)).is_pure:
                    yield Line(result.code, has_effect=True)
            case ast.AnnAssign(ast.Name(name) as target, annotation, value):
                self._declared[name] = spelling(annotation)
                yield from self._assign(target, read.value(value)) if value else ()
            case ast.Assign([target], value):
                yield from self._assign(target, read.value(value))
            case ast.Assign(targets, value):
                shared = yield from self._held(read.scalar(value))
                for target in targets:
                    yield from self._assign(target, shared)
            case ast.AugAssign(target, operation, value):
                changed = read.arithmetic(operation, read.scalar(target), read.scalar(value))
                yield from self._assign(target, changed)
            case ast.If():
                yield from self._branch(node)
            case ast.For(ast.Name(name), loop_range, body, orelse=[]):
                yield from self._loop(name, loop_range, body)
            case ast.While(test, body, orelse=[]):
                if (condition := read.condition(test)).constant != 0:
                    head = f"while ({condition.code})"
                    yield Block(head, self.block(body)[0], (), not condition.is_pure)
            case ast.Return(value):
                yield self._return(value)
                raise _Ends
            case ast.Break() | ast.Continue():
                yield Line(ast.unparse(node))
                raise _Ends
            case _:
                raise Untranslatable(type(node).__name__)

    def _return(self, node: ast.expr | None) -> Line:
        if node is None:
            return Line("return")
        result = self._read.declared(self._read.value(node), self._declared[RESULT])
        self._variables.assign(RESULT, result)
        (scalar,) = parts(self._image, RESULT, result).values()
        return Line(f"return {scalar.code}", has_effect=not scalar.is_pure)

    def _branch(self, node: ast.If) -> Iterator[Statement]:
        condition = self._read.condition(node.test)
        if condition.constant is not None:
            lines, ends = self.block(node.body if condition.constant else node.orelse)
            yield from lines
        else:
            (body, first_ends), (otherwise, ends) = self.block(node.body), self.block(node.orelse)
            yield Block(f"if ({condition.code})", body, otherwise, not condition.is_pure)
            ends &= first_ends
        if ends:
            raise _Ends

    def _range(self, node: ast.expr) -> Sequence[Scalar]:
        """Start, stop and step."""
        match node:
            case ast.Call(ast.Name("range"), arguments):
                given = [self._read.scalar(argument) for argument in arguments]
                return [constant(0)] * (len(given) == 1) + given + [constant(1)] * (len(given) < 3)
            case ast.Subscript(array, ast.Slice(None, ast.expr() as count, None)):
                first = self._read.scalar(array)
                return first, values.binary(ast.Add, first, self._read.scalar(count)), constant(1)
        raise Untranslatable(f"a loop over {ast.unparse(node)}")

    def _loop(self, name: str, loop_range: ast.expr, body: list[ast.stmt]) -> Iterator[Statement]:
        start, stop, step = self._range(loop_range)
        if step.constant is None:
            raise Untranslatable("a range whose step varies")
        if not (start.is_pure and stop.is_pure):
            start, stop = (yield from self._held(start)), (yield from self._held(stop))
        before = ast.Lt if step.constant > 0 else ast.Gt
        if start == stop or values.binary(before, start, stop).constant == 0:
            return
        kind = start.type if start.type.endswith("*") else SIZE
        outlives = name in _outliving(self._node)
        counter = Scalar(f"{name}_next" if outlives else c_name(name), kind)
        lines: list[Statement] = []
        first = f"{kind} {counter.code} = {start.code}"
        if stop.constant is None:  # Python finds it once
            first += f", {'*' * (kind != SIZE)}{name}_stop = {stop.code}"
            stop = Scalar(f"{name}_stop", kind)
        outer = dict(self._counters)
        if outlives:
            lines += self._assign(ast.Name(name), counter)
        else:
            self._counters[name] = counter
        lines += self.block(body)[0]
        self._counters.clear()
        self._counters.update(outer)
        advance = counter.code + {1: "++", -1: "--"}.get(step.constant, f" += {step.code}")
        yield Block(f"for ({first}; {values.binary(before, counter, stop).code}; {advance})", lines)

    def _held(self, value: Scalar) -> Any:
        """Yields the line that keeps a value aside, and returns it."""
        if value.constant is not None:
            return value
        name = f"held{len(self.temporaries)}"
        self.temporaries[name] = value.type
        yield Line(value.code, name, not value.is_pure)
        return Scalar(name, value.type)

    def _assign(self, target: ast.expr, value: Any) -> Iterator[Statement]:
        """As in Python, every value is found before anything changes."""
        stores: list[tuple[str | ast.expr, Scalar]] = []
        for node, item in _unpacked(target, value):
            if not isinstance(node, ast.Name):
                stores.append((node, as_scalar(item)))
                continue
            if node.id in self._declared:
                item = self._read.declared(item, self._declared[node.id])
            stores += self._variables.assign(node.id, item).items()
        has_effect = not all(scalar.is_pure for _, scalar in stores)
        for i, (place, scalar) in enumerate(stores):
            earlier, read = [other for other, _ in stores[:i]], identifiers(scalar.code)
            if len(stores) > 1 and (
                has_effect or any(not isinstance(other, str) or other in read for other in earlier)
            ):
                stores[i] = place, (yield from self._held(scalar))
        for place, scalar in stores:
            if isinstance(place, str):
                yield from [Line(scalar.code, place, not scalar.is_pure)] * (scalar.code != place)
            elif code := self._store(place, scalar):
                yield Line(code, has_effect=True)

    def _store(self, target: ast.expr, value: Scalar) -> str | None:
        if isinstance(target, ast.Attribute):
            owner = self._read.value(target.value)
            if isinstance(owner, Choice):
                return self._image.write(owner, target.attr, value)
        return f"{self._read.scalar(target).code} = {value.code}"
