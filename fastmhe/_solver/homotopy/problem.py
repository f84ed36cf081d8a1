"""The problem at one λ, linearised from the window's own QP and the linear model.

With f the model and g the linear one, the dynamics are x⁺ = (1 - λ) g + λ f + G w. Writing d for
the noise that explains the mismatch f - g, the model's own noise is w - (1 - λ) d and the linear
model's is w + λ d. Their quadratic costs add up to that of w plus λ (1 - λ) times that of d.
Losses and bounds get a row for each of the two.

Rows, in order: the model's outputs, the linear model's outputs, constraints, mismatches, the
model's noises, the linear model's noises, bounds on states.
"""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.methods import OWN_MODEL, HomotopyProblem
from fastmhe._schema.qp import Penalties, Qp, Residuals
from fastmhe._schema.window import Iterate, RowLayout, Window
from fastmhe._solver.linearize import finish_output_rows, linearize
from fastmhe._solver.penalties import copy_row, drop_row, set_quadratic
from fastmhe._solver.vectors import add, dot, fill


@native
def first_mismatch(rows: RowLayout) -> int:
    return rows.first_constraint + rows.first_correlated


@native
def weigh_row(
    source: Penalties, old: int, target: Penalties, k: int, row: int, weight: float, ratio: float
) -> None:
    """Copies a row of the window, with its cost and its variance scaled."""
    if weight == 0:
        drop_row(target, k, row)
        return
    copy_row(source, k, old, target, k, row, ratio)
    # The linear model conserves no equality, so none is implied.
    implied = source.variance[k, old] == math.inf
    target.variance[k, row] = 0.0 if implied else target.variance[k, row] / weight
    target.slope[k, row] *= weight
    target.nominal[k, row] /= weight


@native
def weigh_rows(problem: HomotopyProblem, qp: Qp) -> None:
    window, lam, target = problem.original.window, problem.lam, qp.penalties
    rows, source, noises = window.rows, window.penalties, problem.noise_rows.shape[0]
    outputs, first_noise = rows.first_constraint, first_mismatch(rows) + qp.nw
    for k in range(window.stages):
        for i in range(outputs):
            weigh_row(source, i, target, k, i, lam, 1.0)
            weigh_row(source, i, target, k, outputs + i, 1 - lam, problem.variance_ratio[i])
        for i in range(outputs, rows.first_correlated):
            weigh_row(source, i, target, k, outputs + i, 1.0, 1.0)
        for j in range(qp.nw):
            row, variance = first_mismatch(rows) + j, window.noise_variance[k, j]
            drop_row(target, k, row)
            if lam > 0 and k + 1 < window.stages and variance > 0:
                set_quadratic(target, k, row, variance / (lam * (1 - lam)))
        for i in range(noises):
            old = rows.first_correlated + i
            old += rows.first_noise - rows.first_state if old >= rows.first_state else 0
            weigh_row(source, old, target, k, first_noise + i, lam, 1.0)
            weigh_row(source, old, target, k, first_noise + noises + i, 1 - lam, 1.0)
        for i in range(rows.first_noise - rows.first_state):
            weigh_row(source, rows.first_state + i, target, k, qp.dense_rows + i, 1.0, 1.0)


@native
def combine_dynamics(problem: HomotopyProblem, x: Matrix, qp: Qp, k: int, matrices: bool) -> None:
    """Sets the step from stage k, and the rows of its mismatch."""
    own, out, n, lam = problem.original.qp.dynamics, qp.dynamics, qp.n, problem.lam
    F, mismatch = problem.linear.F[k], problem.mismatch
    window = problem.original.window
    first, factors = first_mismatch(window.rows), window.noise_factor
    if problem.linear.f_source == OWN_MODEL:
        copy(own.b[k], out.b[k])
        F = own.A[k]
    else:
        for i in range(n):
            total = problem.linear.g[k, i] - x[k + 1, i]
            for j in range(n):
                total += F[j, i] * x[k, j]
            out.b[k, i] = total
    # The derivatives of f - g, then its value. At λ = 0, f may even be NaN.
    for i in range(n):
        mismatch[n, i] = own.b[k, i] - out.b[k, i] if lam > 0 else 0.0
        out.b[k, i] += lam * mismatch[n, i]
        for j in range(n if matrices else 0):
            mismatch[j, i] = own.A[k, j, i] - F[j, i] if lam > 0 else 0.0
            out.A[k, j, i] = F[j, i] + lam * mismatch[j, i]
    if matrices and out.G.shape[0] > 1:
        copy(own.G[k], out.G[k])
    offset, C = qp.residuals.offset[k], qp.residuals.C[k]
    for noise in range(qp.nw):
        offset[first + noise] = dot(problem.noise_inverse[noise], mismatch[n])
        for j in range(n if matrices else 0):
            C[first + noise, j] = dot(problem.noise_inverse[noise], mismatch[j])
        # G is that of the model's noises if each stage has its own factor, and so is its inverse.
        for j in range(noise if factors.shape[0] else 0):
            offset[first + noise] -= factors[k, noise, j] * offset[first + j]
            add(-factors[k, noise, j] * matrices, C[first + j], C[first + noise])


@native
def combine_noise_rows(problem: HomotopyProblem, out: Residuals, k: int) -> None:
    noises, nw = problem.noise_rows.shape
    rows, own = problem.original.window.rows, problem.original.qp.residuals
    first, lam = first_mismatch(rows), problem.lam
    for row in range(rows.first_correlated, rows.first_state):
        copy(own.D[k, row], problem.noise_rows[row - rows.first_correlated])
    for i in range(2 * noises):
        row = first + nw + i
        copy(problem.noise_rows[i % noises], out.D[k, row])
        out.offset[k, row] = 0.0
        fill(out.C[k, row], 0.0)
        for j in range(nw):
            share = problem.noise_rows[i % noises, j] * (lam - 1 if i < noises else lam)
            out.offset[k, row] += share * out.offset[k, first + j]
            add(share, out.C[k, first + j], out.C[k, row])


@native
def rewhiten(L: Matrix, ratio: Vector, offset: Vector, C: Matrix) -> None:
    """The linear model's outputs keep R's correlations under their own variances."""
    for i in range(offset.size - 1, 0, -1):
        for j in range(i):
            offset[i] += L[i, j] * offset[j]
            add(L[i, j], C[j], C[i])
    for i in range(offset.size):
        for j in range(i):
            share = L[i, j] * math.sqrt(ratio[i] / ratio[j])
            offset[i] -= share * offset[j]
            add(-share, C[j], C[i])


@native
def combine_rows(problem: HomotopyProblem, x: Matrix, out: Residuals) -> None:
    window, own, linear = problem.original.window, problem.original.qp.residuals, problem.linear
    rows, ny, dense = window.rows, window.plant.ny, out.C.shape[1]
    outputs = rows.first_constraint
    for k in range(window.stages):
        copy(part(own.C[k], 0, rows.first_correlated), part(out.C[k], outputs, dense))
        copy(part(own.offset[k], 0, rows.first_correlated), part(out.offset[k], outputs, dense))
        for i in range(outputs):
            out.offset[k, i] = own.offset[k, i] if problem.lam > 0 else 0.0
            copy(own.C[k, i], out.C[k, i])
            if problem.lam == 0:
                fill(out.C[k, i], 0.0)
        for i in range(rows.first_noise - rows.first_state):
            out.offset[k, dense + i] = own.offset[k, rows.first_state + i]
        for i in range(ny if linear.h_source != OWN_MODEL else 0):
            copy(linear.H[k, i], out.C[k, outputs + i])
            out.offset[k, outputs + i] = linear.h[k, i] + dot(linear.H[k, i], x[k])
    if linear.h_source != OWN_MODEL:
        finish_output_rows(window, out, 0, window.stages, outputs)
    for k in range(window.stages):
        if window.correlated[k]:
            offset, C = part(out.offset[k], outputs, outputs + ny), part(out.C[k], outputs, dense)
            rewhiten(window.correlation[k], problem.variance_ratio, offset, C)


@native
def combine(problem: HomotopyProblem, x: Matrix, qp: Qp, matrices: bool) -> None:
    """Without `matrices`, the dynamics keep the derivatives that were last factored."""
    window, out = problem.original.window, qp.residuals
    qp.stages, first = window.stages, first_mismatch(window.rows)
    if matrices:
        qp.factored = 0
    fill(part(out.offset[qp.stages - 1], first, qp.dense_rows), 0.0)
    fill(flat(part(out.C[qp.stages - 1], first, qp.dense_rows)), 0.0)
    for k in range(qp.stages - 1):
        combine_dynamics(problem, x, qp, k, matrices)
        combine_noise_rows(problem, out, k)
    combine_rows(problem, x, out)


@exported
def linearize_problem(problem: HomotopyProblem, iterate: Iterate, qp: Qp) -> None:
    linearize(problem.original.window, iterate, problem.original.qp)
    combine(problem, iterate.x, qp, True)


@native
def largest_mismatch(window: Window, offset: Matrix) -> float:
    """How far the two models are apart, in standard deviations of the noises."""
    outputs, deviation, squared = window.rows.first_constraint, window.scales.noise, 0.0
    for k in range(window.stages):
        for i in range(window.plant.ny):
            apart = offset[k, i] - offset[k, outputs + i]
            squared = max(squared, apart * apart / window.penalties.nominal[k, i])
        for j in range(deviation.size):
            if deviation[j] > 0:
                apart = offset[k, first_mismatch(window.rows) + j] / deviation[j]
                squared = max(squared, apart * apart)
    return math.sqrt(squared)
