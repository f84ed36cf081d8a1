"""Graph nodes to instructions. Every value is a vector with one stage in each lane."""

from collections.abc import Iterable, Mapping, Sequence

from . import vector_math
from .graph import CONDITIONS, Graph
from .ir import Function, Module, Operand

# Where a vector is kept: the name of a pointer, and a number of vectors past it.
Home = tuple[str, int]

SCRATCH = "%context"
# LLVM's time grows faster than the length of a function, so long ones are cut into pieces.
_PIECE = 400
_INSTRUCTIONS = {
    "add": "fadd contract",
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
        self.slots = 0

    def reserve(self, count: int) -> int:
        self.slots += count
        return self.slots - count

    def pointer(self, code: Function, home: Home) -> str:
        return code.offset(*home, self.module.real)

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
        order = graph.needed([*kept, *targets], homes)
        order = [n for n in order if n not in graph.constants or n in kept or n in targets]
        order += [node for node in targets if node in homes]
        piece_of = {node: i // _PIECE for i, node in enumerate(order)}
        for node in order:
            for argument in graph.nodes[node][1]:
                if piece_of.get(argument, piece_of[node]) < piece_of[node]:
                    if argument not in graph.constants:
                        kept[argument] = None
        bases = {SCRATCH: SCRATCH, **(pointers or {})}
        for start in range(0, len(order), _PIECE):
            name = f"piece{len(self.module.functions)}"
            body = self.module.function(name, ", ".join(f"ptr noalias {base}" for base in bases))
            values = Values(self, body)
            for node in order[start : start + _PIECE]:
                places = targets.get(node, [])
                if node not in homes:
                    values.define(node)
                    if node in kept:
                        homes[node] = (SCRATCH, self.reserve(1))
                        places = [*places, homes[node]]
                for home in places:
                    body.store(values.real(node), self.pointer(body, home))
            code.do(f"call void @{name}({', '.join(f'ptr {p}' for p in bases.values())})")


class Values:
    """The nodes that one function holds in registers."""

    def __init__(self, workspace: Workspace, code: Function) -> None:
        self._workspace, self._graph, self._code = workspace, workspace.graph, code
        self._reals: dict[int, str] = {}
        self._masks: dict[int, str] = {}
        self._angles: dict[int, tuple[str, str]] = {}

    def real(self, node: int) -> Operand:
        if node in self._graph.constants:
            return self._graph.constants[node]
        if node not in self._reals:
            code, workspace = self._code, self._workspace
            if node in self._masks:
                self._reals[node] = code.select(self._masks[node], 1.0, 0.0)
            else:
                self._reals[node] = code.load(workspace.pointer(code, workspace.homes[node]))
        return self._reals[node]

    def _mask(self, node: int) -> str:
        if node not in self._masks:
            self._masks[node] = self._code.binary("fcmp une", self.real(node), 0.0)
        return self._masks[node]

    def define(self, node: int) -> None:
        operation, arguments, _ = self._graph.nodes[node]
        if operation != "constant":
            held = self._masks if operation in CONDITIONS else self._reals
            held[node] = self._instruction(operation, arguments)

    def _instruction(self, operation: str, arguments: tuple[int, ...]) -> str:
        code, module = self._code, self._code.module
        first, last = arguments[0], arguments[-1]
        if operation in _INSTRUCTIONS:
            return code.binary(_INSTRUCTIONS[operation], self.real(first), self.real(last))
        if operation == "neg":
            return code.let(f"fneg contract {module.real} {self.real(first)}")
        if operation == "select":
            return code.select(self._mask(first), self.real(arguments[1]), self.real(last))
        if operation == "not":
            return code.let(f"xor {module.mask} {self._mask(first)}, splat (i1 1)")
        if operation in ("and", "or"):
            return code.let(f"{operation} {module.mask} {self._mask(first)}, {self._mask(last)}")
        if operation in ("sin", "cos"):
            if first not in self._angles:
                self._angles[first] = vector_math.sine_and_cosine(code, self.real(first))
            return self._angles[first][operation == "cos"]
        return vector_math.evaluate(code, operation, [self.real(a) for a in arguments])
