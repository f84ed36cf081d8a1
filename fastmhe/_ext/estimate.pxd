cimport cython
cimport numpy as cnp


@cython.final
cdef class Estimate:
    cdef bytes data
    cdef object layout
    cdef Py_ssize_t nx, n, ld
    cdef Py_ssize_t head  # the bytes of the record and the known row, which the states follow
    cdef object past  # if these are only the newest states, what can find the others

    cdef char* record(self) except NULL
    cdef bytes whole(self)


cdef object copy_block(const double* source, Py_ssize_t stride, int ndim, cnp.npy_intp* shape)
