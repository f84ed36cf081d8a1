# What the integrators share: a dense linear solve, the size of a step, and the time limit.

from libc.math cimport fabs, isfinite
from integrator_schema cimport Deadline
from kernels cimport run_axpy

ctypedef Py_ssize_t Int


cdef inline void subtract(double* row, const double* other, double times, Int n) noexcept nogil:
    if times != 0:
        run_axpy(n, -times, other, row)


cdef inline bint solve(double* rows, Int n, Int width) noexcept nogil:
    """Replace the columns to the right of an n × n matrix by its inverse times them."""
    cdef Int i, j, k, best
    cdef double* top
    cdef double inverse, largest
    for k in range(n):
        top, best = rows + k * width, k
        largest = fabs(top[k])
        for i in range(k + 1, n):
            if fabs(rows[i * width + k]) > largest:
                best, largest = i, fabs(rows[i * width + k])
        if best != k:
            for j in range(k, width):
                top[j], rows[best * width + j] = rows[best * width + j], top[j]
        inverse = 1 / top[k]
        if not isfinite(inverse):
            return False
        for j in range(k + 1, width):
            top[j] *= inverse
        for i in range(k + 1, n):
            subtract(rows + i * width + k + 1, top + k + 1, rows[i * width + k], width - k - 1)
    for k in range(n - 1, 0, -1):
        for i in range(k):
            subtract(rows + i * width + n, rows + k * width + n, rows[i * width + k], width - n)
    return True


cdef inline double worst(double so_far, double ratio) noexcept nogil:
    """The larger magnitude, or NaN if either is NaN."""
    return so_far if fabs(ratio) <= so_far or so_far != so_far else fabs(ratio)


cdef inline bint must_give_up(Deadline* deadline) noexcept nogil:
    return deadline.limit > 0 and deadline.interrupts_model and deadline.clock() > deadline.time
