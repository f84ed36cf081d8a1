"""The per-sample verbs. Plain float arguments go straight to native code, without the GIL."""

cimport cython
cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY, NAN, isfinite, isinf, isnan  # no-cython-lint
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec  # no-cython-lint

from fastmhe._solver import state, status  # no-cython-lint

cnp.import_array()

include "port.pxi"
include "estimate.pxi"


cdef inline bint is_plain_number(object value):
    return isinstance(value, float) or (type(value) is int and -(1 << 53) < value < 1 << 53)


cdef inline bint read_floats(object value, Py_ssize_t size, double* out) except -1:
    """Copies a number, a list of numbers or a float64 vector. False for anything else."""
    cdef Py_ssize_t i
    cdef cnp.ndarray array
    if cnp.PyArray_CheckExact(value):
        array = <cnp.ndarray>value
        if not (
            cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISBEHAVED_RO(array)
            and cnp.PyArray_NDIM(array) == 1 and cnp.PyArray_DIM(array, 0) == size
        ):
            return False
        for i in range(size):
            out[i] = (<double*>cnp.PyArray_GETPTR1(array, i))[0]
        return True
    if size == 1 and is_plain_number(value):
        out[0] = value
        return True
    if (type(value) is list or type(value) is tuple) and len(value) == size:
        for i in range(size):
            item = value[i]
            if not is_plain_number(item):
                return False
            out[i] = item
        return True
    return False


cdef class Runner:
    """The base of the estimators. Subclasses supply `_checked`, the slow path for all verbs."""

    cdef Port port
    cdef object layout, memory

    def _bind(self, memory, layout, dict addresses, Py_ssize_t room, bint plain, bint continuous):
        cdef Port* port = &self.port
        self.memory, self.layout = memory, layout
        port.perform = <int64_t (*)(void*, int64_t) noexcept nogil><size_t>addresses["perform"]
        port.estimator = <void*><size_t>memory.address
        port.ny, port.nu, port.model_dt = memory.plant.ny, memory.plant.nu, memory.plant.dt
        port.nx, port.n, port.ld, port.record_size = layout.nx, layout.n, layout.ld, layout.size
        port.room, port.plain, port.continuous = room, plain, continuous
        port.y = <double*><size_t>addresses["y"]
        port.u = <double*><size_t>addresses["u"]
        port.dt = <double*><size_t>addresses["dt"]
        port.has_u = <int64_t*><size_t>addresses["has_u"]
        port.has_input = <int64_t*><size_t>addresses["has_input"]
        port.stages = <int64_t*><size_t>addresses["stages"]
        port.z = <double*><size_t>addresses["z"]
        port.record = <char*><size_t>addresses["record"]

    @property
    def _port(self):
        return <size_t>&self.port

    @cython.final
    cdef lock(self):
        if not try_lock(&self.port.busy):
            raise RuntimeError(
                "This estimator is already in use, by another thread or by a callback. "
                "Give each thread its own: copy.copy(estimator) makes one."
            )

    @cython.final
    cdef int64_t perform(self, int64_t action) noexcept:
        with nogil:
            return self.port.perform(self.port.estimator, action)

    @cython.final
    cdef Estimate estimate(self):
        cdef Port* port = &self.port
        cdef Py_ssize_t states = 8 * port.stages[0] * port.ld
        cdef Estimate estimate = Estimate.__new__(Estimate)
        estimate.data = PyBytes_FromStringAndSize(NULL, port.record_size + states)
        memcpy(<char*>estimate.data, port.record, port.record_size)
        memcpy(<char*>estimate.data + port.record_size, port.z, states)
        estimate.layout, estimate.record_size = self.layout, port.record_size
        estimate.nx, estimate.n, estimate.ld = port.nx, port.n, port.ld
        return estimate

    @cython.final
    cdef newest_state(self):
        cdef cnp.npy_intp size = self.port.nx
        return copy_block(self.port.z + (self.port.stages[0] - 1) * self.port.ld, 0, 1, &size)

    def _lock(self):
        self.lock()

    def _unlock(self):
        unlock(&self.port.busy)

    def _estimate(self):
        return self.estimate()

    def _state(self):
        return self.newest_state()

    @cython.final
    cdef object call(self, int verbs, y, u, dt):
        cdef Port* port = &self.port
        cdef double step = NAN
        cdef Estimate estimate
        if isinstance(dt, float):
            step = dt
        self.lock()
        try:
            if not (
                port.plain
                and (dt is None or step > 0)
                and (not verbs & UPDATES or read_floats(y, port.ny, port.y))
                and (u is None or read_floats(u, port.nu, port.u))
                and check_staged(port, verbs, u is not None, step) == ACCEPTED
            ):
                return self._checked(verbs & UPDATES, verbs & PREDICTS, y, u, dt, None, 0)
            if verbs == PREDICTS:
                self.perform(PREDICT)
                return self.newest_state()
            self.perform(UPDATE)
            estimate = self.estimate()
            if verbs & PREDICTS:
                self.perform(PREDICT)
            return estimate
        finally:
            unlock(&port.busy)

    def update(self, y, u=None, *, R=None, delay=0):
        """Uses the current sample's measurement and returns an `Estimate`.

        NaN in `y` is a missing channel. `u` matters only where h reads it, and defaults to the
        last input. `R` replaces the measurement covariance for this call. `delay=d` files the
        measurement under the sample d steps back.
        """
        if R is None and type(delay) is int and delay == 0:
            return self.call(UPDATES, y, u, None)
        self.lock()
        try:
            return self._checked(True, False, y, u, None, R, delay)
        finally:
            unlock(&self.port.busy)

    def predict(self, u=None, *, dt=None):
        """Applies `u` for `dt`, moves to the next sample, and returns the predicted state."""
        return self.call(PREDICTS, None, u, dt)

    def step(self, y, u=None, *, dt=None):
        """`update(y, u)`, then `predict(u, dt=dt)`. Returns the update's `Estimate`."""
        return self.call(UPDATES | PREDICTS, y, u, dt)
