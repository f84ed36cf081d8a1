"""Passes through a log, and how their times are collected and summed up."""

import gc
import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.cases import SETTLING

T = TypeVar("T")


class Pass(NamedTuple):
    """One solver's way through one log. Each field has a row per slide of the window."""

    estimates: np.ndarray
    seconds: np.ndarray
    iterations: np.ndarray
    ok: np.ndarray

    @classmethod
    def of(cls, rows: Iterable[tuple]) -> "Pass":
        return cls(*map(np.array, zip(*rows, strict=True)))

    @property
    def median(self) -> float:
        return float(np.median(self.seconds[SETTLING:]))


def interleave(jobs: Mapping[str, Callable[[], T]], rounds: int) -> dict[str, list[T]]:
    """Run the jobs in turn, round after round, so that a busy spell slows them all alike.

    Python's garbage collector is paused during a job, as `timeit` does.
    """
    results = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            gc.disable()
            try:
                results[name].append(job())
            finally:
                gc.enable()
    return results


def seconds_of(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def summarise(passes: list[Pass]) -> dict[str, float]:
    """Times in microseconds, over every timed sample of every round.

    `worst` includes whatever else the machine did. `hardest` is the largest of the samples'
    medians over the rounds, and so belongs to the solver alone.
    """
    times = 1e6 * np.array([one.seconds[SETTLING:] for one in passes])
    return {
        "median": float(np.median(times)),
        "mean": float(times.mean()),
        "p99": float(np.percentile(times, 99)),
        "hardest": float(np.median(times, axis=0).max()),
        "worst": float(times.max()),
        "iterations": float(passes[0].iterations[SETTLING:].mean()),
        "failures": int((~passes[0].ok[SETTLING:].astype(bool)).sum()),
        "samples": times.shape[1],
    }
