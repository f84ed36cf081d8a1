"""This checkout's step() beside that of another built checkout, taking turns on one core.

Each checkout runs in a process of its own, through the public names alone.
"""

import argparse
import gc
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

VARIANTS = {
    "fixed": {"arrival": "fixed"},
    "smoothing": {},
    "rti": {"arrival": "fixed", "rti": True},
}


def serve() -> None:
    """Answers each line, a problem and a variant, with the median microseconds of a full window."""
    import fastmhe as fm
    from fastmhe._problems import PROBLEMS

    for line in sys.stdin:
        name, variant = line.split()
        problem, seconds = PROBLEMS[name], []
        _, Y, U = problem.simulate(0)
        mhe = fm.MHE(problem.model(), **problem.settings | VARIANTS[variant])
        gc.disable()
        for _ in range(3):
            mhe.reset()
            for k, y in enumerate(Y):
                u, start = None if U is None else U[k], time.perf_counter()
                mhe.step(y, u)
                if k > problem.settings["horizon"]:
                    seconds.append(time.perf_counter() - start)
        gc.enable()
        print(1e6 * np.median(seconds), flush=True)


def start(script: str, checkout: Path) -> subprocess.Popen:
    """A process that serves requests with that checkout's fastmhe."""
    return subprocess.Popen(
        [sys.executable, "-P", script, "--serve"], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
        text=True, env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
    )  # fmt: skip


def ask(worker: subprocess.Popen, request: str) -> float:
    print(request, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main() -> None:
    from fastmhe._problems import SUITE

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the other checkout")
    parser.add_argument("--rounds", type=int, default=21)
    options = parser.parse_args()
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    workers = [start(__file__, checkout) for checkout in (Path(__file__).parents[1], options.path)]
    print("This checkout's time over the other's")
    print("| |", " | ".join(SUITE), "| geometric mean |")
    for variant in VARIANTS:
        ratios = []
        for name in SUITE:
            times = [[ask(w, f"{name} {variant}") for w in workers] for _ in range(options.rounds)]
            ratios.append(np.median([ours / theirs for ours, theirs in times]))
        cells = [f"{ratio:.3f}" for ratio in (*ratios, np.exp(np.mean(np.log(ratios))))]
        print(f"| {variant} |", " | ".join(cells), "|", flush=True)
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main()
