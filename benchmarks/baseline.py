"""This checkout's step() beside that of another built checkout, taking turns on one core.

Each checkout runs in a process of its own, through the public names alone.
"""

import argparse
import compileall
import copy
import functools
import gc
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

CHECKOUT = Path(__file__).parents[1]
VARIANTS = {
    "fixed": {"arrival": "fixed"},
    "smoothing": {},
    "rti": {"arrival": "fixed", "rti": True},
    "smoothing-rti": {"rti": True},
}
GROUPS = {
    "suite": ("fixed", "smoothing", "rti"),
    "plants": ("smoothing", "smoothing-rti"),
    "rods": ("smoothing",),
}
RODS = {"rod200": 200, "rod400": 400}
FIGURES = ("median", "mean", "99%", "worst", "iterations")
SECONDS_PER_TURN = 0.01


@functools.cache
def prepared(name: str, variant: str):
    """An estimator, the arguments of its steps, and its horizon."""
    import fastmhe as fm
    from fastmhe._problems import PROBLEMS

    sys.path.insert(0, str(CHECKOUT))  # only now, so that fastmhe is the other checkout's
    from benchmarks.accuracy.plants import PLANTS, heat

    if name in PROBLEMS:
        _, Y, U = PROBLEMS[name].simulate(0)
        model, settings = PROBLEMS[name].model(), PROBLEMS[name].settings
    else:
        plant = heat(RODS[name], samples=16) if name in RODS else PLANTS[name]()
        (_, Y, U, guess), model = plant.trial(0, False), plant.model()
        settings = {"Q": plant.sdw**2, "R": plant.sdv**2, "x0": guess, "P0": plant.sd0**2}
        settings |= {"horizon": plant.horizon, "x_bounds": plant.x_bounds}
    rows = [(y, U[k] if model.nu else None) for k, y in enumerate(Y)]
    return fm.MHE(model, **settings | VARIANTS[variant]), rows, settings["horizon"]


def measure(name: str, variant: str) -> list[float]:
    """`FIGURES` for full windows, in microseconds. Each sample counts with its median time."""
    (mhe, rows, horizon), passes = prepared(name, variant), []
    gc.disable()
    while np.sum(passes) < SECONDS_PER_TURN:
        mhe.reset()
        seconds, iterations = [], []
        for y, u in rows:
            start = time.perf_counter()
            estimate = mhe.step(y, u)
            seconds.append(time.perf_counter() - start)
            iterations.append(estimate.iterations)
        passes.append(seconds)
    gc.enable()
    times = 1e6 * np.median(passes, axis=0)[horizon + 1 :]
    middle, high, worst = np.percentile(times, [50, 99, 100])
    return [middle, times.mean(), high, worst, np.mean(iterations[horizon + 1 :])]


def memory(name: str, variant: str) -> list[float]:
    """The resident bytes of one more estimator, which has been through its log."""
    mhe, rows, _ = prepared(name, variant)
    from benchmarks.memory import held_bytes

    def used():
        other = copy.copy(mhe)
        for y, u in rows:
            other.step(y, u)
        return other

    return [held_bytes(used, 200 if len(mhe.model.states) < 10 else 20)]


def serve() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        what, *arguments = line.split()
        print(*{"time": measure, "memory": memory}[what](*arguments), flush=True)


def start(script: str, checkout: Path) -> subprocess.Popen:
    """A process that serves requests with that checkout's fastmhe."""
    return subprocess.Popen(
        [sys.executable, "-P", script, "--serve"], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
        text=True, env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
    )  # fmt: skip


def ask(worker: subprocess.Popen, request: str):
    """The number, or the numbers, of its answer."""
    print(request, file=worker.stdin, flush=True)
    return np.array(worker.stdout.readline().split(), float).squeeze()[()]


def compare(workers: list, names: list[str], variant: str, rounds: int) -> None:
    print(f"\n| {variant} | µs | 99% | worst | iterations | other's µs | other's iterations |"
          " times faster: median | mean | 99% | worst |", "\n|" + " --- |" * 11)  # fmt: skip
    gains = []
    for name in names:
        turns = np.array(
            [[ask(w, f"time {name} {variant}") for w in workers] for _ in range(rounds)]
        )
        ours, theirs = np.median(turns, axis=0)
        gains.append(np.median(turns[:, 1, :4] / turns[:, 0, :4], axis=0))
        cells = (*ours[[0, 2, 3, 4]], *theirs[[0, 4]], *gains[-1])
        texts = (f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}" for cell in cells)
        print(f"| {name} |", " | ".join(texts), "|", flush=True)
    means = (f"{gain:.3g}" for gain in np.exp(np.mean(np.log(gains), axis=0)))
    print("| geometric mean |" + " |" * 6, " | ".join(means), "|")


def held(checkout: Path, name: str) -> float:
    """In a new process, where no memory that another problem has freed can be used again."""
    with start(__file__, checkout) as worker:
        return ask(worker, f"memory {name} smoothing")


def compare_footprints(names: list[str], other: Path, rounds: int) -> None:
    from benchmarks.sections.startup import launch

    print("\n| This checkout's over the other's | |\n| --- | --- |")
    for name in names:
        print(f"| memory of {name} | {held(CHECKOUT, name) / held(other, name):.2f} |")
    for checkout in (CHECKOUT, other):
        compileall.compile_dir(checkout / "fastmhe", quiet=1)  # as pip does
    turns = np.array([[launch(0.5, c)["total"] for c in (CHECKOUT, other)] for _ in range(rounds)])
    print(f"| time from starting Python to an estimate | {np.median(np.divide(*turns.T)):.2f} |")


def main() -> None:
    from benchmarks.accuracy.plants import CLASSIC
    from fastmhe._problems import SUITE

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the other checkout")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, help="in place of each group's")
    options = parser.parse_args()
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    workers = [start(__file__, checkout) for checkout in (CHECKOUT, options.path)]
    names = {"suite": SUITE, "plants": [build.__name__ for build in CLASSIC], "rods": RODS}
    for group in options.groups:
        rounds = min(options.rounds, 3) if group == "rods" else options.rounds
        for variant in options.variants or GROUPS[group]:
            compare(workers, names[group], variant, rounds)
    if not options.variants:
        compare_footprints([*SUITE, "haldane", "column"], options.path, options.rounds)
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main()
