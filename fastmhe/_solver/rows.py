"""The bounds and penalties of each stage's QP rows."""

import math

from fastmhe._codegen.jit import native
from fastmhe._qp import DIFFUSE, Qp
from fastmhe._solver.state import Estimator


@native
def drop_row(qp: Qp, k: int, row: int) -> None:
    qp.lower[k, row] = -math.inf
    qp.upper[k, row] = math.inf
    qp.softness[k, row] = 0.0
    qp.cap[k, row] = math.inf
    qp.nominal[k, row] = math.inf


@native
def forget_active_set(qp: Qp, stages: int) -> None:
    for k in range(stages):
        for row in range(qp.place.shape[1]):
            qp.place[k, row] = 0


@native
def set_row(est: Estimator, k: int, row: int, variance: float) -> None:
    """Pass a variance of 1 for a row that is not a loss."""
    rows, qp = est.rows, est.qp
    deviation = math.sqrt(variance)
    qp.lower[k, row] = rows.lower[row] * deviation
    qp.upper[k, row] = rows.upper[row] * deviation
    qp.softness[k, row] = rows.softness[row] * variance
    qp.cap[k, row] = rows.cap[row] / deviation
    qp.nominal[k, row] = rows.nominal[row] * variance


@native
def open_rows(est: Estimator, k: int) -> None:
    """The rows of the newest stage, which has no measurement and no noise yet."""
    rows, qp = est.rows, est.qp
    for row in range(rows.lower.size):
        if (
            rows.first_constraint <= row < rows.first_correlated
            or rows.first_state <= row < rows.first_noise
        ):
            set_row(est, k, row, 1.0)
            qp.place[k, row] = qp.place[k - 1, row] if k > 0 else 0
        else:
            drop_row(qp, k, row)
            qp.place[k, row] = 0


@native
def close_rows(est: Estimator, k: int, duration: float) -> None:
    """Adds the noise that follows stage k. `duration` is in units of the model's dt."""
    rows, qp = est.rows, est.qp
    for j in range(est.plant.noise_variance.size):
        qp.noise_variance[k, j] = est.plant.noise_variance[j] * duration
    for row in range(rows.first_correlated, rows.first_state):
        set_row(est, k, row, 1.0)
    for row in range(rows.first_state, rows.first_noise):
        if rows.last_stage_only[row]:
            drop_row(qp, k, row)
    for row in range(rows.first_noise, rows.lower.size):
        variance = 1.0
        if rows.nominal[row] < math.inf:
            # The loss replaces the noise's own quadratic cost.
            variance = qp.noise_variance[k, qp.pick[row]]
            qp.noise_variance[k, qp.pick[row]] = DIFFUSE * variance
        set_row(est, k, row, variance)


@native
def factor_correlation(est: Estimator, k: int) -> None:
    """R = L D L' over the channels present. L goes below the diagonal and D on it."""
    y, variances, M = est.window.y[k], est.window.variances[k], est.window.correlation[k]
    for i in range(y.size):
        for j in range(i + 1):
            entry = 0.0
            if not (math.isnan(y[i]) or math.isnan(y[j])):
                entry = math.sqrt(variances[i] * variances[j]) * (M[j, i] if j < i else 1.0)
                for earlier in range(j):
                    entry -= M[i, earlier] * M[j, earlier] * M[earlier, earlier]
                entry = entry / M[j, j] if j < i else max(entry, 1e-14 * variances[i])
            M[i, j] = entry


@native
def set_measurement_rows(est: Estimator, k: int) -> None:
    window, bounded, ny = est.window, est.rows.bounded_outputs, est.plant.ny
    if window.correlated[k]:
        factor_correlation(est, k)
    for row in range(est.rows.first_constraint):
        if math.isnan(window.y[k, row if row < ny else bounded[row - ny]]):
            drop_row(est.qp, k, row)
            if row < ny and window.variances[k, row] > 0:
                est.qp.lower[k, row] = est.qp.upper[k, row] = 0.0
                est.qp.softness[k, row] = est.qp.nominal[k, row] = window.variances[k, row]
        elif row >= ny:
            set_row(est, k, row, 1.0)
        elif window.correlated[k]:
            set_row(est, k, row, window.correlation[k, row, row])
        else:
            set_row(est, k, row, window.variances[k, row])


@native
def rebuild_rows(est: Estimator) -> None:
    """All rows of a restored window, with the bounds that a new stage would get."""
    window = est.window
    for k in range(window.stages):
        open_rows(est, k)
        set_measurement_rows(est, k)
        if k + 1 < window.stages:
            close_rows(est, k, window.applied[k, window.applied.shape[1] - 1] / est.plant.dt)


@native
def clip_to_bounds(est: Estimator, first: int) -> None:
    """Moves the states from stage `first` on inside their bounds, where the model is defined."""
    rows, qp, z, stages = est.rows, est.qp, est.point.z, est.window.stages
    for row in range(rows.first_state, rows.first_noise):
        i = qp.pick[row]
        margin = est.search.margin[i]
        for k in range(first, stages):
            source = stages - 1 if rows.last_stage_only[row] else k
            low, high = qp.lower[source, row] + margin, qp.upper[source, row] - margin
            z[k, i] = low if z[k, i] < low else high if z[k, i] > high else z[k, i]
