"""Ten million samples through one estimator: failures, drift of the error, and memory."""

import numba
import numpy as np

import fastmhe as fm
from benchmarks.memory import in_new_process, peak_bytes
from benchmarks.options import Options
from benchmarks.report import Result, table

PIECES, Q, R, LARGEST_NOISE = 10, 1e-4, 1e-2, 0.015


def oscillator(x, u, p):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * ((1 - x[0] ** 2) * x[1] - x[0])])


def measure(samples: int, seed: int) -> list[dict]:
    advance = numba.njit(oscillator)

    @numba.njit
    def simulate(x, W):
        X = np.empty_like(W)
        for k in range(len(W)):
            X[k] = x
            x[:] = advance(x, 0, 0) + W[k]
        return X

    model = fm.Model.discrete(oscillator, lambda x, u, p: x[0], states=2)
    bounds = -LARGEST_NOISE, LARGEST_NOISE
    mhe = fm.MHE(model, horizon=10, Q=Q, R=R, x0=[1, 0], P0=1, w_bounds=bounds)
    rng, x, pieces = np.random.default_rng(seed), np.array([2.0, 0.0]), []
    for piece in range(1, PIECES + 1):
        failed, squared = 0, 0.0
        for _ in range(100):
            X = simulate(x, rng.uniform(*bounds, (samples // PIECES // 100, 2)))
            history = mhe.run(X[:, 0] + np.sqrt(R) * rng.normal(size=len(X)))
            failed += int((~history.ok).sum())
            squared += np.mean((history.x - X) ** 2) / 100
        found = {"samples": f"{piece * samples // PIECES:,}", "failed": failed}
        pieces.append(found | {"RMS error": float(np.sqrt(squared)), "peak MB": peak_bytes() / 1e6})
    return pieces


def run(options: Options) -> Result:
    pieces = in_new_process(measure, 100_000 if options.quick else 10_000_000, options.seed)
    rows = [list(piece.values()) for piece in pieces]
    return Result("A long run", [table(list(pieces[0]), rows)], {"pieces": pieces})
