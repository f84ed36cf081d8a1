"""The best weights for fixed states, as a QP of the usual form.

Its state is the change of the weights, constant over the window. Its rows are the window's output
rows, then one equality per state that ties the process noise to the dynamics, then the window's
noise rows, then bounds on the weights.

Without losses and bounds on the noises, one factor of G Q G' serves every stage, iteration and
sample. The rows then add up to a Gram matrix, and the QP is condensed to a single stage.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.methods import ModelStep, MultiModel
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Sqp
from fastmhe._schema.status import CONVERGED
from fastmhe._schema.tolerances import ROUNDING
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.linearize import linearize
from fastmhe._solver.penalties import copy_row, drop_row, set_limits, set_quadratic
from fastmhe._solver.vectors import add, dot, fill, leading, scale
from fastmhe._solver.window import is_instant


@native
def set_weights(window: Window, weights: Vector) -> None:
    for i in range(weights.size):
        column = window.plant.nu + i
        for k in range(window.stages):
            window.known_for_h[k, column] = window.known_for_f[k, column] = weights[i]


@native
def set_penalties(window: Window, qp: Qp) -> None:
    rows, source, target, n = window.rows, window.penalties, qp.penalties, window.plant.n
    outputs, qp.stages = rows.first_constraint, window.stages
    copy(leading(window.noise_variance, window.stages), qp.dynamics.noise_variance)
    for k in range(window.stages):
        for i in range(outputs):
            copy_row(source, k, i, target, k, i, 1.0)
        limit = 0.0 if k + 1 < window.stages else math.inf
        for row in range(outputs, outputs + n):
            set_limits(target, k, row, -limit, limit)
        for i in range(rows.first_state - rows.first_correlated):
            copy_row(source, k, rows.first_correlated + i, target, k, outputs + n + i, 1.0)
        for i in range(rows.count - rows.first_noise):
            copy_row(source, k, rows.first_noise + i, target, k, qp.state_rows + i, 1.0)


@native
def set_residuals(step: ModelStep, window: Window, iterate: Iterate, weights: Vector) -> None:
    """Residuals are linear in the weights, so each model's own give a column of the QP."""
    out, vertex, stages = step.qp.residuals, step.vertex, window.stages
    outputs, n = window.rows.first_constraint, window.plant.n
    for model in range(weights.size):
        fill(step.vertex_weights, 0.0)
        step.vertex_weights[model] = 1.0
        set_weights(window, step.vertex_weights)
        linearize(window, iterate, vertex)
        for k in range(stages):
            for i in range(outputs):
                out.C[k, i, model] = vertex.residuals.offset[k, i]
            for i in range(n):
                out.C[k, outputs + i, model] = vertex.dynamics.b[k, i] if k + 1 < stages else 0.0
    rows, G = window.rows, vertex.dynamics.G
    for k in range(stages):
        for row in range(rows.first_correlated, rows.first_state):
            copy(vertex.residuals.D[k, row], out.D[k, outputs + n + row - rows.first_correlated])
        for j in range(G.shape[1] if G.shape[0] > 1 and k + 1 < stages else 0):
            for i in range(n):
                out.D[k, outputs + i, j] = G[k, j, i]
        for row in range(outputs + n):
            C = out.C[k, row]
            # This form of the defect is exactly consistent where no noise can absorb rounding.
            explained = -dot(out.D[k, row], iterate.w[k])
            is_noisy = row < outputs and window.penalties.nominal[k, row] > 0
            out.offset[k, row] = dot(weights, C) if is_noisy else explained
            for model in range(weights.size - 1, -1, -1):
                C[model] -= C[0]


@native
def add_square(weight: float, x: Vector, gram: Matrix) -> None:
    for i in range(x.size):
        add(weight * x[i], x, gram[i])


@native
def sum_rows(step: ModelStep, window: Window) -> None:
    """The Gram matrix of the whitened rows. Offsets take the first model's column, which is 0."""
    C, offset, row, ny = step.qp.residuals.C, step.qp.residuals.offset, step.row, window.plant.ny
    fill(flat(step.gram), 0.0)
    for k in range(window.stages):
        for i in range(ny):
            for model in range(row.size):
                row[model] = C[k, i, model] if model else offset[k, i]
            add_square(1 / window.penalties.nominal[k, i], row, step.gram)
        for i in range(
            window.plant.n if k + 1 < window.stages and not is_instant(window, k) else 0
        ):
            fill(row, 0.0)
            for j in range(i + 1):
                row[0] += step.whitening[i, j] * offset[k, ny + j]
                for model in range(1, row.size):
                    row[model] += step.whitening[i, j] * C[k, ny + j, model]
            dt = window.known_for_f[k, window.known_for_f.shape[1] - 1]
            add_square(window.plant.dt / dt, row, step.gram)


@native
def condense(gram: Matrix, diagonal: Vector, qp: Qp) -> float:
    """Factors the Gram matrix into one stage's rows. Returns the cost that no weight changes."""
    for model in range(diagonal.size):
        diagonal[model] = gram[model, model]
    for model in range(diagonal.size - 1, 0, -1):
        pivot, row = gram[model, model], model - 1
        drop_row(qp.penalties, 0, row)
        if pivot <= ROUNDING * diagonal[model]:
            continue
        set_quadratic(qp.penalties, 0, row, 1 / pivot)
        qp.residuals.offset[0, row] = gram[model, 0] / pivot
        for i in range(1, model + 1):
            qp.residuals.C[0, row, i] = gram[model, i] / pivot
        for i in range(model):
            add(-gram[i, model] / pivot, gram[model], gram[i])
    return max(gram[0, 0], 0.0) / 2


@native
def keep_on_simplex(weights: Vector, previous: Vector, change: float, qp: Qp) -> None:
    for model in range(weights.size):
        row, old = qp.dense_rows + model, previous[model]
        qp.dynamics.prior_mean[model] = old - weights[model]
        qp.residuals.offset[0, row] = weights[model]
        set_limits(qp.penalties, 0, row, max(0.0, old - change), old + change)


@native
def improve_weights(models: MultiModel, iterate: Iterate, sqp: Sqp) -> float:
    """Sets the cost to that of states and weights together. Returns how far these moved, or NaN."""
    step, window, weights, qp = models.step, models.nlp.window, models.weights, models.step.qp
    set_residuals(step, window, iterate, weights)
    fixed_cost = 0.0
    for i in range(window.plant.n):
        fixed_cost += (iterate.eta[i] - window.prior.shift[i]) ** 2 / 2
    if sqp.reuse and step.whitening.size > 0:
        sum_rows(step, window)
        qp = step.condensed
        fixed_cost += condense(step.gram, step.diagonal, qp)
    else:
        set_penalties(window, qp)
    keep_on_simplex(weights, models.previous, models.largest_change, qp)
    qp.factored = 0
    status = qp.solver.solve(qp)
    sqp.factorizations += qp.factored_stages / window.stages
    qp.factored_stages = 0
    if status != CONVERGED:
        return math.nan
    sqp.cost = qp.solver.objective(qp) + fixed_cost
    moved = total = 0.0
    for model in range(weights.size):
        moved = max(moved, abs(qp.solution.x[0, model]))
        weights[model] = max(0.0, weights[model] + qp.solution.x[0, model])
        total += weights[model]
    scale(1 / total, weights)
    return moved / math.sqrt(models.drift)
