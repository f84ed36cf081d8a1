"""A whole log through a core: sample by sample, or as one problem."""

import time
from dataclasses import replace

import numpy as np

from fastmhe._estimators.assembly import new_core
from fastmhe._estimators.core import Core
from fastmhe._estimators.design import Design
from fastmhe._estimators.logs import CheckedLog
from fastmhe._methods import state, status
from fastmhe._progress import Progress

# Native code cannot be interrupted, so a long log goes in pieces of about this many seconds.
_PIECE_SECONDS = 0.1
_GUESS_HORIZON = 20
_MIXTURE_ITERATIONS = 500


def run(core: Core, log: CheckedLog, results: state.Results) -> None:
    rows, done, piece = len(log.Y), 0, 16
    core.load(log, results)
    try:
        with Progress(rows, "samples") as progress:
            while done < rows:
                started, stop = time.perf_counter(), min(rows, done + piece)
                core.est.log.assign(start=done, stop=stop)
                core.perform(state.RUN)
                pace = _PIECE_SECONDS / (time.perf_counter() - started + 1e-9)
                piece, done = max(1, int(piece * min(pace, 32))), stop
                progress.show(done)
    finally:
        core.unload()


def _fresh(origin: Core, design: Design, capacity: int) -> Core:
    """A core with the origin's x0, P0 and parameter values."""
    core, nu, nx = new_core(design, max(2, capacity), "Y"), design.model.nu, design.model.nx
    core.est.sample.known[nu:] = origin.est.sample.known[nu:]
    core.start(design.x0, design.P0)
    core.est.plant.x0[:nx] = origin.est.plant.x0[:nx]
    core.est.plant.root0[:] = origin.est.plant.root0
    core.perform(state.RESET)
    return core


def as_one_problem(design: Design) -> Design:
    """Full information, solved to the end, with a filter's clipping as bounds."""
    design = replace(design, horizon=None, rti=False, time_limit=None, arrival="smoothing")
    return replace(design, x_bounds=design.clip or design.x_bounds, clip=None)


def _whole_design(design: Design, rows: int) -> Design:
    whole = as_one_problem(design)
    if design.homotopy and design.homotopy.schedule[-1] == 1:
        whole = replace(whole, homotopy=None)
    if design.mixture:
        drift, iterations = rows * design.mixture.drift, _MIXTURE_ITERATIONS
        plan = replace(design.mixture, drift=drift, iterations=iterations, largest_change=1.0)
        whole = replace(whole, mixture=plan)
    return whole


def _filtered(origin: Core, log: CheckedLog) -> state.Results:
    design, results = origin.design, origin.layout.results(len(log.Y))
    horizon = min(design.horizon or _GUESS_HORIZON, _GUESS_HORIZON)
    run(_fresh(origin, replace(as_one_problem(design), horizon=horizon), horizon + 1), log, results)
    return results


def smooth(origin: Core, log: CheckedLog) -> state.Results:
    design, rows = origin.design, len(log.Y)
    results = origin.layout.results(rows)
    if not rows:
        return results
    core = _fresh(origin, _whole_design(design, rows), rows)
    affine = core.est.settings.affine
    results.z[:] = core.est.plant.x0[: design.n] if affine else _filtered(origin, log).z
    core.load(log, results)
    outcome = core.perform(state.SMOOTH)
    iterations, factorizations = core.est.iterations, round(core.est.factorizations)
    weights = core.est.mixture.weights if design.mixture else 0
    del core  # before the rest of the results take up memory
    if outcome < 0:
        # The moving window can recover where one problem cannot, so its estimates stand in.
        results = _filtered(origin, log)
        results.status[:] = np.maximum(results.status, status.STALLED)
        return results
    results.status[:], results.cost[:], results.weights[:] = outcome, results.cost[0], weights
    results.iterations[:], results.factorizations[:] = iterations, factorizations
    results.arrival[:] = results.innovation[:] = results.innovation_variance[:] = np.nan
    return results
