"""Throughput of `run()` with two estimators on two threads, against one on one.

Two logical cores may be one physical core, or be shared with other work. So the same is measured
for NumPy's matrix product, which holds no lock either: that is what this machine allows.
"""

import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks.cases import estimator, problem_named
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.timing import interleave, seconds_of

SAMPLES = {"cart": 10_000, "chain12": 1_000}


def from_the_start(mhe, Y: np.ndarray, U: np.ndarray) -> None:
    mhe.reset()
    mhe.run(Y, U)


def scaling(jobs: list, rounds: int) -> dict[str, float]:
    with ThreadPoolExecutor(2) as pool:

        def together(count: int) -> float:
            return seconds_of(lambda: list(pool.map(lambda job: job(), jobs[:count])))

        together(2)
        times = interleave({count: partial(together, count) for count in (1, 2)}, rounds)
    one, two = map(statistics.median, times.values())
    return {"one_thread_seconds": one, "two_threads_seconds": two, "throughput": 2 * one / two}


def run(options: Options) -> Result:
    data = {}
    for name, samples in SAMPLES.items():
        _, Y, U = problem_named(name).simulate(options.seed, samples // (5 if options.quick else 1))
        jobs = [partial(from_the_start, estimator(name), Y, U) for _ in range(2)]
        data[name] = scaling(jobs, options.rounds)
    left, right = np.random.default_rng(options.seed).random((2, 1200, 1200))
    data["matrix product"] = scaling([partial(np.matmul, left, right)] * 2, options.rounds)
    header = ["", "one job, s", "two jobs on two threads, s", "ratio of throughputs"]
    rows = [[name, *found.values()] for name, found in data.items()]
    return Result("Two threads", [table(header, rows)], data)
