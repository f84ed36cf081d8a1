"""A stage function around an inner one, which is compiled from the model or calls Python."""

from estimator_schema cimport stage_call

from fastmhe._codegen.layout import aligned_zeros, padded


cdef class Wrapper:
    """The inner function has `rows` values, `variables` unknowns and a Jacobian by rows."""

    cdef double* reserve(self, Py_ssize_t count) except NULL:
        self.arrays.append(aligned_zeros((count + 1,)))
        return <double*><size_t>self.arrays[-1].ctypes.data

    cdef wrap(
        self, stage_call outer, inner, Py_ssize_t rows, Py_ssize_t variables, Py_ssize_t points
    ):
        self.address, self.context, self.arrays = <size_t>outer, <size_t><void*>self, []
        self.inner = <stage_call><size_t>inner.address
        self.inner_context = <void*><size_t>inner.context
        self.rows, self.variables, self.ld = rows, variables, padded(variables)
        self.points = self.reserve(points * self.ld)
        self.values = self.reserve(points * rows)
        self.slopes = self.reserve(points * rows * self.ld)

    cdef void evaluate(self, Py_ssize_t count) noexcept nogil:
        self.inner(self.inner_context, count, self.points, NULL, 0, self.known, 0,
                   self.values, self.rows, self.slopes, self.rows * self.ld, NULL, 0)
