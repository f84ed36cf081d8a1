"""Copies of users' functions in which every array of floats can also hold symbols.

`np.zeros(3)` and `np.array([...])` offer no hook, so a copy of the function sees a stand-in for
NumPy under the same name. Neither NumPy nor the user's module is changed.
"""

import builtins
import collections
import contextlib
import functools
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastmhe._model.tracing import interpolators
from fastmhe._model.tracing.arrays import (
    FUNCTION_RULES,
    converted,
    has_symbols,
    numeric,
    objects,
    symbol_array,
    traced,
)
from fastmhe._model.tracing.lookup import indexable
from fastmhe._model.tracing.recording import noted

_LIBRARIES = ("numpy", "scipy")
_LARGEST_COPIED_ARRAY, _LARGEST_COPIED_CONTAINER = 250_000, 1000
_PLAIN_METHODS = {"__init__", "__post_init__", "__call__", "__repr__", "__eq__", "__hash__"}
_PLAIN_METHODS |= {"__setattr__", "__delattr__", "__replace__", "__getstate__", "__setstate__"}
_WITHOUT_GARBAGE: dict[Callable, Callable] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
_CONVERTERS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
# These take a list of arrays, which must not be merged into one.
_JOINERS = (np.concatenate, np.hstack, np.vstack, np.column_stack, np.block, np.linalg.multi_dot)


def _package(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0]
    if isinstance(value, np.ufunc):
        return "numpy"
    return str(getattr(value, "__module__", type(value).__module__)).partition(".")[0]


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _is_plain_object(value: Any) -> bool:
    """Whether it has no operators, which a stand-in would hide."""
    return (hasattr(value, "__dict__") or hasattr(value, "__slots__")) and all(
        name in _PLAIN_METHODS or not (name.startswith("__") and callable(member))
        for kind in type(value).__mro__[:-1]
        for name, member in vars(kind).items()
    )


def _is_plain_container(value: Any) -> bool:
    is_named_tuple = isinstance(value, tuple) and hasattr(value, "_make")
    return is_named_tuple or type(value) in (dict, collections.OrderedDict, list, tuple)


class Rebinder:
    """Maps each value that a function can reach to the value that its copy sees."""

    def __init__(self) -> None:
        # The original is kept, so that its id is not used again.
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, self._replacement(value))
        return self._seen[id(value)][1]

    def _replacement(self, value: Any) -> Any:
        if type(value) in (_Library, _Object):
            return value
        if isinstance(value, type):
            return _Library(value, self) if interpolators.is_from_scipy(value) else value
        if type(value) is np.ndarray:
            small = value.dtype.kind == "f" and value.size <= _LARGEST_COPIED_ARRAY
            return traced(value) if small else indexable(value)
        if _is_plain_container(value) and len(value) <= _LARGEST_COPIED_CONTAINER:
            self._seen[id(value)] = (value, value)  # in case it holds itself
            if isinstance(value, dict):
                return type(value)({key: self(item) for key, item in value.items()})
            return getattr(value, "_make", type(value))(map(self, value))
        if type(value) is types.SimpleNamespace:
            return _Object(value, self)
        if isinstance(value, functools.partial):
            options = {name: self(item) for name, item in value.keywords.items()}
            return functools.partial(self(value.func), *map(self, value.args), **options)
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self(value.py_func)
        package = _package(value)
        if package in _LIBRARIES or getattr(value, "__module__", None) == "fastmhe.rotation":
            wanted = callable(value) or isinstance(value, types.ModuleType)
            return _Library(value, self) if wanted or value is np.r_ or value is np.c_ else value
        if package in sys.stdlib_module_names and package != "__main__":
            return value
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, types.ModuleType) or _is_plain_object(value):
            return _Object(value, self)
        return value

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        def importer(*arguments: Any, **options: Any) -> Any:
            return self(builtins.__import__(*arguments, **options))

        def parent(*arguments: Any) -> Any:
            frame = sys._getframe(1)
            implied = ("__class__", *frame.f_code.co_varnames[:1])
            arguments = arguments or tuple(frame.f_locals[name] for name in implied)
            return _Object(super(*arguments), self)

        replaced = {"__import__": importer, "super": parent}
        names = {**function.__globals__, "__builtins__": {**vars(builtins), **replaced}}
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, names, function.__name__, None, cells)
        self._seen[id(function)] = (function, copy)  # before its names, which may lead back to it
        for name in set(_global_names(function.__code__)) & function.__globals__.keys():
            names[name] = self(names[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the cell is empty
                cell.cell_contents = self(original.cell_contents)
        copy.__defaults__ = tuple(map(self, function.__defaults__ or ()))
        copy.__kwdefaults__ = {k: self(v) for k, v in (function.__kwdefaults__ or {}).items()}
        return copy


class _Object:
    """A user's module or object. Attributes that the function sets stay on the stand-in."""

    def __init__(self, target: Any, rebind: Rebinder) -> None:
        self.__target, self.__rebind = target, rebind

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":  # for isinstance() and super()
            return type(self.__target)
        return super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        return self.__rebind(getattr(self.__target, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__rebind(self.__target.__call__)(*arguments, **options)


class _Library:
    """A module or a function of NumPy or SciPy, whose results can hold symbols."""

    def __init__(self, target: Any, rebind: Rebinder) -> None:
        self._target, self._rebind = target, rebind

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._target, name)
        if callable(member) and not isinstance(member, type):
            return _Library(member, self._rebind)
        return self._rebind(member)

    def __getitem__(self, key: Any) -> Any:
        return traced(self._target[key])

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value._target if type(value) is _Library else value, self._target)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function = _WITHOUT_GARBAGE.get(self._target, self._target)
        if not has_symbols([arguments, *options.values()]):
            result = _on_numbers(function, arguments, options)
            return self._rebind(result) if interpolators.is_from_scipy(result) else result
        try:
            if rule := interpolators.rule_for(function):
                return traced(rule(*arguments, **options))
            return _on_symbols(function, arguments, options)
        except TypeError as error:
            noted(error)
            raise


def _on_symbols(function: Callable, arguments: tuple, options: dict[str, Any]) -> Any:
    if _package(function) == "scipy" and function.__name__ in ("solve", "inv", "det", "norm"):
        function = getattr(np.linalg, function.__name__)
    if function in FUNCTION_RULES and not isinstance(function, np.ufunc):
        return traced(FUNCTION_RULES[function](*arguments, **options))
    if function is np.full:
        return _full(*arguments, **options)
    if function in _CONVERTERS and arguments:
        dtype = arguments[1] if len(arguments) > 1 else options.get("dtype")
        array = symbol_array(function(arguments[0], **{**options, "dtype": object}))
        kept = dtype is None or np.dtype(dtype) == array.holds
        return traced(array if kept else array.astype(dtype))
    to_floats = options.get("dtype") is not None and np.dtype(options["dtype"]).kind == "f"
    if to_floats:
        options["dtype"] = object
    arguments = tuple(object if a is float or a is np.float64 else a for a in arguments)
    if function not in _JOINERS:
        arguments = tuple(map(_as_symbol_array, arguments))
    result = function(*arguments, **options)
    return traced(converted(result, float) if to_floats else result)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return FUNCTION_RULES[np.full_like](objects(fill_value), fill_value, dtype, shape)


def _on_numbers(function: Callable, arguments: tuple, options: dict[str, Any]) -> Any:
    if "out" in options or function in (np.fill_diagonal, np.copyto, np.put):
        return function(*arguments, **options)
    options = {name: numeric(item) for name, item in options.items()}
    copies = numeric(arguments)
    result = function(*copies, **options)
    pair = (copies[0] if copies else None, result)
    if all(isinstance(item, np.ndarray) for item in pair) and np.may_share_memory(*pair):
        result = function(*arguments, **options)  # a view must be one of the original
    return indexable(traced(result))


def _as_symbol_array(value: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray) or not has_symbols(value):
        return value
    return symbol_array(value)
