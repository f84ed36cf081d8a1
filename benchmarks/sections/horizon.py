"""Time and memory as the horizon grows, without bounds (cart) and with them (chain12)."""

from time import perf_counter

import numpy as np

from benchmarks.cases import estimator, problem_named
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.sweep import TIMED_SLIDES, draw_sweep, sweep, sweep_table

LINES = {"cart": "-", "chain12": "--"}
HORIZONS = (10, 30, 100, 300, 1000)
TURN, TURNS_PER_ROUND = 15, 5


def tenfold(name: str, short: int, options: Options) -> tuple[float, float]:
    """How much the time and the iterations grow.

    Both horizons get the same samples, in turns too short for the machine to change its speed.
    """
    filled, turns = 10 * short + 1, TURNS_PER_ROUND * options.rounds
    _, Y, U = problem_named(name).simulate(options.seed, filled + turns * TURN)
    both = [estimator(name, horizon=N, arrival="fixed") for N in (short, 10 * short)]
    seconds, iterations = np.zeros((2, 2, turns, TURN))
    for mhe in both:
        mhe.run(Y[:filled], U[:filled])
    for turn, side, i in np.ndindex(turns, 2, TURN):
        k, start = filled + turn * TURN + i, perf_counter()
        estimate = both[side].step(Y[k], U[k])
        seconds[side, turn, i] = perf_counter() - start
        iterations[side, turn, i] = estimate.iterations
    before, after = np.median(seconds, axis=2)
    return np.median(after / before), iterations[1].sum() / iterations[0].sum()


def tenfold_table(sweeps: dict, options: Options) -> str:
    rows = []
    for name, by_horizon in sweeps.items():
        for short in (horizon for horizon in by_horizon if 10 * horizon in by_horizon):
            before, after = (
                by_horizon[N]["fastmhe"].get("held_bytes") for N in (short, 10 * short)
            )
            growth = *tenfold(name, short, options), before and after and after / before
            rows.append([name, f"{short} to {10 * short}", *growth])
    return table(["", "horizon", "time", "iterations", "memory"], rows)


def run(options: Options) -> Result:
    horizons = (10, 100) if options.quick else HORIZONS
    sweeps = {
        name: sweep({N: options.case(name, N, TIMED_SLIDES) for N in horizons}, options)
        for name in LINES
    }

    def draw(axes):
        for name, line in LINES.items():
            draw_sweep(axes, "horizon", sweeps[name], name, line)

    blocks = [sweep_table(f"horizon of {name}", found) for name, found in sweeps.items()]
    blocks += [
        "What ten times the horizon costs fastmhe, as a factor:",
        tenfold_table(sweeps, options),
    ]
    return Result("Horizon", blocks, sweeps, draw)
