"""Throughput of `run()` with two estimators on two threads, against one on one.

Two logical cores may be one physical core, or be shared with other work. So the same jobs also run
in two processes, which share no lock at all: that is what this machine allows.
"""

import multiprocessing
import statistics
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

from benchmarks.cases import estimator, problem_named
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.timing import interleave, seconds_of

SAMPLES = {"cart": 20_000, "chain12": 2_000}

_worker = threading.local()


def start_worker(name: str, Y, U) -> None:
    _worker.mhe, _worker.log = estimator(name), (Y, U)


def job(_: int) -> None:
    _worker.mhe.reset()
    _worker.mhe.run(*_worker.log)


def together(pool: Executor, count: int) -> float:
    return seconds_of(lambda: list(pool.map(job, range(count))))


def scaling(name: str, options: Options) -> dict[str, float]:
    samples = SAMPLES[name] // (5 if options.quick else 1)
    _, Y, U = problem_named(name).simulate(options.seed, samples)
    workers = {"max_workers": 2, "initializer": start_worker, "initargs": (name, Y, U)}
    spawn = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(**workers) as threads,
        ProcessPoolExecutor(**workers, mp_context=spawn) as processes,
    ):
        jobs = {
            "one": partial(together, threads, 1),
            "threads": partial(together, threads, 2),
            "processes": partial(together, processes, 2),
        }
        interleave(jobs, 4)  # until every worker has started
        times = interleave(jobs, 3 * options.rounds)
    one, on_threads, in_processes = map(statistics.median, times.values())
    return {"seconds": one, "threads": 2 * one / on_threads, "processes": 2 * one / in_processes}


def run(options: Options) -> Result:
    data = {name: scaling(name, options) for name in SAMPLES}
    header = ["", "one job, s", "throughput of two threads", "of two processes"]
    rows = [[name, *found.values()] for name, found in data.items()]
    return Result("Two threads", [table(header, rows)], data)
