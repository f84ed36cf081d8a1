# Which method solves a QP: the warm-started active set first, the interior point if it stalls.

from libc.stdint cimport int64_t
from kernels cimport Size
from qp.active_set cimport hard_rows_hold, impose_guess, solve_by_active_set
from qp.interior_point cimport solve_by_interior_point
from qp.riccati cimport is_overdue
from qp_schema cimport (
    ACTIVE_SET, ACTIVE_SET_ITERATIONS, AUTOMATIC, CONVERGED, CROSSOVER, INFEASIBLE, ROUNDING,
    STALLED, TIME_LIMIT, Qp,
)


cdef inline int64_t solve(Qp* qp) noexcept nogil:
    """Returns CONVERGED, INFEASIBLE, STALLED, TIME_LIMIT or NOT_FINITE."""
    cdef Size status
    if qp.method == ACTIVE_SET:
        return solve_by_active_set(qp, 10 * ACTIVE_SET_ITERATIONS)
    if qp.method == AUTOMATIC:
        status = solve_by_active_set(qp, ACTIVE_SET_ITERATIONS)
        if status != STALLED or is_overdue(qp):
            return TIME_LIMIT if status == STALLED else status
        # A rough solution is enough to tell the active set, which then gives the exact one.
        status = solve_by_interior_point(qp, CROSSOVER)
        if status == INFEASIBLE or is_overdue(qp):
            return TIME_LIMIT if status == CONVERGED or status == STALLED else status
        status = solve_by_active_set(qp, ACTIVE_SET_ITERATIONS // 3)
        if status == CONVERGED or is_overdue(qp):
            return TIME_LIMIT if status == STALLED else status
    status = solve_by_interior_point(qp, ROUNDING)
    return INFEASIBLE if status == CONVERGED and not hard_rows_hold(qp) else status


cdef inline void prepare(Qp* qp) noexcept nogil:
    """Factors for the guessed active set, ahead of the vectors that `solve` will need."""
    impose_guess(qp)
    qp.solver.riccati(qp, False)
