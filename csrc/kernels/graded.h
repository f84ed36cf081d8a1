/* Kernels for matrices whose columns differ widely in length.
 *
 * A sum that is below `rounding` times its terms becomes exactly zero.
 */
#ifndef FASTMHE_GRADED_H
#define FASTMHE_GRADED_H

#include "simd.h"

typedef long long quad_bits __attribute__((vector_size(32)));

KERNEL quad magnitude(quad v) { return (quad)((quad_bits)v & 0x7fffffffffffffffLL); }

KERNEL quad significant(quad sum, quad floor) {
    return (quad)((quad_bits)sum & ~(quad_bits)(magnitude(sum) < floor));
}

/* y = the largest magnitude in each row of M */
KERNEL void largest_entries(Size ld, Size count, const double *M, double *y) {
    for (Size c = 0; c < ld; c += 4) {
        quad largest = {0};
        for (Size j = 0; j < count; j++) {
            quad size = magnitude(QUAD(M + j * ld + c));
            quad_bits keeps = (quad_bits)(size <= largest);
            largest = (quad)(((quad_bits)largest & keeps) | ((quad_bits)size & ~keeps));
        }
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

/* M[j] -= x[j] y for j < count */
KERNEL void subtract_significant(Size ld, Size count, double rounding, const double *x,
                                 const double *y, double *M) {
    for (Size j = 0; j < count; j++)
        for (Size c = 0; c < ld; c += 4) {
            quad old = QUAD(M + j * ld + c);
            QUAD(M + j * ld + c) = significant(old - x[j] * QUAD(y + c), rounding * magnitude(old));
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
