"""Run the estimator that a Python file defines over a log."""

import argparse
import io
import os
import runpy
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from fastmhe._estimators.base import BaseEstimator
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
    add = parser.add_argument_group("reading the log").add_argument
    add("--outputs", nargs="+", metavar="COLUMN", help="measurements, in the model's order")
    add("--inputs", nargs="+", metavar="COLUMN", help="inputs, in the model's order")
    add("--time", metavar="COLUMN", help="the time column, if its name is not a usual one")
    add("--no-time", dest="time", action="store_const", const=False, help="ignore any time column")
    add("--encoding", help="such as cp1251, for names that are neither Unicode nor Western")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--date-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M:%%S'")
    add("--hold-inputs", action="store_true", help="an empty input cell keeps the last value")


def execute(options: argparse.Namespace) -> int:
    _check_destinations(options)
    if options.plot:
        plot.check_format(options.plot.suffix)
    with _users_code(options.estimator):
        variables = runpy.run_path(str(options.estimator))
    estimator = _only_estimator(variables, options.estimator)
    reading = log_files.Options(*(getattr(options, name) for name in log_files.Options._fields))
    log = log_files.read_all(options.log, estimator.model, reading)
    started = time.perf_counter()
    with _users_code(options.estimator):
        history = (estimator.smooth if options.smooth else estimator.run)(log.Y, log.U, t=log.t)
    micros = 1e6 * (time.perf_counter() - started) / len(history)

    _write_estimates(history, log, options.output)
    if options.plot:
        image = io.BytesIO()
        history._draw(plot.bare_figure).savefig(image, format=options.plot.suffix[1:], dpi=120)
        write_atomically(options.plot, image.getvalue())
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


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _check_destinations(options: argparse.Namespace) -> None:
    """Before the work, so that none is lost to a typing error."""
    taken = [("the estimator's file", options.estimator), *(("the log", p) for p in options.log)]
    for option, path in {"--output": options.output, "--plot": options.plot}.items():
        if path is None:
            continue
        for role, other in taken:
            if _same_file(path, other):
                raise ValueError(f"{option} would overwrite {role}, {other}. Choose another name.")
        if path.exists() and not path.is_file():
            raise ValueError(f"{option} is {path}, which is not a regular file. Name a file.")
        folder = path.resolve().parent
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"{option} is {path}, but {folder} is not a writable folder.")
        taken.append(("the estimates", path))


@contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """The file may import its neighbours and print. An error shows its lines, and none of ours."""
    if not path.is_file():
        raise ValueError(f"{path} is not a file. Name the Python file that defines the estimator.")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = (str(Path(__file__).parents[1]) + os.sep, "<frozen")
        lines = traceback.format_list([f for f in frames if not f.filename.startswith(ours)])
        reason = "".join(lines + traceback.format_exception_only(error)).rstrip()
        raise ValueError(f"{path} failed:\n{reason}") from None
    finally:
        sys.path.remove(folder)


def _only_estimator(variables: dict[str, Any], path: Path) -> BaseEstimator:
    found = {name: value for name, value in variables.items() if isinstance(value, BaseEstimator)}
    if "estimator" in found:
        return found["estimator"]
    if len(set(map(id, found.values()))) == 1:
        return next(iter(found.values()))
    if found:
        raise ValueError(f"{path} defines {list(found)}. Call the one to run `estimator`.")
    raise ValueError(f"{path} defines no estimator. Add `estimator = fm.MHE(...)` at top level.")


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
