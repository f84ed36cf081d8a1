"""Multiple models: a fixed-point iteration between the window's states and the models' weights.

The model step is a QP of the usual form. Its state is the change of the weights, constant over
the window. Its rows are the ordinary QP's output rows, then one equality per state that ties
the process noise to the dynamics, then the ordinary noise rows, then bounds on the weights.
"""

import math

from fastmhe import _qp
from fastmhe._methods.basics import count_factorizations, dot, fill
from fastmhe._methods.linearize import linearize
from fastmhe._methods.rows import drop_row
from fastmhe._methods.sqp import solve_window
from fastmhe._methods.state import Estimator
from fastmhe._methods.status import CONVERGED, STALLED, TIME_LIMIT
from fastmhe._native.jit import native
from fastmhe._native.structs import Vector
from fastmhe._native.views import copy


@native
def set_weights(est: Estimator, weights: Vector) -> None:
    for i in range(weights.size):
        column = est.plant.nu + i
        est.sample.known[column] = weights[i]
        for k in range(est.window.stages):
            est.window.observed[k, column] = est.window.applied[k, column] = weights[i]


@native
def copy_row(est: Estimator, k: int, source: int, row: int) -> None:
    plain, qp = est.qp, est.mixture.qp
    qp.lower[k, row], qp.upper[k, row] = plain.lower[k, source], plain.upper[k, source]
    qp.softness[k, row], qp.cap[k, row] = plain.softness[k, source], plain.cap[k, source]
    qp.nominal[k, row] = plain.nominal[k, source]


@native
def describe_model_step(est: Estimator) -> None:
    rows, qp, stages = est.rows, est.mixture.qp, est.window.stages
    outputs, n = rows.first_constraint, est.plant.n
    noise_picks = rows.lower.size - rows.first_noise
    qp.stages = stages
    for k in range(stages):
        copy(est.qp.noise_variance[k], qp.noise_variance[k])
        for i in range(outputs):
            copy_row(est, k, i, i)
        for row in range(outputs, outputs + n):
            drop_row(qp, k, row)
            if k + 1 < stages:
                qp.lower[k, row] = qp.upper[k, row] = 0.0
        for i in range(rows.first_state - rows.first_mixed):
            copy_row(est, k, rows.first_mixed + i, outputs + n + i)
        for i in range(noise_picks):
            copy_row(est, k, rows.first_noise + i, qp.offset.shape[1] - noise_picks + i)


@native
def build_model_step(est: Estimator) -> None:
    """Residuals are linear in the weights, so each model's own give a column of the QP."""
    mixture, qp, probe = est.mixture, est.mixture.qp, est.mixture.probe
    weights, outputs, n = mixture.weights, est.rows.first_constraint, est.plant.n
    stages = est.window.stages
    for model in range(weights.size):
        fill(mixture.trial, 0.0)
        mixture.trial[model] = 1.0
        set_weights(est, mixture.trial)
        linearize(est, probe)
        for k in range(stages):
            for i in range(outputs):
                qp.C[k, i, model] = probe.offset[k, i]
            for i in range(n):
                qp.C[k, outputs + i, model] = probe.b[k, i] if k + 1 < stages else 0.0
    for k in range(stages):
        for row in range(outputs + n):
            C = qp.C[k, row]
            # This form of the defect is exactly consistent where no noise can absorb rounding.
            explained = -dot(qp.D[k, row], est.point.w[k])
            qp.offset[k, row] = dot(weights, C) if row < outputs else explained
            for model in range(weights.size - 1, -1, -1):
                C[model] -= C[0]
    for model in range(weights.size):
        row, previous = qp.C.shape[1] + model, mixture.previous[model]
        qp.prior_mean[model] = previous - weights[model]
        qp.offset[0, row] = weights[model]
        qp.lower[0, row] = max(0.0, previous - mixture.largest_change)
        qp.upper[0, row] = previous + mixture.largest_change
    qp.factored = 0


@native
def model_step(est: Estimator) -> float:
    """Improves the weights with the states fixed. Returns how far they moved."""
    mixture, qp, weights = est.mixture, est.mixture.qp, est.mixture.weights
    build_model_step(est)
    outcome = qp.solve(qp.handle)
    count_factorizations(est, qp)
    moved = math.nan
    if outcome == _qp.SOLVED:
        qp.price_solution(qp.handle)
        mixture.cost = qp.cost + dot(est.point.eta, est.point.eta) / 2
        moved = total = 0.0
        for model in range(weights.size):
            moved = max(moved, abs(qp.x[0, model]))
            weights[model] = max(0.0, weights[model] + qp.x[0, model])
            total += weights[model]
        for model in range(weights.size):
            weights[model] /= total
    set_weights(est, weights)
    return moved / math.sqrt(mixture.drift)


@native
def forget_active_sets(est: Estimator) -> None:
    for k in range(est.window.stages):
        for row in range(est.qp.place.shape[1]):
            est.qp.place[k, row] = 0
        for row in range(est.mixture.qp.place.shape[1]):
            est.mixture.qp.place[k, row] = 0


@native
def solve_by_mixing(est: Estimator) -> int:
    mixture, settings, cost = est.mixture, est.settings, math.inf
    copy(mixture.previous, mixture.weights)
    set_weights(est, mixture.weights)
    describe_model_step(est)
    for _ in range(mixture.iterations):
        if not settings.reuse:
            forget_active_sets(est)
        linearize(est, est.qp)
        status = solve_window(est, settings.affine, False, settings.max_iter)
        est.qp.price_solution(est.qp.handle)
        mixture.cost = est.qp.cost
        if status != CONVERGED or mixture.drift == 0:
            return status
        moved = model_step(est)
        if math.isnan(moved):
            return STALLED
        # While the weights stand still, the state step and its factors are already right.
        if (settings.reuse and moved <= settings.tol) or cost - mixture.cost <= settings.tol:
            break
        if settings.time_limit > 0 and settings.clock() > est.search.deadline:
            return TIME_LIMIT
        cost = mixture.cost
    return CONVERGED
