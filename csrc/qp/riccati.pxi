# Factor and solve, as separate calls. Both are linear in the horizon.

cdef inline bint sweep(Qp* qp, bint factoring, Size n, Size ld) noexcept nogil:
    if factoring:
        return factor_covariances(qp, n, ld)
    solve_with_covariances(qp, n, ld)
    return True


cdef inline bint specialized_sweep(Qp* qp, bint factoring) noexcept nogil:
    """Each call is inlined with its constant sizes."""
    cdef Size n = qp.n
    if n == 1:
        return sweep(qp, factoring, 1, 4)
    if n == 2:
        return sweep(qp, factoring, 2, 4)
    if n == 3:
        return sweep(qp, factoring, 3, 4)
    if n == 4:
        return sweep(qp, factoring, 4, 4)
    if qp.ld == 8:
        return sweep(qp, factoring, n, 8)
    if qp.ld == 16:
        return sweep(qp, factoring, n, 16)
    if qp.ld == 24:
        return sweep(qp, factoring, n, 24)
    if qp.ld == 32:
        return sweep(qp, factoring, n, 32)
    return sweep(qp, factoring, n, max(qp.ld, 40))


cdef void restart_factor(Qp* qp, bint in_root_form) noexcept nogil:
    qp.factored = qp.first
    qp.in_root_form = in_root_form
    qp.condition = 1
    clear(qp.joint_ld, qp.factor.peak)


cdef void refactor_in_root_form(Qp* qp) noexcept nogil:
    restart_factor(qp, True)
    factor_roots(qp)
    qp.factored = qp.stages


cdef void factor(Qp* qp) noexcept nogil:
    """Brings the factor up to date. Stages before the first change are kept."""
    if qp.factored >= qp.stages:
        return
    if qp.factored <= qp.first:
        restart_factor(qp, qp.joint > qp.n)
    qp.factorizations += 1
    qp.factored_stages += qp.stages - qp.factored
    if qp.in_root_form:
        factor_roots(qp)
    elif not specialized_sweep(qp, True):
        refactor_in_root_form(qp)
    qp.factored = qp.stages


cdef void backsolve(Qp* qp) noexcept nogil:
    """Solves the factored system for the current vectors."""
    if qp.in_root_form:
        solve_with_roots(qp)
    else:
        specialized_sweep(qp, False)


cdef bint solution_is_finite(Qp* qp) noexcept nogil:
    # Whatever is not finite in any stage reaches the first one on the way back.
    cdef Size i, k
    cdef double total = 0
    for i in range(qp.n):
        total += qp.solution.x[qp.first * qp.ld + i] + qp.solution.costate[qp.first * qp.ld + i]
        total += qp.solution.x[(qp.stages - 1) * qp.ld + i] + qp.factor.scale[i]
    for k in range(qp.first, qp.stages):
        for i in range(qp.plain_rows, qp.dense_rows):
            total += qp.solution.value[k * qp.rows + i]
    return isfinite(total)
