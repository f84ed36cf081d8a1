# Rank-one changes of a symmetric matrix P. For a large P they wait in the scratch, and are then
# made together by one matrix product.

cdef inline void catch_up(Qp* qp, double* P, Size waiting, Size n, Size ld) noexcept nogil:
    if ld > 8 and waiting:
        outer_products(SUBTRACT, n, ld, waiting, qp.scratch.square, qp.scratch.columns, P)


cdef inline Size subtract_square(
    Qp* qp, double* P, double weight, double* v, Size waiting, Size n, Size ld
) noexcept nogil:
    """P -= weight v v'. A large P is changed in batches, so this returns how many terms wait."""
    if ld <= 8:
        rank_one(ld, n, -weight, v, v, P)
        return 0
    assign(ld, 1, v, qp.scratch.square + waiting * ld)
    assign(ld, weight, v, qp.scratch.columns + waiting * ld)
    if waiting < 7:
        return waiting + 1
    catch_up(qp, P, 8, n, ld)
    return 0


cdef inline void matrix_times(
    Qp* qp, double* P, Size waiting, Direction c, double* out, Size n, Size ld
) noexcept nogil:
    """out = P c, as if no term were waiting."""
    cdef Size j
    if c.state < 0:
        combine(ld, n, 1, P, c.entries, NULL, out)
    else:
        assign(ld, c.size, P + c.state * ld, out)
    for j in range(waiting if ld > 8 else 0):
        axpy(ld, -along(c, qp.scratch.columns + j * ld, n, ld), qp.scratch.square + j * ld, out)
