"""The self-test: a log, and Python's answers to it."""

from typing import Any

import numpy as np

from fastmhe._estimators import runs
from fastmhe._estimators.memory import Memory
from fastmhe._formulation.noises import root
from fastmhe._interop.export.text import filled
from fastmhe._io.logs import CheckedLog
from fastmhe._model.c_functions import table
from fastmhe._schema.tolerances import WIDE

_SAMPLES, _MISSING_EVERY = 60, 7
_TOLERANCE = 1e-3  # deviations


def invented_log(memory: Memory, u: np.ndarray) -> CheckedLog:
    """Each reading is the estimator's own prediction with noise, so any model can follow it."""
    model, est, random = memory.spec.model, memory.est, np.random.default_rng(0)
    Y, U = np.empty((_SAMPLES, model.ny)), np.tile(u, (_SAMPLES, 1))
    dt, noise = np.full(_SAMPLES, model._step), root(memory.spec.R)
    for k in range(_SAMPLES):
        x = est.iterate.x[None, est.window.stages - 1, : memory.spec.n]
        y = memory.layout.evaluate("y", x, U[:1], est.sample.known[None, model.nu :])
        assert y is not None
        error = np.clip(noise @ random.normal(size=model.ny), *memory.spec.v_bounds)
        Y[k] = np.where(np.isfinite(y[0]), y[0] + error, np.nan)
        if k % _MISSING_EVERY == _MISSING_EVERY - 1:
            Y[k, k % model.ny] = np.nan
        runs.run(memory, CheckedLog(Y[k : k + 1], U[:1], dt[:1]), memory.layout.results(1))
    return CheckedLog(Y, U, dt)


def self_test(memory: Memory, log: CheckedLog, facts: dict[str, Any]) -> str:
    """Runs the log through `memory`, which must be fresh."""
    results = memory.layout.results(len(log.Y))
    runs.run(memory, log, results)
    deviations = np.sqrt(np.maximum(np.einsum("kii->ki", results.P), 0))
    rows = np.column_stack([log.Y, log.U, log.dt, results.status, results.x, deviations])
    return filled(
        "self_test.c",
        **facts,
        count=len(memory.spec.parameters),
        samples=len(log.Y),
        log=table("replay", rows.ravel().tolist()),
        tolerance=_TOLERANCE,
        rounding=WIDE**-2,
    )
