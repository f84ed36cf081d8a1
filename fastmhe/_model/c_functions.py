"""Traced and linear stage functions as C99, one stage at a time.

They have the arguments of `stage_call`, and call the helpers of export's support.h.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastmhe._codegen.layout import padded
from fastmhe._model.derivatives import Dual
from fastmhe._model.graph import ZERO, Graph
from fastmhe._model.stage import Linear, Traced
from fastmhe._model.tasks import (
    Rows,
    Task,
    by_variable,
    one_round,
    result_rows,
    seeds_of,
    shared_values,
    straight_line,
    task_of,
)

_ARRAYS = ("w", "known", "value", "jacobian", "noise_jacobian")
_FORMS = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}"},
    **{"lt": "{} < {}", "le": "{} <= {}", "eq": "{} == {}", "ne": "{} != {}"},
    **{"and": "{} != 0 && {} != 0", "or": "{} != 0 || {} != 0", "not": "{} == 0"},
    **{"neg": "-{}", "negative_zero": "-{}", "select": "{} != 0 ? {} : {}", "power": "pow({}, {})"},
}
_PER_LINE = 4
_LONGEST_WHOLE, _PIECE = 1000, 250  # lines


@dataclass(frozen=True)
class CFunction:
    text: str
    scratch: int  # doubles, which must start as zeros


def literal(number: float) -> str:
    if math.isfinite(number):
        return repr(float(number))
    return "NAN" if math.isnan(number) else "HUGE_VAL" if number > 0 else "-HUGE_VAL"


def table(name: str, numbers: Iterable[float]) -> str:
    items = list(map(literal, numbers))
    lines = (", ".join(items[i : i + _PER_LINE]) for i in range(0, len(items), _PER_LINE))
    return f"static const double {name}[] = {{\n    " + ",\n    ".join(lines) + "\n};"


def c_function(function: Traced | Linear, estimated: tuple[str, ...], name: str) -> CFunction:
    printer = _Printer(name)
    if isinstance(function, Linear):
        body = list(printer.linear(function))
    else:
        body = list(printer.traced(task_of(function, estimated)))
    strides = ", ".join(f"double *{array}, Size {array}_stride" for array in _ARRAYS)
    ld = padded(function.signature.nx + len(estimated))
    rows = {"x": ld} | {array: f"{array}_stride" for array in _ARRAYS}
    # An array that is not read may be NULL, which C does not allow to be stepped.
    used = [array for array in rows if array in printer.used]
    unused = ["work", "x", *_ARRAYS, *(f"{array}_stride" for array in _ARRAYS)]
    lines = [
        *printer.before,
        f"static void {name}(double *work, Size count, double *x, {strides}) {{",
        f"    {', '.join(f'(void){argument}' for argument in unused)};",
        "    for (Size k = 0; k < count; k++) {",
        *(f"        double *{array}_k = {array} + k * {rows[array]};" for array in used),
        *(f"        {line}" for line in body),
        "    }",
        "}",
    ]
    return CFunction("\n".join(lines), printer.scratch)


class _Printer:
    def __init__(self, name: str) -> None:
        self._name, self._graph = name, Graph()
        self._homes: dict[int, tuple[str, int]] = {}  # of leaves: an array, and an index
        self._printed: dict[int, str] = {}
        self.before: list[str] = []  # tables and functions that it needs
        self.used: set[str] = set()
        self.scratch = 0

    def linear(self, function: Linear) -> Iterator[str]:
        nx, nu, size = function.signature.nx, function.signature.nu, function.size
        ld, height = padded(nx), padded(size)
        columns = self._table(np.pad(function.matrix.T, ((0, 0), (0, height - size))).ravel())
        if function.continuous:
            block, norm = (nx + nu) * height, abs(function.matrix[:, :nx]).sum(axis=0).max()
            self.scratch, dt = 1 + 2 * block, f"{self._row('known')}[{nu}]"
            yield f"if ({dt} != work[0] || {dt} == 0)"
            sizes = f"{nx}, {nx + nu}, {height}, {literal(norm)}, {columns}"
            yield f"    discretize({sizes}, work[0] = {dt}, work + 1, work + {1 + block});"
            columns = "(work + 1)"
        value = self._row("value")
        yield f"memset({value}, 0, {size} * sizeof(double));"
        yield f"add_columns({size}, {nx}, {height}, {columns}, {self._row('x')}, {value});"
        if nu:
            inputs = f"{columns} + {nx * height}, {self._row('known')}"
            yield f"add_columns({size}, {nu}, {height}, {inputs}, {value});"
        if not function.dynamics:
            columns = self._table(np.pad(function.matrix[:, :nx], ((0, 0), (0, ld - nx))).ravel())
        yield f"memcpy({self._row('jacobian')}, {columns}, {size * ld} * sizeof(double));"

    def traced(self, task: Task) -> Iterator[str]:
        self._graph, rows = straight_line(task)
        # An estimated parameter is among the known values too, where it is out of date.
        for array, leaves in (("known", task.known), ("w", task.noises), ("x", task.unknowns)):
            self._homes |= {self._graph.leaf(*leaf): (array, i) for i, leaf in enumerate(leaves)}
        if rows is None:
            yield from self._looped(task)
        else:
            yield from self._in_pieces(list(self._write(rows)))[0]

    def _in_pieces(self, *sections: list[str]) -> Sequence[list[str]]:
        """A compiler's time grows faster than a function's length, so long code becomes several."""
        if sum(map(len, sections)) <= _LONGEST_WHOLE:
            return sections
        calls: list[list[str]] = [[] for _ in sections]
        pieces = [
            (own, lines[i : i + _PIECE])
            for own, lines in zip(calls, sections, strict=True)
            for i in range(0, len(lines), _PIECE)
        ]
        names = [dict.fromkeys(re.findall(r"\bv\d+", " ".join(piece))) for _, piece in pieces]
        last_use = {name: i for i, used in enumerate(names) for name in used}
        slots: dict[str, int] = {}
        for i, (own, piece) in enumerate(pieces):
            body = [f"const double {v} = work[{slots[v]}];" for v in names[i] if v in slots]
            kept = {v: self._reserve(1) for v in names[i] if v not in slots and last_use[v] > i}
            slots |= kept
            for line in piece:
                defined = line.removeprefix("const double ").split()[0]
                body += [line, f"work[{kept[defined]}] = {defined};"] if defined in kept else [line]
            text, name = "\n    ".join(body), f"{self._name}_piece{len(self.before)}"
            given = sorted(set(re.findall(r"\b(?:work|d|[a-z_]+_k)\b", text)))
            head = ", ".join("Size d" if item == "d" else f"double *{item}" for item in given)
            self.before.append(f"static SEPARATE void {name}({head}) {{\n    {text}\n}}")
            own.append(f"{name}({', '.join(given)});")
        return calls

    def _write(self, rows: Rows) -> Iterator[str]:
        """Each result is stored as soon as it is known, so that few values are alive at once."""
        places: dict[int, list[str]] = defaultdict(list)
        for array, row in rows.items():
            if ZERO in row:
                yield f"memset({self._row(array[1:])}, 0, {len(row)} * sizeof(double));"
            for i, node in enumerate(row):
                places[node] += [f"{self._row(array[1:])}[{i}]"] * (node != ZERO)
        wanted = sorted(node for node in places if places[node])
        for node in wanted:
            yield from self._compute([node])
            yield from (f"{place} = {self._printed[node]};" for place in places[node])

    def _looped(self, task: Task) -> Iterator[str]:
        """One directional derivative of one round, in loops over the directions and the rounds."""
        graph, size, directions = self._graph, len(task.expression.outputs), task.directions
        length = size * (3 if task.by_stage else 1)
        state, tangents = self._reserve(length), self._reserve(directions * length)

        def placed(kind: str, count: int, array: str, start: int = 0) -> list[int]:
            nodes = [graph.leaf(kind, i) for i in range(count)]
            self._homes |= {node: (array, start + i) for i, node in enumerate(nodes)}
            return nodes

        column = f"(work + {tangents} + d * {length})"
        slopes, states = placed("slope", length, column), placed("state", length, "work", state)
        carried: list[Dual] = [(x, {0: slope}) for x, slope in zip(states, slopes, strict=True)]
        phase, colour = placed("counter", 2, "work", counters := self._reserve(2))
        results = one_round(graph, task, seeds_of(graph, task, colour), carried, phase)
        moved = [tangent.get(0, ZERO) for _, tangent in results]
        if task.substeps:
            own = f"{self._table(np.array(task.colours[:size], float))}[i % {size}] == d"
            yield f"for (Size i = 0; i < {length}; i++) {{"
            yield f"    work[{state} + i] = {self._row('x')}[i % {size}];"
            yield f"    for (Size d = 0; d < {directions}; d++) {column}[i] = {own};"
            yield "}"
        ends = [value for value, _ in results]
        shared = list(self._compute([*shared_values(graph, moved, {colour, *slopes}), *ends]))
        directional = list(self._compute(moved))
        directional += [f"{column}[{i}] = {self._printed[node]};" for i, node in enumerate(moved)]
        closing = [f"work[{state + i}] = {self._printed[node]};" for i, node in enumerate(ends)]
        shared, directional, closing = self._in_pieces(shared, directional, closing)
        yield f"for (Size turn = 0; turn < {task.rounds}; turn++) {{"
        yield from (f"    {line}" for line in (f"work[{counters}] = turn % 4;", *shared))
        yield f"    for (Size d = 0; d < {directions}; d++) {{"
        yield from (f"        {line}" for line in (f"work[{counters + 1}] = d;", *directional))
        yield from (f"    {line}" for line in ("}", *closing))
        yield "}"
        self._printed.clear()
        final = placed("final", directions * length, "work", tangents)
        # What is in the scratch needs no variable.
        self._printed |= {node: f"work[{self._homes[node][1]}]" for node in (*final, *states)}
        duals = by_variable(task, states, final)
        yield from self._in_pieces(list(self._write(result_rows(graph, task, duals))))[0]

    def _compute(self, wanted: Iterable[int]) -> Iterator[str]:
        graph, wanted = self._graph, list(wanted)
        for node in graph.needed(wanted, self._printed):
            if place := self._in_place(node):
                self._printed[node] = place
        for node in sorted(graph.needed(wanted, self._printed)):
            operation, arguments, number = graph.nodes[node]
            operands = [self._printed[argument] for argument in arguments]
            if isinstance(number, bytes):
                self._printed[node] = self._table(np.frombuffer(number))
            elif operation == "constant":
                code = literal(number)
                self._printed[node] = f"({code})" if code[0] == "-" else code
            elif operation in ("array", "product"):
                start = self._reserve(graph.length(node))
                self._printed[node] = f"(work + {start})"
                yield from self._fill(node, start, operands)
            else:
                self._printed[node] = f"v{node}"
                yield f"const double v{node} = {self._expression(node, operands)};"

    def _in_place(self, node: int) -> str | None:
        """An array whose entries already lie side by side, as a table of parameters does."""
        operation, entries, _ = self._graph.nodes[node]
        if operation != "array" or entries[0] not in self._homes:
            return None
        array, first = self._homes[entries[0]]
        if any(self._homes.get(item) != (array, i) for i, item in enumerate(entries, first)):
            return None
        return f"({self._row(array)} + {first})"

    def _fill(self, node: int, start: int, operands: Sequence[str]) -> Iterator[str]:
        operation, arguments, _ = self._graph.nodes[node]
        if operation == "array":
            yield from (f"work[{i}] = {operand};" for i, operand in enumerate(operands, start))
        else:
            sizes = f"{self._graph.length(node)}, {self._graph.length(arguments[1])}"
            yield f"multiply_dense({sizes}, {', '.join(operands)}, work + {start});"

    def _expression(self, node: int, operands: Sequence[str]) -> str:
        operation, arguments, _ = self._graph.nodes[node]
        if not arguments:
            array, index = self._homes[node]
            return f"{self._row(array)}[{index}]"
        if operation == "entry":
            return f"{operands[0]}[place_in({self._graph.length(arguments[0])}, {operands[1]})]"
        if operation in _FORMS:
            return _FORMS[operation].format(*operands)
        return f"{operation.replace('arc', 'a')}({', '.join(operands)})"

    def _row(self, array: str) -> str:
        self.used.add(array)
        return f"{array}_k" if array in ("x", *_ARRAYS) else array

    def _reserve(self, count: int) -> int:
        self.scratch += count
        return self.scratch - count

    def _table(self, numbers: np.ndarray) -> str:
        name = f"{self._name}_table{len(self.before)}"
        self.before.append(table(name, numbers.tolist()))
        return name
