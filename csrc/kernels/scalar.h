/* The kernels in plain C99, for exported code on a processor or a compiler without vectors.
 * vector.h, graded.h, matrix.h and sparse.h say what each computes. */
#ifndef FASTMHE_SCALAR_H
#define FASTMHE_SCALAR_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>

typedef ptrdiff_t Size;

enum { OVERWRITE, ADD, SUBTRACT };

#define STRIDE(ld) ((ld) < 4 ? 4 : (ld))

static inline void clear(Size ld, double *y) {
    for (Size i = 0; i < ld; i++) y[i] = 0;
}

static inline void assign(Size ld, double alpha, const double *x, double *y) {
    for (Size i = 0; i < ld; i++) y[i] = alpha * x[i];
}

static inline void axpy(Size ld, double alpha, const double *x, double *y) {
    for (Size i = 0; i < ld; i++) y[i] += alpha * x[i];
}

static inline double dot(Size n, Size ld, const double *x, const double *y) {
    double sum = 0;
    for (Size i = 0; i < n && i < ld; i++) sum += x[i] * y[i];
    return sum;
}

static inline double weighted_square(Size n, Size ld, const double *weight, const double *x) {
    double sum = 0;
    for (Size i = 0; i < n && i < ld; i++) sum += weight[i] * x[i] * x[i];
    return sum;
}

/* Here x must not be y. Only sweeps with registers ask for that, and exported code has none. */
static inline void combine(Size ld, Size count, double alpha, const double *M, const double *x,
                           const double *base, double *y) {
    for (Size i = 0; i < ld; i++) {
        double sum = 0;
        for (Size j = 0; j < count; j++) sum += x[j] * M[j * STRIDE(ld) + i];
        y[i] = (base ? base[i] : 0) + alpha * sum;
    }
}

static inline void project(Size ld, Size count, const double *M, const double *x, double *y) {
    for (Size j = 0; j < count; j++) y[j] = dot(ld, ld, M + j * STRIDE(ld), x);
    for (Size j = count; j % 4 != 0 && ld >= 4; j++) y[j] = 0;
}

static inline void rank_one(Size ld, Size count, double alpha, const double *x, const double *y,
                            double *M) {
    for (Size j = 0; j < count; j++)
        for (Size i = 0; i < ld; i++) M[j * STRIDE(ld) + i] += alpha * (x[j] * y[i]);
}

static inline double *unit_vector(Size i) {
    static const double units[] = {0, 0, 0, 1, 0, 0, 0};
    return (double *)units + 3 - i;
}

static inline void reflect(Size start, Size stop, const double *v, double *y) {
    Size count = stop - start;
    axpy(count, -dot(count, count, v + start, y + start), v + start, y + start);
}

static inline void run_axpy(Size count, double alpha, const double *x, double *y) {
    axpy(count, alpha, x, y);
}

static inline double significant(double sum, double least) { return fabs(sum) < least ? 0 : sum; }

static inline int exceeds(Size ld, const double *x, const double *limit) {
    for (Size i = 0; i < ld; i++)
        if (fabs(x[i]) > limit[i]) return 1;
    return 0;
}

static inline double absolute_dot(Size ld, const double *x, const double *y) {
    double sum = 0;
    for (Size i = 0; i < ld; i++) sum += fabs(x[i] * y[i]);
    return sum;
}

static inline void sum_squares(Size ld, Size count, const double *M, double *y) {
    for (Size i = 0; i < ld; i++) {
        y[i] = 0;
        for (Size j = 0; j < count; j++) y[i] += M[j * ld + i] * M[j * ld + i];
    }
}

static inline void project_significant(Size ld, Size count, double rounding, const double *M,
                                       const double *x, double *y) {
    project(ld, count, M, x, y);
    for (Size j = 0; j < count; j++)
        y[j] = significant(y[j], rounding * absolute_dot(ld, M + j * ld, x));
}

static inline void largest_entries(Size ld, Size count, const double *M, double *y) {
    for (Size i = 0; i < ld; i++) {
        y[i] = 0;
        for (Size j = 0; j < count; j++)
            y[i] = y[i] > fabs(M[j * ld + i]) ? y[i] : fabs(M[j * ld + i]);
    }
}

static inline void combine_significant(Size ld, Size count, double rounding, const double *M,
                                       const double *x, double *y) {
    for (Size i = 0; i < ld; i++) {
        double sum = 0, terms = 0;
        for (Size j = 0; j < count; j++) {
            double term = x[j] * M[j * ld + i];
            sum += term, terms += fabs(term);
        }
        y[i] = significant(sum, rounding * terms);
    }
}

static inline void subtract_significant(Size ld, Size count, double rounding, const double *x,
                                        const double *y, double *M, double *largest) {
    for (Size j = 0; j < count; j++)
        for (Size i = 0; i < ld; i++)
            M[j * ld + i] = significant(M[j * ld + i] - x[j] * y[i], rounding * fabs(x[j] * y[i]));
    largest_entries(ld, count, M, largest);
}

static inline void rotate_significant(Size ld, double rounding, double c, double s, double *x,
                                      double *y) {
    for (Size i = 0; i < ld; i++) {
        double cx = c * x[i], cy = c * y[i], sx = s * x[i], sy = s * y[i];
        x[i] = significant(cx + sy, rounding * fabs(cx));
        y[i] = significant(cy - sx, rounding * fabs(cy));
    }
}

static inline void transpose(Size n, Size ld, const double *A, double *out) {
    for (Size i = 0; i < n; i++)
        for (Size j = 0; j < ld; j++) out[i * ld + j] = j < n ? A[j * ld + i] : 0;
}

static inline void sandwich(Size n, Size ld, const double *A, const double *P, double *scratch,
                            double *out) {
    for (Size i = 0; i < n; i++) combine(ld, n, 1, A, P + i * ld, NULL, scratch + i * ld);
    for (Size i = 0; i < n; i++) {
        clear(ld, out + i * ld);
        for (Size j = 0; j <= i; j++) {
            double sum = 0;
            for (Size k = 0; k < n; k++) sum += A[k * ld + i] * scratch[k * ld + j];
            out[i * ld + j] = out[j * ld + i] = sum;
        }
    }
}

static inline void add_small_sandwich(Size n, Size ld, const double *A, const double *P,
                                      const double *base, double *out) {
    double half[16] = {0};
    for (Size i = 0; i < n; i++) combine(n < ld ? n : ld, n, 1, A, P + 4 * i, NULL, half + 4 * i);
    for (Size i = 0; i < n; i++) {
        clear(ld, out + 4 * i);
        for (Size j = 0; j <= i; j++) {
            double sum = base[4 * i + j];
            for (Size k = 0; k < n; k++) sum += A[4 * k + i] * half[4 * k + j];
            out[4 * i + j] = out[4 * j + i] = sum;
        }
    }
}

static inline void outer_products(int mode, Size n, Size ld, Size count, const double *X,
                                  const double *Y, double *out) {
    for (Size i = 0; i < n; i++) {
        if (mode == OVERWRITE) clear(ld, out + i * ld);
        for (Size j = 0; j < count; j++)
            axpy(ld, mode == SUBTRACT ? -X[j * ld + i] : X[j * ld + i], Y + j * ld, out + i * ld);
    }
}

static inline double sparse_dot(const int64_t *entry, const double *x, Size stride,
                                const double *y) {
    double sum = 0;
    for (Size term = 2; term < 2 + entry[0]; term++) sum += x[entry[term] * stride] * y[entry[term]];
    return sum;
}

static inline const int64_t *next_row(const int64_t *entry, Size i) {
    return i % 4 == 3 ? entry + 2 + entry[0] : entry;
}

static inline void sparse_combine(Size n, Size ld, const int64_t *pattern, const double *A,
                                  const double *x, const double *base, double *y) {
    for (Size i = 0; i < n; pattern = next_row(pattern, i++))
        y[i] = base[i] + sparse_dot(pattern, A + i, ld, x);
}

static inline void sparse_project(Size n, Size ld, const int64_t *pattern, const double *A,
                                  const double *x, double *y) {
    for (Size j = 0; j < n; pattern = next_row(pattern, j++))
        y[j] = sparse_dot(pattern, A + j * ld, 1, x);
}

static inline void sparse_sandwich(Size n, Size ld, const int64_t *pattern, const double *A,
                                   const double *P, double *scratch, double *out) {
    const int64_t *entry = pattern;
    for (Size c = 0; c < n; entry = next_row(entry, c++))
        for (Size i = (Size)entry[1]; i < n; i++)
            scratch[c * ld + i] = sparse_dot(entry, A + c, ld, P + i * ld);
    for (Size i = 0; i < n; pattern = next_row(pattern, i++))
        for (Size c = 0; c <= i; c++)
            out[i * ld + c] = out[c * ld + i] = sparse_dot(pattern, A + i, ld, scratch + c * ld);
}

#endif
