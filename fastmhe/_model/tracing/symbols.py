"""Numbers that record in a graph what is done to them. Each has the dtype that NumPy would give."""

import functools
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NoReturn

import numpy as np

from fastmhe._model.graph import CONDITIONS
from fastmhe._model.tracing.recording import NeedsNumber, NeedsTruth, Recording, Untraceable

FLOAT, INTEGER, TRUTH = np.dtype(float), np.dtype(np.int64), np.dtype(bool)
# Filled by `elementwise`: by the kind of a ufunc's result, and its name. Those for floats serve
# where the others have none.
UFUNC_RULES: dict[str, dict[str, Callable]] = {"f": {}, "i": {}, "b": {}}

_ARITHMETIC = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.divide: "div"}
_PLAIN_NUMBERS = frozenset({float, int, np.float64})
_ABSENT = object()


class Symbol:
    """A real number that is known only when the compiled model runs.

    `arrays.register` gives it its operators, and the methods of a NumPy scalar.
    """

    __slots__ = ("graph", "node")
    holds: ClassVar[np.dtype] = FLOAT
    shape, ndim, size, imag = (), 0, 1, 0.0
    real = T = property(lambda self: self)

    def __init__(self, graph: Recording, node: int) -> None:
        self.graph = graph
        self.node = node

    def __bool__(self) -> NoReturn:
        raise NeedsTruth

    def __float__(self) -> NoReturn:
        raise NeedsNumber

    __int__ = __float__
    __hash__ = None  # type: ignore[assignment]

    def __deepcopy__(self, memo: dict) -> "Symbol":
        return self

    def __repr__(self) -> str:
        return "<traced value>"

    def __format__(self, specification: str) -> str:
        return repr(self)


@functools.cache
def symbol_type(dtype: np.dtype) -> type[Symbol]:
    members = {"holds": dtype, "__slots__": ()}
    return Symbol if dtype == FLOAT else type("Symbol", (Symbol,), members)


Condition = symbol_type(TRUTH)


def value_of(graph: Recording, node: int) -> Any:
    return np.float64(graph.constants[node]) if node in graph.constants else Symbol(graph, node)


def node_of(graph: Recording, item: Any) -> int:
    if isinstance(item, Symbol):
        if item.graph is not graph:
            raise Untraceable("it uses a value that it kept from an earlier call")
        return item.node
    if type(item) in _PLAIN_NUMBERS:
        return graph.constant(item)
    if isinstance(item, np.ndarray) and item.size == 1:
        return node_of(graph, item.item())
    if not isinstance(item, numbers.Real | np.bool_):
        raise Untraceable(f"it uses {item!r} where a real number is needed")
    return graph.constant(float(item))


def graph_of(items: Iterable[Any]) -> Recording:
    for item in items:
        if isinstance(item, Symbol):
            return item.graph
    raise AssertionError("There is no symbol.")


@functools.cache
def recorder(operation: str) -> Callable:
    """One graph operation on symbols and numbers, at least one of them a symbol."""
    build = getattr(Recording, operation, None)
    kind = Condition if operation in CONDITIONS else Symbol

    def rule(a: Any, b: Any = _ABSENT) -> Any:
        if b is _ABSENT:
            return kind(a.graph, a.graph.function(operation, a.node))
        graph = a.graph if isinstance(a, Symbol) else b.graph
        first, second = node_of(graph, a), node_of(graph, b)
        if build:
            return value_of(graph, build(graph, first, second))
        return kind(graph, graph.function(operation, first, second))

    return rule


@functools.cache
def dtype_of(kind: type) -> np.dtype:
    """The dtype of a type of symbol or number. Floats of any precision count as doubles."""
    if issubclass(kind, Symbol):
        return kind.holds
    if issubclass(kind, bool | np.bool_ | np.integer):
        return np.dtype(kind)
    return INTEGER if issubclass(kind, int) else FLOAT


@functools.cache
def common_dtype(*kinds: type) -> np.dtype:
    return np.result_type(*map(dtype_of, kinds))


def cast(item: Any, dtype: np.dtype, *, whole: bool = False) -> Any:
    """What NumPy makes of `item` in an array of `dtype`. It may be known to be `whole` already."""
    if not isinstance(item, Symbol):
        if dtype is FLOAT and type(item) in _PLAIN_NUMBERS:
            return np.float64(item)
        return (
            np.asarray(item).astype(dtype)[()]
            if isinstance(item, numbers.Real | np.bool_)
            else item
        )
    if item.holds == dtype:
        return item
    if dtype == TRUTH:
        return recorder("ne")(item, 0.0)
    if dtype.kind in "iu" and not np.can_cast(item.holds, dtype):
        item = cast(item, FLOAT) if whole or item.holds != FLOAT else recorder("trunc")(item)
        if dtype != INTEGER:
            least, count = float(np.iinfo(dtype).min), 2.0 ** (8 * dtype.itemsize)
            item = item - count * np.floor((item - least) / count)
        item = item + 0.0  # integers have no -0
    return symbol_type(dtype)(item.graph, item.node)


def choose(condition: Any, a: Any, b: Any) -> Any:
    dtype = common_dtype(*map(type, (a, b)))
    if not isinstance(condition, Symbol):
        return cast(a if condition else b, dtype)
    graph = condition.graph
    chosen = value_of(graph, graph.select(condition.node, node_of(graph, a), node_of(graph, b)))
    return chosen if dtype is FLOAT else cast(chosen, dtype, whole=True)


@functools.cache
def _typed_rule(ufunc: np.ufunc, on_arrays: Callable | None, *kinds: type) -> Callable:
    """`ufunc` for operands of these types."""
    name = ufunc.__name__
    if on_arrays and not all(issubclass(kind, Symbol | float | int) for kind in kinds):
        return functools.partial(on_arrays, ufunc, "__call__")
    if not any(issubclass(kind, Symbol) for kind in kinds):
        return ufunc
    samples = [1 if kind is int else np.ones(1, dtype_of(kind)) for kind in kinds]
    try:
        dtype = dtype_of(ufunc(*samples).dtype.type)
    except TypeError:  # such as a difference of truths, which can mean only one thing
        dtype = FLOAT
    rule = UFUNC_RULES[dtype.kind.replace("u", "i")].get(name) or UFUNC_RULES["f"].get(name)
    if rule is None:
        given = " on floats" if name in UFUNC_RULES["i"] else ""
        raise Untraceable(f"the function {name} is not supported{given}")
    on_truths = dtype == TRUTH and name in UFUNC_RULES["b"]
    if on_truths or all(kind is Symbol or kind in _PLAIN_NUMBERS for kind in kinds):
        return rule
    return lambda *items: cast(rule(*(cast(item, FLOAT) for item in items)), dtype, whole=True)


@functools.cache
def on_elements(ufunc: np.ufunc, on_arrays: Callable | None = None) -> Callable:
    """`ufunc` for symbols and numbers. Anything else is left to `on_arrays`."""

    def rule(*items: Any) -> Any:
        return _typed_rule(ufunc, on_arrays, *map(type, items))(*items)

    if ufunc not in _ARITHMETIC:
        return rule
    build = getattr(Recording, _ARITHMETIC[ufunc])

    # Nearly all of a long trace is spent here, before it ends or meets the limit.
    def arithmetic(a: Any, b: Any) -> Any:
        if type(a) is Symbol:
            graph = a.graph
            if type(b) is Symbol and b.graph is graph:
                node = build(graph, a.node, b.node)
            elif type(b) in _PLAIN_NUMBERS:
                node = build(graph, a.node, graph.constant(b))
            else:
                return rule(a, b)
        elif type(b) is Symbol and type(a) in _PLAIN_NUMBERS:
            graph = b.graph
            node = build(graph, graph.constant(a), b.node)
        else:
            return rule(a, b)
        return value_of(graph, node) if node in graph.constants else Symbol(graph, node)

    return arithmetic
