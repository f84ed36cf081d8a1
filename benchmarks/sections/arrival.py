"""What the default smoothing arrival cost adds to the time of the fixed one.

The two solve different windows, so the numbers of iterations are shown as well.
"""

from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.solvers.ours import Ours
from benchmarks.timing import interleave, summarise

ARRIVALS = ("fixed", "smoothing")


def run(options: Options) -> Result:
    data, rows = {}, []
    for name in options.problems:
        jobs = {arrival: Ours(options.case(name), arrival=arrival).run for arrival in ARRIVALS}
        fixed, smoothing = map(summarise, interleave(jobs, 5 * options.rounds).values())
        added = smoothing["median"] / fixed["median"] - 1
        data[name] = {"fixed": fixed, "smoothing": smoothing, "added": added}
        pairs = (found[key] for key in ("median", "iterations") for found in (fixed, smoothing))
        rows.append([name, *pairs, f"{added:+.0%}"])
    header = [f"{arrival} {unit}" for unit in ("µs", "iterations") for arrival in ARRIVALS]
    return Result("Arrival cost", [table(["", *header, "time added"], rows)], data)
