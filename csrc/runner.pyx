"""The per-sample verbs. Plain float arguments go straight to native code, without the GIL."""

cimport cython
cimport numpy as cnp
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport NAN
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from estimator_schema cimport ACCEPTED, PREDICTS, UPDATES, Estimator, Port, clock_call, port_call
from fastmhe._ext.estimate cimport Estimate, copy_block
from checked_call cimport check_sample, newest_state
from port cimport call_from_numba, try_lock, unlock

from fastmhe._schema import estimator as schema

cnp.import_array()


cdef extern from "clock.h":
    double seconds() noexcept nogil


cdef clock_call clock = seconds
cdef port_call numba_entry = call_from_numba
CLOCK, NUMBA_ENTRY = <size_t>clock, <size_t>numba_entry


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


cdef inline Py_ssize_t write_estimate(
    Estimator* est, Py_ssize_t record_size, char* data
) noexcept nogil:
    """The results, the newest known row and the states that were solved for. Returns the size."""
    cdef Py_ssize_t columns = est.window.known_for_h_shape[1], stages = est.window.stages
    cdef Py_ssize_t first = est.solver.nlp.first_solved, ld = est.iterate.x_shape[1]
    cdef Py_ssize_t head = record_size + 8 * columns, states = 8 * (stages - first) * ld
    memcpy(data, est.results.status, record_size)
    memcpy(data + record_size, est.window.known_for_h + (stages - 1) * columns, 8 * columns)
    memcpy(data + head, est.iterate.x + first * ld, states)
    return head + states


cdef class Runner:
    """The base of the estimators. Subclasses supply `_past`, and the slow path `_checked`."""

    cdef Port* port
    cdef readonly object _port
    cdef object layout
    cdef Py_ssize_t record_size

    def __cinit__(self):
        self._port = schema.Port()
        self.port = <Port*><size_t>self._port.address
        self.port.runner = <void*>self

    def _bind(self, layout, **port):
        self._port.assign(**port)
        self.layout, self.record_size = layout, layout.record.itemsize

    @cython.final
    cdef lock(self):
        if not try_lock(&self.port.busy):
            raise RuntimeError(
                "This estimator is already in use, by another thread or by a callback. "
                "Give each thread its own: copy.copy(estimator) makes one."
            )

    @cython.final
    cdef Estimate blank_estimate(self):
        """With room for the present window. An update can only shorten that."""
        cdef Estimator* est = self.port.estimator
        cdef Py_ssize_t ld = est.iterate.x_shape[1]
        cdef Py_ssize_t head = self.record_size + 8 * est.window.known_for_h_shape[1]
        cdef Estimate estimate = Estimate.__new__(Estimate)
        estimate.data = PyBytes_FromStringAndSize(NULL, head + 8 * est.window.stages * ld)
        estimate.layout, estimate.head = self.layout, head
        estimate.nx, estimate.n, estimate.ld = est.window.plant.nx, est.window.plant.n, ld
        return estimate

    @cython.final
    cdef finish(self, Estimate estimate, Py_ssize_t written, Py_ssize_t unsolved):
        if written < len(estimate.data):
            estimate.data = estimate.data[:written]
        if unsolved:
            estimate.past = self._past(unsolved + (written - estimate.head) // (8 * estimate.ld))

    @cython.final
    cdef state(self):
        cdef cnp.npy_intp size = self.port.estimator.window.plant.nx
        return copy_block(newest_state(self.port.estimator), 0, 1, &size)

    @cython.final
    cdef object call_with(self, int verbs, y, u, dt, dict options):
        self.lock()
        try:
            return self._checked(verbs & UPDATES, verbs & PREDICTS, y, u, dt, **options)
        finally:
            unlock(&self.port.busy)

    def _lock(self):
        self.lock()

    def _unlock(self):
        unlock(&self.port.busy)

    def _estimate(self):
        cdef Estimate estimate = self.blank_estimate()
        cdef Estimator* est = self.port.estimator
        written = write_estimate(est, self.record_size, estimate.data)
        self.finish(estimate, written, est.solver.nlp.first_solved)
        return estimate

    def _state(self):
        return self.state()

    @cython.final
    cdef object call(self, int verbs, y, u, dt):
        cdef Estimator* est
        cdef double step = NAN
        cdef Estimate result = None
        cdef int64_t status = 0
        cdef Py_ssize_t written = 0, unsolved = 0
        cdef char* data = NULL
        if is_plain_number(dt):
            step = dt
        self.lock()
        try:
            est = self.port.estimator
            if not (
                est
                and (dt is None or step >= 0)
                and (not verbs & UPDATES or read_floats(y, est.sample.y_shape[0], est.sample.y))
                and (u is None or read_floats(u, est.sample.u_shape[0], est.sample.u))
                and check_sample(self.port, verbs, u is not None, step) == ACCEPTED
            ):
                return self._checked(verbs & UPDATES, verbs & PREDICTS, y, u, dt)
            if verbs & UPDATES:
                result = self.blank_estimate()
                data = result.data
            with nogil:
                if verbs & UPDATES:
                    status = est.update(est)
                    written = write_estimate(est, self.record_size, data)
                    unsolved = est.solver.nlp.first_solved
                if verbs & PREDICTS and status >= 0:
                    est.predict(est)
            if status < 0:
                return self._checked(verbs & UPDATES, verbs & PREDICTS, y, u, dt)
            if verbs & UPDATES:
                self.finish(result, written, unsolved)
            if est.notices.pending:
                self._give_notice()
            return result if verbs & UPDATES else self.state()
        finally:
            unlock(&self.port.busy)

    def update(self, y, u=None, *, R=None, delay=0, replace=False):
        """Uses the current sample's measurement and returns an `Estimate`.

        NaN in `y` is a missing channel. `u` matters only where h reads it, and defaults to the
        last input. `R` replaces the measurement covariance for this call. `delay=d` files the
        measurement under the sample d steps back. `replace=True` says that a channel's earlier
        reading in that sample is meant to be replaced.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> kf.update(2.0, R=3).x
            array([0.5])
        """
        if R is None and type(delay) is int and delay == 0 and replace is False:
            return self.call(UPDATES, y, u, None)
        return self.call_with(UPDATES, y, u, None, {"R": R, "delay": delay, "replace": replace})

    def predict(self, u=None, *, dt=None, Q=None):
        """Applies `u` for `dt`, moves to the next sample, and returns the predicted state.

        With `dt=0` the next sample is at the same instant: the state stays, and no noise enters.
        `Q` replaces the process covariance for this step, and is not scaled by `dt`.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, 2, 1), Q=1, R=1, x0=0, P0=1)
            >>> kf.predict(3.0)
            array([6.])
        """
        if Q is None:
            return self.call(PREDICTS, None, u, dt)
        return self.call_with(PREDICTS, None, u, dt, {"Q": Q})

    def step(self, y, u=None, *, dt=None, Q=None, R=None):
        """`update(y, u, R=R)`, then `predict(u, dt=dt, Q=Q)`. Returns the update's `Estimate`.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> [kf.step(y).x for y in (2.0, 6.0)]
            [array([1.]), array([4.])]
        """
        if Q is None and R is None:
            return self.call(UPDATES | PREDICTS, y, u, dt)
        return self.call_with(UPDATES | PREDICTS, y, u, dt, {"Q": Q, "R": R})
