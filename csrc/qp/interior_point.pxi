# Mehrotra's predictor-corrector method. It needs no guess, and both of an iteration's solves
# share one factorization.

cdef Size MAX_INTERIOR_ITERATIONS = 100


cdef void solve_without_inequalities(Qp* qp) noexcept nogil:
    """Losses count as quadratic here."""
    cdef Size i, k, row
    for k in range(qp.stages):
        for i in range(rows_at(qp, k)):
            row = k * qp.rows + i
            if is_smooth(qp, row):
                impose_place(qp, k, row, AT_EDGE)
            else:
                impose_place(qp, k, row, INSIDE)
                if isfinite(qp.problem.upper[row] - qp.problem.lower[row]):
                    set_variance(qp, k, row, qp.problem.nominal[row])
                    qp.system.target[row] = (qp.problem.lower[row] + qp.problem.upper[row]) / 2
    solve_system(qp)


cdef bint is_optimal(Qp* qp, double tolerance) noexcept nogil:
    if not (newton_point_holds(qp, tolerance) and solution_is_finite(qp)):
        return False
    read_places(qp)
    return True


cdef Outcome solve_by_interior_point(Qp* qp, double tolerance) noexcept nogil:
    cdef double gap, ratio, length, depth, dual, infeasibility = 1
    cdef Outcome failure = INFEASIBLE
    solve_without_inequalities(qp)
    if not solution_is_finite(qp):
        return NOT_FINITE
    collect_sides(qp)
    depth = center_sides(qp)
    if qp.scratch.side_count == 0:
        return SOLVED
    for _ in range(MAX_INTERIOR_ITERATIONS):
        qp.interior_iterations += 1
        set_barrier_variances(qp)
        set_barrier_targets(qp, 0, False)
        solve_system(qp)
        length = min(1.0, recover_steps(qp))
        if length > 0.9 and is_optimal(qp, tolerance):
            return SOLVED
        gap = gap_after(qp, 0)
        ratio = gap_after(qp, length) / gap

        # After a short predictor, its second-order term is a poor guess and does harm.
        set_barrier_targets(qp, ratio * ratio * ratio * gap, length > 0.1)
        solve_system(qp)
        length = recover_steps(qp)
        if not solution_is_finite(qp):
            break
        if length > 0.9 and is_optimal(qp, tolerance):
            return SOLVED

        length = min(1.0, length * max(0.99, 1 - max(gap, 1e-6)))
        move_sides(qp, length)
        infeasibility *= 1 - length
        dual = largest_dual(qp) / depth
        # Under huge multipliers, rounding lets even an infeasible problem take full steps.
        if infeasibility < 1e-9 and dual < 1e6:
            failure = STALLED
        if dual > 1e16:
            break
    return failure
