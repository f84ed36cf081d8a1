"""Run the estimator that a Python file defines over a log."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

from fastmhe._cli import files, user_code, values
from fastmhe._estimators.history import History
from fastmhe._files import write_atomically
from fastmhe._interop import log_files
from fastmhe._io import delimited, plot

SAMPLES_FAILED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("estimator", type=Path, help="a Python file that defines an estimator")
    add("log", type=Path, nargs="+", help="a CSV file with one row per sample, or several in order")
    add("-o", "--output", type=Path, metavar="CSV", help="the estimates (default: standard output)")
    add("--plot", type=Path, metavar="IMAGE", help="a figure: .png, .pdf or .svg")
    add("--smooth", action="store_true", help="solve the whole log as one problem")
    add("--report", action="store_true", help="check the tuning against the log")
    add("--values", type=Path, metavar="JSON", help="parameters and noise from fastmhe fit")
    files.add_reading_arguments(parser)


def execute(options: argparse.Namespace) -> int:
    sources = [("the log", path) for path in options.log] + [("the values", options.values)]
    files.check_destinations(options, [("the estimator's file", options.estimator), *sources])
    estimator = user_code.only_estimator(user_code.run(options.estimator), options.estimator)
    if options.values:
        estimator = values.applied(options.values, estimator)
    log = log_files.read_all(options.log, estimator.model, files.reading(options))
    started = time.perf_counter()
    with user_code.blamed(options.estimator):
        history = (estimator.smooth if options.smooth else estimator.run)(log.Y, log.U, t=log.t)
    micros = 1e6 * (time.perf_counter() - started) / len(history)

    _write_estimates(history, log, options.output)
    if options.plot:
        files.save_figure(history._draw(plot.bare_figure), options.plot)
    timing = "one model step apart"
    if log.stamps and estimator.model._continuous:
        timing = f"timed by column {log.stamps.label!r}"
    failed = len(history) - history.ok.sum()
    print(
        f"{len(history)} samples, {timing}: {failed} failed, {micros:.1f} us each.", file=sys.stderr
    )
    if options.report:
        print(history.report(), file=sys.stderr)
    return SAMPLES_FAILED if failed else 0


def _write_estimates(history: History, log: log_files.LogFile, path: Path | None) -> None:
    table: dict[str, Any] = {name: a.tolist() for name, a in history._columns().items()}
    if stamps := log.stamps:
        label = stamps.label if stamps.label and stamps.label not in table else "time stamp"
        table = {label: log.written} | table
    text = delimited.to_csv(table)
    if path is None:
        sys.stdout.write(text)
    else:
        # Without the mark, Excel reads UTF-8 as a legacy code page.
        write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))
