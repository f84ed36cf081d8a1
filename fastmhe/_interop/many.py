"""Many independent runs at once."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

from fastmhe import _parallel
from fastmhe._estimators.base import BaseEstimator
from fastmhe._estimators.history import History
from fastmhe._io import logs
from fastmhe._io.logs import CheckedLog
from fastmhe._progress import Progress


class _Blueprint:
    """An estimator as it is now. Unlike the estimator, any number of threads may copy it."""

    def __init__(self, estimator: BaseEstimator) -> None:
        self._revive, self._arguments = estimator.__reduce__()

    def build(self) -> BaseEstimator:
        return self._revive(*self._arguments)


def _run_one(blueprint: _Blueprint, log: CheckedLog) -> History:
    return blueprint.build()._run(log)


class _Remarks:
    """What the runs would warn of, gathered so that each kind is said once."""

    def __init__(self) -> None:
        self._kinds: dict[int | str, dict[int, str]] = {}

    def add(self, run: int, text: str, kind: int | None = None) -> None:
        """Without a `kind`, texts are of one kind if they differ only in their numbers."""
        key = re.sub(r"[\d.]+", "", text) if kind is None else kind
        self._kinds.setdefault(key, {})[run] = text

    def warn(self, total: int) -> None:
        for texts in self._kinds.values():
            first = min(texts)
            logs.warn_user(
                f"In {len(texts)} of {total} runs, first in runs[{first}]: {texts[first]}"
            )
        self._kinds.clear()


def _checked(
    runs: Iterable[Sequence[Any]], remarks: _Remarks
) -> list[tuple[_Blueprint, CheckedLog]]:
    shapes = "(estimator, Y), (estimator, Y, U) or (estimator, Y, U, t)"
    if not isinstance(runs, Iterable):
        raise TypeError(f"runs must be a list of {shapes}, not {type(runs).__name__}.")
    checked = []
    for i, run in enumerate(runs):
        if not (isinstance(run, tuple | list) and 2 <= len(run) <= 4):
            raise TypeError(f"runs[{i}] must be {shapes}.")
        estimator, Y, U, t = (*run, None, None)[:4]
        if not isinstance(estimator, BaseEstimator):
            raise TypeError(f"runs[{i}] starts with {type(estimator).__name__}. Give {shapes}.")
        try:
            log = logs.check_log(estimator.model, Y, U, t, partial(remarks.add, i))
            checked.append((_Blueprint(estimator), log))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In runs[{i}], {error}") from None
    return checked


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_many(runs: Iterable[Sequence[Any]], *, executor: Executor | None = None) -> list[History]:
    """`estimator.run(Y, U, t=t)` for each `(estimator, Y, U, t)` in `runs`, in parallel.

    U and t may be left out. Each run takes a copy of its estimator, so one may serve many and none
    changes. The results are in order, and do not depend on the `executor`: any from
    `concurrent.futures`, or by default one thread per core. Each warning of `run` comes once.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> [history.x[0] for history in fm.run_many([(kf, [2.0]), (kf, [4.0])])]
        [array([1.]), array([2.])]
    """
    _parallel.check_executor(executor)
    remarks = _Remarks()
    checked = _checked(runs, remarks)
    remarks.warn(len(checked))  # of the logs, before the work
    with ExitStack() as stack, Progress(len(checked), "runs") as progress:
        executor = executor or stack.enter_context(ThreadPoolExecutor(_cores(), "fastmhe"))
        histories = _parallel.starmap(executor, _run_one, checked, progress.show, "runs")
    for i, history in enumerate(histories):
        for kind, text in history._notices.items():
            remarks.add(i, text, kind)
    remarks.warn(len(histories))
    if failed := [i for i, history in enumerate(histories) if not history.ok.all()]:
        warnings.warn(
            f"Samples failed in {len(failed)} of {len(histories)} runs, first in "
            f"runs[{failed[0]}]: see History.status.",
            RuntimeWarning,
            stacklevel=2,
        )
    return histories
