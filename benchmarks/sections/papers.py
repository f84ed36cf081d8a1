"""The first case of the homotopy paper, beside the times that the paper gives for it.

Like the paper's, the figure is a mean over whole runs, with the samples in which the window grows.
"""

from functools import partial
from time import perf_counter

import numpy as np

from benchmarks.cases import estimator
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.studies.homotopy import COSINE_METHODS, STARTS
from benchmarks.timing import interleave
from fastmhe._problems.small import COSINE

PUBLISHED_MICROSECONDS = {"MHE": 630, "Algorithm 1": 700, "Algorithm 2": 300}


def whole_runs(mhe, logs) -> np.ndarray:
    """Microseconds and factorizations of each call of step()."""
    rows = []
    for _, Y, U in logs:
        mhe.reset()
        for y, u in zip(Y, [None] * len(Y) if U is None else U.reshape(len(Y), -1), strict=True):
            start = perf_counter()
            estimate = mhe.step(y, u)
            rows.append((1e6 * (perf_counter() - start), estimate.factorizations))
    return np.array(rows)


def per_sample(estimators: dict, logs, rounds: int) -> dict:
    """Each sample counts with its median over the rounds, which leaves out interruptions."""
    jobs = {name: partial(whole_runs, mhe, logs) for name, mhe in estimators.items()}
    found = {}
    for name, runs in interleave(jobs, rounds).items():
        times, counts = np.median(runs, axis=0).T
        figures = {
            "mean": times.mean(),
            "median": np.median(times),
            "factorizations": counts.mean(),
        }
        found[name] = {key: float(value) for key, value in figures.items()}
    return found


def seeds(options: Options) -> range:
    return range(options.seed, options.seed + (1 if options.quick else 10))


def run(options: Options) -> Result:
    logs, data, rows = [COSINE.simulate(seed) for seed in seeds(options)], {}, []
    for start, (x0, _) in STARTS.items():
        estimators = {
            name: estimator("cosine", x0=x0, arrival="fixed", homotopy=COSINE_METHODS[name])
            for name in PUBLISHED_MICROSECONDS
        }
        data[start] = per_sample(estimators, logs, options.rounds)
        for name, found in data[start].items():
            published = PUBLISHED_MICROSECONDS[name]
            rows.append([name, start, *found.values(), published, published / found["mean"]])
    header = ["", "start", "mean µs", "median µs", "factorizations", "published µs", "ratio"]
    caveat = "The hardware differs: the published times are ACADO's, on the authors' desktop."
    return Result("The homotopy paper's timings", [table(header, rows), caveat], data)
