"""All functions that the entry points reach, translated again until nothing new is learnt.

Each round starts from the most hopeful view, that every variable is a constant and no function has
an effect, and only ever gives some of that up. So the last round's view is true.
"""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from fastmhe._interop.export.translator import sources, values
from fastmhe._interop.export.translator.expressions import (
    Expressions,
    Function,
    as_scalar,
    c_type,
)
from fastmhe._interop.export.translator.image import MEMORY, Image
from fastmhe._interop.export.translator.lines import (
    Line,
    flattened,
    identifiers,
    printed,
    without_dead_code,
)
from fastmhe._interop.export.translator.statements import RESULT, Statements, spelling
from fastmhe._interop.export.translator.values import (
    NOTHING,
    VOID,
    Choice,
    Scalar,
    Unreachable,
    Untranslatable,
    Value,
)
from fastmhe._interop.export.translator.variables import Variables, parts

Result = TypeVar("Result")


@dataclass(frozen=True)
class Written:
    """A routine that is C already. It takes `scratch` doubles in place of a context, if any."""

    name: str
    result: str = VOID
    scratch: int | None = None


@dataclass
class _Facts:
    name: str
    variables: Variables
    needs: set[str] = field(default_factory=set)  # the C parameters that it reads
    has_effect: bool = False


def function_named(module: str, name: str) -> Function:
    unit = sources.load(module)
    found = unit and sources.find(unit, name)
    assert found and isinstance(found[1], ast.FunctionDef), (module, name)
    return Function(found[0], found[1])


class Program:
    """`definitions` holds C text by the name that it defines, and grows as code is translated."""

    def __init__(self, definitions: dict[str, str], at_address: Mapping[int, Any]) -> None:
        self.definitions, self.image = definitions, Image(definitions, at_address)
        self.records: dict[str, dict[str, str]] = {}
        self._facts: dict[Function, _Facts] = {}
        self._translated: set[Function] = set()
        self._active: list[Function] = []

    def settle(self, enter: Callable[[], Result]) -> Result:
        """`enter` makes the outermost calls. Returns what it returns once all is known."""
        while True:
            before = self._knowledge()
            self._translated.clear()
            result = enter()
            if self._knowledge() == before:
                return result

    def needed_by(self, code: str) -> tuple[list[str], set[str]]:
        """The definitions behind this code, each before its first use, and all names in them."""
        ordered: list[str] = []
        seen: set[str] = set()

        def visit(text: str) -> None:
            for name in identifiers(text):
                if name not in seen:
                    seen.add(name)
                    if name in self.definitions:
                        visit(self.definitions[name])
                        ordered.append(self.definitions[name])

        visit(code)
        return ordered, seen

    def declare_record(self, node: ast.ClassDef) -> None:
        members = (line for line in node.body if isinstance(line, ast.AnnAssign))
        fields = {ast.unparse(m.target): c_type(spelling(m.annotation)) for m in members}
        self.records[node.name] = fields
        body = "".join(f"    {_declaration(kind, name)};\n" for name, kind in fields.items())
        self.definitions[node.name] = f"typedef struct {{\n{body}}} {node.name};"

    def call(self, routine: Function | Written, arguments: Sequence[Value]) -> Value:
        if isinstance(routine, Written):
            if routine.scratch is not None:
                work = f"{routine.name}_work".upper()
                context = self.image.scratch(work, routine.scratch) if routine.scratch else None
                arguments = [context or values.NULL, *arguments[1:]]
            return values.call(routine.name, list(map(as_scalar, arguments)), routine.result, False)
        read = Expressions(self, routine.unit, {})
        given = {
            parameter.arg: read.declared(argument, spelling(parameter.annotation))
            for parameter, argument in zip(routine.node.args.args, arguments, strict=True)
        }
        result_type, last = spelling(routine.node.returns), routine.node.body[-1]
        if result_type in ("Vector", "Matrix") and isinstance(last, ast.Return) and last.value:
            return Expressions(self, routine.unit, given).value(last.value)  # C cannot return one

        facts = self._facts_of(routine)
        passed = {MEMORY: Scalar(MEMORY, VOID)}
        for name, value in given.items():
            passed |= facts.variables.assign(name, value)
        facts.needs.update(name for name, scalar in passed.items() if not scalar.is_pure)
        if routine not in self._translated:
            self._translate(routine, facts)
        elif routine in self._active:
            raise Untranslatable(f"{facts.name} calls itself")
        needed = [scalar for name, scalar in passed.items() if name in facts.needs]
        return self._result(facts, needed, returns=result_type != VOID)

    def _result(self, facts: _Facts, arguments: Sequence[Scalar], *, returns: bool) -> Value:
        result = facts.variables.get(RESULT) if returns else NOTHING
        if result is None:
            raise Unreachable
        scalar = result.key if isinstance(result, Choice) else as_scalar(result)
        call = values.call(facts.name, arguments, scalar.type, not facts.has_effect)
        if call.is_pure and (scalar.constant is not None or not returns):
            return result
        return replace(result, key=call) if isinstance(result, Choice) else call

    def _facts_of(self, function: Function) -> _Facts:
        if function not in self._facts:
            name = f"{function.unit.name.replace('.', '_')}__{function.node.name}"
            self._facts[function] = _Facts(name, Variables(self.image))
        return self._facts[function]

    def _knowledge(self) -> tuple[int, int]:
        """Changes whenever anything is learnt."""
        facts = self._facts.values()
        learnt = sum(f.variables.revision + len(f.needs) + f.has_effect for f in facts)
        return learnt + len(facts), len(self.image.changing)

    def _translate(self, function: Function, facts: _Facts) -> None:
        self._translated.add(function)
        self._active.append(function)
        statements = Statements(self, function, facts.variables)
        body, live = without_dead_code(statements.block(function.node.body)[0])
        self._active.pop()
        facts.has_effect |= any(statement.has_effect for statement in flattened(body))

        types = {MEMORY: "Memory *"} | facts.variables.types() | statements.temporaries
        parameters = [MEMORY, *self._parts(facts, (a.arg for a in function.node.args.args))]
        facts.needs.update(live.intersection(parameters, types))
        parameters = [name for name in parameters if name in facts.needs]
        result = facts.variables.get(RESULT, NOTHING)
        result_type = (result.key if isinstance(result, Choice) else as_scalar(result)).type
        opening = [
            Line(f"{_declaration(kind, name)} = {'{0}' if kind in self.records else 0}")
            for name, kind in types.items()
            if name in live and name not in (*parameters, RESULT)
        ]
        opening += [Line(f"(void){name}") for name in parameters if name not in live]
        if result_type != VOID and not (body and getattr(body[-1], "code", "").startswith(RESULT)):
            body.append(Line(f"return ({result_type}){{0}}"))  # never reached
        signature = ", ".join(_declaration(types[name], name) for name in parameters) or VOID
        head = f"static inline {_declaration(result_type, facts.name)}({signature}) {{"
        self.definitions[facts.name] = "\n".join([head, *printed([*opening, *body]), "}"])

    def _parts(self, facts: _Facts, names: Iterable[str]) -> list[str]:
        return [part for name in names for part in parts(self.image, name, facts.variables[name])]


def _declaration(kind: str, name: str) -> str:
    return kind + " " * (not kind.endswith("*")) + name
