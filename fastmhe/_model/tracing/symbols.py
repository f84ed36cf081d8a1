"""Numbers and arrays that record in a graph what NumPy code does to them."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from fastmhe._model.graph import CONDITIONS, Graph

# Filled by the modules that hold the rules: for elements, by the ufunc's name, and for arrays.
UFUNC_RULES: dict[str, Callable] = {}
FUNCTION_RULES: dict[Callable, Callable] = {}


class Untraceable(TypeError):
    """The code asked for something that a graph cannot hold."""


class NeedsNumber(Untraceable):
    """The code asked for a symbol's value."""


class NeedsTruth(Untraceable):
    """The code branched on a symbol."""


def record(operation: str, *operands: Any) -> Any:
    """One graph operation on symbols and numbers, at least one of them a symbol."""
    graph = next(item.graph for item in operands if isinstance(item, Symbol))
    node = graph.apply(operation, *(node_of(graph, item) for item in operands))
    if node in graph.constants:
        return (np.bool_ if operation in CONDITIONS else np.float64)(graph.constants[node])
    return (Condition if operation in CONDITIONS else Symbol)(graph, node)


def node_of(graph: Graph, item: Any) -> int:
    if isinstance(item, Symbol):
        if item.graph is not graph:
            raise Untraceable("it uses a value that it kept from an earlier call")
        return item.node
    if isinstance(item, np.ndarray) and item.size == 1:
        return node_of(graph, item.item())
    if not isinstance(item, float | numbers.Real | np.bool_):
        raise Untraceable(f"it uses {item!r} where a real number is needed")
    return graph.constant(float(item))


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, value.flat))
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Symbol)


def objects(value: Any) -> np.ndarray:
    """An ordinary array of objects, on which NumPy's own code runs."""
    return np.asarray(value, dtype=object)


def traced(value: Any) -> Any:
    """A result as the user's code should get it: an array that can hold symbols, or a scalar."""
    if type(value) in (list, tuple):
        return type(value)(map(traced, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fO":
        return objects(value).view(SymbolArray) if value.ndim else value[()]
    return value


def numeric(value: Any) -> Any:
    """`value` with ordinary arrays in the place of symbol arrays that hold only numbers."""
    if type(value) in (list, tuple):
        return type(value)(map(numeric, value))
    if isinstance(value, SymbolArray) and not has_symbols(value):
        truths = value.size and all(isinstance(item, bool | np.bool_) for item in value.flat)
        return np.array(value, dtype=bool if truths else float)
    return value


def each(rule: Callable, *operands: Any) -> Any:
    """`rule` on every element, with broadcasting."""
    spread = np.broadcast_arrays(*map(objects, operands))
    result = np.empty(spread[0].shape, object)
    flat = result.reshape(-1)
    for i, elements in enumerate(zip(*(array.flat for array in spread), strict=True)):
        flat[i] = rule(*elements)
    return traced(result)


def _on_elements(ufunc: np.ufunc, *elements: Any) -> Any:
    if not any(isinstance(item, Symbol) for item in elements):
        return ufunc(*elements)
    if ufunc.__name__ not in UFUNC_RULES:
        raise Untraceable(f"the function {ufunc.__name__} is not supported")
    return UFUNC_RULES[ufunc.__name__](*elements)


def _reduce(
    ufunc: np.ufunc, array: Any, axis: Any = 0, keepdims: bool = False, initial: Any = None
) -> Any:
    array = objects(array)
    axes = [a % array.ndim for a in (range(array.ndim) if axis is None else np.atleast_1d(axis))]
    kept = [a for a in range(array.ndim) if a not in axes]
    rows = array.transpose(kept + axes)
    result = np.empty(rows.shape[: len(kept)], object)
    if initial is None and ufunc.identity is not None:
        initial = ufunc.identity if isinstance(ufunc.identity, bool) else float(ufunc.identity)
    rule = functools.partial(_on_elements, ufunc)
    for index in np.ndindex(result.shape):
        start = [] if initial is None else [initial]
        result[index] = functools.reduce(rule, [*start, *rows[(*index, ...)].flat])
    return traced(np.expand_dims(result, tuple(axes)) if keepdims else result)


def apply_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    (out,) = options.pop("out", (None,))
    where = options.pop("where", True)
    options.pop("casting", None)
    options.pop("subok", None)
    if np.dtype(options.pop("dtype", None)).kind not in "fOb":
        raise NeedsNumber
    rule = functools.partial(_on_elements, ufunc)
    if not has_symbols(inputs) and method != "at" and where is True:
        result = traced(getattr(ufunc, method)(*numeric(inputs), **options))
    elif where is not True and (method != "__call__" or out is None):
        raise Untraceable(f"{ufunc.__name__} with where= is not supported: use np.where")
    elif ufunc is np.matmul:
        result = traced(np.matmul(*map(objects, inputs)))
    elif ufunc.__name__ == "vecdot":
        result = _reduce(np.add, each(np.multiply, *inputs), options.get("axis", -1))
    elif method == "__call__" and ufunc.signature is None and ufunc.nout == 1:
        result = each(rule, *inputs)
    elif method == "reduce":
        result = _reduce(ufunc, *inputs, **options)
    elif method in ("accumulate", "outer", "at"):
        if method == "accumulate" and ufunc is np.add:  # truths are counted, not joined by "or"
            inputs = (inputs[0] * 1.0,)
        generic = np.frompyfunc(rule, ufunc.nin, 1)
        operands = [objects(item) if isinstance(item, SymbolArray) else item for item in inputs]
        result = traced(getattr(generic, method)(*operands, **options))
    else:
        raise Untraceable(f"the function {ufunc.__name__} is not supported")
    if out is None:
        return result
    out[...] = result if where is True else np.where(where, result, out)
    return out


def apply_function(function: Any, arguments: tuple, options: dict[str, Any]) -> Any:
    """A NumPy function that is not a ufunc, with symbols or symbol arrays among its arguments."""
    if function in FUNCTION_RULES and has_symbols([arguments, *options.values()]):
        return traced(FUNCTION_RULES[function](*arguments, **options))
    if function.__module__.startswith("numpy.linalg") or function in FUNCTION_RULES:
        arguments = numeric(arguments)
    arguments = tuple(
        objects(item).view(SymbolArray) if isinstance(item, Symbol) else item for item in arguments
    )
    # NumPy's own code serves most functions, since they only move, add and multiply elements.
    return traced(np.ndarray.__array_function__(np.empty(0), function, (), arguments, options))


class _Recorded:
    """NumPy's two protocols for overriding its functions."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return apply_function(function, tuple(arguments), dict(options))


def _operator(ufunc: np.ufunc, *, reflected: bool = False) -> Callable:
    def method(*operands: Any) -> Any:
        operands = operands[::-1] if reflected else operands
        if all(isinstance(item, Symbol | float | int) for item in operands):
            return UFUNC_RULES[ufunc.__name__](*operands)
        return apply_ufunc(ufunc, "__call__", *operands)

    return method


class Symbol(_Recorded):
    """A real number that is known only when the compiled model runs."""

    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, reflected=True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, reflected=True)
    __floordiv__ = _operator(np.floor_divide)
    __rfloordiv__ = _operator(np.floor_divide, reflected=True)
    __and__ = __rand__ = _operator(np.logical_and)
    __or__ = __ror__ = _operator(np.logical_or)
    __xor__ = __rxor__ = _operator(np.logical_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__ = _operator(np.negative), _operator(np.positive)
    __abs__, __invert__ = _operator(np.absolute), _operator(np.logical_not)

    def __bool__(self) -> NoReturn:
        raise NeedsTruth

    def __float__(self) -> NoReturn:
        raise NeedsNumber

    __int__ = __float__

    def __round__(self, digits: int | None = None) -> Any:
        return FUNCTION_RULES[np.round](self, digits or 0)

    def __deepcopy__(self, memo: dict) -> "Symbol":
        return self

    def __repr__(self) -> str:
        return "<traced value>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __getattr__(self, name: str) -> Any:
        # On an ordinary array of objects, np.sin calls each element's sin().
        if name in UFUNC_RULES and name != "clip":
            return functools.partial(UFUNC_RULES[name], self)
        if name in ("real", "T"):
            return self
        if name.startswith("_") or name == "dtype" or not hasattr(np.ndarray, name):
            raise AttributeError(f"A number has no attribute {name!r}.")
        method = getattr(objects(self).view(SymbolArray), name)
        return lambda *arguments, **options: traced(method(*arguments, **options))


class Condition(Symbol):
    """The result of a comparison."""


class SymbolArray(_Recorded, np.ndarray):
    """An array of symbols and numbers."""

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind in "fO":
            return self * 1.0
        if not has_symbols(self):
            return numeric(self).astype(dtype)
        return self != 0 if kind == "b" else np.trunc(self)

    def round(self, decimals: Any = 0, out: Any = None) -> Any:
        return np.round(self, decimals)

    def __getitem__(self, key: Any) -> Any:
        if has_symbols(key):
            raise Untraceable(
                "it indexes an array by a state, an input or a parameter. "
                "Write np.where(condition, a, b), or np.interp for a table"
            )
        item = super().__getitem__(key)
        return np.float64(item) if type(item) in (float, int) else item

    def __setitem__(self, key: Any, value: Any) -> None:
        if has_symbols(key) and np.shape(key) == self.shape and np.ndim(value) == 0:
            key, value = ..., np.where(key, value, self)
        elif isinstance(value, np.ndarray | list) and not isinstance(self[key], np.ndarray):
            value = objects(value).item()
        super().__setitem__(key, value)
