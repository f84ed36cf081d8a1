"""Time and memory as the number of states grows, on the chain of masses."""

from benchmarks.options import Options
from benchmarks.report import Result
from benchmarks.sweep import TIMED_SLIDES, draw_sweep, sweep, sweep_table

STATES = (2, 4, 8, 12, 24, 50, 100)


def run(options: Options) -> Result:
    counts = STATES[:3] if options.quick else STATES
    found = sweep({n: options.case(f"chain{n}", timed=TIMED_SLIDES) for n in counts}, options)
    blocks = [sweep_table("states of the chain", found)]
    return Result("States", blocks, found, lambda axes: draw_sweep(axes, "states", found, "chain"))
