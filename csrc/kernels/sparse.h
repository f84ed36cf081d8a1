/* Products with an n-by-n matrix that is stored whole, by columns, but is zero in most places.
 *
 * Its pattern has an entry for each four rows: the number of columns in which they are not zero,
 * the least such column of these and all later rows, and then the columns in order.
 */
#ifndef FASTMHE_SPARSE_H
#define FASTMHE_SPARSE_H

#include "matrix.h"

#define SPARSE_ROWS (LANES == 2 ? 4 : 8)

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

/* out = A P A' for a symmetric P, which may be `out`. */
KERNEL void sparse_sandwich(Size n, Size ld, const int64_t *pattern, const double *A,
                            const double *P, double *scratch, double *out) {
    const int64_t *entry = pattern;
    /* P A', but only the rows that the lower triangle needs. */
    for (Size c = 0; c < n; c += 4, entry = next_entry(entry))
        for (Size i = entry[1] & -SPARSE_ROWS; i < n; i += SPARSE_ROWS) {
            quad sum[SPARSE_ROWS] = {{0}};
            _Pragma("GCC unroll 1") for (Size term = 0; term < entry[0]; term++) {
                Size column = entry[2 + term] * ld;
                UNROLL for (int r = 0; r < SPARSE_ROWS; r++)
                    sum[r] += P[column + i + r] * QUAD(A + column + c);
            }
            UNROLL for (int r = 0; r < SPARSE_ROWS; r++) QUAD(scratch + (i + r) * ld + c) = sum[r];
        }
    for (Size i = 0; i < n; i += 4, pattern = next_entry(pattern)) {
        Scalars S = {A + i, 1, ld, pattern + 2};
        multiply_rows(4, OVERWRITE, ld, i + 4, pattern[0], S, scratch, out + i * ld);
    }
    symmetrize(n, ld, out);
}

#endif
