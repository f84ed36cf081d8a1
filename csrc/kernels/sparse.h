/* Products with an n-by-n matrix that is stored whole, by columns, but is zero in most places.
 *
 * Its pattern has an entry for each four rows: the number of columns in which they are not zero,
 * the least such column of these and all later rows, and then the columns in order.
 */
#ifndef FASTMHE_SPARSE_H
#define FASTMHE_SPARSE_H

#include "matrix.h"

KERNEL const int64_t *next_entry(const int64_t *entry) { return entry + 2 + entry[0]; }

/* y = base + A x */
KERNEL void sparse_combine(Size n, Size ld, const int64_t *pattern, const double *A,
                           const double *x, const double *base, double *y) {
    for (Size i = 0; i < n; i += 4, pattern = next_entry(pattern)) {
        quad sum = QUAD(base + i);
        for (Size term = 0; term < pattern[0]; term++)
            sum += x[pattern[2 + term]] * QUAD(A + pattern[2 + term] * ld + i);
        QUAD(y + i) = sum;
    }
}

/* y = A' x, from the pattern of A'. */
KERNEL void sparse_project(Size n, Size ld, const int64_t *pattern, const double *A,
                           const double *x, double *y) {
    for (Size j = 0; j < n; j += 4, pattern = next_entry(pattern)) {
        quad partial[4] = {{0}};
        for (Size term = 0, done = 0; term < pattern[0]; term++) {
            if (pattern[2 + term] < done) continue;
            Size i = pattern[2 + term] & ~3;
            UNROLL for (int r = 0; r < 4; r++)
                if (j + r < n) partial[r] += QUAD(A + (j + r) * ld + i) * QUAD(x + i);
            done = i + 4;
        }
        QUAD(y + j) = sum_four(partial);
    }
}

/* out = A P A' for a symmetric P, which may be `out`. `scratch` has four vectors more than `out`. */
KERNEL void sparse_sandwich(Size n, Size ld, const int64_t *pattern, const double *A,
                            const double *P, double *scratch, double *out) {
    const int64_t *entry = pattern;
    double *strip = scratch + ((n + 3) & -4) * ld;
    /* P A', but only the rows that the lower triangle needs. Its transpose fills whole vectors. */
    for (Size c = 0; c < n; c += 4, entry = next_entry(entry)) {
        Size first = entry[1] & -LANES & -4;
        Scalars S = {A + c, 1, ld, entry + 2};
        multiply_rows(4, OVERWRITE, ld, n - first, entry[0], S, P + first, strip + first);
        for (Size i = first; i < n; i += 4) transpose_tile(ld, strip + i, scratch + i * ld + c);
    }
    for (Size i = 0; i < n; i += 4, pattern = next_entry(pattern)) {
        Scalars S = {A + i, 1, ld, pattern + 2};
        multiply_rows(4, OVERWRITE, ld, i + 4, pattern[0], S, scratch, out + i * ld);
    }
    symmetrize(n, ld, out);
}

#endif
