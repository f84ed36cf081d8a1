"""Expression graphs: each distinct operation exists once, and constants fold as it is built."""

import itertools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NoReturn

import numpy as np

from fastmhe._model import array_nodes

# (operation, arguments, number). The number is a constant's value or a leaf's index.
Node = tuple[str, tuple[int, ...], Any]
# What a graph reads, such as ("x", 2).
Leaf = tuple[str, int]

ZERO, ONE = 0, 1
CONDITIONS = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})
_COMMUTATIVE = frozenset({"add", "unfused_add", "mul", "eq", "ne", "and", "or"})
_SIMPLIFIED = frozenset({"add", "sub", "neg", "mul", "div", "power", "select", "entry", "product"})
# exp is not among these, since an ordinary step can make it overflow.
_SMOOTH = frozenset(
    {"add", "unfused_add", "sub", "neg", "mul", "array", "product", "sin", "cos", "tanh", "arctan"}
)
_SMOOTH_BUT_FOR = {"div": slice(1, 2), "entry": slice(1, 2), "select": slice(1)}  # that argument
# The operations that NumPy does not have under the same name.
ON_NUMBERS: dict[str, Callable] = {
    "unfused_add": np.add,  # never simplified, nor fused with a product
    "negative_zero": np.negative,  # of ZERO. As a constant it would compare equal to ZERO.
    "mul": np.multiply,
    "sub": np.subtract,
    "div": np.divide,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "array": array_nodes.array,
    "entry": array_nodes.entry,
    "product": array_nodes.product,
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
}


class GraphTooLarge(ValueError):
    """A graph outgrew its limit."""


class Graph:
    """Nodes are indices into `nodes`, and come after their arguments."""

    def __init__(self, limit: float = math.inf) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, float] = {}
        self._index: dict[Node, int] = {}
        self.limit = limit
        self.constant(0.0)
        self.constant(1.0)

    def _intern(self, node: Node) -> int:
        count = len(self.nodes)
        index = self._index.setdefault(node, count)
        if index == count:
            if index > self.limit:
                del self._index[node]
                self._overflow()
            self.nodes.append(node)
        return index

    def clear(self) -> None:
        self.nodes.clear()
        self._index.clear()

    def _overflow(self) -> NoReturn:
        raise GraphTooLarge

    def constant(self, value: float | bytes) -> int:
        if isinstance(value, bytes):
            return self.table(np.frombuffer(value))
        value = float(value) if value == value else math.nan  # one NaN, found by identity
        index = self._intern(("constant", (), value))
        self.constants.setdefault(index, value)
        return index

    def leaf(self, kind: str, index: int = 0) -> int:
        return self._intern((kind, (), index))

    def _negated(self, a: int) -> int | None:
        operation, arguments, _ = self.nodes[a]
        return arguments[0] if operation == "neg" else None

    def add(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return a if b == ZERO else b
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] + self.constants[b])
        for kept, other in ((a, b), (b, a)):
            if (positive := self._negated(other)) is not None:
                return self.sub(kept, positive)
        return self._intern(("add", (a, b) if a < b else (b, a), 0))

    def sub(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return a if b == ZERO else self.neg(b)
        if (positive := self._negated(b)) is not None:
            return self.add(a, positive)
        if (positive := self._negated(a)) is not None:
            return self.neg(self.add(positive, b))
        return self._operation("sub", (a, b))

    def neg(self, a: int) -> int:
        positive = self._negated(a)
        return self._operation("neg", (a,)) if positive is None else positive

    def mul(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return ZERO
        if a == ONE or b == ONE:
            return a if b == ONE else b
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] * self.constants[b])
        for kept, other in ((a, b), (b, a)):
            if self.constants.get(other) == -1:
                return self.neg(kept)
            if (positive := self._negated(other)) is not None:
                return self.neg(self.mul(kept, positive))
        return self._intern(("mul", (a, b) if a < b else (b, a), 0))

    def div(self, a: int, b: int) -> int:
        divisor = self.constants.get(b)
        if divisor and abs(math.frexp(divisor)[0]) == 0.5 and math.isfinite(1 / divisor):
            return self.mul(a, self.constant(1 / divisor))  # exact for a power of two
        if a == ZERO and divisor is None:
            return ZERO
        return self._operation("div", (a, b))

    def power(self, a: int, b: int) -> int:
        exponent = self.constants.get(b)
        if exponent == 0.5:
            return self.apply("sqrt", a)
        if exponent is None or a in self.constants or not abs(exponent) <= 16 or exponent % 1:
            return self._operation("power", (a, b))
        result, remaining = ONE, int(abs(exponent))
        while remaining:
            if remaining & 1:
                result = self.mul(result, a)
            a, remaining = self.mul(a, a), remaining >> 1
        return self.div(ONE, result) if exponent < 0 else result

    def select(self, condition: int, a: int, b: int) -> int:
        if condition in self.constants:
            return a if self.constants[condition] else b
        return a if a == b else self._intern(("select", (condition, a, b), 0))

    def table(self, values: Any) -> int:
        """An array of numbers. Unlike a single number, it is not among the `constants`."""
        data = np.asarray(values, float).tobytes()
        return self._intern_array(("constant", (), data), len(data) // 8)

    def array(self, entries: Sequence[int]) -> int:
        if all(map(self.constants.__contains__, entries)):
            return self.table([*map(self.constants.get, entries)])
        return self._intern_array(("array", tuple(entries), 0), len(entries))

    def _intern_array(self, node: Node, work: int) -> int:
        return self._intern(node)

    def length(self, array: int) -> int:
        operation, arguments, data = self.nodes[array]
        if operation == "product":
            return self.length(arguments[0]) // self.length(arguments[1])
        return len(arguments) or len(data) // 8

    def nonzero(self, array: int) -> np.ndarray:
        """Which entries of a table or an "array" may be other than zero."""
        _, arguments, data = self.nodes[array]
        return (np.array(arguments) if arguments else np.frombuffer(data)) != 0

    def entry(self, array: int, index: int) -> int:
        if index not in self.constants:
            return self._intern(("entry", (array, index), 0))
        return self.at(array, int(min(max(0, self.constants[index]), self.length(array) - 1)))

    def at(self, array: int, place: int) -> int:
        operation, arguments, data = self.nodes[array]
        if operation == "product":
            return self._intern(("entry", (array, self.constant(place)), 0))
        return arguments[place] if arguments else self.constant(np.frombuffer(data)[place])

    def product(self, matrix: int, vector: int) -> int:
        """Of two tables or "array" nodes. A small or sparse one becomes its scalar sums."""
        (_, left, first), (_, right, second) = self.nodes[matrix], self.nodes[vector]
        if not left and not right:
            return self.table(array_nodes.product(np.frombuffer(first), np.frombuffer(second)))
        columns = self.length(vector)
        terms = self.nonzero(matrix).reshape(-1, columns) & self.nonzero(vector)
        if array_nodes.is_dense(int(np.count_nonzero(terms)), terms.size):
            return self._intern_array(("product", (matrix, vector), 0), terms.size)
        sums = [ZERO] * len(terms)
        for i, j in np.argwhere(terms).tolist():
            term = self.mul(self.at(matrix, i * columns + j), self.at(vector, j))
            sums[i] = self.add(sums[i], term)
        return self.array(sums)

    def apply(self, operation: str, *arguments: int) -> int:
        """Any operation, by name. The names of functions are NumPy's."""
        if operation in _SIMPLIFIED:
            return getattr(self, operation)(*arguments)
        if operation == "array":
            return self.array(arguments)
        if operation in _COMMUTATIVE:
            arguments = tuple(sorted(arguments))
        return self._operation(operation, arguments)

    def _operation(self, operation: str, arguments: tuple[int, ...]) -> int:
        known = arguments[0] in self.constants and arguments[-1] in self.constants
        if known and operation != "negative_zero":
            fold = ON_NUMBERS.get(operation) or getattr(np, operation)
            with np.errstate(all="ignore"):
                return self.constant(fold(*(self.constants[a] for a in arguments)))
        return self._intern((operation, arguments, 0))

    def needed(self, outputs: Iterable[int], known: Container[int] = ()) -> list[int]:
        """The nodes behind `outputs`, each as close as it can be to its first use."""
        order: list[int] = []
        seen: set[int] = set()
        stack = list(outputs)[::-1]
        while stack:
            index = stack.pop()
            if index < 0:
                order.append(~index)
            elif index not in seen and index not in known:
                seen.add(index)
                stack.append(~index)
                stack.extend(self.nodes[index][1][::-1])
        return order

    def extract(self, outputs: Sequence[int]) -> "Expression":
        order = sorted(self.needed(outputs))
        place = {index: i for i, index in enumerate(order)}
        nodes = tuple(
            (operation, tuple(place[a] for a in arguments), number)
            for operation, arguments, number in (self.nodes[index] for index in order)
        )
        return Expression(nodes, tuple(place[index] for index in outputs))


class Dependence(IntEnum):
    """How a value depends on some variables."""

    KNOWN = 0  # on other leaves only, or on none
    AFFINE = 1
    NONLINEAR = 2


@dataclass(frozen=True)
class Expression:
    """A finished graph, as plain data."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def inline(self, graph: Graph, bind: Callable[[str, int], int]) -> list[int]:
        """Copy into `graph`, with `bind(kind, index)` in the place of each leaf."""
        copies: list[int] = []
        for operation, arguments, number in self.nodes:
            if arguments:
                copies.append(graph.apply(operation, *(copies[a] for a in arguments)))
            elif operation == "constant":
                copies.append(graph.constant(number))
            else:
                copies.append(bind(operation, int(number)))
        return [copies[index] for index in self.outputs]

    def evaluate(
        self, bind: Callable[[str, int], Any], rounded: Callable[[Any], Any] = lambda value: value
    ) -> list[Any]:
        """The outputs by NumPy, from numbers or arrays. Each result passes through `rounded`."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for operation, arguments, number in self.nodes:
                if arguments:
                    function = ON_NUMBERS.get(operation) or getattr(np, operation)
                    values.append(rounded(1.0 * function(*(values[a] for a in arguments))))
                elif operation == "constant":
                    values.append(np.frombuffer(number) if isinstance(number, bytes) else number)
                else:
                    values.append(bind(operation, int(number)))
        return [values[index] for index in self.outputs]

    def reach(self, leaves: Sequence[Leaf]) -> list[int]:
        """For each node, the leaves that it depends on: bit i stands for `leaves[i]`."""
        bits: dict[tuple[str, float], int] = {leaf: 1 << i for i, leaf in enumerate(leaves)}
        reached: list[int] = []
        for operation, arguments, number in self.nodes:
            mask = bits.get((operation, number), 0)
            for argument in self._read_by(operation, arguments):
                mask |= reached[argument]
            reached.append(mask)
        return reached

    def _read_by(self, operation: str, arguments: tuple[int, ...]) -> Iterable[int]:
        """The arguments, but for an entry of a constant matrix's product only its row's terms."""
        if operation == "entry" and self.nodes[arguments[0]][0] == "product":
            (_, _, data), (_, vector, _) = (self.nodes[a] for a in self.nodes[arguments[0]][1])
            if data:
                row = np.frombuffer(data).reshape(-1, len(vector))[int(self.nodes[arguments[1]][2])]
                return arguments if row.all() else itertools.compress(vector, row.tolist())
        return arguments

    def dependence(self, variables: Container[Leaf]) -> Dependence:
        levels = self._levels(variables)
        return max((levels[index] for index in self.outputs), default=Dependence.KNOWN)

    def is_smooth(self, variables: Container[Leaf]) -> bool:
        """Whether it has no kink, jump, pole or edge at any value of the variables."""
        levels = self._levels(variables)
        for operation, arguments, _ in self.nodes:
            deciding = arguments[_SMOOTH_BUT_FOR.get(operation, slice(None))]
            if operation not in _SMOOTH and any(levels[a] for a in deciding):
                return False
        return True

    def _levels(self, variables: Container[Leaf]) -> list[Dependence]:
        levels: list[Dependence] = []
        for operation, arguments, number in self.nodes:
            if arguments:
                levels.append(_combine(operation, [levels[a] for a in arguments]))
            elif (operation, number) in variables:
                levels.append(Dependence.AFFINE)
            else:
                levels.append(Dependence.KNOWN)
        return levels


def _combine(operation: str, levels: list[Dependence]) -> Dependence:
    highest = max(levels)
    if highest <= Dependence.KNOWN or operation in ("add", "unfused_add", "sub", "neg", "array"):
        return highest
    factors = {"mul": min(levels), "div": levels[-1], "select": levels[0]}
    factors |= {"product": min(levels), "entry": levels[-1]}
    factor = factors.get(operation, Dependence.NONLINEAR)
    return Dependence.NONLINEAR if factor > Dependence.KNOWN else highest
