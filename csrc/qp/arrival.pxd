# What the arrival cost needs from a solved and relaxed QP.

from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from kernels cimport Size, assign, rank_one
from qp.covariance_form cimport predict_covariance, stage_covariance
from qp.information_form cimport sweep_tail
from qp.noise cimport factor_noise
from qp.riccati cimport restart_factor
from qp.root_form cimport padding, predicted_root, time_update
from qp_schema cimport CANCELLATION, WIDEST, Qp


cdef inline bint cholesky(Size n, Size ld, double* P, double* diagonal) noexcept nogil:
    """Replaces P by its lower factor. False if P is too near singular, or too wide, to trust."""
    cdef Size i, j
    cdef double pivot
    for j in range(n):
        diagonal[j] = P[j * ld + j]
    for j in range(n):
        pivot = P[j * ld + j]
        if not diagonal[j] <= pivot * CANCELLATION < WIDEST:
            return False
        assign(ld, 1 / sqrt(pivot) if pivot > 0 else 0, P + j * ld, P + j * ld)
        rank_one(ld, n - j - 1, -1, P + j * ld + j + 1, P + j * ld, P + (j + 1) * ld)
    for j in range(n):
        for i in range(j):
            P[j * ld + i] = 0
    return True


cdef inline bint root_from_covariance(Qp* qp, double* root, Size n, Size ld) noexcept nogil:
    predict_covariance(qp, 0, stage_covariance(qp, 0), qp.solution.next_covariance, n, ld)
    memcpy(root, qp.solution.next_covariance, n * ld * sizeof(double))
    return cholesky(n, ld, root, qp.work.projection)


cdef inline void next_root(Qp* qp, double* out) noexcept nogil:
    """The root of the covariance of x[1] given stage 0: one step of the Kalman recursion."""
    factor_noise(qp, 0)
    if not qp.in_root_form:
        if qp.ld == 4 and root_from_covariance(qp, out, qp.n, 4):
            return
        if qp.ld > 4 and root_from_covariance(qp, out, qp.n, qp.ld):
            return
        restart_factor(qp, True)
        qp.solver.factor_roots(qp, 0, 1)
    time_update(qp, padding(qp), 0)
    memcpy(out, predicted_root(qp, 0), qp.n * qp.ld * sizeof(double))


cdef inline bint sized_tail(Qp* qp) noexcept nogil:
    """It runs once per sample at most, so more sizes would only slow the build."""
    if qp.n == 2:
        return sweep_tail(qp, 2, 4)
    if qp.ld == 4:
        return sweep_tail(qp, qp.n, 4)
    if qp.ld == 8:
        return sweep_tail(qp, qp.n, 8)
    if qp.ld == 16:
        return sweep_tail(qp, qp.n, 16)
    return sweep_tail(qp, qp.n, max(qp.ld, 24))


cdef inline void tail_gradient(Qp* qp) noexcept nogil:
    """Sets costate[1] to the gradient at x[1] of the relaxed optimal cost of stages 1 and later.

    The QP must be linearised again afterwards.
    """
    if not qp.in_root_form and sized_tail(qp):
        qp.factored_stages += qp.stages - 1
        return
    # The same problem with a first stage that leads to x[1] for certain.
    memset(qp.dynamics.noise_variance, 0, qp.nw * sizeof(double))
    memset(qp.dynamics.prior_root, 0, qp.n * qp.ld * sizeof(double))
    qp.dynamics.has_prior_covariance = False
    memset(qp.dynamics.A, 0, qp.n * qp.ld * sizeof(double))
    assign(qp.ld, 1, qp.solution.x + qp.ld, qp.dynamics.b)
    qp.factored = 0
    qp.solver.riccati(qp, True)
    qp.factored = 0
