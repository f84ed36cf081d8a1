# Reading the rows of a QP. fastmhe/_schema/qp.py states the problem.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t
from kernels cimport Size, axpy, dot, unit_vector, weighted_square
from qp_schema cimport WIDE, Qp


# A vector over the states. Where it has one entry only, products with it need no sum.
cdef struct Direction:
    double* entries
    Size state              # of that entry, or -1
    double size


cdef inline Size stride(Size ld) noexcept nogil:
    """How far apart vectors lie. kernels/simd.h says what an `ld` below 4 means."""
    return max(ld, 4)


cdef inline Direction direction(double* entries, Size state) noexcept nogil:
    return Direction(entries, state, entries[max(state, 0)])


cdef inline double along(Direction c, double* x, Size n, Size ld) noexcept nogil:
    return dot(n, ld, c.entries, x) if c.state < 0 else c.size * x[c.state]


cdef inline double peak_along(Direction c, double* peak, Size n, Size ld) noexcept nogil:
    """c' diag(peak) c"""
    if c.state < 0:
        return weighted_square(n, ld, peak, c.entries)
    return peak[c.state] * c.size * c.size


cdef inline Size rows_at(Qp* qp, Size k) noexcept nogil:
    return qp.rows if k + 1 < qp.stages else qp.state_rows


cdef inline Size stages_with(Qp* qp, Size i) noexcept nogil:
    """A loop over the stages of one row is longer than one over the rows of a stage."""
    return qp.stages if i < qp.state_rows else qp.stages - 1


cdef inline double* dense_row(Qp* qp, Size k, Size i, Size ld) noexcept nogil:
    return qp.residuals.C + (k * qp.dense_rows + i) * stride(ld)


cdef inline Direction row_direction(Qp* qp, Size k, Size i, Size ld) noexcept nogil:
    if ld < 4:  # Registers cannot be indexed.
        if i >= qp.dense_rows:
            return Direction(unit_vector(qp.residuals.index[i]), -1, 1)
        return Direction(dense_row(qp, k, i, ld), -1, 1)
    if i >= qp.dense_rows:
        return Direction(NULL, qp.residuals.index[i], 1)
    return direction(dense_row(qp, k, i, ld), qp.residuals.index[i])


cdef inline void add_row(Qp* qp, Size k, Size i, double alpha, double* y, Size ld) noexcept nogil:
    if i < qp.dense_rows or ld < 4:
        axpy(ld, alpha, row_direction(qp, k, i, ld).entries, y)
    else:
        y[qp.residuals.index[i]] += alpha


cdef inline void set_variance(Qp* qp, Size k, Size row, double variance) noexcept nogil:
    if qp.system.variance[row] != variance:
        qp.system.variance[row] = variance
        qp.factored = min(qp.factored, k)


cdef inline double center(Qp* qp, Size row) noexcept nogil:
    return (qp.penalties.lower[row] + qp.penalties.upper[row]) / 2


cdef inline bint is_between(Qp* qp, Size row, double value) noexcept nogil:
    return qp.penalties.lower[row] <= value <= qp.penalties.upper[row]


cdef inline bint is_hard(Qp* qp, Size row) noexcept nogil:
    return qp.penalties.slope[row] == INFINITY and qp.penalties.variance[row] == 0


cdef inline void set_scale(Qp* qp, Size i, double variance) noexcept nogil:
    # The floor keeps the scale of a state that a constraint has fixed above rounding error.
    cdef double deviation = sqrt(max(variance, DBL_EPSILON * qp.factor.peak[i]))
    cdef double widest = max(WIDE * qp.dynamics.resolution[i], qp.dynamics.magnitude[i])
    qp.factor.scale[i] = widest if deviation > widest else deviation


cdef inline double exact_terms(Qp* qp, Size k, Size i) noexcept nogil:
    """The size of the terms of a measurement without noise, whose rounding is all its error."""
    cdef Size j
    cdef double total = 0
    if qp.penalties.nominal[k * qp.rows + i] == 0 and i < qp.dense_rows:
        for j in range(qp.n):
            total += fabs(dense_row(qp, k, i, qp.ld)[j]) * qp.dynamics.magnitude[j]
        total += fabs(qp.residuals.offset[k * qp.rows + i])
    return total


cdef inline double row_scale(Qp* qp, int64_t k, int64_t i) noexcept nogil:
    """A typical deviation of a row's value, so that tolerances do not depend on units."""
    cdef Size j
    cdef double total = 0, nominal = qp.penalties.nominal[k * qp.rows + i]
    cdef double* deviation = qp.dynamics.noise_scale
    if 0 < nominal < INFINITY:
        return sqrt(nominal)
    if i >= qp.state_rows:
        return deviation[qp.residuals.index[i]]
    if i >= qp.dense_rows:
        return qp.factor.scale[qp.residuals.index[i]]
    for j in range(qp.n):
        total += fabs(dense_row(qp, k, i, qp.ld)[j]) * qp.factor.scale[j]
    for j in range(qp.joint - qp.n):
        total += fabs(qp.residuals.D[(k * qp.dense_rows + i) * qp.nw + j]) * deviation[j]
    return max(total, exact_terms(qp, k, i) / WIDE)
