# The QP's objective at its solution, and the merit of a trial point.

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, fabs
from kernels cimport Size, assign, clear, combine, dot, weighted_square
from qp.noise cimport add_noise
from qp.rows cimport is_hard, row_scale, rows_at
from qp_schema cimport INACTIVE, Qp


cdef inline double outside(Qp* qp, Size row, double value) noexcept nogil:
    # Without a branch on the residual's sign, which no processor can foresee. NaN comes through.
    cdef double lower = qp.penalties.lower[row], upper = qp.penalties.upper[row]
    cdef double raised = lower if lower > value else value
    return fabs(value - (upper if upper < raised else raised))


cdef inline double penalty(Qp* qp, Size row, double distance) noexcept nogil:
    """Hard rows cost nothing: the merit counts them apart."""
    cdef double variance = qp.penalties.variance[row], slope = qp.penalties.slope[row]
    if variance > 0 and not distance > slope * variance:
        return 0.5 * distance * distance / variance
    return 0 * distance if slope == INFINITY else slope * (distance - 0.5 * slope * variance)


cdef inline double noise_and_prior_cost(Qp* qp, double* eta, double* w) noexcept nogil:
    cdef Size j
    cdef double total = 0
    for j in range(qp.n):
        total += (eta[j] - qp.dynamics.prior_shift[j]) * (eta[j] - qp.dynamics.prior_shift[j])
    for j in range((qp.stages - 1) * qp.nw):
        total += w[j] * w[j] / max(qp.dynamics.noise_variance[j], DBL_MIN)
    return total / 2


cdef inline double objective(Qp* qp) noexcept nogil:
    """At the solution."""
    cdef Size row
    cdef double distance, total = noise_and_prior_cost(qp, qp.solution.eta, qp.solution.w)
    for row in range((qp.stages - 1) * qp.rows + qp.state_rows):
        distance = outside(qp, row, qp.solution.value[row])
        if distance != 0:
            total += penalty(qp, row, distance)
    return total


cdef inline double defect_terms(Qp* qp, double* eta, double* w, Size ld) noexcept nogil:
    cdef Size i, k, n = qp.n
    cdef double* defect = qp.work.defect
    cdef double* weight = qp.work.defect_weight
    cdef double total
    clear(ld, weight)
    for i in range(n):
        if qp.factor.scale[i] > 0:
            weight[i] = 0.5 / (qp.factor.scale[i] * qp.factor.scale[i])
    # The prior is linear, so its defect needs no penalty.
    combine(ld, n, 1, qp.dynamics.prior_root, eta, qp.dynamics.prior_mean, defect)
    total = dot(ld, ld, qp.solution.costate, defect)
    for k in range(qp.stages - 1):
        assign(ld, 1, qp.dynamics.b + k * ld, defect)
        add_noise(qp, k, w + k * qp.nw, defect, ld)
        total += dot(ld, ld, qp.solution.costate + (k + 1) * ld, defect) + weighted_square(
            ld, ld, weight, defect
        )
    return total


cdef inline double hard_row_terms(Qp* qp, Size k, Size i, double value) noexcept nogil:
    cdef Size row = k * qp.rows + i
    cdef int activity = qp.solution.activity[row]
    cdef double scale, total = 0, distance = outside(qp, row, value)
    if activity != INACTIVE:
        total = qp.solution.multiplier[row] * (
            value - (qp.penalties.upper[row] if activity > 0 else qp.penalties.lower[row])
        )
    if distance != 0:
        scale = row_scale(qp, k, i)
        total += 0.5 * (distance / scale) * (distance / scale) if scale > 0 else 0 * distance
    return total


cdef inline double merit(Qp* qp, double* eta, double* w) noexcept nogil:
    """The augmented Lagrangian at x = 0 with this eta and w, for the last solution's multipliers.

    A defect counts by its multiplier, which is what removing it would cost, plus its square in
    standard deviations. So a step along a curved valley is not punished for leaving it slightly.
    """
    cdef Size i, j, k, row
    cdef double value, distance, total = noise_and_prior_cost(qp, eta, w)
    cdef double* D = qp.residuals.D
    total += defect_terms(qp, eta, w, 4) if qp.ld == 4 else defect_terms(qp, eta, w, qp.ld)
    for k in range(qp.stages):
        for i in range(rows_at(qp, k)):
            row = k * qp.rows + i
            value = qp.residuals.offset[row]
            if i >= qp.state_rows:
                value += w[k * qp.nw + qp.residuals.index[i]]
            elif qp.joint > qp.n and i < qp.dense_rows and k + 1 < qp.stages:
                for j in range(qp.nw):
                    value += D[(k * qp.dense_rows + i) * qp.nw + j] * w[k * qp.nw + j]
            if is_hard(qp, row):
                total += hard_row_terms(qp, k, i, value)
            else:
                distance = outside(qp, row, value)
                total += penalty(qp, row, distance) if distance != 0 else 0
    return total
