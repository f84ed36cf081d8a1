"""Time and memory as the horizon grows, without bounds (cart) and with them (chain12)."""

import numpy as np

from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.solvers.ours import Ours
from benchmarks.sweep import TIMED_SLIDES, draw_sweep, sweep, sweep_table
from benchmarks.timing import interleave

LINES = {"cart": "-", "chain12": "--"}
HORIZONS = (10, 30, 100, 300, 1000)


def tenfold_table(sweeps: dict, options: Options) -> str:
    """The two horizons take turns, since the sweep measured them minutes apart."""
    rows = []
    for name, by_horizon in sweeps.items():
        for short in (horizon for horizon in by_horizon if 10 * horizon in by_horizon):
            before, after = (by_horizon[horizon]["fastmhe"] for horizon in (short, 10 * short))
            jobs = {N: Ours(options.case(name, N, TIMED_SLIDES)).run for N in (short, 10 * short)}
            medians = [[p.median for p in own] for own in interleave(jobs, options.rounds).values()]
            keys = ("iterations", "held_bytes")
            growth = [after[key] / before[key] if key in before else None for key in keys]
            rows.append(
                [name, f"{short} to {10 * short}", np.median(np.divide(*medians[::-1])), *growth]
            )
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
