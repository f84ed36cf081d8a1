"""Stage functions to native code, compiled once per process."""

import ctypes
import functools
from collections.abc import Sequence
from dataclasses import dataclass

from fastmhe._codegen.layout import aligned_zeros
from fastmhe._codegen.llvm import Library, compile_ir, host_cpu
from fastmhe._model import callbacks, integrators
from fastmhe._model.graph import Dependence
from fastmhe._model.llvm import linear, traced
from fastmhe._model.llvm.ir import ENTRY, Module
from fastmhe._model.stage import (
    Adaptive,
    Callback,
    Compiled,
    Eliminated,
    Implicit,
    Linear,
    Ramped,
    StageFunction,
    Traced,
)
from fastmhe._model.tasks import task_of


@dataclass(frozen=True)
class _Code:
    library: Library
    address: int
    scratch: int
    dependence: Dependence
    smooth: bool


def compile_functions(
    functions: Sequence[StageFunction], estimated: tuple[str, ...]
) -> list[Compiled]:
    """Each function with its Jacobian by the states and the `estimated` parameters."""
    return [_instance(function, tuple(estimated)) for function in functions]


@functools.cache
def simd_width() -> int:
    features = host_cpu()[1].split(",")
    return 8 if "+avx512dq" in features else 4 if "+avx" in features else 2


def _instance(function: StageFunction, estimated: tuple[str, ...]) -> Compiled:
    if isinstance(function, Implicit | Adaptive | Eliminated | Ramped):
        inner = _instance(function.inner, estimated)
        return integrators.wrapped(function, inner, len(estimated), simd_width())
    if isinstance(function, Callback):
        evaluator = callbacks.Evaluator(function, estimated)
        entry, receiver = _callback_entry(), evaluator.receiver()
        context = ctypes.cast(receiver, ctypes.c_void_p).value or 0
        return Compiled(
            entry.address,
            context,
            function.size,
            (entry, receiver),
            False,
            True,
            evaluator.take_error,
            evaluator.limits,
        )
    code = _code(function, estimated, simd_width())
    scratch = aligned_zeros((code.scratch,))
    return Compiled(
        code.address,
        scratch.ctypes.data,
        function.size,
        (code, scratch),
        affine=code.dependence <= Dependence.AFFINE,
        smooth=code.smooth,
    )


@functools.lru_cache(maxsize=256)
def _code(function: StageFunction, estimated: tuple[str, ...], width: int) -> _Code:
    if isinstance(function, Linear):
        return _load(linear.emit(function, width), Dependence.AFFINE, True)
    assert isinstance(function, Traced)
    task = task_of(function, estimated)
    variables, expression = set(task.variables), function.expression
    smooth = expression.is_smooth(variables)
    return _load(traced.emit(task, width), expression.dependence(variables), smooth)


@functools.cache
def _callback_entry() -> _Code:
    return _load(callbacks.emit_entry(), Dependence.NONLINEAR, False)


def _load(module: Module, dependence: Dependence, smooth: bool) -> _Code:
    # The graph is already simplified, so LLVM's optimiser would only cost time.
    library = Library(compile_ir(module.text(), passes=0))
    return _Code(library, library.address(ENTRY), module.scratch, dependence, smooth)
