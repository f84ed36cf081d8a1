# Calling the inner function, which is compiled from the model or calls Python.
# Its Jacobian is row-major.

ctypedef void (*Function)(
    void*, int64_t, const double*, const double*, int64_t, const double*, int64_t,
    double*, int64_t, double*, int64_t, double*, int64_t) noexcept nogil


cdef class Wrapper:
    """A stage function around one of `rows` values and `variables` unknowns."""

    cdef readonly size_t address, context
    cdef list arrays
    cdef Function inner
    cdef void* inner_context
    cdef Int rows, variables, ld
    cdef const double* known
    cdef double* points
    cdef double* values
    cdef double* slopes

    cdef double* reserve(self, Int count) except NULL:
        self.arrays.append(aligned_zeros((count + 1,)))
        return <double*><size_t>self.arrays[-1].ctypes.data

    cdef wrap(self, inner, Int rows, Int variables, Int most_points):
        self.context, self.arrays = <size_t><void*>self, []
        self.inner = <Function><size_t>inner.address
        self.inner_context = <void*><size_t>inner.context
        self.rows, self.variables, self.ld = rows, variables, padded(variables)
        self.points = self.reserve(most_points * self.ld)
        self.values = self.reserve(most_points * rows)
        self.slopes = self.reserve(most_points * rows * self.ld)

    cdef void evaluate(self, Int count) noexcept nogil:
        self.inner(self.inner_context, count, self.points, NULL, 0, self.known, 0,
                   self.values, self.rows, self.slopes, self.rows * self.ld, NULL, 0)
