"""Stage functions that call the user's Python code, with finite differences for derivatives."""

import ctypes
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from .. import _checks as checks
from .._checks import Array
from .._native.layout import padded
from .ir import STAGE_ARGUMENTS, Module
from .stage import Callback, Part
from .tracing import flattened

_STEP = 6e-6  # the cube root of the rounding error, which suits central differences
_ARGUMENTS = STAGE_ARGUMENTS.split(", ")
_RECEIVER = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_ssize_t * len(_ARGUMENTS)))

Linearization = tuple[Array, Array]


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


def values_of(result: Any, name: str) -> Array:
    if type(result) is np.ndarray and result.ndim == 1 and result.dtype == float:
        return result.copy()
    if type(result) in (list, tuple) and all(isinstance(item, float) for item in result):
        return np.array(result, float)
    result = flattened(result, name)
    return checks.real_array(result, f"The result of {name}")


class Evaluator:
    """Serves the native calls to one `Callback`, and keeps the first exception."""

    def __init__(self, function: Callback, estimated: tuple[str, ...]) -> None:
        self._function, self._signature = function, function.signature
        self._variables = self._signature.unknowns(estimated) + self._signature.leaves("w", "z")
        self._unknowns = len(self._variables) - function.dynamics * self._signature.noises
        self._arguments = {
            kind: np.zeros(len(self._signature.leaves(kind)))
            for kind in ("x", "u", "p", "dt", "y", "w", "z")
        }
        self._errors: list[BaseException] = []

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

    def _answer(self, count: int, z: int, *rows: int) -> None:
        function, n, ld = self._function, self._unknowns, padded(self._unknowns)
        size, noises = n if function.dynamics else function.size, len(self._variables) - n
        known = self._signature.known()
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
                self._arguments[kind][i] = number
            point = np.concatenate([_doubles(z + 8 * k * ld, n), w])
            with np.errstate(all="ignore"):
                result, slopes = (self._step if function.dynamics else self._linearize)(point)
            value[:] = result[:size]
            if function.dynamics:
                jacobian.reshape(n, ld)[:, :n] = slopes[:n, :n].T
                noise_jacobian.reshape(noises, ld)[:, :n] = slopes[:n, n:].T
            else:
                jacobian.reshape(size, ld)[:, :n] = slopes

    def _step(self, point: Array) -> Linearization:
        """The map to the next sample, under which parameters and noises stay as they are."""
        nx, substeps = self._signature.nx, self._function.substeps
        state = np.column_stack([point, np.eye(len(point))])

        def rate(at: Array) -> Array:
            value, slopes = self._linearize(at[:, 0])
            result = np.zeros_like(at)
            result[:nx, 0], result[:nx, 1:] = value, slopes @ at[:, 1:] if substeps else slopes
            return result

        if not substeps:
            state[:nx] = rate(state)[:nx]
        for _ in range(substeps):
            h = self._arguments["dt"][0] / substeps
            k1 = rate(state)
            k2 = rate(state + h / 2 * k1)
            k3 = rate(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * (k2 + k3) + rate(state + h * k3))
        return state[:, 0], state[:, 1:]

    def _linearize(self, point: Array) -> Linearization:
        if not np.isfinite(point).all():  # the user's code need not cope with these
            return np.full(self._function.size, np.nan), np.zeros((self._function.size, len(point)))
        for (kind, i), number in zip(self._variables, point, strict=True):
            self._arguments[kind][i] = number
        pieces = [self._linearize_part(part, point) for part in self._function.parts]
        return np.concatenate([v for v, _ in pieces]), np.vstack([slopes for _, slopes in pieces])

    def _linearize_part(self, part: Part, point: Array) -> Linearization:
        nx = self._signature.nx
        value, slopes = self._value(part), np.zeros((part.size, len(point)))
        if part.jacobian is not None:
            name, shape = f"The result of {part.name}_jacobian", (part.size, nx)
            given = checks.real_array(self._call(part.jacobian, part), name)
            if given.shape != shape and not (
                given.ndim < 2 and given.size == max(shape) == np.prod(shape)
            ):
                raise ValueError(
                    f"{name} has shape {given.shape}. It must be {shape}: a row for each value of "
                    f"{part.name} and a column for each state."
                )
            slopes[:, :nx] = given.reshape(shape)
        differenced = [
            j
            for j, (kind, _) in enumerate(self._variables)
            if kind in part.kinds and (part.jacobian is None or j >= nx)
        ]
        for j in differenced:
            slopes[:, j] = self._difference(part, value, j, _STEP * max(abs(point[j]), 1))
        # A small number may be small in its units, or only passing through zero. A step in
        # proportion to it tells which, wherever it stands clear of the rounding error.
        if small := [j for j in differenced if 1e-100 < abs(point[j]) < 0.01]:
            noise = 1e-14 * (abs(value) + abs(np.nan_to_num(slopes)) @ abs(point))
            for j in small:
                step = _STEP * abs(point[j])
                fine = self._difference(part, value, j, step)
                agrees = (abs(fine - slopes[:, j]) <= noise / step) | (fine == 0)
                slopes[:, j] = np.where(agrees, slopes[:, j], fine)
        return value, slopes

    def _difference(self, part: Part, value: Array, variable: int, step: float) -> Array:
        kind, i = self._variables[variable]
        array = self._arguments[kind]
        centre = array[i]

        def change(move: float) -> Array:
            array[i] = centre + move
            slope = (self._value(part) - value) / (array[i] - centre)
            array[i] = centre
            return slope

        if abs(centre) <= step:  # zero is often the edge of the domain, so it is not crossed
            step = -step if centre < 0 else step
            return 2 * change(step) - change(2 * step)
        ahead, behind = change(step), change(-step)
        central = (ahead + behind) / 2
        # fmax takes the side that is not NaN.
        return np.where(np.isnan(central), np.fmax(ahead, behind), central)

    def _call(self, function: Callable, part: Part) -> Any:
        return function(*self._signature.arguments(part.kinds, self._arguments))

    def _value(self, part: Part) -> Array:
        value = values_of(self._call(part.function, part), part.name)
        if len(value) != part.size:
            raise ValueError(
                f"{part.name} returned {checks.counted(len(value), 'value')}, "
                f"but it must return {part.size}."
            )
        return value


def _doubles(address: int, count: int) -> Array:
    if not count:
        return np.empty(0)
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))
