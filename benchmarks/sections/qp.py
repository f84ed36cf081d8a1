"""The interior-point method alone beside HPIPM, and the factorization's rate beside dgemm's.

Both solvers start cold on the same QP. HPIPM gets its fastest settings and the loosest tolerance
that comes within 1e-6 of the solution. Ours runs to its one, tighter tolerance.
"""

from functools import partial

import numpy as np

from benchmarks.cases import make_case
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.solvers.hpipm import SETTINGS, Hpipm, WindowQp
from benchmarks.solvers.symbolic import box
from benchmarks.timing import interleave, seconds_of
from fastmhe._schema.qp import AUTOMATIC, INTERIOR_POINT, Qp, QpSolver
from fastmhe._schema.status import CONVERGED
from fastmhe._solver.qp import KERNEL_SET, new_dynamics, new_qp

PROBLEMS = ("tight", "chain12", "chain24")
SIZES = (12, 24, 32, 48, 64, 100)
ACCURACY, REPEATS, STAGES, DGEMM_SIZE = 1e-6, 15, 31, 1500


def routine(qp: Qp, name: str, *numbers: int):
    function = QpSolver.fields[name][1].prototype(getattr(qp.solver, name))
    return partial(function, qp.address, *numbers)


def load(window: WindowQp, method: int) -> Qp:
    (n, nw), (stages, ny) = window.G.shape, window.y.shape
    boxes = box(window.x_bounds, n), box(window.w_bounds, nw)
    states, noises = (np.flatnonzero(np.isfinite(sides).any(axis=0)) for sides in boxes)
    dynamics = new_dynamics(stages, window.G, np.broadcast_to(np.sqrt(window.Q), nw))
    qp = new_qp(dynamics, dense_rows=ny, quadratic_rows=ny, states=states, noises=noises)
    qp.stages, qp.method, penalties = stages, method, qp.penalties
    dynamics.prior_mean[:n] = window.mean
    dynamics.prior_root[:, :n] = np.linalg.cholesky(window.P).T
    dynamics.A[:-1, :, :n], dynamics.b[:-1, :n] = window.A.swapaxes(1, 2), window.b
    dynamics.noise_variance[:] = window.Q
    qp.residuals.C[..., :n], qp.residuals.offset[:, :ny] = window.C, -window.y
    penalties.slope[:] = penalties.nominal[:] = np.inf
    penalties.variance[:, :ny] = penalties.nominal[:, :ny] = window.R
    limits = np.hstack([boxes[0][:, states], boxes[1][:, noises]])
    penalties.lower[:, ny:], penalties.upper[:, ny:] = limits
    return qp


def median_seconds(qp: Qp, name: str, *numbers: int) -> float:
    call, seconds = routine(qp, name, *numbers), []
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
    ours, exact, n = load(window, INTERIOR_POINT), load(window, AUTOMATIC), len(window.G)
    assert routine(ours, "solve")() == routine(exact, "solve")() == CONVERGED
    assert np.abs(ours.solution.x - exact.solution.x).max() <= ACCURACY
    found = {"states": n, "fastmhe iterations": ours.interior_iterations}
    roots = load(window, INTERIOR_POINT)
    roots.needs_root_form = True
    assert routine(roots, "solve")() == CONVERGED
    assert np.abs(roots.solution.x - exact.solution.x).max() <= ACCURACY
    jobs = {"fastmhe µs": partial(median_seconds, ours, "solve")}
    jobs["in square-root form, µs"] = partial(median_seconds, roots, "solve")
    if "acados" in options.peers:
        theirs = best_hpipm(window, exact.solution.x[:, :n])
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
    qp, square = load(window, AUTOMATIC), rng.random((2, DGEMM_SIZE, DGEMM_SIZE))
    assert routine(qp, "solve")() == CONVERGED
    flops = {
        "factorization": (STAGES - 1) * 3 * n**3 + n**3 + STAGES * (3 * ny * n**2 + 2 * ny**2 * n),
        "dgemm": 2 * DGEMM_SIZE**3,
    }
    jobs = {
        "factorization": partial(median_seconds, qp, "riccati", False),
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
    return Result(f"The QP solver, with the {KERNEL_SET} kernels", blocks, data)
