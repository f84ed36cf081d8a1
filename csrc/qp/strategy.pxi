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
        outcome = solve_by_interior_point(qp, ROUGH_GAP)
        if outcome != SOLVED or solve_by_active_set(qp, POLISH_TRIES) == SOLVED:
            return outcome
    return solve_by_interior_point(qp, FINAL_GAP)


cdef void prepare(Qp* qp) noexcept nogil:
    """Factors for the guessed active set, ahead of the vectors that `solve` will need."""
    impose_guess(qp)
    factor(qp)
