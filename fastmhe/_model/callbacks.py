"""Stage functions that call the user's Python code, and bring its exceptions back."""

import ctypes
from collections.abc import Generator
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import padded
from fastmhe._model.differences import Linearizer
from fastmhe._model.llvm.ir import STAGE_ARGUMENTS, Module
from fastmhe._model.stage import Callback

_ARGUMENTS = STAGE_ARGUMENTS.split(", ")
_RECEIVER = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_ssize_t * len(_ARGUMENTS)))


def emit_entry() -> Module:
    """A stage function that hands its arguments, as one array, to the function in its context."""
    module = Module(1)
    code = module.stage_function()
    packed = code.let(f"alloca [{len(_ARGUMENTS)} x i64]")
    for i, argument in enumerate(_ARGUMENTS):
        kind, *_, value = argument.split()
        code.store(value, code.offset(packed, i, "i64"), kind)
    code.do(f"call void %context(ptr {packed})")
    # A finished call clears the first word. After an exception, a second one writes the NaNs.
    with code.when(code.let(f"icmp ne i64 {code.load(packed, 'i64')}, 0")):
        code.do(f"call void %context(ptr {packed})")
    return module


class Evaluator:
    """Serves the native calls to one `Callback`, and keeps the first exception."""

    def __init__(self, function: Callback, estimated: tuple[str, ...]) -> None:
        self._function, self._signature = function, function.signature
        self._linearizer = Linearizer(function, estimated)
        noises = function.dynamics * self._signature.noises
        self._unknowns = len(self._linearizer.variables) - noises
        self._errors: list[BaseException] = []
        self.limits = self._linearizer.limits[:, : self._signature.nx + len(estimated)]

    def take_error(self) -> BaseException | None:
        return self._errors.pop() if self._errors else None

    def receiver(self) -> Any:
        """A C function for the entry's context. It must be kept for as long as it is called."""
        server = self._serve()
        next(server)
        return _RECEIVER(server.send)

    def _serve(self) -> Generator[None, Any, None]:
        # A generator resumes inside its `try`. A function would meet a Ctrl-C that was pressed
        # during native code on entry, before any `try`, where ctypes would drop it.
        while True:
            try:
                while True:
                    request = (yield).contents
                    self._answer(*request[1:])
                    request[0] = 0
            except GeneratorExit:
                return
            except BaseException as error:
                self._errors[:] = self._errors or [error]

    def _answer(self, count: int, x: int, *rows: int) -> None:
        function, n, ld = self._function, self._unknowns, padded(self._unknowns)
        linearizer, known = self._linearizer, self._signature.known()
        size, noises = n if function.dynamics else function.size, len(linearizer.variables) - n
        lengths = (noises, len(known), size, size * ld, noises * ld)
        for k in range(count):
            w, given, value, jacobian, noise_jacobian = (
                _doubles(address + 8 * k * stride, length)
                for address, stride, length in zip(rows[::2], rows[1::2], lengths, strict=True)
            )
            value[:], jacobian[:], noise_jacobian[:] = np.nan, 0, 0
            if self._errors:
                continue
            for (kind, i), number in zip(known, given, strict=True):
                linearizer.arguments[kind][i] = number
            point = np.concatenate([_doubles(x + 8 * k * ld, n), w])
            with np.errstate(all="ignore"):
                result, slopes = (linearizer.step if function.dynamics else linearizer.linearize)(
                    point
                )
            value[:] = result[:size]
            if function.dynamics:
                jacobian.reshape(n, ld)[:, :n] = slopes[:n, :n].T
                noise_jacobian.reshape(noises, ld)[:, :n] = slopes[:n, n:].T
            else:
                jacobian.reshape(size, ld)[:, :n] = slopes


def _doubles(address: int, count: int) -> Array:
    if not count:
        return np.empty(0)
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))
