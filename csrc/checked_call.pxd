# update and predict on bare arrays, as a user's Numba loop and exported C call them.

from libc.math cimport INFINITY, isfinite, isinf, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from estimator_schema cimport (
    ACCEPTED, BAD_DT, BAD_U, BAD_Y, NEEDS_PYTHON, NO_INPUT, PREDICTS, UPDATES, Estimator, Port,
    Sample,
)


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


cdef inline int64_t checked_call(
    Port* port, int64_t verbs, const double* y, const double* u, double dt, double* x
) noexcept nogil:
    """As a `port_call`, for arrays of the right sizes. Without an input, u is NULL."""
    cdef int64_t result
    cdef Estimator* est = port.estimator
    if verbs & UPDATES:
        memcpy(est.sample.y, y, est.window.plant.ny * sizeof(double))
    if u:
        memcpy(est.sample.u, u, est.window.plant.nu * sizeof(double))
    result = -check_sample(port, verbs, u != NULL, dt)
    if result != ACCEPTED:
        return result
    if verbs & UPDATES:
        result = est.update(est)
    if verbs & PREDICTS and result >= 0:
        est.predict(est)
    memcpy(
        x, est.results.x if verbs & UPDATES else newest_state(est),
        est.window.plant.nx * sizeof(double),
    )
    return result
