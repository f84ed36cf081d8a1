"""Multiple models: a fixed-point iteration between the window's states and the models' weights.

The model step is a QP of the usual form. Its state is the change of the weights, constant over
the window. Its rows are the ordinary QP's output rows, then one equality per state that ties
the process noise to the dynamics, then the ordinary noise rows, then bounds on the weights.

Without losses and bounds on the noises, one factor of G Q G' serves every stage, iteration and
sample. The rows then add up to a Gram matrix, and the QP shrinks to a single stage.
"""

import math

from fastmhe import _qp
from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._qp import Qp
from fastmhe._solver.basics import add, count_factorizations, dot, fill
from fastmhe._solver.linearize import linearize
from fastmhe._solver.rows import drop_row, forget_active_set
from fastmhe._solver.sqp import solve_window
from fastmhe._solver.state import Estimator
from fastmhe._solver.status import CONVERGED, STALLED, TIME_LIMIT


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
        for i in range(rows.first_state - rows.first_correlated):
            copy_row(est, k, rows.first_correlated + i, outputs + n + i)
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


@native
def add_square(weight: float, x: Vector, gram: Matrix) -> None:
    for i in range(x.size):
        add(weight * x[i], x, gram[i])


@native
def sum_rows(est: Estimator) -> None:
    """The Gram matrix of the whitened rows. Offsets take the first model's column, which is 0."""
    mixture, qp, row, ny = est.mixture, est.mixture.qp, est.mixture.trial, est.plant.ny
    fill(flat(mixture.gram), 0.0)
    for k in range(est.window.stages):
        for i in range(ny):
            for model in range(row.size):
                row[model] = qp.C[k, i, model] if model else qp.offset[k, i]
            add_square(1 / est.qp.nominal[k, i], row, mixture.gram)
        if k + 1 < est.window.stages:
            for i in range(est.plant.n):
                fill(row, 0.0)
                for j in range(i + 1):
                    row[0] += mixture.whitening[i, j] * qp.offset[k, ny + j]
                    for model in range(1, row.size):
                        row[model] += mixture.whitening[i, j] * qp.C[k, ny + j, model]
                dt = est.window.applied[k, est.window.applied.shape[1] - 1]
                add_square(est.plant.dt / dt, row, mixture.gram)


@native
def summarize(est: Estimator) -> float:
    """Factors the Gram matrix into one stage's rows. Returns the cost that no weight changes."""
    sum_rows(est)
    gram, qp, diagonal = est.mixture.gram, est.mixture.summary, est.mixture.trial
    qp.stages = 1
    for model in range(diagonal.size):
        diagonal[model] = gram[model, model]
    for model in range(diagonal.size - 1, 0, -1):
        pivot, row = gram[model, model], model - 1
        drop_row(qp, 0, row)
        if pivot <= 1e-14 * diagonal[model]:
            continue
        qp.lower[0, row] = qp.upper[0, row] = 0.0
        qp.softness[0, row] = qp.nominal[0, row] = 1 / pivot
        qp.offset[0, row] = gram[model, 0] / pivot
        for i in range(1, model + 1):
            qp.C[0, row, i] = gram[model, i] / pivot
        for i in range(model):
            add(-gram[i, model] / pivot, gram[model], gram[i])
    return max(gram[0, 0], 0.0) / 2


@native
def keep_on_simplex(est: Estimator, qp: Qp) -> None:
    mixture = est.mixture
    for model in range(mixture.weights.size):
        row, previous = qp.C.shape[1] + model, mixture.previous[model]
        qp.prior_mean[model] = previous - mixture.weights[model]
        qp.offset[0, row] = mixture.weights[model]
        qp.lower[0, row] = max(0.0, previous - mixture.largest_change)
        qp.upper[0, row] = previous + mixture.largest_change


@native
def model_step(est: Estimator) -> float:
    """Improves the weights with the states fixed. Returns how far they moved."""
    mixture, qp, weights = est.mixture, est.mixture.qp, est.mixture.weights
    build_model_step(est)
    fixed_cost = dot(est.point.eta, est.point.eta) / 2
    if est.settings.reuse and mixture.whitening.size > 0:
        fixed_cost += summarize(est)
        qp = mixture.summary
    else:
        describe_model_step(est)
    keep_on_simplex(est, qp)
    qp.factored = 0
    outcome = qp.solve(qp.handle)
    count_factorizations(est, qp)
    moved = math.nan
    if outcome == _qp.SOLVED:
        qp.price_solution(qp.handle)
        mixture.cost = qp.cost + fixed_cost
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
def solve_by_mixing(est: Estimator) -> int:
    mixture, settings, cost = est.mixture, est.settings, math.inf
    copy(mixture.previous, mixture.weights)
    set_weights(est, mixture.weights)
    # These guesses are not saved, and a restored run must take the same path.
    forget_active_set(mixture.qp, est.window.stages)
    forget_active_set(mixture.summary, 1)
    for _ in range(mixture.iterations):
        linearize(est, est.qp)
        status = solve_window(est, settings.affine, False, settings.max_iter)
        if status != CONVERGED or mixture.drift == 0:
            est.qp.price_solution(est.qp.handle)
            mixture.cost = est.qp.cost
            return status
        moved = model_step(est)
        if math.isnan(moved):
            est.qp.price_solution(est.qp.handle)
            mixture.cost = est.qp.cost
            return STALLED
        # While the weights stand still, the state step and its factors are already right.
        if moved <= settings.tol or cost - mixture.cost <= settings.tol:
            break
        if settings.time_limit > 0 and settings.clock() > est.search.deadline:
            return TIME_LIMIT
        cost = mixture.cost
    return CONVERGED
