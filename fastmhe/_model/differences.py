"""Values and Jacobians of code that is not traced, by finite differences."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._model.stage import Callback, Part
from fastmhe._model.tracing.tracer import flattened

_STEP = 6e-6  # the cube root of the rounding error, which suits central differences

Linearization = tuple[Array, Array]


def values_of(result: Any, name: str) -> Array:
    if type(result) is np.ndarray and result.ndim == 1 and result.dtype == float:
        return result.copy()
    if type(result) in (list, tuple) and all(isinstance(item, float) for item in result):
        return np.array(result, float)
    result = flattened(result, name)
    return checks.real_array(result, f"The result of {name}")


class Linearizer:
    """A point gives the `variables`. The caller puts the known values into `arguments` first."""

    def __init__(self, function: Callback, estimated: tuple[str, ...]) -> None:
        self._function, self._signature = function, function.signature
        self.variables = self._signature.unknowns(estimated) + self._signature.leaves("w", "z")
        # The bounds of the variables, which no difference crosses. They are the caller's to set.
        self.limits = np.tile([[-np.inf], [np.inf]], len(self.variables))
        self.arguments = {
            kind: np.zeros(len(self._signature.leaves(kind)))
            for kind in ("x", "u", "p", "du", "dt", "y", "w", "z")
        }

    def step(self, point: Array) -> Linearization:
        """The map to the next sample, under which parameters and noises stay as they are."""
        nx, substeps = self._signature.nx, self._function.substeps
        state = np.column_stack([point, np.eye(len(point))])

        def rate(at: Array) -> Array:
            value, slopes = self.linearize(at[:, 0])
            result = np.zeros_like(at)
            result[:nx, 0], result[:nx, 1:] = value, slopes @ at[:, 1:] if substeps else slopes
            return result

        if not substeps:
            state[:nx] = rate(state)[:nx]
        for _ in range(substeps):
            h = self.arguments["dt"][0] / substeps
            k1 = rate(state)
            k2 = rate(state + h / 2 * k1)
            k3 = rate(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * (k2 + k3) + rate(state + h * k3))
        return state[:, 0], state[:, 1:]

    def linearize(self, point: Array) -> Linearization:
        if not np.isfinite(point).all():  # the user's code need not cope with these
            return np.full(self._function.size, np.nan), np.zeros((self._function.size, len(point)))
        for (kind, i), number in zip(self.variables, point, strict=True):
            self.arguments[kind][i] = number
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
            for j, (kind, _) in enumerate(self.variables)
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
        kind, i = self.variables[variable]
        array = self.arguments[kind]
        centre = array[i]

        lower, upper = self.limits[:, variable]
        if not lower <= centre <= upper:  # an integrator's inner stage may be anywhere
            lower, upper = -np.inf, np.inf
        # Zero is often the edge of the domain, so it is not crossed either.
        if centre > 0 or (centre == 0 and upper > 0):
            lower = max(lower, 0)
        else:
            upper = min(upper, 0)

        def change(move: float) -> Array:
            array[i] = min(max(centre + move, lower), upper)
            slope = (self._value(part) - value) / (array[i] - centre)
            array[i] = centre
            return slope

        if min(centre - lower, upper - centre) <= step:
            room = max(lower - centre, upper - centre, key=abs)
            step = math.copysign(min(step, abs(room) / 2), room)
            return 2 * change(step) - change(2 * step) if step else np.zeros_like(value)
        ahead, behind = change(step), change(-step)
        central = (ahead + behind) / 2
        # fmax takes the side that is not NaN.
        return np.where(np.isnan(central), np.fmax(ahead, behind), central)

    def _call(self, function: Callable, part: Part) -> Any:
        return function(*self._signature.arguments(part.kinds, self.arguments))

    def _value(self, part: Part) -> Array:
        value = values_of(self._call(part.function, part), part.name)
        if len(value) != part.size:
            raise ValueError(
                f"{part.name} returned {checks.counted(len(value), 'value')}, "
                f"but it must return {part.size}."
            )
        return value
