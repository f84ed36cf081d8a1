from estimator_schema cimport stage_call


cdef class Wrapper:
    cdef readonly size_t address, context
    cdef list arrays
    cdef stage_call inner
    cdef void* inner_context
    cdef Py_ssize_t rows, variables, ld
    cdef double* known
    cdef double* points
    cdef double* values
    cdef double* slopes

    cdef double* reserve(self, Py_ssize_t count) except NULL
    cdef wrap(
        self, stage_call outer, inner, Py_ssize_t rows, Py_ssize_t variables, Py_ssize_t points
    )
    cdef void evaluate(self, Py_ssize_t count) noexcept nogil
