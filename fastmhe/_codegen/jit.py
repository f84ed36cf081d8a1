"""The decorators for the solver, which is compiled once per installation.

Numba would link, optimise and generate code for each function together with all that it calls,
again at every level. Here each function is compiled alone, as a C function that calls the
others by name, and `build.py` joins them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

from fastmhe._codegen.numba_views import numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

FUNCTIONS: dict[str, Callable[..., Any]] = {}
EXPORTED: set[str] = set()


def signature_of(function: Callable[..., Any]) -> Any:
    *arguments, result = (numba_type(hint) for hint in function.__annotations__.values())
    return result(*arguments)


def native(function: Function) -> Function:
    """Marks `function` for compilation with its annotated types. Only native code can call it."""
    symbol = f"{function.__module__}.{function.__name__}"
    signature = signature_of(function)
    FUNCTIONS[symbol] = function
    typing = type(symbol, (ConcreteTemplate,), {"key": function, "cases": [signature]})
    infer_global(function, types.Function(typing))

    @lower_builtin(function, *signature.args)
    def call(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result = context.get_value_type(signature.return_type)
        prototype = ir.FunctionType(result, [argument.type for argument in args])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), args)

    return function


def exported(function: Function) -> Function:
    """A native function whose address Python can look up, to call it or to put it in a struct."""
    EXPORTED.add(f"{function.__module__}.{function.__name__}")
    return native(function)
