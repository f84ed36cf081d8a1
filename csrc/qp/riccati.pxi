# Factor and solve, apart or together. Both are linear in the horizon.

cdef enum Sweep:
    FORWARDS, BACKWARDS, TAIL


cdef inline bint sweep(Qp* qp, Sweep kind, bint filtering, Size n, Size ld) noexcept nogil:
    if kind == FORWARDS:
        return sweep_forwards(qp, filtering, n, ld)
    if kind == TAIL:
        return sweep_tail(qp, n, ld)
    sweep_backwards(qp, n, ld)
    return True


cdef inline bint specialized(Qp* qp, Sweep kind, bint filtering) noexcept nogil:
    """Each call is inlined with its constant sizes."""
    cdef Size n = qp.n
    if n == 1:
        return sweep(qp, kind, filtering, 1, 4)
    if n == 2:
        return sweep(qp, kind, filtering, 2, 4)
    if n == 3:
        return sweep(qp, kind, filtering, 3, 4)
    if n == 4:
        return sweep(qp, kind, filtering, 4, 4)
    if qp.ld == 8:
        return sweep(qp, kind, filtering, n, 8)
    if qp.ld == 16:
        return sweep(qp, kind, filtering, n, 16)
    if kind == TAIL:  # runs once per sample, so more sizes would only slow the build
        return sweep(qp, kind, filtering, n, max(qp.ld, 24))
    if qp.ld == 24:
        return sweep(qp, kind, filtering, n, 24)
    if qp.ld == 32:
        return sweep(qp, kind, filtering, n, 32)
    return sweep(qp, kind, filtering, n, max(qp.ld, 40))


cdef void restart_factor(Qp* qp, bint in_root_form) noexcept nogil:
    qp.factored = 0
    qp.in_root_form = in_root_form
    qp.condition = 1
    clear(qp.joint_ld, qp.factor.peak)


cdef void go_forwards(Qp* qp, bint filtering) noexcept nogil:
    """Brings the factor up to date. Stages before the first change are kept."""
    cdef Size k
    if qp.factored == 0:
        restart_factor(qp, qp.joint > qp.n)
    if qp.factored < qp.stages:
        qp.factorizations += 1
        qp.factored_stages += qp.stages - qp.factored
    if not (qp.in_root_form or specialized(qp, FORWARDS, filtering)):
        restart_factor(qp, True)
    if qp.in_root_form:
        for k in range(qp.factored, qp.stages):
            factor_root(qp, k)
        if filtering:
            filter_roots_forwards(qp)
    qp.factored = qp.stages


cdef void factor(Qp* qp) noexcept nogil:
    if qp.factored < qp.stages:
        go_forwards(qp, False)


cdef void solve_system(Qp* qp) noexcept nogil:
    """Solves for the current vectors, with as much of the last factor as is current."""
    go_forwards(qp, True)
    if qp.in_root_form:
        smooth_roots_backwards(qp)
    else:
        specialized(qp, BACKWARDS, False)


cdef bint solution_is_finite(Qp* qp) noexcept nogil:
    # Whatever is not finite in any stage reaches the first one on the way back.
    cdef Size i, k
    cdef double total = 0
    for i in range(qp.n):
        total += qp.solution.x[i] + qp.solution.costate[i]
        total += qp.solution.x[(qp.stages - 1) * qp.ld + i] + qp.factor.scale[i]
    for k in range(qp.stages):
        for i in range(qp.plain_rows, qp.dense_rows):
            total += qp.solution.value[k * qp.rows + i]
    return isfinite(total)
