# Covariances and marginals of a solved QP, read from its factor.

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


cdef void all_covariances(Qp* qp, Size size, double* out) noexcept nogil:
    """The smoothed covariance of each stage's first `size` states, built from square roots."""
    cdef Size i, j, k, n = qp.n, count = qp.n + qp.nw, ld = qp.ld
    cdef double* carried = qp.scratch.smoothed
    cdef double* y = qp.scratch.whitened
    cdef double* column = qp.scratch.third
    if not qp.in_root_form:
        refactor_in_root_form(qp)
    for j in range(n):
        clear(ld, carried + j * ld)
        carried[j * ld + j] = 1
    for k in range(qp.stages - 1, -1, -1):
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


cdef inline bint cholesky(Size n, Size ld, double* P, double* scratch) noexcept nogil:
    """Replaces P by its lower factor. False if P is too near singular to have kept its digits."""
    cdef Size i, j
    cdef double pivot
    for j in range(n):
        scratch[j] = P[j * ld + j]
    for j in range(n):
        pivot = P[j * ld + j]
        if not pivot * SOFT_ROW_LIMIT >= scratch[j]:
            return False
        assign(ld, 1 / sqrt(pivot) if pivot > 0 else 0, P + j * ld, P + j * ld)
        rank_one(ld, n - j - 1, -1, P + j * ld + j + 1, P + j * ld, P + (j + 1) * ld)
    for j in range(n):
        for i in range(j):
            P[j * ld + i] = 0
    return True


cdef inline bint root_from_covariance(Qp* qp, double* root, Size ld) noexcept nogil:
    predict_covariance(qp, 0, root, qp.n, ld)
    return cholesky(qp.n, ld, root, qp.scratch.first)


cdef void second_root(Qp* qp, double* out) noexcept nogil:
    """The root of the covariance of x[1] given stage 0: one step of the Kalman recursion."""
    cdef Size stages = qp.stages
    cdef double* root = qp.scratch.smoothed
    factor_noise(qp, 0)
    if qp.in_root_form:
        predict_root(qp, 0, root)
    elif not (
        root_from_covariance(qp, root, 4) if qp.ld == 4 else root_from_covariance(qp, root, qp.ld)
    ):
        qp.stages = 1
        refactor_in_root_form(qp)
        predict_root(qp, 0, root)
        qp.stages, qp.factored = stages, 0
    memcpy(out, root, qp.n * qp.ld * sizeof(double))


cdef void second_gradient(Qp* qp) noexcept nogil:
    """Sets costate[1] to the gradient at x[1] of the relaxed optimal cost of stages 1 and later.

    Overwrites the prior, the factor and the solution.
    """
    assign(qp.ld, 1, qp.solution.x + qp.ld, qp.problem.prior_mean)
    memset(qp.problem.prior_root, 0, qp.n * qp.ld * sizeof(double))
    qp.first, qp.factored = 1, 0
    factor(qp)
    backsolve(qp)
    qp.first, qp.factored = 0, 0
