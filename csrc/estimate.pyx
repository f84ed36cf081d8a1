"""One sample's result. It copies the numbers at once and makes arrays only on request."""

cimport cython
cimport numpy as cnp
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from estimator_schema cimport (
    LAST_OK, RESULTS_COST, RESULTS_FACTORIZATIONS, RESULTS_ITERATIONS, RESULTS_STATUS, RESULTS_X,
)

cnp.import_array()


cdef object copy_block(const double* source, Py_ssize_t stride, int ndim, cnp.npy_intp* shape):
    cdef cnp.ndarray out = cnp.PyArray_EMPTY(ndim, shape, cnp.NPY_DOUBLE, 0)
    cdef Py_ssize_t row, width = shape[ndim - 1]
    for row in range(shape[0] if ndim == 2 else 1):
        memcpy(<double*>cnp.PyArray_DATA(out) + row * width, source + row * stride, 8 * width)
    return out


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class Estimate:
    """The result of one update. Later calls never change it, and each array is the caller's own.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> estimate = kf.update(2.0)
        >>> estimate.x, estimate.P, estimate.ok
        (array([1.]), array([[0.5]]), True)
    """

    def __init__(self, *_):
        raise TypeError("An Estimate comes from an estimator's update() or step().")

    cdef char* record(self) except NULL:
        if self.data is None:
            raise TypeError("This Estimate is empty.")
        return <char*>self.data

    cdef bytes whole(self):
        """The data, with every state of the trajectory."""
        cdef Py_ssize_t newest
        past = self.past
        if past is not None:
            older, newest = past.trajectory().tobytes(), len(self.data) - self.head
            if self.past is not None:  # another thread may have been faster
                self.data = self.data[:self.head] + older[:-newest] + self.data[self.head:]
                self.past = None
        return self.data

    @property
    def x(self):
        """The estimated state."""
        cdef cnp.npy_intp size = self.nx
        return copy_block(<double*>self.record() + RESULTS_X, 0, 1, &size)

    @property
    def P(self):
        """Its covariance, from the linearised window without bounds and constraints."""
        cdef cnp.npy_intp[2] shape = [self.nx, self.nx]
        return copy_block(<double*>self.record() + RESULTS_X + self.n, self.n, 2, shape)

    @property
    def trajectory(self):
        """The window's smoothed states, oldest first."""
        self.whole()
        cdef char* start = self.record() + self.head
        cdef cnp.npy_intp[2] shape = [(len(self.data) - self.head) // (8 * self.ld), self.nx]
        return copy_block(<double*>start, self.ld, 2, shape)

    @property
    def status(self):
        """How the solve ended."""
        return self.layout.statuses[(<int64_t*>self.record())[RESULTS_STATUS]]

    @property
    def ok(self):
        """True for a converged solve and for a completed real-time iteration."""
        return (<int64_t*>self.record())[RESULTS_STATUS] <= LAST_OK

    @property
    def iterations(self):
        """The QPs that the SQP loop solved."""
        return (<int64_t*>self.record())[RESULTS_ITERATIONS]

    @property
    def factorizations(self):
        """Riccati factorizations since the last estimate. Partial ones are summed and rounded."""
        return (<int64_t*>self.record())[RESULTS_FACTORIZATIONS]

    @property
    def cost(self):
        """The window's objective."""
        return (<double*>self.record())[RESULTS_COST]

    @property
    def params(self):
        """The estimated parameters, by name."""
        return self.layout.read(self.data, "params")

    @property
    def param_variances(self):
        """Their variances, by name."""
        return self.layout.read(self.data, "param_variances")

    @property
    def weights(self):
        """The models' weights, from a MultiModelMHE. Otherwise None."""
        return self.layout.read(self.data, "weights")

    @property
    def arrival(self):
        """The prior's "trace", and the adaptive rules' "forgetting" and "outside_dead_zone"."""
        return self.layout.read(self.data, "arrival")

    @property
    def innovation(self):
        """Each channel's prediction error, whitened. NaN where it is missing."""
        return self.layout.read(self.data, "innovation")

    @property
    def y(self):
        """The outputs at the estimate."""
        return self.layout.read(self.data, "y")

    @property
    def w(self):
        """The estimated noise of the step into this sample."""
        return self.layout.read(self.data, "w")

    @property
    def z(self):
        """A DAE's algebraic variables at the estimate. Otherwise None."""
        return self.layout.read(self.data, "z")

    @property
    def log_likelihood(self):
        """Of this sample's measurements, given the earlier ones."""
        return self.layout.read(self.data, "log_likelihood")

    @property
    def param_covariance(self):
        """The estimated parameters' covariance, in the order of `estimate`."""
        return self.layout.read(self.data, "param_covariance")

    @property
    def gated(self):
        """For each output, whether the gate kept its reading out."""
        return self.layout.read(self.data, "gated")

    def __repr__(self):
        params = f", params={self.params}" if self.params else ""
        return f"Estimate(x={self.x}{params}, status={self.status.name})"

    def __reduce__(self):
        return _unpickle_estimate, (self.whole(), self.layout)


def _unpickle_estimate(bytes data not None, layout):
    cdef Estimate estimate = Estimate.__new__(Estimate)
    estimate.data, estimate.layout, estimate.head = data, layout, layout.head
    estimate.nx, estimate.n, estimate.ld = layout.nx, layout.n, layout.ld
    if len(data) < estimate.head:
        raise ValueError("The pickled Estimate is incomplete.")
    return estimate
