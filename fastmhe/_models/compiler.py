"""Stage functions to native code, compiled once per process."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass

from .._native.layout import aligned_zeros
from .._native.llvm import Library, compile_ir, host_cpu
from . import codegen
from .graph import Dependence
from .ir import Module
from .stage import Compiled, StageFunction, Traced

_CACHE_SIZE = 256


@dataclass(frozen=True)
class _Code:
    library: Library
    address: int
    scratch: int
    dependence: Dependence


@functools.cache
def simd_width() -> int:
    features = host_cpu()[1].split(",")
    return 8 if "+avx512dq" in features else 4 if "+avx" in features else 2


_cache: dict[tuple[str, tuple[str, ...]], _Code] = {}


def compile_functions(
    functions: Sequence[StageFunction], estimated: tuple[str, ...]
) -> list[Compiled]:
    """Each function with its Jacobian by the states and the `estimated` parameters."""
    return [_instance(_code(function, estimated)) for function in functions]


def _code(function: StageFunction, estimated: tuple[str, ...]) -> _Code:
    key = function.fingerprint, estimated
    if key not in _cache:
        assert isinstance(function, Traced)
        s = function.signature
        task = codegen.Task(
            function.expression,
            s.unknowns(estimated),
            s.leaves("w"),
            s.known(),
            function.dynamics,
            function.substeps,
        )
        module = Module(simd_width())
        scratch = codegen.emit(module, "stage", task)
        library = Library(compile_ir(module.text(), passes=0, level=2))
        dependence = function.expression.dependence(set(task.variables))
        if function.substeps:
            dependence = max(dependence, Dependence.AFFINE)
        _cache[key] = _Code(library, library.address("stage"), scratch, dependence)
    return _cache[key]


def _instance(code: _Code) -> Compiled:
    scratch = aligned_zeros((code.scratch,))
    return Compiled(
        code.address,
        scratch.ctypes.data,
        code.dependence <= Dependence.AFFINE,
        code.dependence <= Dependence.FIXED_SLOPE,
        (code, scratch),
    )
