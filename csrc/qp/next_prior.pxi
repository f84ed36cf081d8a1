# What the arrival cost needs from a solved and relaxed QP.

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


cdef void next_prior_root(Qp* qp, double* out) noexcept nogil:
    """The root of the covariance of x[1] given stage 0: one step of the Kalman recursion."""
    cdef double* root = qp.scratch.smoothed
    factor_noise(qp, 0)
    if qp.in_root_form:
        predict_root(qp, 0, root)
    elif not (
        root_from_covariance(qp, root, 4) if qp.ld == 4 else root_from_covariance(qp, root, qp.ld)
    ):
        restart_factor(qp, True)
        factor_root(qp, 0)
        predict_root(qp, 0, root)
    memcpy(out, root, qp.n * qp.ld * sizeof(double))


cdef void tail_gradient(Qp* qp) noexcept nogil:
    """Sets costate[1] to the gradient at x[1] of the relaxed optimal cost of stages 1 and later.

    May overwrite the prior, stage 0, the factor and the solution.
    """
    cdef double* variances = qp.scratch.smoothed
    if not qp.in_root_form and specialized(qp, TAIL, False):
        qp.factored_stages += qp.stages - 1
        return
    # The same problem with a first stage that leads to x[1] for certain.
    memcpy(variances, qp.problem.noise_variance, qp.nw * sizeof(double))
    memset(qp.problem.noise_variance, 0, qp.nw * sizeof(double))
    memset(qp.problem.prior_root, 0, qp.n * qp.ld * sizeof(double))
    memset(qp.problem.A, 0, qp.n * qp.ld * sizeof(double))
    assign(qp.ld, 1, qp.solution.x + qp.ld, qp.problem.b)
    qp.factored = 0
    solve_system(qp)
    memcpy(qp.problem.noise_variance, variances, qp.nw * sizeof(double))
    qp.factored = 0
