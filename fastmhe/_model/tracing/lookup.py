"""Tables as data: an entry at a traced index, and the search for the piece that holds a point."""

import operator
from typing import Any

import numpy as np

from fastmhe._model.tracing.arrays import FUNCTION_RULES, converted, has_symbols, numeric, traced
from fastmhe._model.tracing.recording import Recording
from fastmhe._model.tracing.symbols import FLOAT, Symbol, choose, node_of, value_of

# Comparing a point with this many edges is faster than any search.
_MOST_COMPARED = 8


def floats(value: Any) -> Any:
    """An array of numbers if it can be, and else one of symbols."""
    return converted(value, FLOAT) if has_symbols(value) else np.asarray(numeric(value), float)


def array_node(graph: Recording, values: np.ndarray) -> int:
    if not values.dtype.hasobject:
        return graph.table(values)
    return graph.array([node_of(graph, item) for item in values.ravel().tolist()])


class Table:
    """Numbers or symbols, flattened. An index outside them gives the nearest."""

    def __init__(self, values: Any) -> None:
        self._values = floats(values).ravel()
        self._node: int | None = None

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, Symbol):
            return self._values[int(min(max(0, index), len(self._values) - 1))]
        if self._node is None:
            self._node = array_node(index.graph, self._values)
        return value_of(index.graph, index.graph.entry(self._node, index.node))


class Axis:
    """Sorted edges. Equal cells lead to those near a point, and bisection to the right one."""

    def __init__(self, edges: np.ndarray) -> None:
        self._edges, self._most_in_a_cell, self._scale = edges, len(edges), 0.0
        if len(edges) <= _MOST_COMPARED:
            return
        self._table = Table(np.append(edges, np.nan))  # no point passes the last
        count = 2 * len(edges)
        if not has_symbols(edges) and 0 < (scale := count / (edges[-1] - edges[0])) < np.inf:
            # Rounding is monotonic, so it cannot put a point's cell out of order with an edge's.
            cells = np.minimum((edges - edges[0]) * scale, count - 1).astype(int)
            self._before = Table(np.searchsorted(cells, np.arange(count)))
            self._scale, self._most_in_a_cell = scale, int(np.bincount(cells).max())

    def passed(self, point: Any, *, strictly: bool = False) -> Any:
        """How many edges lie below `point`, or at it unless `strictly`. A float, and 0 for NaN."""
        passes = operator.gt if strictly else operator.ge
        if len(self._edges) <= _MOST_COMPARED:
            return sum((choose(passes(point, edge), 1.0, 0.0) for edge in self._edges), -0.0)
        count = self._before[(point - self._edges[0]) * self._scale] if self._scale else 0.0
        for power in reversed(range(self._most_in_a_cell.bit_length())):
            step = 2.0**power
            count = choose(passes(point, self._table[count + (step - 1)]), count + step, count)
        return count


class _Indexable(np.ndarray):
    """An ordinary array of numbers, but for taking symbols as indices."""

    def __getitem__(self, key: Any) -> Any:
        if has_symbols(key):
            return FUNCTION_RULES[operator.getitem](np.asarray(self), key)
        return super().__getitem__(numeric(key))

    def __array_wrap__(self, array: Any, *details: Any) -> Any:
        return indexable(np.asarray(array)[()])

    def searchsorted(self, *arguments: Any, **options: Any) -> Any:
        return np.searchsorted(np.asarray(self), *arguments, **options)

    def take(self, indices: Any, *arguments: Any, **options: Any) -> Any:
        take = FUNCTION_RULES[np.take] if has_symbols(indices) else np.take
        return traced(take(np.asarray(self), indices, *arguments, **options))


def indexable(value: Any) -> Any:
    plain = type(value) is np.ndarray and value.ndim and value.dtype.kind in "fiub"
    return value.view(_Indexable) if plain else value
