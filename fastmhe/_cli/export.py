"""Write the estimator that a Python file defines as C, or as an FMI unit."""

import argparse
import sys
from pathlib import Path

from fastmhe._calibration.experiments import Log
from fastmhe._cli import files, user_code, values
from fastmhe._interop import log_files
from fastmhe._interop.export.fmu import export_fmu
from fastmhe._interop.export.folder import export_c


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("estimator", type=Path, help="a Python file that defines an estimator")
    add("target", type=Path, help="a folder for the C, or a file that ends in .fmu")
    add("--name", help="what the names in C begin with (default: estimator)")
    add("--log", type=Path, metavar="CSV", help="a log for the C's self-test to replay")
    add("--values", type=Path, metavar="JSON", help="parameters and noise from fastmhe fit")
    files.add_reading_arguments(parser)


def execute(options: argparse.Namespace) -> int:
    is_unit = options.target.suffix.lower() == ".fmu"
    if is_unit and (options.name or options.log):
        raise ValueError("--name and --log are for a folder of C. A unit is named after its file.")
    estimator = user_code.only_estimator(user_code.run(options.estimator), options.estimator)
    if options.values:
        estimator = values.applied(options.values, estimator)
    if is_unit:
        export_fmu(estimator, options.target)
    else:
        read = options.log and log_files.read_all(
            [options.log], estimator.model, files.reading(options)
        )
        name = "estimator" if options.name is None else options.name
        export_c(estimator, options.target, name=name, log=read and Log(read.Y, read.U, read.t))
    print(f"Wrote {options.target}.", file=sys.stderr)
    return 0
