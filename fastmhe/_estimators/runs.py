"""A whole log through a core: sample by sample, or as one problem."""

import time
from dataclasses import replace

import numpy as np

from fastmhe._estimators.core import Core
from fastmhe._estimators.design import Design
from fastmhe._estimators.records import Record
from fastmhe._methods import state, status
from fastmhe._progress import Progress

# Native code cannot be interrupted, so a long log goes in pieces of about this many seconds.
_PIECE_SECONDS = 0.1
_GUESS_HORIZON = 20
_MIXTURE_ITERATIONS = 500


def run(core: Core, log: Record, report: state.Report) -> None:
    rows, done, piece = len(log.Y), 0, 16
    core.load(log, report)
    try:
        with Progress(rows, "samples") as progress:
            while done < rows:
                started, stop = time.perf_counter(), min(rows, done + piece)
                core.est.log.assign(start=done, stop=stop)
                core.perform(state.RUN)
                if error := core.take_error():
                    raise error
                pace = _PIECE_SECONDS / (time.perf_counter() - started + 1e-9)
                piece, done = max(1, int(piece * min(pace, 32))), stop
                progress.show(done)
    finally:
        core.unload()


def _fresh(origin: Core, design: Design, capacity: int) -> Core:
    """A core with the origin's x0, P0 and parameter values."""
    core, nu, nx = Core(design, max(2, capacity), "Y"), design.model.nu, design.model.nx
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


def smooth(origin: Core, log: Record) -> state.Report:
    rows = len(log.Y)
    report = origin.layout.report(rows)
    if not rows:
        return report
    design, whole = origin.design, as_one_problem(origin.design)
    if design.homotopy and design.homotopy.schedule[-1] == 1:
        whole = replace(whole, homotopy=None)
    if design.mixture:
        drift, iterations = rows * design.mixture.drift, _MIXTURE_ITERATIONS
        plan = replace(design.mixture, drift=drift, iterations=iterations, largest_change=1.0)
        whole = replace(whole, mixture=plan)
    core = _fresh(origin, whole, rows)

    def filter_log() -> None:
        horizon = min(design.horizon or _GUESS_HORIZON, _GUESS_HORIZON)
        short = replace(whole, horizon=horizon, homotopy=design.homotopy, mixture=design.mixture)
        run(_fresh(origin, short, horizon + 1), log, report)

    if core.est.settings.affine:
        report.z[:] = core.est.plant.x0[: design.n]
    else:
        filter_log()
    core.load(log, report)
    outcome = core.perform(state.SMOOTH)
    if error := core.take_error():
        raise error
    if outcome < 0:
        # The moving window can recover where one problem cannot, so its estimates stand in.
        filter_log()
        report.status[:] = np.maximum(report.status, status.STALLED)
        return report
    report.status[:], report.cost[:] = outcome, report.cost[0]
    report.iterations[:] = core.est.iterations
    report.factorizations[:] = round(core.est.factorizations)
    report.weights[:] = core.est.mixture.weights if design.mixture else 0
    report.arrival[:] = report.innovation[:] = report.innovation_variance[:] = np.nan
    return report
