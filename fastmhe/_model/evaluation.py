"""A stage function called from Python."""

import threading

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros, padded
from fastmhe._model.compiler import compile_functions
from fastmhe._model.stage import StageFunction
from fastmhe._schema.window import stage_call

_ROWS_AT_ONCE = 64


class PointFunction:
    """Fill in `x`, `w` and `known`, then call it. The next call overwrites the result."""

    def __init__(self, function: StageFunction, estimated: tuple[str, ...] = ()) -> None:
        (self._compiled,) = compile_functions([function], estimated)
        signature = function.signature
        n, longest = signature.nx + len(estimated), max(function.size, signature.noises)
        point, value = aligned_zeros((padded(n),)), aligned_zeros((padded(max(n, longest)),))
        self.x, self._value = point[:n], value[: function.size]
        self.w, self.known = np.zeros(signature.noises), np.zeros(len(signature.known()))
        self._jacobians = aligned_zeros((2, max(n, longest) * padded(n)))
        self._function = stage_call.prototype(self._compiled.address)
        arrays = (self.w, self.known, value, *self._jacobians)
        numbers = [self._compiled.context, 1, point.ctypes.data]
        numbers += [item for array in arrays for item in (array.ctypes.data, 0)]
        self._arguments = [
            kind(number) for kind, number in zip(self._function.argtypes, numbers, strict=True)
        ]

    def __call__(self) -> Array:
        self._function(*self._arguments)
        if error := self._compiled.take_error():
            raise error
        return self._value


class RowFunction:
    """A function other than the dynamics, for many points at once. Threads may share it."""

    def __init__(self, function: StageFunction, estimated: tuple[str, ...]) -> None:
        (self._compiled,) = compile_functions([function], estimated)
        self._function, self._lock = stage_call.prototype(self._compiled.address), threading.Lock()
        ld = padded(function.signature.nx + len(estimated))
        self._x = aligned_zeros((_ROWS_AT_ONCE, ld))
        self._known = np.zeros((_ROWS_AT_ONCE, len(function.signature.known())))
        self._values = aligned_zeros((_ROWS_AT_ONCE, padded(function.size)))
        self._jacobian = aligned_zeros((function.size * ld,))  # shared, since nobody reads it
        self._arguments = [self._x.ctypes.data, None, 0]
        self._arguments += [self._known.ctypes.data, self._known.shape[1]]
        self._arguments += [self._values.ctypes.data, self._values.shape[1]]
        self._arguments += [self._jacobian.ctypes.data, 0, None, 0]

    def __call__(self, x: Array, inputs: Array, params: Array) -> Array:
        """Each argument has a row for each point."""
        result, nu = np.empty((len(x), self._compiled.size)), inputs.shape[1]
        with self._lock:
            for first in range(0, len(x), _ROWS_AT_ONCE):
                rows, count = (
                    slice(first, first + _ROWS_AT_ONCE),
                    min(len(x) - first, _ROWS_AT_ONCE),
                )
                self._x[:count, : x.shape[1]], self._known[:count, :nu] = x[rows], inputs[rows]
                self._known[:count, nu : nu + params.shape[1]] = params[rows]
                self._function(self._compiled.context, count, *self._arguments)
                if error := self._compiled.take_error():
                    raise error
                result[rows] = self._values[:count, : result.shape[1]]
        return result
