"""One Kalman filter step with four states beside filterpy's. Both are whole Python calls."""

from time import perf_counter

import numpy as np

import fastmhe as fm
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.solvers.peer import lacking
from benchmarks.timing import Pass, interleave, summarise

# A point that moves on a plane, with its position measured.
A, C = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4)
Q, R, P0 = np.diag([1e-4, 1e-4, 1e-2, 1e-2]), 0.25 * np.eye(2), np.eye(4)


def our_pass(model, Y: np.ndarray) -> Pass:
    kalman, rows = fm.KalmanFilter(model, Q=Q, R=R, x0=np.zeros(4), P0=P0), []
    for y in Y:
        start = perf_counter()
        estimate = kalman.step(y)
        seconds = perf_counter() - start
        rows.append((estimate.x, seconds, 1, estimate.ok))
    return Pass.of(rows)


def filterpy_pass(Y: np.ndarray) -> Pass:
    from filterpy.kalman import KalmanFilter

    kalman, rows = KalmanFilter(dim_x=4, dim_z=2), []
    kalman.F, kalman.H, kalman.Q, kalman.R, kalman.P, kalman.x = A, C, Q, R, P0.copy(), np.zeros(4)
    for y in Y:
        start = perf_counter()
        kalman.update(y)
        x = kalman.x
        kalman.predict()
        seconds = perf_counter() - start
        rows.append((x.copy(), seconds, 1, True))
    return Pass.of(rows)


def run(options: Options) -> Result:
    model = fm.Model.linear(A, None, C)
    rng = np.random.default_rng(options.seed)
    _, Y = model.simulate(np.zeros(4), steps=300 if options.quick else 2000, Q=Q, R=R, rng=rng)
    jobs = {"fastmhe": lambda: our_pass(model, Y)}
    if not (absent := lacking("filterpy")):
        jobs["filterpy"] = lambda: filterpy_pass(Y)
    passes = interleave(jobs, options.rounds)
    data = {name: summarise(found) for name, found in passes.items()}
    rows = [[name, found["median"], found["p99"], found["worst"]] for name, found in data.items()]
    if absent:
        verdict = f"The comparison {absent}."
    else:
        ours, theirs = (found[0].estimates for found in passes.values())
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)
        data["ratio"] = data["filterpy"]["median"] / data["fastmhe"]["median"]
        verdict = f"The estimates agree to 1e-8. The ratio of the medians is {data['ratio']:.1f}."
    blocks = [table(["", "median µs", "99% µs", "worst µs"], rows), verdict]
    return Result("Kalman filter step", blocks, data)
