# The primal-dual active-set method: guess where each row lies, solve, and correct every wrong
# guess at once. From a good guess it needs one factorization, but it can cycle.

from libc.math cimport INFINITY, copysign, fabs, isinf
from kernels cimport Size
from qp.riccati cimport is_overdue, solution_is_finite
from qp.rows cimport is_between, is_hard, row_scale, rows_at, set_variance, stages_with
from qp_schema cimport (
    ACTIVATION, ACTIVE, CONVERGED, FEASIBILITY, INACTIVE, NOT_FINITE, ROUNDING, SATURATED, STALLED,
    TIME_LIMIT, WIDE, Qp,
)


cdef inline void impose_activity(Qp* qp, Size k, Size row, int activity) noexcept nogil:
    qp.solution.activity[row] = <short>activity
    if activity == ACTIVE or activity == -ACTIVE:
        set_variance(qp, k, row, qp.penalties.variance[row])
        qp.system.target[row] = qp.penalties.upper[row] if activity > 0 else qp.penalties.lower[row]
        qp.system.linear[row] = 0
    else:
        set_variance(qp, k, row, INFINITY)
        qp.system.linear[row] = (
            0 if activity == INACTIVE else copysign(qp.penalties.slope[row], activity)
        )


cdef inline int possible_activity(Qp* qp, Size row) noexcept nogil:
    """The row's guessed activity, or the nearest that its present bounds allow."""
    cdef int activity = qp.solution.activity[row]
    if activity == INACTIVE:
        return ACTIVE if qp.penalties.lower[row] == qp.penalties.upper[row] else INACTIVE
    if isinf(qp.penalties.upper[row] if activity > 0 else qp.penalties.lower[row]):
        return INACTIVE
    if qp.penalties.slope[row] == INFINITY:
        return ACTIVE if activity > 0 else -ACTIVE
    return activity


cdef inline void impose_guess(Qp* qp) noexcept nogil:
    cdef Size i, k, row, rows = qp.rows
    cdef double* lower = qp.penalties.lower
    cdef double* upper = qp.penalties.upper
    for i in range(qp.quadratic_rows):
        for k in range(qp.stages):
            row = k * rows + i
            if lower[row] < upper[row]:
                set_variance(qp, k, row, INFINITY)
            else:
                set_variance(qp, k, row, qp.penalties.variance[row])
                qp.system.target[row] = upper[row]
    for i in range(qp.quadratic_rows, rows):
        for k in range(stages_with(qp, i)):
            row = k * rows + i
            impose_activity(qp, k, row, possible_activity(qp, row))


cdef inline bint beyond(Qp* qp, Size k, Size i, double distance, double tolerance) noexcept nogil:
    """Whether a distance is positive by more than rounding explains."""
    cdef Size row = k * qp.rows + i
    return distance > 0 and distance > tolerance * (
        row_scale(qp, k, i)
        + (fabs(qp.residuals.offset[row]) + fabs(qp.solution.value[row])) / WIDE
    )


cdef inline int corrected_activity(Qp* qp, Size k, Size i) noexcept nogil:
    cdef Size row = k * qp.rows + i
    cdef int activity = qp.solution.activity[row]
    cdef int side = 1 if activity > 0 else -1
    cdef double value = qp.solution.value[row], multiplier, knee
    if activity == INACTIVE:
        if beyond(qp, k, i, value - qp.penalties.upper[row], ACTIVATION):
            return ACTIVE
        if beyond(qp, k, i, qp.penalties.lower[row] - value, ACTIVATION):
            return -ACTIVE
        return INACTIVE
    if activity == side * SATURATED:
        knee = qp.system.linear[row] * qp.penalties.variance[row]
        knee += qp.penalties.upper[row] if activity > 0 else qp.penalties.lower[row]
        if beyond(qp, k, i, side * (knee - value), ACTIVATION):
            return side * ACTIVE
        return activity
    multiplier = qp.solution.multiplier[row]
    if side * multiplier < 0 and qp.penalties.lower[row] < qp.penalties.upper[row]:
        return INACTIVE
    if fabs(multiplier) > qp.penalties.slope[row]:
        return SATURATED if multiplier > 0 else -SATURATED
    if qp.factor.precision[row] == 0:
        # Nothing can move this row, so its multiplier says nothing.
        qp.work.immovable_rows += 1
        if qp.penalties.slope[row] < INFINITY and beyond(
            qp, k, i, fabs(value - qp.system.target[row]), ACTIVATION
        ):
            return SATURATED if value > qp.system.target[row] else -SATURATED
    return activity


cdef inline Size correct_guess(Qp* qp) noexcept nogil:
    """Returns how many rows moved."""
    cdef Size i, k, row, rows = qp.rows, moved = 0
    cdef int activity
    cdef double* value = qp.solution.value
    qp.work.immovable_rows = 0
    for i in range(qp.quadratic_rows, rows):
        for k in range(stages_with(qp, i)):
            row = k * rows + i
            if qp.solution.activity[row] == INACTIVE and is_between(qp, row, value[row]):
                continue
            activity = corrected_activity(qp, k, i)
            if activity != qp.solution.activity[row]:
                impose_activity(qp, k, row, activity)
                moved += 1
    return moved


cdef inline bint hard_rows_hold(Qp* qp) noexcept nogil:
    """Rows that contradict each other, or that nothing can move, fail here."""
    cdef Size i, k, row
    cdef double value, distance
    if qp.quadratic_rows == qp.rows:
        return True
    for k in range(qp.stages):
        for i in range(qp.quadratic_rows, rows_at(qp, k)):
            row = k * qp.rows + i
            value = qp.solution.value[row]
            distance = max(value - qp.penalties.upper[row], qp.penalties.lower[row] - value)
            if distance > 0 and is_hard(qp, row):
                if beyond(qp, k, i, distance, max(FEASIBILITY, ROUNDING * qp.condition)):
                    return False
    return True


cdef inline Size solve_by_active_set(Qp* qp, Size max_iterations) noexcept nogil:
    cdef bint doubtful
    if not (qp.resumes and qp.by_active_set):
        impose_guess(qp)
    qp.resumes, qp.by_active_set = False, True
    for _ in range(max_iterations):
        qp.solver.riccati(qp, True)
        if not solution_is_finite(qp):
            return NOT_FINITE
        if correct_guess(qp) == 0:
            # The covariance form refuses dependent rows, so it enforces all that can move.
            doubtful = qp.in_root_form or qp.work.immovable_rows
            return STALLED if doubtful and not hard_rows_hold(qp) else CONVERGED
        if is_overdue(qp):
            return TIME_LIMIT
    return STALLED
