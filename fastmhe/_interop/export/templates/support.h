/* The small routines behind $name.c, exported by fastmhe $version. For that file alone. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The estimator relies on NaN and infinity. Compile it without -ffast-math."
#endif
typedef char doubles_must_have_64_bits[sizeof(double) == 8 ? 1 : -1];

#if !defined(${NAME}_PLAIN_C) && (defined(__clang__) || __GNUC__ >= 8) && \
    (defined(__x86_64__) || defined(__aarch64__)) && !(defined(_WIN32) && !defined(__clang__))
#pragma GCC diagnostic ignored "-Wpsabi"
#define ALIGNMENT 8
$vector_kernels
#else
$scalar_kernels
#endif

#if defined(__GNUC__)
#define SEPARATE __attribute__((noinline))
#else
#define SEPARATE
#endif

/* Python's arithmetic: a NaN on the left wins, and division rounds down. */
#define ARITHMETIC(name, type) \
    static inline type min_##name(type a, type b) { return b < a ? b : a; } \
    static inline type max_##name(type a, type b) { return b > a ? b : a; }
#define INTEGER_ARITHMETIC(name, type) \
    ARITHMETIC(name, type) \
    static inline type abs_##name(type a) { return a < 0 ? -a : a; } \
    static inline type floor_divide_##name(type a, type b) { \
        return a / b - (a % b != 0 && (a < 0) != (b < 0)); \
    } \
    static inline type modulo_##name(type a, type b) { return a - b * floor_divide_##name(a, b); }
ARITHMETIC(real, double)
INTEGER_ARITHMETIC(size, Size)
INTEGER_ARITHMETIC(whole, int64_t)
static inline double abs_real(double a) { return fabs(a); }
static inline double floor_divide_real(double a, double b) { return floor(a / b); }
static inline double modulo_real(double a, double b) { return a - b * floor(a / b); }
static inline double power_real(double a, double b) { return pow(a, b); }
static inline double square_real(double a) { return a * a; }

#define COPY(type) \
    static inline void copy_##type(const type *source, type *target, Size count) { \
        memmove(target, source, (size_t)count * sizeof(type)); \
    }
COPY(double)
COPY(int64_t)
COPY(short)

/* A fused multiply-add would round differently from the model in Python. */
static inline double unfused_add(double a, double b) {
    volatile double left = a, right = b;
    return left + right;
}

/* An index into a table, truncated and kept inside it. NaN counts as 0. */
static inline Size place_in(Size length, double index) {
    return index >= (double)(length - 1) ? length - 1 : index > 0 ? (Size)index : 0;
}

/* y = M x, with M stored by rows. Four sums at once hide the time that an addition takes. */
static inline void multiply_dense(Size rows, Size columns, const double *M, const double *x,
                                  double *y) {
    for (Size i = 0; i < rows; i++, M += columns) {
        double sum[4] = {0, 0, 0, 0};
        for (Size j = 0; j < columns / 4; j++)
            for (int lane = 0; lane < 4; lane++) sum[lane] += M[4 * j + lane] * x[4 * j + lane];
        for (Size j = columns / 4 * 4; j < columns; j++) sum[0] += M[j] * x[j];
        y[i] = (sum[0] + sum[2]) + (sum[1] + sum[3]);
    }
}

/* y += M x, with M stored by columns that lie `stride` apart. */
static inline void add_columns(Size rows, Size columns, Size stride, const double *M,
                               const double *x, double *y) {
    for (Size j = 0; j < columns; j++)
        for (Size i = 0; i < rows; i++) y[i] += x[j] * M[j * stride + i];
}

/* [A B] for a sample of length dt, by scaling and squaring E = exp(rates h) - I.
 * Ten terms of the series reach rounding error once the norm times h is below 1/8. */
static inline void discretize(Size n, Size columns, Size ld, double norm, const double *rates,
                              double dt, double *E, double *spare) {
    int halvings = 0;
    while (norm * dt >= 0.125 && halvings < 1024) dt /= 2, halvings++;
    memset(E, 0, (size_t)(columns * ld) * sizeof(double));
    for (int order = 10; order > 0; order--) {
        copy_double(rates, spare, columns * ld);
        for (Size j = 0; j < columns; j++) add_columns(n, n, ld, rates, E + j * ld, spare + j * ld);
        for (Size i = 0; i < columns * ld; i++) E[i] = spare[i] * (dt / order);
    }
    while (halvings--) {
        for (Size i = 0; i < columns * ld; i++) spare[i] = 2 * E[i];
        for (Size j = 0; j < columns; j++) add_columns(n, n, ld, E, E + j * ld, spare + j * ld);
        copy_double(spare, E, columns * ld);
    }
    for (Size i = 0; i < n; i++) E[i * ld + i] += 1;
}
