# Factor and solve, apart or together. Both are linear in the horizon.

from libc.math cimport isfinite
from libc.stdint cimport int64_t
from libc.string cimport memset
from kernels cimport Size, clear
from qp.root_form cimport Padding, factor_root, padding, set_widths
from qp.root_solve cimport filter_roots, smooth_roots
from qp_schema cimport Qp


cdef inline void restart_factor(Qp* qp, bint in_root_form) noexcept nogil:
    qp.factored = 0
    qp.in_root_form = in_root_form
    qp.condition = 1
    clear(qp.joint_ld, qp.factor.peak)
    if in_root_form:
        set_widths(qp)


cdef inline bint starts_in_root_form(Qp* qp) noexcept nogil:
    cdef Size i
    cdef bint needed = qp.needs_root_form or qp.joint > qp.n
    for i in range(qp.n):
        needed |= qp.dynamics.prior_shift[i] != 0
    return needed


cdef inline void factor_roots(Qp* qp, int64_t first, int64_t stop) noexcept nogil:
    cdef Size k
    for k in range(first, stop):
        if qp.joint_ld == 4:
            factor_root(qp, Padding(4, 4), k)
        else:
            factor_root(qp, padding(qp), k)


cdef inline void solve_roots(Qp* qp) noexcept nogil:
    if qp.joint_ld == 4:
        filter_roots(qp, Padding(4, 4))
        smooth_roots(qp, Padding(4, 4))
    else:
        filter_roots(qp, padding(qp))
        smooth_roots(qp, padding(qp))


cdef inline void scrub(Qp* qp) noexcept nogil:
    """After a solve that met NaN. It spreads to the padding, which large sweeps do not rewrite."""
    cdef Size i, stages = qp.solution.x_shape[0]
    cdef double total = 0
    for i in range(qp.ld if qp.ld > 8 else 0):
        total += qp.solution.costate[i]
    if not isfinite(total):
        memset(qp.factor.covariance, 0, stages * qp.covariance_stride * sizeof(double))
        memset(qp.solution.x, 0, stages * qp.ld * sizeof(double))
        memset(qp.solution.costate, 0, stages * qp.ld * sizeof(double))
        memset(qp.work.product, 0, qp.ld * qp.ld * sizeof(double))


cdef inline void riccati(Qp* qp, int64_t solves) noexcept nogil:
    """Brings the factor up to date, keeping the stages before the first change, and may solve."""
    if qp.factored == 0:
        scrub(qp)
        restart_factor(qp, starts_in_root_form(qp))
    if qp.factored < qp.stages:
        qp.factorizations += 1
        qp.factored_stages += qp.stages - qp.factored
    elif not solves:
        return
    if not (qp.in_root_form or qp.solver.filter_covariances(qp, solves)):
        restart_factor(qp, True)
    if qp.in_root_form:
        qp.solver.factor_roots(qp, qp.factored, qp.stages)
        if solves:
            qp.solver.solve_roots(qp)
    elif solves:
        qp.solver.smooth_covariances(qp)
    qp.factored = qp.stages


cdef inline bint is_overdue(Qp* qp) noexcept nogil:
    return qp.deadline.limit > 0 and qp.deadline.clock() > qp.deadline.time


cdef inline bint solution_is_finite(Qp* qp) noexcept nogil:
    # Whatever is not finite in any stage reaches the first one on the way back.
    cdef Size i, k
    cdef double total = 0
    for i in range(qp.n):
        total += qp.solution.x[i] + qp.solution.costate[i]
        total += qp.solution.x[(qp.stages - 1) * qp.ld + i] + qp.factor.scale[i]
    for k in range(qp.stages):
        for i in range(qp.quadratic_rows, qp.dense_rows):
            total += qp.solution.value[k * qp.rows + i]
    return isfinite(total)
