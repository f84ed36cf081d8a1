"""The decorator for the methods, which are compiled once per installation."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from fastmhe._native.views import numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

# Contraction to FMA is the only liberty: NaN marks missing values and failures.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def signature_of(function: Callable[..., Any]) -> Any:
    *arguments, result = (numba_type(hint) for hint in function.__annotations__.values())
    return result(*arguments)


def native(function: Function) -> Function:
    """Compiles `function` for its annotated types. Only other native functions can call it."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(signature_of(function), **OPTIONS, **wrappers)(function)
