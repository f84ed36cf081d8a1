"""Time per sample with horizon=None on a linear model, as the log grows."""

from functools import partial
from time import perf_counter

import numpy as np

import fastmhe as fm
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.timing import interleave

MODEL = fm.Model.linear([[0.95, 0.1], [0, 0.9]], None, [[1, 0]])
TUNING = {"Q": 0.1, "R": 1, "x0": 0, "P0": 10}
BOUNDS = {"no bounds": None, "bounds 50 deviations away": (-35, 35)}
LENGTHS, TIMED = (300, 3000, 30_000), 20


def median_step(mhe: fm.MHE, rows) -> float:
    seconds = []
    for _ in range(TIMED):
        y, start = next(rows), perf_counter()
        mhe.step(y)
        seconds.append(perf_counter() - start)
    return 1e6 * float(np.median(seconds))


def run(options: Options) -> Result:
    lengths, data = LENGTHS[: 2 if options.quick else None], {}
    steps = lengths[-1] + TIMED * options.rounds
    Y = MODEL.simulate([0, 0], steps=steps, Q=TUNING["Q"], R=TUNING["R"], rng=options.seed)[1]
    for name, bounds in BOUNDS.items():
        jobs = {}
        for length in lengths:
            mhe = fm.MHE(MODEL, horizon=None, x_bounds=bounds, **TUNING)
            mhe.run(Y[:length])
            jobs[f"{length:,}"] = partial(median_step, mhe, iter(Y[length:]))
        data[name] = {n: np.median(t) for n, t in interleave(jobs, options.rounds).items()}
    rows = [[name, *times.values()] for name, times in data.items()]
    return Result(
        "Full information", [table(["median µs after so many samples", *jobs], rows)], data
    )
