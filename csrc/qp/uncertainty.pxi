# Covariances of a solved QP, read from its factor.

cdef void relax(Qp* qp) noexcept nogil:
    """Refactors without the constraints, and with each loss as its weight at the solution.

    Each loss becomes the quadratic that pulls as hard as it does there. Past its cap the variance
    grows, so an outlier carries almost no weight. When nothing changes, the last factor serves.
    """
    cdef Size i, k, row
    cdef double variance, center
    qp.held_rows = 0
    if qp.plain_rows == qp.rows:
        return
    for k in range(qp.stages):
        for i in range(qp.plain_rows, rows_at(qp, k)):
            row = k * qp.rows + i
            variance = qp.problem.nominal[row]
            center = (qp.problem.lower[row] + qp.problem.upper[row]) / 2
            if not isfinite(center):
                variance = INFINITY
            elif variance < INFINITY:
                variance = max(
                    variance, fabs(qp.solution.value[row] - center) / qp.problem.cap[row]
                )
                qp.system.target[row] = (
                    qp.solution.value[row] - variance * qp.solution.multiplier[row]
                )
            if variance != qp.system.variance[row] or qp.system.force[row] != 0:
                qp.held_rows += 1
                qp.system.force[row] = 0
                set_variance(qp, k, row, variance)
    factor(qp)


cdef void add_square(Size n, double* column, double* out) noexcept nogil:
    cdef Size i, j
    for i in range(n):
        for j in range(n):
            out[i * n + j] += column[i] * column[j]


cdef void last_covariance(Qp* qp, double* out) noexcept nogil:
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


cdef void factor_root_afresh(Qp* qp, Size k) noexcept nogil:
    """The same result whichever stages were factored in between."""
    clear(qp.joint_ld, qp.factor.peak)
    factor_root(qp, k)


cdef void all_covariances(Qp* qp, Size size, double* out) noexcept nogil:
    """The smoothed covariance of each stage's first `size` states, built from square roots.

    The way back finds each stage's reflections again. Kept, they would take a third of the memory.
    """
    cdef Size i, j, k, n = qp.n, count = qp.n + qp.nw, ld = qp.ld
    cdef double* carried = qp.scratch.smoothed
    cdef double* y = qp.scratch.whitened
    cdef double* column = qp.scratch.third
    restart_factor(qp, True)
    qp.root.two_stages_only = True
    for k in range(qp.stages):
        factor_root_afresh(qp, k)
    for j in range(n):
        clear(ld, carried + j * ld)
        carried[j * ld + j] = 1
    for k in range(qp.stages - 1, -1, -1):
        factor_root_afresh(qp, k)
        memset(out + k * size * size, 0, size * size * sizeof(double))
        for j in range(count):
            for i in range(count):
                y[i] = carried[j * ld + i] if i < n and j < n else (i == j)
            if k + 1 < qp.stages:
                turn_backwards(qp, k, y)
            combine(qp.joint_ld, qp.joint, 1, stage_root(qp, k), y, NULL, column)
            add_square(size, column, out + k * size * size)
            undo_rows(qp, k, y, False)
            for i in range(n):
                carried[j * ld + i] = y[i]
        triangularize(n, ld, count, carried, qp.scratch.columns, <int*>y, qp.scratch.first)
    qp.root.two_stages_only = False
