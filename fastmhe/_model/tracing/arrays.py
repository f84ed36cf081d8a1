"""Arrays of symbols, and the hooks through which NumPy hands its work on them to the tracer."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from fastmhe._model.graph import GraphTooLarge
from fastmhe._model.stage import MAX_OPERATIONS
from fastmhe._model.tracing.recording import Untraceable, noted
from fastmhe._model.tracing.symbols import (
    FLOAT,
    INTEGER,
    TRUTH,
    UFUNC_RULES,
    Condition,
    Symbol,
    cast,
    common_dtype,
    dtype_of,
    on_elements,
)

# Filled by the modules that hold the rules, for functions and for ufuncs on whole arrays.
FUNCTION_RULES: dict[Callable, Callable] = {}

_FLOATS = frozenset({Symbol, float, np.float64})
_SCALARS, _OBJECT, _SHORT = (Symbol, float, int), np.dtype(object), 1000
_LARGEST = 2 * MAX_OPERATIONS
_OPERATORS = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
    **{"pow": np.power, "mod": np.remainder, "floordiv": np.floor_divide},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"lshift": np.left_shift, "rshift": np.right_shift},
}
_UNREFLECTED_OPERATORS = {
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal},
    **{"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert},
}


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        if not value.dtype.hasobject or not value.size:
            return False
        return isinstance(value.item(0), Symbol) or any(
            issubclass(kind, Symbol) for kind in set(map(type, value.flat))
        )
    if isinstance(value, (list, tuple)):
        return any(map(has_symbols, value))
    return isinstance(value, Symbol)


def objects(value: Any) -> np.ndarray:
    """An ordinary array of objects, on which NumPy's own code runs."""
    if isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "iub":
        return np.fromiter(value.flat, object).reshape(value.shape)  # each keeps its dtype
    return np.asarray(value, dtype=object)


def traced(value: Any) -> Any:
    """A result as the user's code should get it: an array that can hold symbols, or a scalar."""
    if type(value) in (list, tuple):
        return type(value)(map(traced, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fO":
        return symbol_array(value) if value.ndim else value[()]
    return value


def symbol_array(value: Any) -> "SymbolArray":
    """`value`, with its elements promoted to one dtype. An array of objects gives a view."""
    array = objects(value)
    of_floats = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    kinds = {float} if of_floats else set(map(type, array.flat))
    if kinds <= _FLOATS:
        return array.view(SymbolArray)
    # Python's integers alone are what np.zeros(n, dtype=x.dtype) holds.
    dtype = FLOAT if kinds == {int} else common_dtype(*kinds)
    if any(dtype_of(kind) != dtype or kind is int for kind in kinds):
        array = array if array.flags.writeable else array.copy()
        array[...] = _mapped(functools.partial(cast, dtype=dtype), array)
    return array.view(_array_type(dtype))


def converted(value: Any, dtype: Any) -> "SymbolArray":
    """A copy of `value` with another dtype."""
    dtype = np.dtype(dtype) if np.dtype(dtype).kind in "iub" else FLOAT
    return _mapped(functools.partial(cast, dtype=dtype), value).view(_array_type(dtype))


def numeric(value: Any) -> Any:
    """`value` with ordinary arrays in the place of symbol arrays that hold only numbers."""
    if type(value) in (list, tuple):
        return type(value)(map(numeric, value))
    if isinstance(value, SymbolArray) and not has_symbols(value):
        return np.array(value, dtype=value.holds)
    return value


def _mapped(rule: Callable, *operands: Any) -> np.ndarray:
    spread = np.broadcast(*map(objects, operands))
    if spread.size > _LARGEST:  # repeated operations would never meet the graph's own limit
        raise noted(GraphTooLarge())
    # Without a count, memory is taken only as results come, and so only up to the limit.
    return np.fromiter(itertools.starmap(rule, spread), object).reshape(spread.shape)


def each(rule: Callable, *operands: Any) -> Any:
    """`rule` on every element, with broadcasting."""
    # A long loop is mostly numbers and short vectors of one length, which need no broadcasting.
    columns, shape = [], None
    for item in operands:
        if isinstance(item, _SCALARS):
            columns.append(itertools.repeat(item))
        elif (
            isinstance(item, np.ndarray)
            and item.dtype.char in "Od"
            and shape in (None, item.shape)
            and item.ndim == 1
            and 0 < item.size < _SHORT
        ):
            columns.append(item.tolist())
            shape = item.shape
        else:
            return traced(_mapped(rule, *operands))
    if shape is None:
        return rule(*operands)
    results = [*map(rule, *columns)]
    array, kinds = np.fromiter(results, _OBJECT, len(results)), {*map(type, results)}
    return (
        array.view(_ARRAYS_OF[kinds.pop()])
        if len(kinds) == 1 and kinds <= _ARRAYS_OF.keys()
        else symbol_array(array)
    )


def _reduce(
    ufunc: np.ufunc, array: Any, axis: Any = 0, keepdims: bool = False, initial: Any = None
) -> Any:
    if initial is None and (initial := ufunc.identity) is not None:
        initial = initial if isinstance(initial, bool) else cast(initial, array.holds)
    start = [] if initial is None else [initial]
    if array.ndim == 1 and axis in (None, 0, -1) and not keepdims:
        return functools.reduce(on_elements(ufunc), [*start, *array.tolist()])
    array = objects(array)
    axes = [a % array.ndim for a in (range(array.ndim) if axis is None else np.atleast_1d(axis))]
    kept = [a for a in range(array.ndim) if a not in axes]
    rows = array.transpose(kept + axes)
    result = np.empty(rows.shape[: len(kept)], object)
    for index in itertools.product(*map(range, result.shape)):
        result[index] = functools.reduce(on_elements(ufunc), [*start, *rows[(*index, ...)].flat])
    return traced(np.expand_dims(result, tuple(axes)) if keepdims else result)


@functools.cache
def _elementwise(ufunc: np.ufunc) -> Callable | None:
    return on_elements(ufunc) if ufunc.signature is None and ufunc.nout == 1 else None


def apply_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    (out,) = options.pop("out", (None,))
    if method == "__call__" and not options and (rule := _elementwise(ufunc)):
        result = (
            each(rule, *inputs)
            if any(map(has_symbols, inputs))
            else traced(ufunc(*numeric(inputs)))
        )
        return result if out is None else _store(out, result)
    where = options.pop("where", True)
    options.pop("casting", None)
    options.pop("subok", None)
    dtype = options.pop("dtype", None)
    dtype = None if dtype is None or np.dtype(dtype).kind == "O" else np.dtype(dtype)
    if not has_symbols(inputs) and method != "at" and where is True:
        result = traced(getattr(ufunc, method)(*numeric(inputs), dtype=dtype, **options))
    elif where is not True and (method != "__call__" or out is None):
        raise Untraceable(f"{ufunc.__name__} with where= is not supported: use np.where")
    elif method == "at":
        target, key, *operands = inputs
        generic = np.frompyfunc(on_elements(ufunc), ufunc.nin, 1)
        generic.at(_stored_in(target), numeric(key), *map(objects, operands))
        return _restore_dtype(target)
    else:
        result = _on_symbols(ufunc, method, inputs, dtype, options)
    return (
        result
        if out is None
        else _store(out, result if where is True else np.where(where, result, out))
    )


def _store(out: Any, result: Any) -> Any:
    if isinstance(out, SymbolArray) and out.holds != FLOAT and symbol_array(result).holds == FLOAT:
        out.__class__ = SymbolArray  # NumPy refuses `counts *= 0.5`, which can mean only one thing
    out[...] = result
    return out


def _on_symbols(
    ufunc: np.ufunc, method: str, inputs: tuple, dtype: np.dtype | None, options: dict[str, Any]
) -> Any:
    running = method in ("reduce", "accumulate")
    if running and dtype is None and ufunc in (np.add, np.multiply):
        # Truths are counted, not joined by "or", and narrow integers do not wrap.
        dtype = None if symbol_array(inputs[0]).holds == FLOAT else INTEGER
    if dtype is not None and (running or dtype != TRUTH):
        inputs = tuple(converted(item, dtype) for item in inputs)
    if method == "__call__" and ufunc in FUNCTION_RULES:
        return traced(FUNCTION_RULES[ufunc](*inputs, **options))
    if method == "reduce":
        return _reduce(ufunc, symbol_array(inputs[0]), **options)
    if not _elementwise(ufunc) or method == "reduceat":
        raise Untraceable(f"the function {ufunc.__name__} is not supported")
    if method == "__call__":
        return each(on_elements(ufunc), *inputs)
    generic = np.frompyfunc(on_elements(ufunc), ufunc.nin, 1)
    return traced(getattr(generic, method)(*map(objects, inputs), **options))


def _stored_in(target: Any) -> np.ndarray:
    if not isinstance(target, np.ndarray) or not target.dtype.hasobject:
        raise Untraceable("it stores a state, an input or a parameter in an array of plain numbers")
    return objects(target)


def _restore_dtype(target: Any) -> None:
    """After NumPy's own code has stored objects in `target` as they were."""
    if isinstance(target, SymbolArray):
        target[...] = objects(target)


def apply_function(function: Any, arguments: tuple, options: dict[str, Any]) -> Any:
    """A NumPy function that is not a ufunc, with symbols or symbol arrays among its arguments."""
    symbolic = has_symbols([arguments, *options.values()])
    try:
        if function in FUNCTION_RULES and symbolic:
            return traced(FUNCTION_RULES[function](*arguments, **options))
        if function.__module__.startswith("numpy.linalg") or function in FUNCTION_RULES:
            arguments = numeric(arguments)
            options = {
                name: item if name == "out" else numeric(item) for name, item in options.items()
            }
        result = numpy_code(function, *arguments, **options)
    except TypeError as error:
        if symbolic:
            noted(error)
        raise
    if result is None:
        _restore_dtype(arguments[0] if arguments else None)
    return traced(result)


def numpy_code(function: Any, *arguments: Any, **options: Any) -> Any:
    """NumPy's own code serves most functions, since they only move, add and multiply elements."""
    arguments = tuple(symbol_array(a) if isinstance(a, Symbol) else a for a in arguments)
    return np.ndarray.__array_function__(np.empty(0), function, (), arguments, options)


def _symbol_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if method == "__call__" and not options and _elementwise(ufunc):
        return on_elements(ufunc, apply_ufunc)(*inputs)
    return apply_ufunc(ufunc, method, *inputs, **options)


def _array_function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    return apply_function(func, tuple(args), dict(kwargs))


def _as_function(function: Callable) -> Callable:
    return lambda *arguments, **options: apply_function(function, arguments, options)


class SymbolArray(np.ndarray):
    """An array of symbols and numbers, which stands for one with the dtype `holds`."""

    holds: ClassVar[np.dtype] = FLOAT
    __array_function__ = _array_function
    # NumPy's code for these methods would pass the hooks by.
    dot = _as_function(np.dot)
    searchsorted, take = _as_function(np.searchsorted), _as_function(np.take)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if (
            method == "__call__"
            and not options
            and (rule := _elementwise(ufunc))
            and has_symbols(self)
        ):
            return each(rule, *inputs)
        return apply_ufunc(ufunc, method, *inputs, **options)

    def round(self, decimals: Any = 0, out: Any = None) -> Any:
        return np.round(self, decimals)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if np.dtype(dtype).kind not in "fO" and not has_symbols(self):
            return numeric(self).astype(dtype)
        if np.dtype(dtype).kind not in "fOiub":
            raise Untraceable(
                f"it converts a value to {np.dtype(dtype)}, where a real number is needed"
            )
        return converted(self, dtype)

    def fill(self, value: Any) -> None:
        self[...] = value

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int:
            if has_symbols(key):
                return FUNCTION_RULES[operator.getitem](self, key)
            key = numeric(key)
        item = super().__getitem__(key)
        if type(item) is float:
            return np.float64(item)
        plain = type(item) in _FLOATS and self.holds is FLOAT
        return item if plain or isinstance(item, np.ndarray) else cast(item, self.holds)

    def __setitem__(self, key: Any, value: Any) -> None:
        if type(value) is type(self) and (key is ... or type(key) is slice):
            return super().__setitem__(key, value)
        if type(key) is not int and has_symbols(key):
            is_mask = np.shape(key) == self.shape and symbol_array(key).holds == TRUTH
            if not is_mask or np.ndim(value):
                raise Untraceable(
                    "it assigns to entries that a state, an input or a parameter picks. "
                    "Write np.where(condition, a, b)"
                )
            key, value = ..., np.where(symbol_array(key), value, self)
        key = numeric(key)
        if type(value) not in _FLOATS or self.holds is not FLOAT:
            value = objects(converted(value, self.holds))
            if not isinstance(objects(self)[key], np.ndarray):
                value = value.item()
        super().__setitem__(key, value)


@functools.cache
def _array_type(dtype: np.dtype) -> type[SymbolArray]:
    return SymbolArray if dtype == FLOAT else type("SymbolArray", (SymbolArray,), {"holds": dtype})


_ARRAYS_OF = {Symbol: SymbolArray, Condition: _array_type(TRUTH)}


def _reflected(operation: Callable) -> Callable:
    return lambda a, b: operation(b, a)


def _array_method(name: str) -> Callable:
    def method(self: Symbol, *arguments: Any, **options: Any) -> Any:
        return traced(getattr(symbol_array(self), name)(*arguments, **options))

    return method


def register() -> None:
    """Makes symbols act as NumPy's scalars do."""
    members: dict[str, Any] = {
        name: _array_method(name)
        for name, member in vars(np.ndarray).items()
        if callable(member) and not name.startswith("_")
    }
    # On an ordinary array of objects, np.sin calls each element's sin().
    for name in UFUNC_RULES["f"]:
        if isinstance(ufunc := getattr(np, name, None), np.ufunc):
            members[name] = on_elements(ufunc)
    for name, ufunc in (_OPERATORS | _UNREFLECTED_OPERATORS).items():
        members[f"__{name}__"] = on_elements(ufunc, apply_ufunc)
    members |= {f"__r{name}__": _reflected(members[f"__{name}__"]) for name in _OPERATORS}
    members |= {"__array_ufunc__": _symbol_ufunc, "__array_function__": _array_function}
    members["__round__"] = lambda a, digits=None: (
        cast(np.rint(a), INTEGER, whole=True) if digits is None else np.round(a, digits)
    )
    for name, member in members.items():
        setattr(Symbol, name, member)
