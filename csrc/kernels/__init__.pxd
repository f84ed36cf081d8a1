# The C kernels. Their headers say what each computes.

from libc.stdint cimport int64_t

cdef extern from "kernels/vector.h" nogil:
    ctypedef Py_ssize_t Size
    void clear(Size ld, double* y)
    void assign(Size ld, double alpha, const double* x, double* y)
    void axpy(Size ld, double alpha, const double* x, double* y)
    double dot(Size n, Size ld, const double* x, const double* y)
    double weighted_square(Size n, Size ld, const double* weight, const double* x)
    void combine(Size ld, Size count, double alpha, const double* M, const double* x,
                 const double* base, double* y)
    void project(Size ld, Size count, const double* M, const double* x, double* y)
    void rank_one(Size ld, Size count, double alpha, const double* x, const double* y, double* M)
    double* unit_vector(Size i)
    void reflect(Size start, Size stop, const double* v, double* y)
    void run_axpy(Size count, double alpha, const double* x, double* y)

cdef extern from "kernels/graded.h" nogil:
    bint exceeds(Size ld, const double* x, const double* limit)
    double absolute_dot(Size ld, const double* x, const double* y)
    void sum_squares(Size ld, Size count, const double* M, double* y)
    void project_significant(Size ld, Size count, double rounding, const double* M,
                             const double* x, double* y)
    void largest_entries(Size ld, Size count, const double* M, double* y)
    void combine_significant(Size ld, Size count, double rounding, const double* M,
                             const double* x, double* y)
    void rotate_significant(Size ld, double rounding, double c, double s, double* x, double* y)
    void subtract_significant(Size ld, Size count, double rounding, const double* x,
                              const double* y, double* M, double* largest)

cdef extern from "kernels/matrix.h" nogil:
    enum: OVERWRITE, ADD, SUBTRACT
    void transpose(Size n, Size ld, const double* A, double* out)
    void add_small_sandwich(Size n, Size ld, const double* A, const double* P,
                            const double* base, double* out)
    void sandwich(Size n, Size ld, const double* A, const double* P, double* scratch, double* out)
    void outer_products(int mode, Size n, Size ld, Size count, const double* X, const double* Y,
                        double* out)

cdef extern from "kernels/sparse.h" nogil:
    void sparse_combine(Size n, Size ld, const int64_t* pattern, const double* A, const double* x,
                        const double* base, double* y)
    void sparse_project(Size n, Size ld, const int64_t* pattern, const double* A, const double* x,
                        double* y)
    void sparse_sandwich(Size n, Size ld, const int64_t* pattern, const double* A, const double* P,
                         double* scratch, double* out)
