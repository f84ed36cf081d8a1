"""The graph that a function writes while it is traced, and the errors that can stop it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn

from fastmhe._model.graph import ONE, ZERO, Graph, GraphTooLarge, Node

NEGATIVE_ZERO = 2
ZEROS = (ZERO, NEGATIVE_ZERO)
# So many entries of an array, or terms of a product, count as one operation towards the limit.
_ENTRIES_PER_OPERATION = 16

_raised: ContextVar[list[Exception]] = ContextVar("raised")


def noted(error: Exception) -> Exception:
    """Keeps an error that only tracing causes, since the user's code may catch it and go on."""
    _raised.get([]).append(error)
    return error


@contextmanager
def noting_errors() -> Iterator[list[Exception]]:
    token = _raised.set([])
    try:
        yield _raised.get()
    finally:
        _raised.reset(token)


class Untraceable(TypeError):
    """The code asked for something that a graph cannot hold."""

    def __init__(self, *reason: str) -> None:
        super().__init__(*reason)
        noted(self)


class NeedsNumber(Untraceable):
    """The code asked for a symbol's value."""


class NeedsTruth(Untraceable):
    """The code branched on a symbol."""


class Recording(Graph):
    """Arithmetic as it was written. Only `rounding.simplified` knows what may be rearranged."""

    def __init__(self) -> None:
        self._numbers: dict[float, int] = {}
        super().__init__()
        self.constants[self._intern(("negative_zero", (ZERO,), 0))] = -0.0
        self.added_truths = False

    def _overflow(self) -> NoReturn:
        raise noted(GraphTooLarge())

    def _intern_array(self, node: Node, work: int) -> int:
        if node not in self._index:
            self.limit -= work // _ENTRIES_PER_OPERATION
        return self._intern(node)

    def constant(self, value: Any) -> int:
        if not value and math.copysign(1, value) < 0:
            return NEGATIVE_ZERO
        index = self._numbers.get(value)
        if index is None:
            index = super().constant(value)
            self._numbers[self.constants[index]] = index
        return index

    def function(self, operation: str, *arguments: int) -> int:
        """An operation that has no method of its own. Not all the arguments are constants."""
        return self._intern((operation, arguments, 0))

    def add(self, a: int, b: int) -> int:
        if a > b:
            a, b = b, a
        if a == NEGATIVE_ZERO:
            return b
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] + self.constants[b])
        if a == ZERO:  # which turns -0 into 0, once
            if self.nodes[b][0] == "add" and self.nodes[b][1][0] == ZERO:
                return b
            self.limit += ("add", (a, b), 0) not in self._index
        return self._intern(("add", (a, b), 0))

    def sub(self, a: int, b: int) -> int:
        return a if b == ZERO else self._intern(("sub", (a, b), 0))

    def mul(self, a: int, b: int) -> int:
        if a > b:
            a, b = b, a
        if a <= NEGATIVE_ZERO:
            return b if a == ONE else ZERO
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] * self.constants[b])
        return self._intern(("mul", (a, b), 0))

    def div(self, a: int, b: int) -> int:
        if a in ZEROS or b == ONE:
            return a
        return self._intern(("div", (a, b), 0))
