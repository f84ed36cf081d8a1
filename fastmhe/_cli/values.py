"""The JSON file in which `fit` leaves its values for `run`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastmhe._calibration.result import Fit
from fastmhe._cli import user_code
from fastmhe._estimators.base import BaseEstimator
from fastmhe._files import write_atomically
from fastmhe._formulation.specification import Specification
from fastmhe._io import labelled
from fastmhe._model import parameters

_MARK, _VERSION = "fastmhe_values", 1
_KEYS = (_MARK, "params", "std", "outputs", "Q", "R")


def write(path: Path, fit: Fit) -> None:
    content = (_VERSION, fit.params, fit.std, fit.model.outputs, fit.Q, fit.R)
    lines = (
        f'  "{key}": {json.dumps(value, default=np.ndarray.tolist)}'
        for key, value in zip(_KEYS, content, strict=True)
    )
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii"))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    for key in (key for key in keys if keys.count(key) > 1):
        raise ValueError(f"it holds {key!r} twice.")
    return dict(pairs)


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"it is not JSON in a Unicode encoding: {error}.") from None
    if not isinstance(content, dict) or _MARK not in content:
        raise ValueError("it was not written by fastmhe fit.")
    if content[_MARK] != _VERSION:
        raise ValueError(f"it has the format {content[_MARK]!r}, which needs a newer fastmhe.")
    if set(content) != set(_KEYS):
        raise ValueError(f"it holds {list(content)}, but must hold {list(_KEYS)}.")
    return content


def _entries(spec: Specification, content: dict[str, Any], key: str) -> dict[str, float]:
    shapes, given = dict(spec.model._shapes), parameters.checked(content[key])
    for name, value in given.items():
        if shapes.get(name) != value.shape:
            raise ValueError(
                f"{key} holds {name!r}, but the model has no such parameter of its shape."
            )
    return parameters.flattened(given)[0]


def _with_values(spec: Specification, content: dict[str, Any]) -> Specification:
    model, std = spec.model, _entries(spec, content, "std")
    if content["outputs"] != list(model.outputs):
        raise ValueError(f"it is for the outputs {content['outputs']}, not {list(model.outputs)}.")
    return replace(
        spec,
        model=replace(model, _values=model._values | _entries(spec, content, "params")),
        Q=labelled.covariance(content["Q"], "Q", model, "noise"),
        R=labelled.covariance(content["R"], "R", model, "output", definite=True),
        parameters={
            name: replace(own, variance=std[name] ** 2) if name in std else own
            for name, own in spec.parameters.items()
        },
    )


def applied(path: Path, estimator: BaseEstimator) -> BaseEstimator:
    """A new estimator. What it estimates starts from the fitted value and its standard error."""
    if estimator._memory.est.samples or estimator._memory.est.updated:
        raise ValueError("--values starts a new run, but the estimator is in the middle of one.")
    spec, fitted = user_code.as_left(estimator), type(estimator).__new__(type(estimator))
    try:
        fitted._rebuild(_with_values(spec, _read(path)))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    return fitted
