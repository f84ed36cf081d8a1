"""Finding a model's channels among the columns of a table."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastmhe._checks import Array

_UNIT = re.compile(r"(\([^()]*\)|\[[^\[\]]*\])$")
_TIME_NAMES = {"t", "time", "timestamp", "datetime", "date", "elapsed", "elapsedtime", "seconds"}
_TEMPERATURE = re.compile(r"Ts|[Tt] *[(\[] *(°|deg)? *[CFK] *[)\]]")
# Time steps this many times the model's dt, or as many times less, suggest another unit.
_SUSPECT_RATIO = 20
# A step this many times the usual one means that a row is missing.
_GAP = 1.75
GAP_REMEDY = (
    "but a discrete model, or a mix of models, takes one step per row. "
    "Add a row with empty measurements for each missing sample."
)


def _folded(label: Any) -> str:
    return re.sub(r"[\s_\u200b\ufeff]", "", unicodedata.normalize("NFKC", str(label))).casefold()


def _without_unit(label: Any) -> str:
    return _UNIT.sub("", _folded(label))


def matches(name: str, labels: Sequence[Any]) -> list[int]:
    """The labels closest to `name`: equal, equal but for case and spaces, or with a unit added."""
    folded = _folded(name)
    return (
        [i for i, label in enumerate(labels) if str(label).strip() == name]
        or [i for i, label in enumerate(labels) if _folded(label) == folded]
        or [i for i, label in enumerate(labels) if _without_unit(label) == folded]
    )


def positions(names: Sequence[str], labels: Sequence[Any], table: str, remedy: str) -> list[int]:
    """The one column of each name."""
    found = [matches(name, labels) for name in names]
    if missing := [name for name, places in zip(names, found, strict=True) if not places]:
        raise ValueError(f"{table} has no column for {missing}, only {list(labels)}. {remedy}")
    for name, places in zip(names, found, strict=True):
        if len(places) > 1:
            fitting = [labels[i] for i in places]
            raise ValueError(f"{table} has several columns for {name!r}: {fitting}. Rename one.")
        others = {other for other, at in zip(names, found, strict=True) if at == places} - {name}
        if others:
            raise ValueError(
                f"{table} has one column, {labels[places[0]]!r}, for both {name!r} and "
                f"{min(others)!r}. {remedy}"
            )
    return [places[0] for places in found]


def first_gap(steps: Array) -> int | None:
    """The first row that comes after a missing one."""
    long = steps > _GAP * abs(np.median(steps[steps != 0]) if steps.any() else 0)
    return int(long.argmax()) + 1 if long.any() else None


def names_time(label: Any) -> bool:
    if _TEMPERATURE.fullmatch(unicodedata.normalize("NFKC", str(label)).strip()):
        return False
    return bool({_without_unit(label), _folded(label).removesuffix("s")} & _TIME_NAMES)


def unit_mismatch(t: Array, dt: float) -> str | None:
    """A sentence, if these times seem to be in another unit than the model's."""
    steps = np.diff(t)
    step = float(np.median(steps[steps != 0])) if steps.any() else dt
    if 1 / _SUSPECT_RATIO < step / dt < _SUSPECT_RATIO:
        return None
    return (
        f"steps by {step:g}, but the model's dt is {dt:g}. Are both in the same unit? "
        "Date-times count in seconds."
    )
