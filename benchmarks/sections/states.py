"""Time and memory as the number of states grows, on the chain of masses."""

from benchmarks.options import Options
from benchmarks.report import Result
from benchmarks.sweep import TIMED_SLIDES, draw_sweep, sweep, sweep_table
from fastmhe._problems import SUITE

STATES = (2, 4, 8, 12, 24, 50, 100)


def run(options: Options) -> Result:
    counts = STATES[:3] if options.quick else STATES
    # The suite's own chains keep their whole logs, and so their stored settings.
    timed = {n: None if f"chain{n}" in SUITE else TIMED_SLIDES for n in counts}
    found = sweep({n: options.case(f"chain{n}", timed=timed[n]) for n in counts}, options)
    blocks = [sweep_table("states of the chain", found)]
    return Result("States", blocks, found, lambda axes: draw_sweep(axes, "states", found, "chain"))
