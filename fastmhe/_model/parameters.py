"""Parameters as users give them, which may be arrays, and as flat entries named like W[0,1]."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array

MAX_PARAMETERS = 10_000

Shape = tuple[int, ...]
# Each parameter's name and shape, in the order of the flat entries.
Shapes = tuple[tuple[str, Shape], ...]


def checked(params: Any) -> dict[str, Array]:
    if params is None:
        return {}
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise TypeError(
            f"params must map names to numbers or arrays, such as {{'k': 0.5}}, not {params!r}."
        )
    arrays = {str(name): _finite(value, f"params[{name!r}]") for name, value in params.items()}
    checks.whole(sum(map(np.size, arrays.values())), "The number of params", 0, MAX_PARAMETERS)
    for name, array in arrays.items():
        if not array.size:
            raise ValueError(f"params[{name!r}] is empty. Give at least one number.")
        for entry in (arrays.keys() & entry_names(name, array.shape)) if array.ndim else ():
            raise ValueError(f"params holds {entry!r}, which also names an entry of {name!r}.")
    return arrays


def _finite(value: Any, label: str) -> Array:
    return checks.require_finite(checks.real_array(value, label), label)


def entry_names(name: str, shape: Shape) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def flattened(arrays: Mapping[str, Array]) -> tuple[dict[str, float], Shapes]:
    values: dict[str, float] = {}
    for name, array in arrays.items():
        values.update(zip(entry_names(name, array.shape), array.ravel().tolist(), strict=True))
    return values, tuple((name, array.shape) for name, array in arrays.items())


def places(shapes: Shapes) -> dict[str, slice]:
    """Where each parameter lies among the entries."""
    found, start = {}, 0
    for name, shape in shapes:
        found[name] = slice(start, start := start + math.prod(shape))
    return found


def grouped(shapes: Shapes, flat: Any) -> dict[str, Any]:
    """Views of the entries, which lie along the last axis. A single number is a scalar."""
    return {
        name: flat[..., place].reshape(flat.shape[:-1] + shape)[()]
        for (name, shape), place in zip(shapes, places(shapes).values(), strict=True)
    }


def shapes_among(shapes: Shapes, entries: Iterable[str]) -> Shapes:
    """Those of the parameters that these entries make up, in the order of the entries."""
    by_first = {entry_names(name, (1,) * len(shape))[0]: (name, shape) for name, shape in shapes}
    return tuple(by_first[entry] for entry in entries if entry in by_first)


def changes(
    shapes: Shapes, given: Mapping[str, Any], label: str = "{}"
) -> list[tuple[slice, Array]]:
    """New values for some of the parameters, with their places. A number fills an array."""
    expected, where, found = dict(shapes), places(shapes), []
    for name, value in given.items():
        array = _finite(value, label.format(name))
        if array.shape not in ((), expected[name]):
            fits = f"the shape {expected[name]}, or " * bool(expected[name])
            raise ValueError(
                f"{label.format(name)} has shape {array.shape}. Give {fits}a single number."
            )
        found.append((where[name], array.ravel()))
    return found
