"""Fit the constants and the noise of the model that a Python file defines to logs."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastmhe._calibration.experiments import Log, check_logs
from fastmhe._calibration.fitting import fit_logs
from fastmhe._calibration.validation import validate
from fastmhe._cli import files, user_code, values
from fastmhe._estimators.base import BaseEstimator
from fastmhe._formulation.specification import Specification, check_extended_filter
from fastmhe._interop import log_files
from fastmhe._io import plot
from fastmhe._model import Model

NOT_CONVERGED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model", type=Path, help="a Python file that defines an estimator, or a model and its noise"
    )
    add("log", type=Path, nargs="+", help="a CSV file for each experiment")
    add("-o", "--output", type=Path, metavar="JSON", help="the values, for fastmhe run --values")
    add("--plot", type=Path, metavar="IMAGE", help="a figure: .png, .pdf or .svg")
    add("--validate", type=Path, nargs="+", default=[], metavar="CSV", help="logs to test it on")
    add("--hold-noise", action="store_true", help="keep Q and R as they are")
    files.add_reading_arguments(parser)


def _stated(variables: dict[str, Any], path: Path) -> Specification:
    names, constants = ("model", "Q", "R", "x0", "P0"), {}
    if any(isinstance(value, BaseEstimator) for value in variables.values()):
        own = user_code.as_left(user_code.only_estimator(variables, path))
        given = [*(getattr(own, name) for name in names), own.clip or own.x_bounds]
        constants = {name: replace(each, drift=0) for name, each in own.parameters.items()}
    elif missing := [name for name in names if name not in variables]:
        raise ValueError(
            f"{path} defines no estimator, and lacks {missing}. Add them at top level."
        )
    else:
        given = [*(variables[name] for name in names), variables.get("clip")]
    if not constants and "estimate" not in variables:
        raise ValueError(
            f"{path} does not say what to fit. Add `estimate = {{'k': fm.Parameter(variance=1)}}` "
            "at top level, or `estimate = {}` for the noise alone."
        )
    with user_code.blamed(path):
        spec = check_extended_filter(*given, variables.get("estimate"))  # type: ignore[call-arg]
    return spec if "estimate" in variables else replace(spec, parameters=constants)


def _read(paths: list[Path], model: Model, options: argparse.Namespace) -> list[Log]:
    return [Log(*log_files.read(path, model, files.reading(options))[:3]) for path in paths]


def execute(options: argparse.Namespace) -> int:
    sources = [("the log", path) for path in options.log + options.validate]
    files.check_destinations(options, [("the model's file", options.model), *sources])
    variables = user_code.run(options.model)
    stated, noise = _stated(variables, options.model), not options.hold_noise
    logs, others = (
        _read(paths, stated.model, options) for paths in (options.log, options.validate)
    )
    share, names = variables.get("share", ()) if noise else (), list(map(str, options.log))
    with user_code.blamed(options.model):
        if others:
            tests = check_logs(
                replace(stated, parameters={}), others, list(map(str, options.validate))
            )
        fit = fit_logs(stated, logs, noise, share, None, names, warn=lambda text: None)
        validation = validate(fit._spec, tests if others else fit._experiments)
    print(f"{fit}\n\nOn the {'validation' if others else 'fitted'} logs:\n{validation}")
    if options.output:
        values.write(options.output, fit)
    if options.plot:
        files.save_figure(validation._draw(plot.bare_figure), options.plot)
    return 0 if fit.converged else NOT_CONVERGED
