# The sweeps of the covariance form, compiled with constant sizes for the smaller plants.
# Each is a function of its own, since compilers allocate registers badly in a very long one.
# `registers` has room for the vectors that covariance_form.pxd lists.

from libc.stdint cimport int64_t
from kernels cimport Size
from qp.covariance_form cimport sweep_backwards, sweep_forwards
from qp_schema cimport Qp, QpSolver


cdef inline Size scalars_or_vectors(Qp* qp) noexcept nogil:
    """The `ld` for the two sweeps of any size, which exported code has too."""
    return qp.n if qp.n < 3 else qp.ld


cdef inline int64_t filter_covariances(Qp* qp, int64_t solves) noexcept nogil:
    return sweep_forwards(qp, solves, NULL, qp.n, scalars_or_vectors(qp))


cdef inline void smooth_covariances(Qp* qp) noexcept nogil:
    sweep_backwards(qp, NULL, qp.n, scalars_or_vectors(qp))


cdef inline int64_t filter_1(Qp* qp, int64_t solves) noexcept nogil:
    cdef double registers[4 * 4]
    return sweep_forwards(qp, solves, registers, 1, 1)


cdef inline void smooth_1(Qp* qp) noexcept nogil:
    cdef double registers[2 * 4]
    sweep_backwards(qp, registers, 1, 1)


cdef inline int64_t filter_2(Qp* qp, int64_t solves) noexcept nogil:
    cdef double registers[4 * 4]
    return sweep_forwards(qp, solves, registers, 2, 2)


cdef inline void smooth_2(Qp* qp) noexcept nogil:
    cdef double registers[2 * 4]
    sweep_backwards(qp, registers, 2, 2)


cdef inline int64_t filter_3(Qp* qp, int64_t solves) noexcept nogil:
    return sweep_forwards(qp, solves, NULL, 3, 4)  # as scalars, P would not fit the registers


cdef inline void smooth_3(Qp* qp) noexcept nogil:
    cdef double registers[2 * 4]
    sweep_backwards(qp, registers, 3, 3)


cdef inline int64_t filter_4(Qp* qp, int64_t solves) noexcept nogil:
    return sweep_forwards(qp, solves, NULL, 4, 4)


cdef inline void smooth_4(Qp* qp) noexcept nogil:
    sweep_backwards(qp, NULL, 4, 4)


cdef inline int64_t filter_8(Qp* qp, int64_t solves) noexcept nogil:
    return sweep_forwards(qp, solves, NULL, qp.n, 8)


cdef inline void smooth_8(Qp* qp) noexcept nogil:
    sweep_backwards(qp, NULL, qp.n, 8)


cdef inline int64_t filter_16(Qp* qp, int64_t solves) noexcept nogil:
    return sweep_forwards(qp, solves, NULL, qp.n, 16)


cdef inline void smooth_16(Qp* qp) noexcept nogil:
    sweep_backwards(qp, NULL, qp.n, 16)


cdef inline int64_t filter_24(Qp* qp, int64_t solves) noexcept nogil:
    return sweep_forwards(qp, solves, NULL, qp.n, 24)


cdef inline void smooth_24(Qp* qp) noexcept nogil:
    sweep_backwards(qp, NULL, qp.n, 24)


cdef inline void specialize_sweeps(QpSolver* solver, Size n) noexcept:
    if n == 1:
        solver.filter_covariances, solver.smooth_covariances = filter_1, smooth_1
    elif n == 2:
        solver.filter_covariances, solver.smooth_covariances = filter_2, smooth_2
    elif n == 3:
        solver.filter_covariances, solver.smooth_covariances = filter_3, smooth_3
    elif n == 4:
        solver.filter_covariances, solver.smooth_covariances = filter_4, smooth_4
    elif n <= 8:
        solver.filter_covariances, solver.smooth_covariances = filter_8, smooth_8
    elif n <= 16:
        solver.filter_covariances, solver.smooth_covariances = filter_16, smooth_16
    elif n <= 24:
        solver.filter_covariances, solver.smooth_covariances = filter_24, smooth_24
