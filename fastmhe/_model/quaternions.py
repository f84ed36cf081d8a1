"""Which states are unit quaternions, and which outputs carry their sign."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._model.evaluation import PointFunction
from fastmhe._model.stage import StageFunction


def first_states(given: Any, states: tuple[str, ...]) -> tuple[int, ...]:
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"quaternions must be a list of states, by name or index, not {given!r}.")
    firsts = []
    for first in given:
        if isinstance(first, str) and first not in states:
            raise ValueError(f"quaternions holds {first!r}, but the states are {list(states)}.")
        index = states.index(first) if isinstance(first, str) else first
        firsts.append(checks.whole(index, "An index in quaternions", 0, len(states) - 1))
    if any(b - a < 4 for a, b in pairwise([*sorted(firsts), len(states)])):
        raise ValueError(
            f"quaternions is {given!r}, but each needs four of the {len(states)} states to itself. "
            "Give only the first state of each."
        )
    return tuple(sorted(firsts))


def normalized(x: Array, firsts: tuple[int, ...], name: str) -> Array:
    x = x.copy()
    for i in firsts:
        if not x[i : i + 4].any():
            raise ValueError(
                f"{name} holds a zero quaternion in the states {i} to {i + 3}, which is no "
                "attitude. [1, 0, 0, 0] is no rotation."
            )
        x[i : i + 4] /= abs(x[i : i + 4]).max()
        x[i : i + 4] /= np.linalg.norm(x[i : i + 4])
    return x


def without_bounds(
    bounds: tuple[Array, Array], firsts: tuple[int, ...], name: str
) -> tuple[Array, Array]:
    """Drops those that every unit quaternion meets, and refuses any other."""
    lower, upper = bounds[0].copy(), bounds[1].copy()
    for i in firsts:
        if lower[i : i + 4].max() > -1 or upper[i : i + 4].min() < 1:
            raise ValueError(
                f"{name} limits the quaternion in the states {i} to {i + 3}, but q and -q are the "
                "same attitude. Leave those open, and limit an angle with a Constraint."
            )
        lower[i : i + 4], upper[i : i + 4] = -np.inf, np.inf
    return lower, upper


def signed_outputs(
    output: StageFunction, params: Iterable[float], firsts: tuple[int, ...]
) -> tuple[tuple[int, int], ...]:
    """Ranges of up to four outputs that are negated with a quaternion: its sensors."""
    if not firsts:
        return ()
    measure, signature, generator = (
        PointFunction(output),
        output.signature,
        np.random.default_rng(0),
    )
    known = [*generator.uniform(0.2, 0.8, signature.nu), *params]
    measure.known[: len(known)] = known
    point, ranges = normalized(generator.uniform(0.2, 0.8, signature.nx), firsts, "x"), []
    for i in firsts:
        is_odd = np.zeros(output.size, bool)
        with suppress(Exception), np.errstate(all="ignore"):  # a callback may refuse the point
            measure.x[:] = point
            before = measure().copy()
            measure.x[i : i + 4] *= -1
            is_odd = (before != 0) & np.isclose(measure(), -before, rtol=1e-9, atol=0)
        for odd, group in groupby(range(output.size), is_odd.__getitem__):
            run = list(group) * bool(odd)
            ranges += [(first, min(first + 4, run[-1] + 1)) for first in run[::4]]
    return tuple(ranges)
