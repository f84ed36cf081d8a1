"""Set-up and time per sample with tables, networks and dense matrices, beside another checkout."""

from functools import partial

import numpy as np

from benchmarks import grey_boxes
from benchmarks.baseline import ask, start
from benchmarks.native import CHECKOUT
from benchmarks.options import Options, progress
from benchmarks.report import Result, table
from benchmarks.timing import interleave


def run(options: Options) -> Result:
    checkouts = {"": CHECKOUT} | ({"baseline ": options.baseline} if options.baseline else {})
    workers = {label: start(grey_boxes.__file__, path) for label, path in checkouts.items()}
    data = {}
    for name in grey_boxes.MODELS:
        progress(name)
        row = {f"{label}set-up, s": ask(w, f"set-up {name}") for label, w in workers.items()}
        jobs = {label: partial(ask, w, f"sample {name}") for label, w in workers.items()}
        times = interleave(jobs, options.rounds)
        row |= {f"{label}sample, µs": 1e6 * float(np.median(times[label])) for label in workers}
        if options.baseline:
            row["times faster"] = float(np.median(np.divide(times["baseline "], times[""])))
        data[name] = row
    for worker in workers.values():
        worker.communicate()
    rows = [(name, *row.values()) for name, row in data.items()]
    return Result("Tables and networks", [table(["model", *row], rows)], data)
