"""The interior-point method alone beside HPIPM, and the factorization's rate beside dgemm's.

Both solvers start cold on the same QP. HPIPM gets its fastest settings and the loosest tolerance
that comes within 1e-6 of the solution. Ours runs to its one, tighter tolerance.
"""

import ctypes
from functools import partial

import numpy as np

from benchmarks.cases import make_case
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.solvers.hpipm import SETTINGS, Hpipm, WindowQp
from benchmarks.solvers.symbolic import box
from benchmarks.timing import interleave, seconds_of
from fastmhe import _qp

PROBLEMS = ("tight", "chain12", "chain24")
SIZES = (12, 24, 32, 48, 64, 100)
ACCURACY, REPEATS, STAGES, DGEMM_SIZE = 1e-6, 15, 31, 1500


def routine(qp: _qp.Qp, name: str):
    function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(getattr(qp, name))
    return partial(function, qp.handle)


def load(window: WindowQp, method: int) -> _qp.Qp:
    (n, nw), (stages, ny) = window.G.shape, window.y.shape
    boxes = box(window.x_bounds, n), box(window.w_bounds, nw)
    states, noises = (np.flatnonzero(np.isfinite(sides).any(axis=0)) for sides in boxes)
    qp = _qp.new_qp(
        stages, window.G, dense_rows=ny, plain_rows=ny, state_picks=states, noise_picks=noises
    )
    qp.stages, qp.method = stages, method
    qp.prior_mean[:n], qp.prior_root[:, :n] = window.mean, np.linalg.cholesky(window.P).T
    qp.A[:-1, :, :n], qp.b[:-1, :n], qp.C[..., :n] = window.A.swapaxes(1, 2), window.b, window.C
    qp.noise_variance[:], qp.noise_scale[:] = window.Q, np.sqrt(window.Q)
    qp.cap[:] = qp.nominal[:] = np.inf
    qp.offset[:, :ny], qp.softness[:, :ny], qp.nominal[:, :ny] = -window.y, window.R, window.R
    qp.lower[:, ny:], qp.upper[:, ny:] = np.hstack([boxes[0][:, states], boxes[1][:, noises]])
    return qp


def median_seconds(qp: _qp.Qp, name: str) -> float:
    call, seconds = routine(qp, name), []
    for _ in range(REPEATS):
        qp.factored = 0
        seconds.append(seconds_of(call))
    return float(np.median(seconds))


def best_hpipm(window: WindowQp, exact: np.ndarray) -> Hpipm:
    candidates = []
    for settings in SETTINGS:
        for tol in 10 ** -np.arange(2, 12, 0.5):
            solver = Hpipm(window, tol, **settings)
            if np.abs(solver.solve().X - exact).max() <= ACCURACY:
                candidates.append(solver)
                break
    return min(candidates, key=lambda solver: solver.solve(REPEATS).seconds)


def interior_point(name: str, options: Options) -> dict:
    window = WindowQp.of(make_case(name, options.seed))
    ours, exact, n = load(window, _qp.INTERIOR_POINT), load(window, _qp.AUTOMATIC), len(window.G)
    assert routine(ours, "solve")() == routine(exact, "solve")() == _qp.SOLVED
    assert np.abs(ours.x - exact.x).max() <= ACCURACY
    found = {"states": n, "fastmhe iterations": ours.interior_iterations}
    jobs = {"fastmhe µs": partial(median_seconds, ours, "solve")}
    if "acados" in options.peers:
        theirs = best_hpipm(window, exact.x[:, :n])
        found["HPIPM iterations"] = theirs.solve().iterations
        jobs["HPIPM µs"] = lambda: theirs.solve(REPEATS).seconds
    for solver, seconds in interleave(jobs, options.rounds).items():
        found[solver] = 1e6 * float(np.median(seconds))
    if "HPIPM µs" in found:
        found["ratio"] = found["HPIPM µs"] / found["fastmhe µs"]
    return found


def factorization_rate(n: int, options: Options) -> dict:
    """Counts the operations that symmetry leaves necessary, not those that the kernels do."""
    rng, ny = np.random.default_rng(options.seed), n // 4
    window = WindowQp(
        A=rng.normal(size=(STAGES - 1, n, n)) / np.sqrt(2 * n), G=np.eye(n),
        b=np.zeros((STAGES - 1, n)), C=rng.normal(size=(STAGES, ny, n)), y=np.zeros((STAGES, ny)),
        mean=np.zeros(n), P=np.eye(n), Q=1.0, R=1.0,
    )  # fmt: skip
    qp, square = load(window, _qp.AUTOMATIC), rng.random((2, DGEMM_SIZE, DGEMM_SIZE))
    assert routine(qp, "solve")() == _qp.SOLVED
    flops = {
        "factorization": (STAGES - 1) * 3 * n**3 + n**3 + STAGES * (3 * ny * n**2 + 2 * ny**2 * n),
        "dgemm": 2 * DGEMM_SIZE**3,
    }
    jobs = {
        "factorization": partial(median_seconds, qp, "factor"),
        "dgemm": partial(seconds_of, partial(np.matmul, *square)),
    }
    times = interleave(jobs, options.rounds)
    rates = {f"{name} GFLOP/s": flops[name] / np.median(times[name]) / 1e9 for name in jobs}
    ours, theirs = rates.values()
    return {**rates, "share": ours / theirs}


def run(options: Options) -> Result:
    data = {
        "interior point": {name: interior_point(name, options) for name in PROBLEMS},
        "states": {
            n: factorization_rate(n, options) for n in SIZES[: 2 if options.quick else None]
        },
    }
    blocks = [
        table(
            [label, *next(iter(rows.values()))], [[key, *row.values()] for key, row in rows.items()]
        )
        for label, rows in data.items()
    ]
    return Result(f"The QP solver, with the {_qp.KERNEL_SET} kernels", blocks, data)
