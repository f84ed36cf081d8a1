# Covariances of a solved QP, read from its factor.

from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset
from kernels cimport Size, clear, combine, dot
from qp.householder cimport triangularize, whole_quads
from qp.riccati cimport restart_factor
from qp.root_form cimport load_row, padding, stage_root, undo_rows, undo_time_update
from qp.rows cimport center, rows_at, set_variance, stages_with
from qp_schema cimport Qp


cdef inline void relax(Qp* qp) noexcept nogil:
    """Refactors without the constraints, and with each loss as its weight at the solution.

    Each loss becomes the quadratic that has its slope there. On the linear part the variance grows,
    so an outlier carries almost no weight. When nothing changes, the last factor serves.
    """
    cdef Size i, k, row
    cdef double variance, middle
    qp.relaxed_rows = 0
    if qp.quadratic_rows == qp.rows:
        return
    for i in range(qp.quadratic_rows, qp.rows):
        for k in range(stages_with(qp, i)):
            row = k * qp.rows + i
            variance = qp.penalties.nominal[row]
            if variance < INFINITY and not isfinite(center(qp, row)):
                variance = INFINITY
            elif variance < INFINITY:
                middle = center(qp, row)
                variance = max(
                    variance, fabs(qp.solution.value[row] - middle) / qp.penalties.slope[row]
                )
                qp.system.target[row] = (
                    qp.solution.value[row] - variance * qp.solution.multiplier[row]
                )
            if variance != qp.system.variance[row] or qp.system.linear[row] != 0:
                qp.relaxed_rows += 1
                qp.system.linear[row] = 0
                set_variance(qp, k, row, variance)
    qp.solver.riccati(qp, False)


cdef inline void add_square(Size n, double* column, double* out) noexcept nogil:
    cdef Size i, j
    for i in range(n):
        for j in range(n):
            out[i * n + j] += column[i] * column[j]


cdef inline void last_covariance(Qp* qp, double* out) noexcept nogil:
    """The n-by-n covariance of the last state."""
    cdef Size i, j, n = qp.n
    cdef double* P = stage_root(qp, qp.stages - 1)
    if qp.in_root_form:
        memset(out, 0, n * n * sizeof(double))
        for j in range(qp.joint):
            add_square(n, P + j * qp.joint_ld, out)
        return
    for i in range(n):
        for j in range(i + 1):
            out[i * n + j] = out[j * n + i] = P[i * qp.ld + j]


cdef inline void add_row_squares(Qp* qp, Size k, double* y, double* out) noexcept nogil:
    """Of a column of stage k's root, which is `work.joint`, and y in whitened coordinates."""
    cdef Size i, j
    cdef double value
    for i in range(rows_at(qp, k)):
        j = qp.residuals.index[i]
        if i < qp.state_rows:
            load_row(qp, padding(qp), k, i, qp.work.row)
            value = dot(qp.joint, qp.joint_ld, qp.work.row, qp.work.joint)
        elif qp.joint > qp.n:
            value = qp.work.joint[qp.n + j]
        else:
            value = y[qp.n + j] * sqrt(qp.factor.noise_variance[k * qp.nw + j])
        out[i] += value * value


cdef inline void smooth_covariance(Qp* qp, Size k, double* out, bint of_rows) noexcept nogil:
    """Takes the root of the smoothed covariance, in whitened coordinates, back through stage k."""
    cdef Size i, j, n = qp.n, count = qp.n + qp.nw, ld = qp.ld, size = qp.rows if of_rows else n * n
    cdef double* smoothed = qp.work.smoothed
    cdef double* y = qp.work.whitened
    memset(out + k * size, 0, size * sizeof(double))
    for j in range(count):
        for i in range(whole_quads(count)):
            y[i] = smoothed[j * ld + i] if i < n and j < n else (i == j)
        if k + 1 < qp.stages:
            undo_time_update(qp, k, y)
        combine(qp.joint_ld, qp.joint, 1, stage_root(qp, k), y, NULL, qp.work.joint)
        if of_rows:
            add_row_squares(qp, k, y, out + k * size)
        else:
            add_square(n, qp.work.joint, out + k * size)
        undo_rows(qp, k, y, False)
        memcpy(smoothed + j * ld, y, n * sizeof(double))
    triangularize(
        n, ld, count, smoothed, NULL, qp.work.smoothed_reflectors,
        qp.work.smoothed_order, qp.work.smoothed_order + n, qp.work.projection,
    )


cdef inline void start_smoothing(Qp* qp) noexcept nogil:
    cdef Size j
    for j in range(qp.n):
        clear(qp.ld, qp.work.smoothed + j * qp.ld)
        qp.work.smoothed[j * qp.ld + j] = 1


cdef inline void all_covariances(Qp* qp, double* out) noexcept nogil:
    """The smoothed n-by-n covariance of each stage, built from square roots.

    The way back finds each stage's reflections again. Kept, they would take a third of the memory.
    """
    cdef Size k, visit, last = qp.stages - 1
    restart_factor(qp, True)
    qp.root.two_stages_only = True
    start_smoothing(qp)
    for visit in range(2 * last + 1):
        k = visit if visit < last else 2 * last - visit
        # So that the result is the same whichever stages were factored in between.
        clear(qp.joint_ld, qp.factor.peak)
        qp.solver.factor_roots(qp, k, k + 1)
        if visit >= last:
            smooth_covariance(qp, k, out, False)
    qp.root.two_stages_only = False
