"""A whole log through an estimator's memory: sample by sample, or as one problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators.memory import Memory
from fastmhe._estimators.notices import CHANGED_INPUT
from fastmhe._formulation.specification import Specification
from fastmhe._io.logs import CheckedLog
from fastmhe._progress import Progress, pieces
from fastmhe._schema import status
from fastmhe._schema.estimator import LONG_STEP, NOTICES, Results

_GUESS_HORIZON = 20
_MIXTURE_ITERATIONS = 500


def run(memory: Memory, log: CheckedLog, results: Results) -> None:
    memory.load(log, results)
    try:
        with Progress(len(log.Y), "samples") as progress:
            for start, stop in pieces(len(log.Y)):
                memory.est.log.assign(start=start, stop=stop)
                if memory.enter("logs.run") < 0:
                    raise ValueError(f"In the first row, {CHANGED_INPUT}")
                progress.show(stop)
    finally:
        memory.unload()


@dataclass(frozen=True, eq=False)
class Start:
    """An estimator's x0, P0 and parameter values, from which a log is solved apart from it."""

    spec: Specification
    known: Array
    mean: Array
    root: Array

    @classmethod
    def of(cls, memory: Memory, log: CheckedLog) -> "Start":
        arrays = memory.est.sample.known, memory.est.initial.mean, memory.est.initial.root
        return cls(memory.spec.taking(log.Q, log.R), *(array.copy() for array in arrays))

    def memory(self, spec: Specification, capacity: int) -> Memory:
        memory, nu, nx = Memory(spec, max(2, capacity), "Y"), spec.model.nu, spec.model.nx
        memory.est.sample.known[nu:] = self.known[nu:]
        memory.start(spec.x0, spec.P0)
        memory.est.initial.mean[:nx], memory.est.initial.root[:] = self.mean[:nx], self.root
        memory.enter("sample.reset")
        return memory


def as_one_problem(spec: Specification) -> Specification:
    """Full information, solved to the end, with a filter's clipping as bounds."""
    spec = replace(spec, horizon=None, rti=False, time_limit=None, arrival="smoothing")
    return replace(spec, x_bounds=spec.clip or spec.x_bounds, clip=None)


def _whole_spec(spec: Specification, rows: int) -> Specification:
    whole = replace(as_one_problem(spec), gate=None, restarts=0)
    if spec.homotopy and spec.homotopy.schedule[-1] == 1:
        whole = replace(whole, homotopy=None)
    if spec.mixture:
        drift, iterations = rows * spec.mixture.drift, _MIXTURE_ITERATIONS
        plan = replace(spec.mixture, drift=drift, iterations=iterations, largest_change=1.0)
        whole = replace(whole, mixture=plan)
    return whole


def filtered(start: Start, log: CheckedLog, told: Memory | None = None) -> Results:
    horizon = min(start.spec.horizon or _GUESS_HORIZON, _GUESS_HORIZON)
    memory = start.memory(replace(as_one_problem(start.spec), horizon=horizon), horizon + 1)
    results = memory.layout.results(len(log.Y))
    run(memory, log, results)
    if told:
        told.take_notices(memory, LONG_STEP)
    return results


def _take_guess(guess: Results, results: Results, spec: Specification) -> None:
    results.x[:], results.gated[:] = guess.x, guess.gated
    restarted = guess.status == status.RESTARTED
    if spec.gate:
        # No noise explains what locked the gate, so one problem smears it over the samples near by.
        results.status[restarted] = status.RESTARTED
    if spec.restarts and restarted.any():
        # The estimates before a restart were on the wrong branch.
        last = np.flatnonzero(restarted)[-1]
        results.x[:last] = results.x[last]


def without(log: CheckedLog, gated: Any) -> CheckedLog:
    return replace(log, Y=np.where(gated, np.nan, log.Y)) if gated.any() else log


def smooth(origin: Memory, start: Start, log: CheckedLog) -> Results:
    spec, rows = start.spec, len(log.Y)
    if not rows:
        return origin.layout.results(0)
    memory = start.memory(_whole_spec(spec, rows), rows)  # first, as it refuses too long a log
    results = origin.layout.results(rows)
    results.x[:] = memory.est.initial.mean[: spec.n]
    if spec.gate or not memory.est.solver.nlp.affine:
        _take_guess(filtered(start, log, origin), results, spec)
    memory.load(without(log, results.gated), results)
    outcome = memory.enter("logs.smooth")
    origin.take_notices(memory, *NOTICES)
    sqp = memory.est.solver.sqp
    iterations, factorizations = sqp.iterations, round(sqp.factorizations)
    weights = memory.models.weights if spec.mixture else 0
    del memory, sqp  # before the rest of the results take up memory
    if outcome < 0:
        # The moving window can recover where one problem cannot, so its estimates serve.
        results = filtered(start, log, origin)
        results.status[:] = np.maximum(results.status, status.STALLED)
        return results
    results.status[:] = np.maximum(results.status, outcome)
    results.cost[:], results.weights[:] = results.cost[0], weights
    results.iterations[:], results.factorizations[:] = iterations, factorizations
    results.arrival[:] = results.innovation[:] = results.innovation_variance[:] = np.nan
    return results
