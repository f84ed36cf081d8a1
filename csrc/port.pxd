# The way into one estimator's compiled solver, for Python and for users' Numba loops.

from libc.stdint cimport int64_t
from checked_call cimport checked_call
from estimator_schema cimport BAD_U, BAD_Y, BUSY, UPDATES, Estimator, Port

cdef extern from *:
    """
    static inline int try_lock(int64_t *flag) {
        return !__atomic_exchange_n(flag, 1, __ATOMIC_ACQUIRE);
    }
    static inline void unlock(int64_t *flag) { __atomic_store_n(flag, 0, __ATOMIC_RELEASE); }
    """
    bint try_lock(int64_t* flag) nogil
    void unlock(int64_t* flag) nogil


cdef inline int64_t call_from_numba(
    Port* port, int64_t verbs, double* y, int64_t ny, double* u, int64_t nu, double dt, double* x
) noexcept nogil:
    cdef int64_t result = -BUSY
    cdef Estimator* est
    if not try_lock(&port.busy):
        return result
    est = port.estimator
    if verbs & UPDATES and ny != est.window.plant.ny:
        result = -BAD_Y
    elif nu != est.window.plant.nu and nu != -1:
        result = -BAD_U
    else:
        result = checked_call(port, verbs, y, u if nu >= 0 else NULL, dt, x)
    if est.notices.pending:
        with gil:
            (<object>port.runner)._give_notice()
    unlock(&port.busy)
    return result
