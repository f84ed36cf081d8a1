# The variance of each row's value, given all rows, from the factor of a solved QP.
# In covariance form this is the Bryson-Frazier recursion: x has the covariance P - P N P, where P
# is the filter's, and N is the covariance of the costate.

from libc.math cimport INFINITY
from kernels cimport Size, assign, axpy, clear, combine, dot, rank_one
from qp.covariances cimport smooth_covariance, start_smoothing
from qp.rows cimport add_row, along, row_direction
from qp.transition cimport step_information
from qp_schema cimport Qp


cdef inline double square(Qp* qp, double* N, double* v, Size n, Size ld) noexcept nogil:
    """v' N v. Leaves N v in `work.gradient`."""
    combine(ld, n, 1, N, v, NULL, qp.work.gradient)
    return dot(n, ld, v, qp.work.gradient)


cdef inline void undo_row(Qp* qp, Size k, Size i, double* N, Size n, Size ld) noexcept nogil:
    cdef double precision = qp.factor.precision[k * qp.rows + i]
    cdef double* c = qp.work.row
    cdef double* change = qp.work.gradient
    cdef double own = square(qp, N, qp.factor.gain + (k * qp.state_rows + i) * ld, n, ld)
    clear(ld, c)
    add_row(qp, k, i, 1, c, ld)
    axpy(ld, -(1 + precision * own) / 2, c, change)
    rank_one(ld, n, -precision, c, change, N)
    rank_one(ld, n, -precision, change, c, N)


cdef inline void sweep_variances(Qp* qp, double* out, Size n, Size ld) noexcept nogil:
    cdef Size i, j, k
    cdef double variance
    cdef double* N = qp.work.information
    cdef double* spread = qp.work.joint
    cdef double* P
    for k in range(ld):
        clear(ld, N + k * ld)
    for k in range(qp.stages - 1, -1, -1):
        P = qp.factor.covariance + k * qp.covariance_stride
        if k + 1 < qp.stages:
            for i in range(qp.state_rows, qp.rows):
                j = qp.residuals.index[i]
                variance = qp.factor.noise_variance[k * qp.nw + j]
                out[k * qp.rows + i] = variance - variance * variance * square(
                    qp, N, qp.dynamics.G + k * qp.G_stride + j * ld, n, ld
                )
            step_information(qp, k, N, n, ld)
        for i in range(qp.state_rows):
            if i < qp.dense_rows:
                combine(ld, n, 1, P, row_direction(qp, k, i, ld).entries, NULL, spread)
            else:
                assign(ld, 1, P + qp.residuals.index[i] * ld, spread)
            variance = along(row_direction(qp, k, i, ld), spread, n, ld)
            out[k * qp.rows + i] = variance - square(qp, N, spread, n, ld)
        for i in range(qp.state_rows - 1 if k else -1, -1, -1):
            if qp.system.variance[k * qp.rows + i] < INFINITY:
                undo_row(qp, k, i, N, n, ld)


cdef inline void row_variances(Qp* qp, double* out) noexcept nogil:
    """By stage and row."""
    cdef Size k
    if qp.in_root_form:
        start_smoothing(qp)
        for k in range(qp.stages - 1, -1, -1):
            smooth_covariance(qp, k, out, True)
    elif qp.ld == 4:
        sweep_variances(qp, out, qp.n, 4)
    else:
        sweep_variances(qp, out, qp.n, max(qp.ld, 8))
