"""Whether the steps between a log's times are what they seem, beside the model's dt."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmhe._checks import Array

# Time steps this many times the model's dt, or as many times less, suggest another unit.
_SUSPECT_RATIO = 20
# A step this many times the usual one means that a row is missing.
_GAP = 1.75
# Steps within this factor of each other are the same but for jitter.
_JITTER = 1.25
# Fewer rows than this do not show a pattern.
_PATTERN_ROWS = 10
# How many of a log's units may make one of the model's: its dt may be in hours, say.
_UNITS = np.array([1, 1e-3, 1e3, 1e6, 1e9, 60, 3600, 86400, 604800, 2629800, 31557600])
ONE_STEP_PER_ROW = "a discrete model, or a mix of models, takes one step per row"


def _usual(steps: Array) -> float:
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.nan


def _near(a: Array | float, b: Array | float, factor: float) -> Any:
    return np.logical_and(a < factor * b, b < factor * a)


def first_jump(steps: Array) -> int | None:
    """The first row that comes too late, too early, or before the one above it."""
    odd = (steps != 0) & ~_near(steps, _usual(steps), _GAP)
    return int(odd.argmax()) + 1 if odd.any() else None


def is_jump(step: float, steps: Array) -> bool:
    """Whether `step` is far from the usual one among `steps`."""
    return bool((steps > 0).any() and not _near(step, _usual(steps), _GAP))


def rounded_clock(steps: Array, dt: float | None) -> str | None:
    """A sentence, if times repeat because the clock is coarser than the samples."""
    if len(steps) < _PATTERN_ROWS or steps.all():
        return None
    if not steps.any():
        return "never changes. Is it the time of each row?"
    ticks = np.flatnonzero(steps)
    rows_per_tick = np.mean(np.diff(ticks)) if len(ticks) > 1 else np.nan
    if dt and rows_per_tick > _GAP and _near(_usual(steps) / rows_per_tick, dt, _JITTER):
        return (
            f"repeats and then steps by {_usual(steps):g}, as if rounded from rows that are the "
            f"model's dt of {dt:g} apart. Are rows with equal times at one instant?"
        )
    return None


def _steps_by(steps: Array, dt: float) -> str:
    return f"steps by {_usual(steps):g}, but the model's dt is {dt:g}"


def doubt(steps: Array, dt: float) -> str | None:
    """A sentence, if a continuous model should not step by these without being told to."""
    if rounded := rounded_clock(steps, dt):
        return rounded
    if np.isnan(_usual(steps)) or _near(_usual(steps), dt, _SUSPECT_RATIO):
        return None
    return f"{_steps_by(steps, dt)}. Are both in the same unit? Date-times count in seconds."


def misfit(steps: Array, dt: float | None, rule: str, place: Callable[[int], str]) -> str | None:
    """A sentence, if one step per row does not do these justice, although `rule` demands it."""
    if (row := first_jump(steps)) is not None:
        return (
            f"jumps {place(row)}, but {rule}. Sort the rows, and add one for each missing sample, "
            "with empty measurements."
        )
    if dt and steps.any() and not _near(_usual(steps), dt * _UNITS, _JITTER).any():
        return (
            f"{_steps_by(steps, dt)}, and {rule}. Resample the log, or build the model with its dt."
        )
    return None
