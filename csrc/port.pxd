# The way into one estimator's compiled solver, for Python and for users' Numba loops.

from libc.math cimport INFINITY, isfinite, isinf, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from estimator_schema cimport (
    ACCEPTED, BAD_DT, BAD_U, BAD_Y, BUSY, NEEDS_PYTHON, NO_INPUT, PREDICTS, UPDATES, Estimator,
    Port, Sample,
)

cdef extern from *:
    """
    static inline int try_lock(int64_t *flag) {
        return !__atomic_exchange_n(flag, 1, __ATOMIC_ACQUIRE);
    }
    static inline void unlock(int64_t *flag) { __atomic_store_n(flag, 0, __ATOMIC_RELEASE); }
    """
    bint try_lock(int64_t* flag) nogil
    void unlock(int64_t* flag) nogil


cdef inline double* newest_state(Estimator* est) noexcept nogil:
    return est.iterate.x + (est.window.stages - 1) * est.iterate.x_shape[1]


cdef inline int64_t check_sample(Port* port, int64_t verbs, bint has_u, double dt) noexcept nogil:
    """Checks the measurement and input that were copied into the sample. NaN is the model's dt."""
    cdef Py_ssize_t i
    cdef Sample* sample = port.estimator.sample
    cdef double model_dt = port.estimator.window.plant.dt
    if port.calls_python or (verbs & PREDICTS and port.estimator.window.stages == port.capacity):
        return NEEDS_PYTHON
    for i in range(sample.y_shape[0] if verbs & UPDATES else 0):
        if isinf(sample.y[i]):
            return BAD_Y
    for i in range(sample.u_shape[0] if has_u else 0):
        if not isfinite(sample.u[i]):
            return BAD_U
    if verbs & PREDICTS and sample.u_shape[0] and not (has_u or sample.has_input):
        return NO_INPUT
    if not (isnan(dt) or dt == model_dt or dt == 0 or (port.continuous and 0 < dt < INFINITY)):
        return BAD_DT
    sample.has_u = has_u
    sample.dt = model_dt if isnan(dt) else dt
    return ACCEPTED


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
        if verbs & UPDATES:
            memcpy(est.sample.y, y, 8 * ny)
        if nu > 0:
            memcpy(est.sample.u, u, 8 * nu)
        result = -check_sample(port, verbs, nu >= 0, dt)
    if result == ACCEPTED:
        if verbs & UPDATES:
            result = est.update(est)
        if verbs & PREDICTS and result >= 0:
            est.predict(est)
        memcpy(x, est.results.x if verbs & UPDATES else newest_state(est), 8 * est.window.plant.nx)
    if est.notices.pending:
        with gil:
            (<object>port.runner)._give_notice()
    unlock(&port.busy)
    return result
