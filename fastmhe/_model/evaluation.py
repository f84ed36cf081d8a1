"""A stage function called from Python, one point at a time."""

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros, padded
from fastmhe._model.compiler import compile_functions
from fastmhe._model.stage import StageFunction
from fastmhe._schema.window import stage_call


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
