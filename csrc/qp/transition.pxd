# Products with a stage's A. They skip what its pattern, if it has one, says is zero.

from kernels cimport (
    Size, combine, project, sandwich, sparse_combine, sparse_project, sparse_sandwich, transpose,
)
from qp.rows cimport stride
from qp_schema cimport Qp


cdef inline bint is_sparse(Qp* qp, Size ld) noexcept nogil:
    return ld > 8 and qp.dynamics.pattern_shape[0] > 0


cdef inline void step_state(
    Qp* qp, Size k, double* x, double* out, Size n, Size ld
) noexcept nogil:
    """out = A x + b"""
    cdef double* A = qp.dynamics.A + k * n * stride(ld)
    cdef double* b = qp.dynamics.b + k * stride(ld)
    if is_sparse(qp, ld):
        sparse_combine(n, ld, qp.dynamics.pattern, A, x, b, out)
    else:
        combine(ld, n, 1, A, x, b, out)


cdef inline void step_costate(
    Qp* qp, Size k, double* costate, double* out, Size n, Size ld
) noexcept nogil:
    """out = A' costate"""
    cdef double* A = qp.dynamics.A + k * n * stride(ld)
    if is_sparse(qp, ld):
        sparse_project(n, ld, qp.dynamics.transposed_pattern, A, costate, out)
    else:
        project(ld, n, A, costate, out)


cdef inline void step_covariance(
    Qp* qp, Size k, double* P, double* out, Size n, Size ld
) noexcept nogil:
    """out = A P A'"""
    cdef double* A = qp.dynamics.A + k * n * ld
    if is_sparse(qp, ld):
        sparse_sandwich(n, ld, qp.dynamics.pattern, A, P, qp.work.product, out)
    else:
        sandwich(n, ld, A, P, qp.work.product, out)


cdef inline void step_information(Qp* qp, Size k, double* H, Size n, Size ld) noexcept nogil:
    """H = A' H A"""
    cdef double* transposed = qp.work.transposed
    transpose(n, ld, qp.dynamics.A + k * n * ld, transposed)
    if is_sparse(qp, ld):
        sparse_sandwich(n, ld, qp.dynamics.transposed_pattern, transposed, H, qp.work.product, H)
    else:
        sandwich(n, ld, transposed, H, qp.work.product, H)
