"""The Python file in which the user defines a model and an estimator."""

import os
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastmhe._estimators.base import BaseEstimator
from fastmhe._formulation.specification import Specification


@contextmanager
def blamed(path: Path) -> Iterator[None]:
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


def run(path: Path) -> dict[str, Any]:
    with blamed(path):
        return runpy.run_path(str(path))


def only_estimator(variables: dict[str, Any], path: Path) -> BaseEstimator:
    found = {name: value for name, value in variables.items() if isinstance(value, BaseEstimator)}
    if "estimator" in found:
        return found["estimator"]
    if len(set(map(id, found.values()))) == 1:
        return next(iter(found.values()))
    if found:
        raise ValueError(f"{path} defines {list(found)}. Call the one to run `estimator`.")
    raise ValueError(f"{path} defines no estimator. Add `estimator = fm.MHE(...)` at top level.")


def as_left(estimator: BaseEstimator) -> Specification:
    """With what `reset` and `set_params` have changed."""
    spec, est, model = estimator._memory.spec, estimator._memory.est, estimator.model
    if spec.mixture:
        raise ValueError("A MultiModelMHE has no parameters to fit. Fit each of its models.")
    values = dict(zip(model._values, est.sample.known[model.nu :].tolist(), strict=False))
    x0, P0 = estimator._memory.started_from()
    return replace(spec, model=replace(model, _values=values), x0=x0, P0=P0)
