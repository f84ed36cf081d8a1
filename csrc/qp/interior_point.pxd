# Mehrotra's predictor-corrector method. It needs no guess, and both of an iteration's solves
# share one factorization.

from libc.float cimport DBL_EPSILON
from libc.math cimport isfinite
from kernels cimport Size
from qp.active_set cimport impose_activity
from qp.barrier cimport (
    Step, center_sides, collect_sides, is_smooth, move_sides, newton_point_holds, read_activities,
    recover_steps, set_barrier_targets, set_barrier_variances,
)
from qp.riccati cimport is_overdue, solution_is_finite
from qp.rows cimport center, rows_at, set_variance
from qp_schema cimport (
    ACTIVATION, ACTIVE, CONVERGED, FRACTION_TO_BOUNDARY, INACTIVE, INFEASIBLE, INTERIOR_ITERATIONS,
    MEHROTRA_ITERATIONS, NOT_FINITE, SHORT_STEP, STALLED, STEEP, TIME_LIMIT, Qp,
)


cdef inline void solve_without_inequalities(Qp* qp) noexcept nogil:
    """Losses count as quadratic here."""
    cdef Size i, k, row
    qp.resumes = qp.by_active_set = False
    for k in range(qp.stages):
        for i in range(rows_at(qp, k)):
            row = k * qp.rows + i
            if is_smooth(qp, row):
                impose_activity(qp, k, row, ACTIVE)
            else:
                impose_activity(qp, k, row, INACTIVE)
                if isfinite(qp.penalties.upper[row] - qp.penalties.lower[row]):
                    set_variance(qp, k, row, qp.penalties.nominal[row])
                    qp.system.target[row] = center(qp, row)
    qp.solver.riccati(qp, True)


cdef inline bint is_optimal(Qp* qp, double tolerance) noexcept nogil:
    if not (newton_point_holds(qp, tolerance) and solution_is_finite(qp)):
        return False
    read_activities(qp)
    return True


cdef inline Size solve_by_interior_point(Qp* qp, double tolerance) noexcept nogil:
    cdef double mu, ratio, length, fraction, depth, dual, infeasibility = 1
    cdef Step step
    cdef bint bold
    cdef Size iteration, failure = INFEASIBLE
    solve_without_inequalities(qp)
    if not solution_is_finite(qp):
        return NOT_FINITE
    collect_sides(qp)
    depth = center_sides(qp)
    if qp.work.inequality_count == 0:
        return CONVERGED
    for iteration in range(INTERIOR_ITERATIONS):
        if is_overdue(qp):
            if iteration:
                read_activities(qp)
            return TIME_LIMIT
        qp.interior_iterations += 1
        set_barrier_variances(qp)
        set_barrier_targets(qp, 0, False)
        qp.solver.riccati(qp, True)
        step = recover_steps(qp)
        length, mu = min(1.0, step.length), step.mu
        if length > 1 - SHORT_STEP and is_optimal(qp, tolerance):
            return CONVERGED
        ratio = 1 - length + length * length * step.curvature / mu  # of mu after it, and before

        # After a short predictor, its second-order term is a poor guess and does harm.
        bold = iteration < MEHROTRA_ITERATIONS
        ratio = max(ratio * ratio * ratio, 0 if bold else 2 * SHORT_STEP)
        set_barrier_targets(qp, ratio * mu, bold and length > SHORT_STEP)
        qp.solver.riccati(qp, True)
        length = recover_steps(qp).length
        if not solution_is_finite(qp):
            break
        if length > 1 - SHORT_STEP and is_optimal(qp, tolerance):
            return CONVERGED

        fraction = max(FRACTION_TO_BOUNDARY, 1 - max(mu, 1 / STEEP)) if bold else 1 - SHORT_STEP
        length = min(1.0, length * fraction)
        dual = move_sides(qp, length) / depth
        infeasibility *= 1 - length
        # Under huge multipliers, rounding lets even an infeasible problem take full steps.
        if infeasibility < 10 * ACTIVATION and dual < STEEP:
            failure = STALLED
        if dual * DBL_EPSILON > 1:
            break
    return failure
