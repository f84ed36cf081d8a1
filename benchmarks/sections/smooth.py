"""`smooth()` on long logs of a nonlinear model with four states, each in a new process.

The model is the chain of two masses with its bounds on the noise, on all states, or on neither.
"""

from time import perf_counter

import numpy as np

from benchmarks.cases import estimator, problem_named
from benchmarks.memory import in_new_process, peak_bytes
from benchmarks.native import BUILD
from benchmarks.options import Options, progress
from benchmarks.report import Result, table

PROBLEM = "chain4"
VARIANTS = {
    "no bounds": {"w_bounds": None},
    "bounded noise": {},
    "bounded states": {"w_bounds": None, "x_bounds": (-3, 3)},
}
LENGTHS = (10_000, 100_000, 1_000_000)


def long_log(seed: int, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulating a million samples in plain NumPy takes minutes, so the log is kept."""
    path = BUILD / "benchmarks" / f"{PROBLEM}_{samples}_seed{seed}.npz"
    if not path.exists():
        progress(f"simulating {samples:,} samples")
        _, Y, U = problem_named(PROBLEM).simulate(seed, samples)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, Y=Y, U=U)
    with np.load(path) as log:
        return log["Y"], log["U"]


def measure(Y: np.ndarray, U: np.ndarray, settings: dict) -> dict:
    mhe = estimator(PROBLEM, **settings)
    mhe.smooth(Y[:100], U[:100])
    start = perf_counter()
    history = mhe.smooth(Y, U)
    return {
        "seconds": perf_counter() - start,
        "peak_bytes": peak_bytes(),
        "iterations": int(np.max(history.iterations)),
        "ok": bool(np.all(history.ok)),
    }


def run(options: Options) -> Result:
    lengths = LENGTHS[:1] if options.quick else LENGTHS
    Y, U = long_log(options.seed, lengths[-1])
    data, rows = {variant: {} for variant in VARIANTS}, []
    for variant, settings in VARIANTS.items():
        for count in lengths:
            found = data[variant][count] = in_new_process(measure, Y[:count], U[:count], settings)
            times = found["seconds"], 1e6 * found["seconds"] / count
            outcome = found["iterations"], "yes" if found["ok"] else "NO"
            rows.append([variant, f"{count:,}", *times, *outcome, found["peak_bytes"] / 1e6])
    header = ["", "samples", "s", "µs per sample", "iterations", "converged", "process peak MB"]
    return Result("Smoothing a long log", [table(header, rows)], data)
