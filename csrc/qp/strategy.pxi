# Which method solves a QP: the warm-started active set first, the interior point if it stalls.

cdef Size ACTIVE_SET_TRIES = 12
cdef Size POLISH_TRIES = 4
cdef double ROUGH_GAP = 1e-7
cdef double FINAL_GAP = 1e-13


cdef Size solve(Qp* qp) noexcept nogil:
    cdef Outcome outcome
    if qp.method == ACTIVE_SET:
        return solve_by_active_set(qp, 10 * ACTIVE_SET_TRIES)
    if qp.method == AUTOMATIC:
        outcome = solve_by_active_set(qp, ACTIVE_SET_TRIES)
        if outcome != STALLED:
            return outcome
        # A rough solution is enough to tell the active set, which then gives the exact one.
        if solve_by_interior_point(qp, ROUGH_GAP) == INFEASIBLE:
            return INFEASIBLE
        if solve_by_active_set(qp, POLISH_TRIES) == SOLVED:
            return SOLVED
    outcome = solve_by_interior_point(qp, FINAL_GAP)
    return INFEASIBLE if outcome == SOLVED and not hard_rows_hold(qp) else outcome


cdef void prepare(Qp* qp) noexcept nogil:
    """Factors for the guessed active set, ahead of the vectors that `solve` will need."""
    impose_guess(qp)
    factor(qp)


cdef void soften(Qp* qp) noexcept nogil:
    """Gives every hard row a finite cap, which makes any QP feasible. State bounds yield last."""
    cdef Size i, k, row
    cdef double stiffness
    solve_without_inequalities(qp)
    for k in range(qp.stages):
        for i in range(qp.plain_rows, rows_at(qp, k)):
            row = k * qp.rows + i
            if qp.problem.cap[row] == INFINITY and qp.problem.softness[row] == 0:
                stiffness = 1e4 if qp.dense_rows <= i < qp.state_rows else 1e2
                qp.problem.cap[row] = stiffness / (row_scale(qp, k, i) or 1)
