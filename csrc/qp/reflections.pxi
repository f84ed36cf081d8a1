# Householder reflections for the root form. A mirror v stands for I - v v'.
# Each reflects onto the largest entry, which keeps columns of very different sizes apart.

cdef inline Size largest_entry(Size start, Size stop, double* a) noexcept nogil:
    cdef Size j, best = start
    for j in range(start + 1, stop):
        if fabs(a[j]) > fabs(a[best]):
            best = j
    return best


cdef inline double make_mirror(Size start, Size stop, Size axis, double* a) noexcept nogil:
    """Replaces `a` by the mirror that turns it onto `axis`. Returns its new entry there."""
    cdef Size j
    cdef double length = 0, norm
    for j in range(start, stop):
        length += a[j] * a[j]
    if length < 1e-300:
        for j in range(start, stop):
            a[j] = 0
        return 0
    length = copysign(sqrt(length), a[axis])
    a[axis] += length
    norm = 1 / sqrt(length * a[axis])
    for j in range(start, stop):
        a[j] *= norm
    return -length


cdef inline void reflect(Size start, Size stop, double* mirror, double* y) noexcept nogil:
    cdef Size j
    cdef double along = 0
    for j in range(start, stop):
        along += mirror[j] * y[j]
    for j in range(start, stop):
        y[j] -= along * mirror[j]


cdef inline void reflect_columns(
    Size ld, Size count, double* mirror, double* M, double* scratch
) noexcept nogil:
    combine(ld, count, 1, M, mirror, NULL, scratch)
    rank_one(ld, count, -1, mirror, scratch, M)


cdef inline void swap(double* a, double* b) noexcept nogil:
    a[0], b[0] = b[0], a[0]


cdef void triangularize(
    Size n, Size ld, Size count, double* M, double* mirrors, int* swaps, double* scratch
) noexcept nogil:
    """Turns `count` columns into n lower-triangular ones with the same M M'."""
    cdef Size i, j, axis
    cdef double diagonal
    cdef double* mirror
    for i in range(n):
        mirror = mirrors + i * count
        for j in range(i, count):
            mirror[j] = M[j * ld + i]
        axis = largest_entry(i, count, mirror)
        swaps[i] = <int>axis
        if axis != i:
            swap(mirror + i, mirror + axis)
            assign(ld, 1, M + i * ld, scratch)
            assign(ld, 1, M + axis * ld, M + i * ld)
            assign(ld, 1, scratch, M + axis * ld)
        diagonal = make_mirror(i, count, i, mirror)
        reflect_columns(ld, count - i, mirror + i, M + i * ld, scratch)
        for j in range(i + 1, count):
            M[j * ld + i] = 0
        M[i * ld + i] = diagonal
