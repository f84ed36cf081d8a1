"""The window's data: stages enter, receive measurements and inputs, and leave."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix
from fastmhe._solver.basics import fill
from fastmhe._solver.rows import close_rows, open_rows, set_measurement_rows
from fastmhe._solver.state import Estimator


@native
def open_stage(est: Estimator, k: int) -> None:
    """Makes k the newest stage. Its state is the caller's to set."""
    window = est.window
    window.stages = k + 1
    fill(window.y[k], math.nan)
    fill(window.variances[k], 0.0)
    fill(est.point.w[k], 0.0)
    window.correlated[k] = 0
    window.outdated[k] = 0
    copy(est.sample.known, window.observed[k])
    open_rows(est, k)


@native
def close_stage(est: Estimator) -> None:
    """Records the input and the time step that follow the newest stage."""
    sample, k = est.sample, est.window.stages - 1
    if sample.has_u:
        copy(sample.u, sample.known)
        est.has_input = True
    sample.known[sample.known.size - 1] = sample.dt
    copy(sample.known, est.window.applied[k])
    close_rows(est, k, sample.dt / est.plant.dt)


@native
def file_measurement(est: Estimator, k: int) -> bool:
    """Adds the sample's channels to stage k. False if it has none."""
    sample, window, ny = est.sample, est.window, est.plant.ny
    if sample.has_u:
        copy(sample.u, window.observed[k])
        if k == window.stages - 1:
            copy(sample.u, sample.known)
            est.has_input = True
    if sample.correlated and not window.correlated[k]:
        window.correlated[k] = 1
        fill(flat(window.correlation[k]), 0.0)
    found = False
    for i in range(ny):
        if math.isnan(sample.y[i]):
            continue
        found = True
        window.y[k, i] = sample.y[i]
        window.variances[k, i] = sample.variances[i]
        if window.correlated[k]:
            for j in range(ny):
                window.correlation[k, min(i, j), max(i, j)] = sample.correlation[i, j]
    set_measurement_rows(est, k)
    for later in range(k, window.stages - 1):
        window.outdated[later] = 1
    return found


@native
def shift(M: Matrix, count: int, stages: int) -> None:
    copy(part(M, count, stages), M)


@native
def drop_stages(est: Estimator, count: int) -> None:
    """Removes the oldest stages. What stays of the solution is the next warm start."""
    window, qp, stages = est.window, est.qp, est.window.stages
    shift(est.point.z, count, stages)
    shift(est.point.w, count, stages)
    shift(window.y, count, stages)
    shift(window.variances, count, stages)
    shift(window.observed, count, stages)
    shift(window.applied, count, stages)
    shift(window.filtered, count, stages)
    shift(qp.noise_variance, count, stages)
    shift(qp.lower, count, stages)
    shift(qp.upper, count, stages)
    shift(qp.softness, count, stages)
    shift(qp.cap, count, stages)
    shift(qp.nominal, count, stages)
    copy(part(qp.place, count, stages), qp.place)
    for k in range(count, stages):
        window.outdated[k - count] = window.outdated[k]
        window.correlated[k - count] = window.correlated[k]
        if window.correlated[k]:
            copy(window.correlation[k], window.correlation[k - count])
    if est.has_homotopy:
        homotopy = est.homotopy
        shift(homotopy.g, count, stages)
        shift(homotopy.h, count, stages)
        copy(part(homotopy.F, count, stages), homotopy.F)
        copy(part(homotopy.H, count, stages), homotopy.H)
        copy(part(homotopy.history, count, stages), homotopy.history)
        copy(part(homotopy.qp.place, count, stages), homotopy.qp.place)
    window.stages = stages - count
