"""Runs a model forwards, with noise if asked."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import labelled, logs
from fastmhe._model import parameters, quaternions
from fastmhe._model.evaluation import PointFunction

if TYPE_CHECKING:
    from fastmhe._model.model import Model

_MAX_SAMPLES = 100_000_000


def simulate(
    model: "Model", x0: Any, U: Any, steps: Any, Q: Any, R: Any, rng: Any, params: Any
) -> tuple[Array, Array]:
    nx = model.nx
    start = checks.require_finite(labelled.vector(x0, "x0", model, "state", broadcast=True), "x0")
    inputs = _inputs(model, U, steps)
    count = len(inputs)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(f"rng must be a seed or a NumPy Generator, not {rng!r}.") from None
    Q = None if Q is None or not model.nw else labelled.covariance(Q, "Q", model, "noise")
    R = None if R is None else labelled.covariance(R, "R", model, "output")
    process, sensor = _noise(generator, Q, count, model.nw), _noise(generator, R, count, model.ny)

    advance, measure = PointFunction(model._dynamics), PointFunction(model._output)
    advance.known[:] = measure.known[:] = _known(model, params)
    changes = advance.known[-1 - model._ramps : -1]
    added = np.zeros((count, nx)) if model._G is None else process @ model._G.T
    X, Y = np.empty((count, nx)), np.empty((count, model.ny))
    X[:1] = quaternions.normalized(start, model._quaternions, "x0")
    for k in range(count):
        advance.x[:] = measure.x[:] = X[k]
        advance.known[: model.nu] = measure.known[: model.nu] = inputs[k]
        Y[k] = measure()
        if k + 1 < count:
            advance.w[:] = process[k, : len(advance.w)]
            if model._ramps:
                changes[:] = inputs[k + 1] - inputs[k]
            np.add(advance(), added[k], out=X[k + 1])
            for i in model._quaternions:
                X[k + 1, i : i + 4] /= np.linalg.norm(X[k + 1, i : i + 4])
    return X, Y + sensor


def _known(model: "Model", params: Any) -> Array:
    known, names = model._known, dict(model._shapes)
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must map names to values, such as {{'k': 0.5}}, not {params!r}.")
    for name in params or ():
        if name not in names:
            raise ValueError(f"params names {name!r}, but the model's parameters are {[*names]}.")
    for place, values in parameters.changes(model._shapes, params or {}, "params[{!r}]"):
        known[model.nu :][place] = values
    return known


def _inputs(model: "Model", U: Any, steps: Any) -> Array:
    if steps is not None:
        steps = checks.whole(steps, "steps", 0, _MAX_SAMPLES)
    if U is None:
        if model.nu:
            raise ValueError(
                f"U is missing, but the model has {checks.counted(model.nu, 'input')}. "
                "Give one row per sample."
            )
        if steps is None:
            raise ValueError("Give steps, the number of samples to simulate.")
        return np.empty((steps, 0))
    inputs = logs.check_inputs(model, U)
    if steps not in (None, len(inputs)):
        raise ValueError(f"steps is {steps}, but U has {len(inputs)} rows. Leave steps out.")
    return inputs


def _noise(generator: "np.random.Generator", matrix: Array | None, count: int, size: int) -> Array:
    if matrix is None:
        return np.zeros((count, size))
    # The symmetric root of the correlations exists for a singular matrix, in any units.
    deviation = np.sqrt(np.diag(matrix))
    scale = np.where(deviation > 0, deviation, 1.0)
    values, vectors = np.linalg.eigh(matrix / scale[:, None] / scale)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return generator.standard_normal((count, size)) @ root * deviation
