"""Logs as users give them, and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastmhe._checks import Array
from fastmhe._formulation.noises import ldl
from fastmhe._formulation.specification import Specification, check_start
from fastmhe._io import columns, frames, logs, tables
from fastmhe._io.logs import CheckedLog
from fastmhe._model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """One experiment, for `fit` and `validate`.

    Args:
        Y, U, t: As for an estimator's `run`.
        x0, P0: Its first state and that state's covariance, in place of the call's.

    Example:
        >>> fm.Log([2.0, 1.1, 0.4], t=[0, 1, 3], x0=[2.0]).x0
        [2.0]
    """

    Y: ArrayLike
    U: ArrayLike | None = None
    t: ArrayLike | None = None
    _: KW_ONLY
    x0: ArrayLike | None = None
    P0: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """`x0` and `P0` cover the parameters that a filter estimates too."""

    name: str
    log: CheckedLog
    x0: Array
    P0: Array
    reference: Array | None = None
    periodic: NDArray[np.bool_] | None = None

    @classmethod
    def of(cls, name: str, spec: Specification, log: CheckedLog, x0: Array, P0: Array) -> Any:
        nx = spec.model.nx
        P = np.diag([0.0] * nx + [parameter.variance for parameter in spec.parameters.values()])
        tangents = np.eye(nx)
        for i in spec.model._quaternions:
            tangents[i : i + 4, i : i + 4] -= np.outer(x0[i : i + 4], x0[i : i + 4])
        P[:nx, :nx] = tangents @ P0 @ tangents
        return cls(name, log, np.array([*x0, *map(spec.model._values.get, spec.parameters)]), P)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """P0 = U diag(D) U'."""
        L, d = ldl(self.P0[::-1, ::-1])
        return L[::-1, ::-1], d[::-1]

    @property
    def readings(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.log.Y)))


def _as_log(item: Any) -> Log:
    if isinstance(item, Log):
        return item
    if isinstance(item, tuple) and 1 <= len(item) <= 3:
        return Log(*item)
    if isinstance(item, str | bytes) or not hasattr(item, "__len__"):
        advice = (
            "Read a file with fm.read_log." if hasattr(item, "strip") else "Give [fm.Log(Y, U)]."
        )
        raise TypeError(f"it is {item!r}, which is no log. {advice}")
    return Log(item)


def _labels_in_order(table: Any, names: Sequence[str]) -> list[Any] | None:
    """Those of a table whose columns count by their position."""
    found = None if tables.is_column(table) else tables.labelled(table, names)
    if not found or frames.by_name(found, names):
        return None
    return [label for label in found.labels if not columns.names_time(label)]


def _require_same_columns(model: Model, log: Log, seen: dict[str, list[Any]]) -> None:
    for name, table, names in (("Y", log.Y, model.outputs), ("U", log.U, model.inputs)):
        labels = _labels_in_order(table, names)
        if labels and seen.setdefault(name, labels) != labels:
            raise ValueError(
                f"{name} has the columns {labels}, but an earlier log has {seen[name]}. Name "
                "them as the model does, or give plain arrays."
            )


def check_logs(spec: Specification, given: Any, names: Sequence[str] = ()) -> list[Experiment]:
    """`names` are what messages call them."""
    if isinstance(given, Mapping) and not frames.has_columns(given, spec.model.outputs):
        raise TypeError(f"logs is a mapping without {list(spec.model.outputs)}. Give a list.")
    is_list = isinstance(given, list | tuple | Sequence) or hasattr(given, "__next__")
    items = list(given) if is_list and not isinstance(given, str) else [given]
    if not items:
        raise ValueError("logs is empty. Give at least one log.")
    experiments, seen = [], dict[str, list[Any]]()
    for i, item in enumerate(items):
        name = names[i] if names else f"logs[{i}]"
        try:
            own = _as_log(item)
            _require_same_columns(spec.model, own, seen)

            def warn(text: str, name: str = name) -> None:
                logs.warn_user(f"In {name}, {text}")

            log = logs.check_log(spec.model, own.Y, own.U, own.t, warn)
            x0, P0 = spec.x0 if own.x0 is None else own.x0, spec.P0 if own.P0 is None else own.P0
            experiments.append(Experiment.of(name, spec, log, *check_start(spec.model, x0, P0)))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In {name}, {error}") from None
        if not experiments[-1].readings:
            raise ValueError(f"{name} is empty: it holds no measurement. Leave it out.")
    return experiments
