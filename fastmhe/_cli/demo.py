"""Compare estimators on a simulated plant."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastmhe import EKF, MHE, Homotopy, Huber, KalmanFilter
from fastmhe._checks import Array
from fastmhe._estimators.base import BaseEstimator
from fastmhe._problems import PROBLEMS, Problem
from fastmhe._problems.small import COSINE_BAD_START

# Errors count from this sample on, so that they do not just measure the first guess.
_SETTLED = 20
_TIMED_RUNS = 5

Contest = dict[str, BaseEstimator]


def _build(kind: Any, problem: Problem, **changes: Any) -> BaseEstimator:
    settings = problem.settings
    if kind is not MHE:
        settings = {name: settings[name] for name in ("Q", "R", "x0", "P0")}
    return kind(problem.model(), **settings | changes)


def _reactor(problem: Problem) -> Contest:
    return {"EKF": _build(EKF, problem), "MHE": _build(MHE, problem)}


def _one_sided(problem: Problem) -> Contest:
    return {"Kalman filter": _build(KalmanFilter, problem), "MHE": _build(MHE, problem)}


def _outliers(problem: Problem) -> Contest:
    return _reactor(problem) | {"MHE, Huber loss": _build(MHE, problem, v_loss=Huber(1.5))}


def _homotopy(problem: Problem) -> Contest:
    def linear_f(x: Any, u: Any, p: Any, y: Any) -> Any:
        return [(0.95 + 0.05 * y[-1, 0]) * x[0] + x[1] * np.cos(y[-1, 0]), x[1]]

    start = {"x0": COSINE_BAD_START, "arrival": "fixed"}
    return {
        "MHE": _build(MHE, problem, **start),
        "MHE, homotopy": _build(MHE, problem, **start, homotopy=Homotopy(linear_f)),
    }


class Demo(NamedTuple):
    problem: str
    contest: Callable[[Problem], Contest]
    story: str
    outlier_share: float = 0.0


DEMOS = {
    "reactor": Demo(
        "reactor",
        _reactor,
        "A batch reactor: three concentrations from one pressure sensor and a poor first guess.\n"
        "MHE is told that concentrations cannot be negative.",
    ),
    "one-sided": Demo(
        "one_sided",
        _one_sided,
        "A linear plant whose disturbance is never negative, which only MHE can be told.",
    ),
    "outliers": Demo(
        "cart",
        _outliers,
        "A pendulum on a cart, with 5% of the measurements off by 150 standard deviations.",
        outlier_share=0.05,
    ),
    "homotopy": Demo(
        "cosine",
        _homotopy,
        "A plant whose cost has many local minima, from a first guess far from the truth.",
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", default="reactor", choices=DEMOS)
    parser.add_argument("--seed", type=int, default=0, help="of the simulated noise (default: 0)")


def _seconds_per_step(estimator: BaseEstimator, Y: Array, U: Array | None) -> float:
    """The median over a few runs of the mean time of a whole Python call."""
    rows, times = list(zip(Y, [None] * len(Y) if U is None else U, strict=True)), []
    for _ in range(_TIMED_RUNS):
        estimator.reset()
        started = time.perf_counter()
        for y, u in rows:
            estimator.step(y, u)
        times.append(time.perf_counter() - started)
    return float(np.median(times)) / len(rows)


def execute(options: argparse.Namespace) -> int:
    if options.seed < 0:
        raise ValueError(f"--seed is {options.seed}. It must be zero or positive.")
    demo = DEMOS[options.name]
    problem = PROBLEMS[demo.problem]
    X, Y, U = problem.simulate(options.seed)
    wrong = np.random.default_rng(options.seed).random(Y.shape) < demo.outlier_share
    Y += wrong * 150 * np.sqrt(problem.tuning["R"])
    contest = demo.contest(problem)

    print(f"{demo.story}\n")
    print(f"{'':<16}{'RMS error':>11}{'lowest state':>14}{'failed':>8}{'time per sample':>17}")
    for name, estimator in contest.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # the table counts the failures
            history = estimator.run(Y, U)
        error = np.sqrt(np.mean((history.x - X)[_SETTLED:] ** 2))
        lowest, failed = round(history.x.min(), 3) + 0.0, np.count_nonzero(~history.ok)
        micros = 1e6 * _seconds_per_step(estimator, Y, U)
        print(f"{name:<16}{error:>11.4f}{lowest:>14.3f}{failed:>8}{micros:>14.1f} us")
    print(f"\nErrors are over samples {_SETTLED} to {len(X) - 1}. Times are whole calls to step().")
    print(f"Other demos: {', '.join(name for name in DEMOS if name != options.name)}.")
    return 0
