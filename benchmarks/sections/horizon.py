"""Time and memory as the horizon grows, without bounds (cart) and with them (chain12)."""

from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.sweep import TIMED_SLIDES, draw_sweep, sweep, sweep_table

LINES = {"cart": "-", "chain12": "--"}
HORIZONS = (10, 30, 100, 300, 1000)


def tenfold_table(sweeps: dict) -> str:
    rows = []
    for name, by_horizon in sweeps.items():
        for short in (horizon for horizon in by_horizon if 10 * horizon in by_horizon):
            before, after = (by_horizon[horizon]["fastmhe"] for horizon in (short, 10 * short))
            keys = ("median", "iterations", "held_bytes")
            growth = [after[key] / before[key] if key in before else None for key in keys]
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
    blocks += ["What ten times the horizon costs fastmhe, as a factor:", tenfold_table(sweeps)]
    return Result("Horizon", blocks, sweeps, draw)
