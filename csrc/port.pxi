# The way into one estimator's compiled methods, for Python and for users' Numba loops.

cdef extern from *:
    """
    static inline int try_lock(int *flag) {
        return !__atomic_exchange_n(flag, 1, __ATOMIC_ACQUIRE);
    }
    static inline void unlock(int *flag) { __atomic_store_n(flag, 0, __ATOMIC_RELEASE); }
    """
    bint try_lock(int* flag) nogil
    void unlock(int* flag) nogil

cdef int64_t UPDATE = state.UPDATE, PREDICT = state.PREDICT, LAST_OK = status.LAST_OK

cdef enum Verb:
    UPDATES = 1
    PREDICTS = 2

# Why a call was not made. Python then takes the slow path, which says more or mends it.
cdef enum Refusal:
    ACCEPTED, BUSY, BAD_Y, BAD_U, NO_INPUT, BAD_DT, NEEDS_PYTHON


cdef struct Port:
    int busy
    int64_t (*perform)(void*, int64_t) noexcept nogil
    void* estimator
    Py_ssize_t ny, nu, nx, n, ld, record_size
    Py_ssize_t room         # predict() needs more memory at this many stages
    bint plain              # no Python callbacks
    bint continuous
    double model_dt
    double* y
    double* u
    double* dt
    int64_t* has_u
    int64_t* has_input
    int64_t* stages
    double* z
    char* record


cdef inline Refusal check_staged(Port* port, int verbs, bint has_u, double dt) noexcept nogil:
    """Checks the measurement and input that were copied into the port. NaN is the model's dt."""
    cdef Py_ssize_t i
    if not port.plain or (verbs & PREDICTS and port.stages[0] == port.room):
        return NEEDS_PYTHON
    for i in range(port.ny if verbs & UPDATES else 0):
        if isinf(port.y[i]):
            return BAD_Y
    for i in range(port.nu if has_u else 0):
        if not isfinite(port.u[i]):
            return BAD_U
    if verbs & PREDICTS and port.nu and not (has_u or port.has_input[0]):
        return NO_INPUT
    if not (isnan(dt) or dt == port.model_dt or (port.continuous and 0 < dt < INFINITY)):
        return BAD_DT
    port.has_u[0] = has_u
    port.dt[0] = port.model_dt if isnan(dt) else dt
    return ACCEPTED


cdef int64_t call_from_numba(
    Port* port, int64_t verbs, const double* y, int64_t ny, const double* u, int64_t nu,
    double dt, double* x,
) noexcept nogil:
    """Writes the estimate, or after a lone predict the prediction, to x. nu is -1 without u.

    Returns the status, or a Refusal negated.
    """
    cdef int64_t result
    if verbs & UPDATES and ny != port.ny:
        return -BAD_Y
    if nu != port.nu and nu != -1:
        return -BAD_U
    if not try_lock(&port.busy):
        return -BUSY
    if verbs & UPDATES:
        memcpy(port.y, y, 8 * ny)
    if nu > 0:
        memcpy(port.u, u, 8 * nu)
    result = -<int64_t>check_staged(port, verbs, nu >= 0, dt)
    if result == ACCEPTED:
        if verbs & UPDATES:
            port.perform(port.estimator, UPDATE)
            result = (<Header*>port.record).status
        if verbs & PREDICTS:
            port.perform(port.estimator, PREDICT)
        if verbs & UPDATES:
            memcpy(x, <Header*>port.record + 1, 8 * port.nx)
        else:
            memcpy(x, port.z + (port.stages[0] - 1) * port.ld, 8 * port.nx)
    unlock(&port.busy)
    return result


cdef double seconds() noexcept nogil:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec + 1e-9 * now.tv_nsec


NUMBA_ENTRY = <size_t>call_from_numba
VERBS = UPDATES, PREDICTS
REFUSALS = -BUSY, -BAD_Y, -BAD_U, -NO_INPUT, -BAD_DT
CLOCK = <size_t>seconds
