/* Kernels for matrices whose columns differ widely in length.
 *
 * A sum that is below `rounding` times its terms becomes exactly zero.
 */
#ifndef FASTMHE_GRADED_H
#define FASTMHE_GRADED_H

#include "simd.h"

typedef long long quad_bits __attribute__((vector_size(32)));

#define magnitude(v) ((quad)((quad_bits)(v) & 0x7fffffffffffffffLL))

#define significant(sum, floor) first_if_significant(QUADS(sum, floor))
KERNEL quad first_if_significant(const quad pair[2]) {
    return (quad)((quad_bits)pair[0] & ~(quad_bits)(magnitude(pair[0]) < pair[1]));
}

#define larger(a, b) larger_of(QUADS(a, b))
KERNEL quad larger_of(const quad pair[2]) {
#if defined(__AVX__)
    return __builtin_ia32_maxpd256(pair[0], pair[1]);
#else
    quad_bits keeps = (quad_bits)(pair[0] > pair[1]);
    return (quad)(((quad_bits)pair[0] & keeps) | ((quad_bits)pair[1] & ~keeps));
#endif
}

/* Whether any |x[i]| > limit[i] */
KERNEL int exceeds(Size ld, const double *x, const double *limit) {
    quad_bits found = {0};
    for (Size c = 0; c < ld; c += 4) found |= (quad_bits)(magnitude(QUAD(x + c)) > QUAD(limit + c));
#if defined(__AVX__)
    return __builtin_ia32_movmskpd256((quad)found) != 0;
#else
    return ((found[0] | found[2]) | (found[1] | found[3])) != 0;
#endif
}

/* |x|'|y| */
KERNEL double absolute_dot(Size ld, const double *x, const double *y) {
    quad sum = {0};
    for (Size c = 0; c < ld; c += 4) sum += magnitude(QUAD(x + c) * QUAD(y + c));
    return sum_quad(sum);
}

/* y = the diagonal of M M' */
KERNEL void sum_squares(Size ld, Size count, const double *M, double *y) {
    for (Size c = 0; c < ld; c += 4) {
        quad sum = {0};
        for (Size j = 0; j < count; j++) sum += QUAD(M + j * ld + c) * QUAD(M + j * ld + c);
        QUAD(y + c) = sum;
    }
}

/* y[j] = M[j]'x for j < count, and zero up to the next multiple of four. */
KERNEL void project_significant(Size ld, Size count, double rounding, const double *M,
                                const double *x, double *y) {
    for (Size j = 0; j < count; j += 4) {
        quad sums[4] = {{0}}, terms[4] = {{0}};
        UNROLL for (int i = 0; i < 4; i++)
            for (Size c = 0; c < (j + i < count ? ld : 0); c += 4) {
                quad term = QUAD(M + (j + i) * ld + c) * QUAD(x + c);
                sums[i] += term, terms[i] += magnitude(term);
            }
        QUAD(y + j) = significant(sum_four(sums), rounding * sum_four(terms));
    }
}

/* y = the largest magnitude in each row of M */
KERNEL void largest_entries(Size ld, Size count, const double *M, double *y) {
    for (Size c = 0; c < ld; c += 4) {
        quad largest = {0};
        for (Size j = 0; j < count; j++) largest = larger(largest, magnitude(QUAD(M + j * ld + c)));
        QUAD(y + c) = largest;
    }
}

/* y = x[0] M[0] + ... + x[count-1] M[count-1] */
KERNEL void combine_significant(Size ld, Size count, double rounding, const double *M,
                                const double *x, double *y) {
    for (Size c = 0; c < ld; c += 4) {
        quad sum = {0}, terms = {0};
        for (Size j = 0; j < count; j++) {
            quad term = x[j] * QUAD(M + j * ld + c);
            sum += term, terms += magnitude(term);
        }
        QUAD(y + c) = significant(sum, rounding * terms);
    }
}

/* M[j] -= x[j] y for j < count, and then largest_entries */
KERNEL void subtract_significant(Size ld, Size count, double rounding, const double *x,
                                 const double *y, double *M, double *largest) {
    for (Size c = 0; c < ld; c += 4) {
        quad along = QUAD(y + c), floor = rounding * magnitude(along), most = {0};
        for (Size j = 0; j < count; j++) {
            quad rest = significant(QUAD(M + j * ld + c) - x[j] * along, __builtin_fabs(x[j]) * floor);
            QUAD(M + j * ld + c) = rest;
            most = larger(most, magnitude(rest));
        }
        QUAD(largest + c) = most;
    }
}

/* (x, y) = (c x + s y, c y - s x) */
KERNEL void rotate_significant(Size ld, double rounding, double c, double s, double *x, double *y) {
    for (Size i = 0; i < ld; i += 4) {
        quad cx = c * QUAD(x + i), cy = c * QUAD(y + i), sx = s * QUAD(x + i), sy = s * QUAD(y + i);
        QUAD(x + i) = significant(cx + sy, rounding * magnitude(cx));
        QUAD(y + i) = significant(cy - sx, rounding * magnitude(cy));
    }
}

#endif
