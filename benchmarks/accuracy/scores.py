"""What is measured of each run, and how runs are summed up."""

import time
from typing import NamedTuple

import numpy as np

import fastmhe as fm
from benchmarks.accuracy.plant import Plant, Trial

# A run is lost if its error at the end is this many times the typical one from a good start.
LOST = 10


class Run(NamedTuple):
    error: np.ndarray  # each state's RMS, after the first tenth of the samples
    final_error: np.ndarray  # the same in the last quarter
    nees: float
    microseconds: float
    failed: int


class Score(NamedTuple):
    error: float
    nees: float
    lost: float
    microseconds: float
    failed: int


def measure(plant: Plant, trial: Trial, job) -> Run:
    start, count, failed = time.perf_counter(), len(trial.X), 0
    try:
        result = job()
    except (np.linalg.LinAlgError, ValueError):  # a peer's numbers have stopped being finite
        return Run(*np.full((2, plant.nx), np.inf), np.inf, np.nan, 0)
    microseconds = 1e6 * (time.perf_counter() - start) / count
    if isinstance(result, fm.History):
        failed = sum(status is not fm.Status.RESTARTED for status in result.status[~result.ok])
        result = result.x, result.P
    x, P = result
    errors, turns = x - trial.X, list(plant.angle_states)
    errors[:, turns] = (errors[:, turns] + np.pi) % (2 * np.pi) - np.pi
    sizes = [np.sqrt(np.mean(errors[first:] ** 2, axis=0)) for first in (count // 10, -count // 4)]
    return Run(
        *np.nan_to_num(sizes, nan=np.inf, posinf=np.inf),
        nees(errors[count // 10 :], P[count // 10 :]), microseconds, failed,
    )  # fmt: skip


def nees(errors: np.ndarray, P: np.ndarray) -> float:
    """The normalised estimation error squared per state, which is 1 where P is honest."""
    if not (np.isfinite(errors).all() and np.isfinite(P).all()):
        return np.inf
    scale = np.sqrt(np.maximum(np.einsum("kii->ki", P), 1e-300))
    correlations = P / scale[:, :, None] / scale[:, None] + 1e-12 * np.eye(P.shape[1])
    scaled = errors / scale
    return float(np.mean(scaled * np.linalg.solve(correlations, scaled[..., None])[..., 0]))


def typical(runs: list[Run], field: str) -> np.ndarray:
    return np.median([getattr(run, field) for run in runs], axis=0)


def score(runs: list[Run], reference: list[Run]) -> Score:
    """Errors are in units of the reference's median run, state by state."""

    def relative(field: str) -> np.ndarray:
        ratios = np.array([getattr(run, field) for run in runs]) / typical(reference, field)
        return np.sqrt(np.mean(ratios**2, axis=1))

    times = [run.microseconds for run in runs if np.isfinite(run.microseconds)]
    return Score(
        float(np.median(relative("error"))),
        float(typical(runs, "nees")),
        float(np.mean(relative("final_error") > LOST)),
        float(np.median(times)) if times else np.nan,
        sum(run.failed for run in runs),
    )
