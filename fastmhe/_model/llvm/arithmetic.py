"""Graph nodes to instructions. Every value is a vector with one stage in each lane."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fastmhe._model.graph import CONDITIONS, Graph
from fastmhe._model.llvm import arrays, vector_math
from fastmhe._model.llvm.ir import Function, Module, Operand

# Where a vector is kept: the name of a pointer, and a number of vectors past it.
Home = tuple[str, int]

SCRATCH = "%context"
# LLVM's time grows faster than the length of a function, so long ones are cut into pieces.
_LONGEST_WHOLE, _PIECE = 4000, 800
_SIDE_BY_SIDE = 8
# Short code waits on results, and runs best in the order of the method. Long code waits on memory,
# and runs best with each value next to its use.
_SHORT = 600
_INSTRUCTIONS = {
    "add": "fadd contract",
    "unfused_add": "fadd",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "div": "fdiv",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
    "ne": "fcmp une",
}


class Workspace:
    """The scratch memory of one stage function, and the nodes that have a place in it."""

    def __init__(self, module: Module, graph: Graph) -> None:
        self.module, self.graph = module, graph
        self.homes: dict[int, Home] = {}
        self.arrays: dict[int, arrays.Stored] = {}
        self.known_rows = 0  # the slot with a pointer for each lane, if an array needs it

    def reserve(self, count: int) -> int:
        self.module.scratch += count * self.module.width
        return self.module.scratch // self.module.width - count

    def pointer(self, code: Function, home: Home) -> str:
        return code.offset(*home, self.module.real)

    def _schedule(self, outputs: list[int]) -> list[int]:
        """The nodes to compute: a few outputs at a time, whose chains of operations overlap."""
        done, order = {*self.homes, *self.arrays}, []
        for start in range(0, len(outputs), _SIDE_BY_SIDE):
            group = self.graph.needed(outputs[start : start + _SIDE_BY_SIDE], done)
            distance = dict.fromkeys(group, 0)
            for node in reversed(group):
                for argument in self.graph.nodes[node][1]:
                    if argument in distance:
                        distance[argument] = max(distance[argument], distance[node] + 1)
            order += sorted(group, key=distance.__getitem__, reverse=True)
            done.update(group)
        return order

    def compute(
        self,
        code: Function,
        wanted: Iterable[int] = (),
        stores: Sequence[tuple[int, Home]] = (),
        pointers: Mapping[str, str] | None = None,
    ) -> None:
        """Give a home to the `wanted` nodes, and write each of `stores` to its place.

        `pointers` holds the values of the pointers, other than the scratch, that homes name.
        """
        graph, homes = self.graph, self.homes
        kept = dict.fromkeys(node for node in wanted if node not in homes)
        targets: dict[int, list[Home]] = {}
        for node, home in stores:
            targets.setdefault(node, []).append(home)
        order = self._schedule([*kept, *targets])
        for operation, arguments, _ in map(graph.nodes.__getitem__, order):
            if operation == "array":
                kept |= dict.fromkeys(node for node in arguments if node not in homes)
        order = [n for n in order if n not in graph.constants or n in kept or n in targets]
        if len(order) <= _SHORT:
            order.sort()
        order += [node for node in targets if node in homes]
        length = _LONGEST_WHOLE if len(order) <= _LONGEST_WHOLE else _PIECE
        piece_of = {node: i // length for i, node in enumerate(order)}
        for node, piece in piece_of.items():
            for argument in () if node in homes else graph.nodes[node][1]:
                if piece_of.get(argument, piece) < piece and argument not in graph.constants:
                    kept[argument] = None

        def emit(body: Function, nodes: list[int], bases: Mapping[str, str]) -> None:
            values = Values(self, body, bases)
            for node in nodes:
                places = targets.get(node, [])
                if node not in homes:
                    values.define(node)
                    if node in kept and node not in homes and node not in self.arrays:
                        homes[node] = (SCRATCH, self.reserve(1))
                        places = [*places, homes[node]]
                for home in places:
                    body.store(values.real(node), values.pointer(home))

        if len(order) <= _SHORT:
            emit(code, order, pointers or {})
            return
        bases = {SCRATCH: SCRATCH, **(pointers or {})}
        for start in range(0, len(order), length):
            name = f"piece{len(self.module.functions)}"
            body = self.module.function(name, ", ".join(f"ptr noalias {base}" for base in bases))
            emit(body, order[start : start + length], {})
            code.do(f"call void @{name}({', '.join(f'ptr {p}' for p in bases.values())})")


class Values:
    """The nodes that one function holds in registers."""

    def __init__(self, workspace: Workspace, code: Function, bases: Mapping[str, str]) -> None:
        self._bases = bases
        self._workspace, self._graph, self._code = workspace, workspace.graph, code
        self._reals: dict[int, str] = {}
        self._masks: dict[int, str] = {}
        self._angles: dict[int, list[str]] = {}

    def pointer(self, home: Home) -> str:
        base, index = home
        return self._workspace.pointer(self._code, (self._bases.get(base, base), index))

    def real(self, node: int) -> Operand:
        if node in self._graph.constants:
            return self._graph.constants[node]
        if node not in self._reals:
            code = self._code
            if node in self._masks:
                self._reals[node] = code.select(self._masks[node], 1.0, 0.0)
            else:
                self._reals[node] = code.load(self.pointer(self._workspace.homes[node]))
        return self._reals[node]

    def _mask(self, node: int) -> str:
        if node not in self._masks:
            self._masks[node] = self._code.binary("fcmp une", self.real(node), 0.0)
        return self._masks[node]

    def define(self, node: int) -> None:
        workspace, graph = self._workspace, self._graph
        operation, arguments, number = graph.nodes[node]
        if isinstance(number, bytes):
            workspace.arrays[node] = np.frombuffer(number)
        elif operation == "array":
            slots = np.array([*map(self._slot, arguments)], np.int32)
            workspace.arrays[node] = slots * np.int32(workspace.module.width)
        elif operation == "product":
            matrix, vector = (workspace.arrays[argument] for argument in arguments)
            panels = arrays.Panels.of(matrix, len(vector), workspace.module.width)
            home = (SCRATCH, workspace.reserve(panels.rows))
            computed = any(graph.nodes[item][1] for item in graph.nodes[arguments[0]][1])
            finite = not computed and bool(np.isfinite(matrix).all())
            arrays.product(self._code, SCRATCH, matrix, vector, self.pointer(home), finite=finite)
            workspace.homes[node] = home
        elif operation == "entry" and arguments[1] in graph.constants:  # of a product
            place = workspace.homes[arguments[0]][1] + int(graph.constants[arguments[1]])
            workspace.homes[node] = (SCRATCH, place)
        elif operation != "constant":
            held = self._masks if operation in CONDITIONS else self._reals
            held[node] = self._instruction(operation, arguments)

    def _slot(self, node: int) -> int:
        """Where in the scratch a node is. One whose home lies elsewhere is copied there."""
        base, slot = self._workspace.homes[node]
        if base != SCRATCH:
            slot = self._workspace.reserve(1)
            self._code.store(self.real(node), self.pointer((SCRATCH, slot)))
        return slot

    def _instruction(self, operation: str, arguments: tuple[int, ...]) -> str:
        code, module = self._code, self._code.module
        first, last = arguments[0], arguments[-1]
        if operation in _INSTRUCTIONS:
            return code.binary(_INSTRUCTIONS[operation], self.real(first), self.real(last))
        if operation in ("neg", "negative_zero"):
            return code.let(f"fneg contract {module.real} {code.vector(self.real(first))}")
        if operation == "select":
            return code.select(self._mask(first), self.real(arguments[1]), self.real(last))
        if operation == "entry":
            array, rows = self._workspace.arrays[first], (SCRATCH, self._workspace.known_rows)
            base = self.pointer(rows) if array.dtype == np.int64 else SCRATCH
            return arrays.entry(code, base, array, self.real(last))
        if operation == "not":
            return code.let(f"xor {module.mask} {self._mask(first)}, splat (i1 1)")
        if operation in ("and", "or"):
            return code.let(f"{operation} {module.mask} {self._mask(first)}, {self._mask(last)}")
        if operation == "power" and abs(self._graph.constants.get(last, 0)) in (0.5, 1.5, 2.5):
            return vector_math.half_power(code, self.real(first), self._graph.constants[last])
        if operation in ("sin", "cos"):
            if first not in self._angles:
                self._angles[first] = vector_math.evaluate(code, "sincos", [self.real(first)])
            return self._angles[first][operation == "cos"]
        return vector_math.evaluate(code, operation, [self.real(a) for a in arguments])[0]
