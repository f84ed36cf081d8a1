"""Stage functions to native code, compiled once per process."""

import ctypes
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fastmhe._codegen.layout import aligned_zeros
from fastmhe._codegen.llvm import Library, compile_ir, host_cpu
from fastmhe._model import callbacks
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


@dataclass(frozen=True)
class _Code:
    library: Library
    address: int
    scratch: int
    dependence: Dependence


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
    if isinstance(function, Ramped):
        return _ramped(function, estimated)
    if isinstance(function, Implicit | Adaptive | Eliminated):
        return _wrapped(function, estimated)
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
    )


def _wrapped(function: Implicit | Adaptive | Eliminated, estimated: tuple[str, ...]) -> Compiled:
    from fastmhe._ext.doubling import StepDoubling
    from fastmhe._ext.elimination import Elimination
    from fastmhe._ext.radau import Radau

    signature, inner = function.signature, _instance(function.inner, estimated)
    unknowns, noises = signature.nx + len(estimated), signature.noises
    dt_column = signature.known().index(("dt", 0))
    wrapper: Radau | StepDoubling | Elimination
    if isinstance(function, Adaptive):
        lanes = 1 if inner.calls_python else simd_width()
        columns = len(signature.known())
        wrapper = StepDoubling(inner, signature.nx, unknowns, noises, columns, dt_column, lanes)
    elif isinstance(function, Implicit):
        wrapper = Radau(inner, signature.nx, unknowns, noises, function.substeps, dt_column)
    else:
        wrapper = Elimination(inner, function.size, unknowns + noises, function.guess)
    # A mesh depends on the state, so even an affine rate does not give an affine map.
    return replace(
        inner,
        address=wrapper.address,
        context=wrapper.context,
        size=function.size,
        owned=(wrapper, inner),
        affine=False,
    )


def _ramped(function: Ramped, estimated: tuple[str, ...]) -> Compiled:
    from fastmhe._ext.ramp import Ramp

    signature, inner = function.signature, _instance(function.inner, estimated)
    sizes = signature.nx + len(estimated), signature.noises, signature.nu, len(signature.params)
    wrapper = Ramp(inner, *sizes, len(signature.known()), simd_width())
    return replace(
        inner,
        address=wrapper.address,
        context=wrapper.context,
        size=function.size,
        owned=(wrapper, inner),
        limits=None if inner.limits is None else inner.limits[:, 1:],
    )


@functools.lru_cache(maxsize=256)
def _code(function: StageFunction, estimated: tuple[str, ...], width: int) -> _Code:
    if isinstance(function, Linear):
        return _load(linear.emit(function, width), Dependence.AFFINE)
    assert isinstance(function, Traced)
    signature = function.signature
    unknowns, others = signature.unknowns(estimated), signature.leaves("w", "z")
    task = traced.Task(
        function.expression,
        unknowns if function.dynamics else unknowns + others,
        others if function.dynamics else [],
        signature.known(),
        function.dynamics,
        function.substeps,
    )
    dependence = function.expression.dependence(set(task.variables))
    return _load(traced.emit(task, width), dependence)


@functools.cache
def _callback_entry() -> _Code:
    return _load(callbacks.emit_entry(), Dependence.NONLINEAR)


def _load(module: Module, dependence: Dependence) -> _Code:
    # The graph is already simplified, so LLVM's optimiser would only cost time.
    library = Library(compile_ir(module.text(), passes=0))
    return _Code(library, library.address(ENTRY), module.scratch, dependence)
