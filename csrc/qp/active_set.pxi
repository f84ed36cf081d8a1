# The primal-dual active-set method: guess where each row lies, solve, and correct every wrong
# guess at once. From a good guess it needs one factorization, but it can cycle.

cdef double VIOLATION_TOLERANCE = 1e-10


cdef inline void impose_place(Qp* qp, Size k, Size row, int place) noexcept nogil:
    qp.solution.place[row] = <signed char>place
    if place == AT_EDGE or place == -AT_EDGE:
        set_variance(qp, k, row, qp.problem.softness[row] + qp.problem.give[row])
        qp.system.target[row] = qp.problem.upper[row] if place > 0 else qp.problem.lower[row]
        qp.system.force[row] = 0
    else:
        set_variance(qp, k, row, INFINITY)
        qp.system.force[row] = 0 if place == INSIDE else copysign(qp.problem.cap[row], place)


cdef inline int possible_place(Qp* qp, Size row) noexcept nogil:
    """The row's guessed place, or the nearest one that its present bounds allow."""
    cdef int place = qp.solution.place[row]
    if place == INSIDE:
        return AT_EDGE if qp.problem.lower[row] == qp.problem.upper[row] else INSIDE
    if isinf(qp.problem.upper[row] if place > 0 else qp.problem.lower[row]):
        return INSIDE
    if qp.problem.cap[row] == INFINITY:
        return AT_EDGE if place > 0 else -AT_EDGE
    return place


cdef void impose_guess(Qp* qp) noexcept nogil:
    cdef Size i, k, row
    for k in range(qp.stages):
        for i in range(qp.plain_rows):
            row = k * qp.rows + i
            if qp.problem.lower[row] == qp.problem.upper[row]:
                set_variance(qp, k, row, qp.problem.softness[row])
                qp.system.target[row] = qp.problem.upper[row]
            else:
                set_variance(qp, k, row, INFINITY)
        for i in range(qp.plain_rows, rows_at(qp, k)):
            row = k * qp.rows + i
            impose_place(qp, k, row, possible_place(qp, row))


cdef inline bint beyond(Qp* qp, Size k, Size i, double distance, double tolerance) noexcept nogil:
    """Whether a distance is positive by more than rounding explains."""
    cdef Size row = k * qp.rows + i
    return distance > 0 and distance > tolerance * (
        row_scale(qp, k, i)
        + 1e-4 * (fabs(qp.problem.offset[row]) + fabs(qp.solution.value[row]))
    )


cdef inline int corrected_place(Qp* qp, Size k, Size i) noexcept nogil:
    cdef Size row = k * qp.rows + i
    cdef int place = qp.solution.place[row]
    cdef int side = 1 if place > 0 else -1
    cdef double value = qp.solution.value[row], multiplier, edge
    if place == INSIDE:
        if beyond(qp, k, i, value - qp.problem.upper[row], VIOLATION_TOLERANCE):
            return AT_EDGE
        if beyond(qp, k, i, qp.problem.lower[row] - value, VIOLATION_TOLERANCE):
            return -AT_EDGE
        return INSIDE
    if place == side * SATURATED:
        edge = qp.system.force[row] * qp.problem.softness[row]
        edge += qp.problem.upper[row] if place > 0 else qp.problem.lower[row]
        if beyond(qp, k, i, side * (edge - value), VIOLATION_TOLERANCE):
            return side * AT_EDGE
        return place
    multiplier = qp.solution.multiplier[row]
    if side * multiplier < 0 and qp.problem.lower[row] < qp.problem.upper[row]:
        return INSIDE
    if fabs(multiplier) > qp.problem.cap[row]:
        return SATURATED if multiplier > 0 else -SATURATED
    if qp.factor.precision[row] == 0:
        # Nothing can move this row, so its multiplier says nothing.
        qp.scratch.immovable_rows += 1
        if qp.problem.cap[row] < INFINITY and beyond(
            qp, k, i, fabs(value - qp.system.target[row]), VIOLATION_TOLERANCE
        ):
            return SATURATED if value > qp.system.target[row] else -SATURATED
    return place


cdef Size correct_guess(Qp* qp) noexcept nogil:
    """Returns how many rows moved."""
    cdef Size i, k, moved = 0
    cdef int place
    qp.scratch.immovable_rows = 0
    if qp.plain_rows == qp.rows:
        return 0
    for k in range(qp.stages):
        for i in range(qp.plain_rows, rows_at(qp, k)):
            place = corrected_place(qp, k, i)
            if place != qp.solution.place[k * qp.rows + i]:
                impose_place(qp, k, k * qp.rows + i, place)
                moved += 1
    return moved


cdef bint hard_rows_hold(Qp* qp) noexcept nogil:
    """Rows that contradict each other, or that nothing can move, fail here."""
    cdef Size i, k, row
    cdef double value, distance
    if qp.plain_rows == qp.rows:
        return True
    for k in range(qp.stages):
        for i in range(qp.plain_rows, rows_at(qp, k)):
            row = k * qp.rows + i
            value = qp.solution.value[row]
            distance = max(value - qp.problem.upper[row], qp.problem.lower[row] - value)
            if distance > 0 and qp.problem.cap[row] == INFINITY and qp.problem.softness[row] == 0:
                distance -= 10 * sqrt(qp.problem.give[row])
                if beyond(qp, k, i, distance, max(1e-7, 1e-14 * qp.condition)):
                    return False
    return True


cdef Outcome solve_by_active_set(Qp* qp, Size max_iterations) noexcept nogil:
    cdef bint doubtful
    impose_guess(qp)
    for _ in range(max_iterations):
        solve_system(qp)
        if not solution_is_finite(qp):
            return NOT_FINITE
        if correct_guess(qp) == 0:
            # The covariance form refuses dependent rows, so it enforces all that can move.
            doubtful = qp.in_root_form or qp.scratch.immovable_rows
            return STALLED if doubtful and not hard_rows_hold(qp) else SOLVED
    return STALLED
