# Orthogonal transformations of a root whose columns may differ in length by any factor.
#
# A reflector v stands for I - v v'. Each reflects onto the largest entry, so a long column never
# mixes into a short one. A sum that cancels to rounding error is set to zero, since what rounding
# leaves of a long column would otherwise pass for information.

from libc.float cimport DBL_MIN
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int64_t
from kernels cimport Size, assign, combine, largest_entries, rank_one, subtract_significant
from qp_schema cimport ROUNDING


cdef inline Size largest_entry(Size count, double* a) noexcept nogil:
    cdef Size j, best = 0
    cdef double largest = fabs(a[0])
    for j in range(1, count):
        if fabs(a[j]) > largest:
            best, largest = j, fabs(a[j])
    return best


cdef inline Size whole_quads(Size count) noexcept nogil:
    """The room for a reflector. Zeros around its entries let the kernels take whole quads."""
    return (count + 3) & -4


cdef inline double make_reflector(Size start, Size stop, double length, double* a) noexcept nogil:
    """Replaces `a`, whose squared `length` is given, by the reflector that turns it onto its start.

    Returns its new entry there.
    """
    cdef Size j
    cdef double norm = 0, first = 0
    if length < DBL_MIN:
        length = 0
    else:
        length = copysign(sqrt(length), a[start])
        first = a[start] + length
        norm = 1 / sqrt(length * first)
    a[start] = first * norm
    for j in range(start + 1, stop):
        a[j] *= norm
    return -length


cdef inline void swap(double* a, double* b) noexcept nogil:
    if a != b:  # A needless store would stall the next load of its quad.
        a[0], b[0] = b[0], a[0]


cdef inline void triangularize(
    Size n, Size ld, Size count, double* M, double* unit,
    double* reflectors, int64_t* swaps, int64_t* pivots, double* projection,
) noexcept nogil:
    """Turns `count` columns into n with the same M M', longest first in the states' `unit`.

    Each column is zero in the pivot states of the columns before it. Columns of like length
    need no such care, and no `unit`. `projection` has room for two vectors.
    """
    cdef Size i, j, axis, state
    cdef double diagonal, entry, longest, length
    cdef double* reflector
    cdef double* largest = projection + ld
    if unit:
        largest_entries(ld, count, M, largest)
    for i in range(n):
        reflector, state = reflectors + i * whole_quads(count), i
        if unit:
            for j in range(n):
                largest[j] /= unit[j]
            for j in range(i):
                largest[pivots[j]] = 0
            state = largest_entry(n, largest)
        pivots[i] = state
        axis, longest, length = i, 0, 0
        for j in range(i, count):
            reflector[j] = entry = M[j * ld + state]
            length += entry * entry
            if fabs(entry) > longest:
                axis, longest = j, fabs(entry)
        swaps[i] = axis
        if axis != i:
            swap(reflector + i, reflector + axis)
            assign(ld, 1, M + i * ld, projection)
            assign(ld, 1, M + axis * ld, M + i * ld)
            assign(ld, 1, projection, M + axis * ld)
        diagonal = make_reflector(i, count, length, reflector)
        combine(ld, count - i, 1, M + i * ld, reflector + i, NULL, projection)
        if unit:
            subtract_significant(ld, 1, ROUNDING, reflector + i, projection, M + i * ld, largest)
            subtract_significant(ld, count - i - 1, ROUNDING, reflector + i + 1, projection,
                                 M + (i + 1) * ld, largest)
        else:
            rank_one(ld, count - i, -1, reflector + i, projection, M + i * ld)
        for j in range(i + 1, count):
            M[j * ld + state] = 0
        M[i * ld + state] = diagonal
