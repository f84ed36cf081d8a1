# Rank-one changes of a symmetric matrix P. For a large P they are collected, and then made
# together by one matrix product.

from kernels cimport SUBTRACT, Size, assign, axpy, combine, outer_products, rank_one
from qp.rows cimport Direction, along
from qp_schema cimport Qp


cdef inline void apply_pending(Qp* qp, double* P, Size pending, Size n, Size ld) noexcept nogil:
    if ld > 8 and pending:
        outer_products(SUBTRACT, n, ld, pending, qp.work.pending, qp.work.pending_weighted, P)


cdef inline Size subtract_square(
    Qp* qp, double* P, double weight, double* v, Size pending, Size n, Size ld
) noexcept nogil:
    """P -= weight v v'. A large P is changed in batches, so this returns how many terms wait."""
    if ld <= 8:
        rank_one(ld, n, -weight, v, v, P)
        return 0
    assign(ld, 1, v, qp.work.pending + pending * ld)
    assign(ld, weight, v, qp.work.pending_weighted + pending * ld)
    if pending < 7:
        return pending + 1
    apply_pending(qp, P, 8, n, ld)
    return 0


cdef inline void matrix_times(
    Qp* qp, double* P, Size pending, Direction c, double* out, Size n, Size ld
) noexcept nogil:
    """out = P c, as if no term were pending."""
    cdef Size j
    cdef double weight
    if c.state < 0:
        combine(ld, n, 1, P, c.entries, NULL, out)
    else:
        assign(ld, c.size, P + c.state * ld, out)
    for j in range(pending if ld > 8 else 0):
        weight = along(c, qp.work.pending_weighted + j * ld, n, ld)
        axpy(ld, -weight, qp.work.pending + j * ld, out)
