"""Finding a model's channels among the columns of a table."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_TIME_NAMES = {"t", "time", "timestamp", "datetime", "date", "elapsed", "elapsedtime", "seconds"}
_TEMPERATURE = re.compile(r"Ts|[Tt] *[(\[] *(°|deg)? *[CFK] *[)\]]")


def _spaceless(label: str) -> str:
    return re.sub(r"[\s_\u200b\ufeff]", "", unicodedata.normalize("NFKC", label))


@functools.lru_cache(maxsize=4096)
def _spellings(label: str) -> tuple[str, str, str, str]:
    """From the strictest: as it is, without a unit, and both without case and spaces."""
    folded = _spaceless(label).casefold()
    return label.strip(), _UNIT.sub("", label.strip()), folded, _UNIT.sub("", folded)


def _texts(label: Any) -> list[str]:
    """A MultiIndex label goes by any of its levels, or by all of them together."""
    if isinstance(label, tuple):
        return [str(label), *map(str, label), "_".join(map(str, label))]
    return [label.decode(errors="replace") if isinstance(label, bytes) else str(label)]


def _all_matches(names: Sequence[str], labels: Iterable[Any]) -> list[list[int]]:
    """The labels closest to each name: equal, with a unit added, or so but for case and spaces."""
    spelled: dict[tuple[int, str], dict[int, str]] = {}
    for i, label in enumerate(labels):
        for text in _texts(label):
            for key in enumerate(_spellings(text)):
                spelled.setdefault(key, {})[i] = text
    found = []
    for name in names:
        folded = _spellings(name)[2]
        groups = (spelled.get(key, {}) for key in enumerate((name, name, folded, folded)))
        places = ([i for i in g if not _is_time_for_temperature(g[i], name)] for g in groups)
        found.append(next(filter(None, places), []))
    return found


def matches(name: str, labels: Iterable[Any]) -> list[int]:
    return _all_matches([name], labels)[0]


def present(names: Sequence[str], labels: Iterable[Any]) -> list[str]:
    return [name for name, at in zip(names, _all_matches(names, labels), strict=True) if at]


def has_any(labels: Iterable[Any], names: Sequence[str]) -> bool:
    return any(_all_matches(names, labels))


def _is_time_for_temperature(label: str, name: str) -> bool:
    return name in ("T", "Ts", "T_s") and label.strip()[0] == "t" and names_time(label)


def positions(
    names: Sequence[str], labels: Sequence[Any], table: str, remedy: str, noun: str = "column"
) -> list[int]:
    """The one column of each name."""
    found = _all_matches(names, labels)
    if missing := [name for name, places in zip(names, found, strict=True) if not places]:
        raise ValueError(f"{table} has no {noun} for {missing}, only {list(labels)}. {remedy}")
    owners: dict[int, str] = {}
    for name, places in zip(names, found, strict=True):
        if len(places) > 1:
            several, fitting = (
                "columns" if noun == "column" else "labels",
                [labels[i] for i in places],
            )
            raise ValueError(f"{table} has several {several} for {name!r}: {fitting}. Rename one.")
        if (other := owners.setdefault(places[0], name)) != name:
            raise ValueError(
                f"{table} has one {noun}, {labels[places[0]]!r}, for both {other!r} and "
                f"{name!r}. {remedy}"
            )
    return [places[0] for places in found]


def names_time(label: Any) -> bool:
    if isinstance(label, tuple):  # below the first level, t is more likely a unit
        return any(names_time(level) for i, level in enumerate(label) if not i or level != "t")
    if _TEMPERATURE.fullmatch(unicodedata.normalize("NFKC", str(label)).strip()):
        return False
    *_, folded, without_unit = _spellings(str(label))
    return bool({without_unit, folded.removesuffix("s")} & _TIME_NAMES)


def may_be_temperature(label: Any) -> bool:
    return str(label).strip() == "T"
