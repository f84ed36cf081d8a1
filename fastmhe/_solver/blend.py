"""The QP of one homotopy stage, from the ordinary QP and the linear stand-ins.

With f the model and g its stand-in, the dynamics are x+ = (1 - blend) g + blend f + G w. Writing
gap for the noise that explains f - g, the model's own noise is w - (1 - blend) gap and the
stand-in's is w + blend gap. Their quadratic costs add up to that of w plus
blend (1 - blend) times that of the gap. Losses and bounds get a row for each of the two.

Rows, in order: the model's outputs, the stand-in's outputs, constraints, gaps, the model's
noises, the stand-in's noises, bounds on states.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._solver.basics import add, dot, fill, leading
from fastmhe._solver.linearize import finish_output_rows, linearize
from fastmhe._solver.rows import drop_row
from fastmhe._solver.state import OWN_MODEL, Estimator


@native
def weigh_row(est: Estimator, k: int, source: int, row: int, weight: float, ratio: float) -> None:
    """Copies a row of the ordinary QP, with its cost and its variance scaled."""
    plain, qp = est.qp, est.homotopy.qp
    if weight == 0:
        drop_row(qp, k, row)
        return
    deviation = math.sqrt(ratio)
    qp.lower[k, row] = plain.lower[k, source] * deviation
    qp.upper[k, row] = plain.upper[k, source] * deviation
    qp.softness[k, row] = plain.softness[k, source] * (ratio / weight)
    qp.cap[k, row] = plain.cap[k, source] * (weight / deviation)
    qp.nominal[k, row] = plain.nominal[k, source] * (ratio / weight)


@native
def weigh_rows(est: Estimator) -> None:
    rows, homotopy, qp, blend = est.rows, est.homotopy, est.homotopy.qp, est.homotopy.blend
    outputs, nw, noises = rows.first_constraint, qp.w.shape[1], homotopy.noise_rows.shape[0]
    first_gap, correlated = (
        outputs + rows.first_correlated,
        rows.first_state - rows.first_correlated,
    )
    stages = est.window.stages
    copy(leading(est.qp.noise_variance, stages), qp.noise_variance)
    for k in range(stages):
        for i in range(outputs):
            weigh_row(est, k, i, i, blend, 1.0)
            weigh_row(est, k, i, outputs + i, 1 - blend, homotopy.variance_ratio[i])
        for i in range(outputs, rows.first_correlated):
            weigh_row(est, k, i, outputs + i, 1.0, 1.0)
        for j in range(nw):
            row = first_gap + j
            drop_row(qp, k, row)
            if blend > 0 and k + 1 < stages and qp.noise_variance[k, j] > 0:
                qp.lower[k, row] = qp.upper[k, row] = 0.0
                qp.nominal[k, row] = qp.noise_variance[k, j] / (blend * (1 - blend))
                qp.softness[k, row] = qp.nominal[k, row]
        for i in range(noises):
            source = (
                rows.first_correlated + i if i < correlated else rows.first_noise + i - correlated
            )
            weigh_row(est, k, source, first_gap + nw + i, blend, 1.0)
            weigh_row(est, k, source, first_gap + nw + noises + i, 1 - blend, 1.0)
        for i in range(rows.first_noise - rows.first_state):
            weigh_row(est, k, rows.first_state + i, qp.C.shape[1] + i, 1.0, 1.0)


@native
def blend_dynamics(est: Estimator, k: int, matrices: bool) -> None:
    """Sets the blended step from stage k, and the gap rows."""
    homotopy, plain, qp, n = est.homotopy, est.qp, est.homotopy.qp, est.plant.n
    blend, F, z, gap = homotopy.blend, homotopy.F[k], est.point.z, homotopy.gap
    first_gap = est.rows.first_constraint + est.rows.first_correlated
    if homotopy.f_source == OWN_MODEL:
        copy(plain.b[k], qp.b[k])
        F = plain.A[k]
    else:
        for i in range(n):
            total = homotopy.g[k, i] - z[k + 1, i]
            for j in range(n):
                total += F[j, i] * z[k, j]
            qp.b[k, i] = total
    # gap holds the derivatives of f - g, then its value. At blend 0, f may even be NaN.
    for i in range(n):
        gap[n, i] = plain.b[k, i] - qp.b[k, i] if blend > 0 else 0.0
        qp.b[k, i] += blend * gap[n, i]
        if matrices:
            for j in range(n):
                gap[j, i] = plain.A[k, j, i] - F[j, i] if blend > 0 else 0.0
                qp.A[k, j, i] = F[j, i] + blend * gap[j, i]
    for noise in range(qp.w.shape[1]):
        qp.offset[k, first_gap + noise] = dot(homotopy.noise_inverse[noise], gap[n])
        if matrices:
            for j in range(n):
                qp.C[k, first_gap + noise, j] = dot(homotopy.noise_inverse[noise], gap[j])


@native
def blend_noise_rows(est: Estimator, k: int) -> None:
    qp, blend, coefficients = est.homotopy.qp, est.homotopy.blend, est.homotopy.noise_rows
    noises, nw = coefficients.shape
    first_gap = est.rows.first_constraint + est.rows.first_correlated
    for i in range(2 * noises):
        row = first_gap + nw + i
        qp.offset[k, row] = 0.0
        fill(qp.C[k, row], 0.0)
        for j in range(nw):
            share = coefficients[i % noises, j] * (blend - 1 if i < noises else blend)
            qp.offset[k, row] += share * qp.offset[k, first_gap + j]
            add(share, qp.C[k, first_gap + j], qp.C[k, row])


@native
def rewhiten(est: Estimator, k: int) -> None:
    """The stand-in's outputs keep R's correlations under their own variances."""
    qp, L, ratio = est.homotopy.qp, est.window.correlation[k], est.homotopy.variance_ratio
    first, ny = est.rows.first_constraint, est.plant.ny
    offset, C = part(qp.offset[k], first, first + ny), part(qp.C[k], first, first + ny)
    for i in range(ny - 1, 0, -1):
        for j in range(i):
            offset[i] += L[i, j] * offset[j]
            add(L[i, j], C[j], C[i])
    for i in range(ny):
        for j in range(i):
            share = L[i, j] * math.sqrt(ratio[i] / ratio[j])
            offset[i] -= share * offset[j]
            add(-share, C[j], C[i])


@native
def blend_rows(est: Estimator) -> None:
    rows, homotopy, plain, qp = est.rows, est.homotopy, est.qp, est.homotopy.qp
    outputs, stages = rows.first_constraint, est.window.stages
    for k in range(stages):
        copy(part(plain.C[k], 0, rows.first_correlated), part(qp.C[k], outputs, qp.C.shape[1]))
        for i in range(rows.first_correlated):
            qp.offset[k, outputs + i] = plain.offset[k, i]
            qp.give[k, outputs + i] = plain.give[k, i]
        if homotopy.blend > 0:
            for i in range(outputs):
                qp.offset[k, i] = plain.offset[k, i]
                copy(plain.C[k, i], qp.C[k, i])
        if homotopy.blend == 0:
            for i in range(outputs):
                qp.offset[k, i] = 0.0
                fill(qp.C[k, i], 0.0)
        for i in range(rows.first_noise - rows.first_state):
            qp.offset[k, qp.C.shape[1] + i] = plain.offset[k, rows.first_state + i]
        if homotopy.h_source != OWN_MODEL:
            for i in range(est.plant.ny):
                copy(homotopy.H[k, i], qp.C[k, outputs + i])
                qp.offset[k, outputs + i] = homotopy.h[k, i] + dot(homotopy.H[k, i], est.point.z[k])
    if homotopy.h_source != OWN_MODEL:
        finish_output_rows(est, qp, 0, stages, outputs)
    for k in range(stages):
        if est.window.correlated[k]:
            rewhiten(est, k)


@native
def blend(est: Estimator, matrices: bool) -> None:
    """Without `matrices`, the dynamics keep the derivatives that were last factored."""
    qp, stages = est.homotopy.qp, est.window.stages
    qp.stages = stages
    if matrices:
        qp.factored = 0
    copy(est.qp.prior_mean, qp.prior_mean)
    copy(est.qp.prior_root, qp.prior_root)
    first_gap = est.rows.first_constraint + est.rows.first_correlated
    fill(part(qp.offset[stages - 1], first_gap, qp.C.shape[1]), 0.0)
    fill(flat(part(qp.C[stages - 1], first_gap, qp.C.shape[1])), 0.0)
    for k in range(stages - 1):
        blend_dynamics(est, k, matrices)
        blend_noise_rows(est, k)
    blend_rows(est)


@native
def largest_gap(est: Estimator) -> float:
    """How far the model and its stand-in are apart, in standard deviations of the noises."""
    qp, outputs, squared = est.homotopy.qp, est.rows.first_constraint, 0.0
    first_gap = outputs + est.rows.first_correlated
    for k in range(est.window.stages):
        for i in range(est.plant.ny):
            gap = qp.offset[k, i] - qp.offset[k, outputs + i]
            squared = max(squared, gap * gap / est.qp.nominal[k, i])
        for j in range(qp.w.shape[1]):
            if est.plant.noise_variance[j] > 0:
                gap = qp.offset[k, first_gap + j]
                squared = max(squared, gap * gap / est.plant.noise_variance[j])
    return math.sqrt(squared)


@native
def relinearize(est: Estimator) -> None:
    """Linearises whichever problem is being solved."""
    linearize(est, est.qp)
    if est.blended:
        blend(est, True)
