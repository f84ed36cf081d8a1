/* Matrix-matrix kernels, blocked for registers.
 *
 * A square result has room for n rounded up to a multiple of four vectors. The extra ones stay zero.
 */
#ifndef FASTMHE_MATRIX_H
#define FASTMHE_MATRIX_H

#include "simd.h"

/* 24 accumulators fit the 32 registers of AVX-512, and 12 fit the 16 of the other sets. */
#define BLOCK_ROWS (LANES == 8 ? 8 : 4)
#define BLOCK_WIDTH 3

/* A matrix of scalars in either orientation: entry (i, j) is at[i * down + j * across]. If any
 * columns are `listed`, a product takes only those. */
typedef struct {
    const double *at;
    Size down, across;
    const int64_t *listed;
} Scalars;

enum { OVERWRITE, ADD, SUBTRACT };

KERNEL void multiply_block(const int rows, const int width, const int mode, Size ld, Size depth,
                           Scalars S, const double *M, double *out) {
    wide sum[BLOCK_ROWS][BLOCK_WIDTH];
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int v = 0; v < width; v++)
            sum[i][v] = mode == OVERWRITE ? (wide){0} : WIDE(out + i * ld + v * LANES);
    _Pragma("GCC unroll 1") for (Size term = 0; term < depth; term++) {
        Size j = S.listed ? S.listed[term] : term;
        wide along[BLOCK_WIDTH];
        UNROLL for (int v = 0; v < width; v++) along[v] = WIDE(M + j * ld + v * LANES);
        UNROLL for (int i = 0; i < rows; i++) {
            double scalar = S.at[i * S.down + j * S.across];
            UNROLL for (int v = 0; v < width; v++) {
                if (mode == SUBTRACT) sum[i][v] -= scalar * along[v];
                else sum[i][v] += scalar * along[v];
            }
        }
    }
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int v = 0; v < width; v++) WIDE(out + i * ld + v * LANES) = sum[i][v];
}

KERNEL void multiply_rows(const int rows, const int mode, Size ld, Size columns, Size depth,
                          Scalars S, const double *M, double *out) {
    Size left = (columns + LANES - 1) / LANES;
    while (left > 0) {
        Size width = left == 4 ? 2 : left < 3 ? left : 3;
        if (width == 3) multiply_block(rows, 3, mode, ld, depth, S, M, out);
        else if (width == 2) multiply_block(rows, 2, mode, ld, depth, S, M, out);
        else multiply_block(rows, 1, mode, ld, depth, S, M, out);
        left -= width, M += width * LANES, out += width * LANES;
    }
}

/* out[i] (=, += or -=) sum over j of S(i, j) M[j], for i < n. `lower` skips blocks above the
 * diagonal. */
KERNEL void multiply(const int mode, const int lower, Size n, Size ld, Size depth, Scalars S,
                     const double *M, double *out) {
    Size i = 0;
    for (; i + BLOCK_ROWS - 4 < n; i += BLOCK_ROWS, S.at += BLOCK_ROWS * S.down)
        multiply_rows(BLOCK_ROWS, mode, ld, lower ? i + BLOCK_ROWS : n, depth, S, M, out + i * ld);
    if (BLOCK_ROWS > 4 && i < n) multiply_rows(4, mode, ld, n, depth, S, M, out + i * ld);
}

KERNEL void transpose_tile(Size ld, const double *source, double *target) {
    quad tile[4], flipped[4];
    UNROLL for (int r = 0; r < 4; r++) tile[r] = QUAD(source + r * ld);
    transpose_four(tile, flipped);
    UNROLL for (int r = 0; r < 4; r++) QUAD(target + r * ld) = flipped[r];
}

KERNEL void symmetrize_tile(quad tile[4]) {
    quad flipped[4];
    transpose_four(tile, flipped);
    tile[0] = flipped[0];
    tile[1] = SHUFFLE(tile[1], flipped[1], 0, 1, 6, 7);
    tile[2] = SHUFFLE(tile[2], flipped[2], 0, 1, 2, 7);
}

/* Copies the lower triangle over the upper. Unstable dynamics would amplify any asymmetry. */
KERNEL void symmetrize(Size n, Size ld, double *P) {
    for (Size i = 0; i < n; i += 4) {
        quad tile[4];
        for (Size j = 0; j < i; j += 4) transpose_tile(ld, P + i * ld + j, P + j * ld + i);
        UNROLL for (int r = 0; r < 4; r++) tile[r] = QUAD(P + (i + r) * ld + i);
        symmetrize_tile(tile);
        UNROLL for (int r = 0; r < 4; r++) QUAD(P + (i + r) * ld + i) = tile[r];
    }
}

/* out = A', for n vectors A[j]. */
KERNEL void transpose(Size n, Size ld, const double *A, double *out) {
    for (Size j = 0; j < ld; j += 4)
        for (Size i = 0; i < n; i += 4) {
            quad tile[4], flipped[4];
            UNROLL for (int r = 0; r < 4; r++)
                tile[r] = j + r < n ? QUAD(A + (j + r) * ld + i) : (quad){0};
            transpose_four(tile, flipped);
            UNROLL for (int r = 0; r < 4; r++) QUAD(out + (i + r) * ld + j) = flipped[r];
        }
}

KERNEL void add_scalar_sandwich(Size n, const double *A, const double *P, const double *base,
                                double *out) {
    double half[3][3] = {{0}};
    EACH(i, n) EACH(j, n) EACH(c, n) half[i][c] += P[4 * i + j] * A[4 * j + c];
    EACH(i, n) EACH(c, i + 1) {
        double sum = base[4 * i + c];
        EACH(j, n) sum += A[4 * j + i] * half[j][c];
        out[4 * i + c] = out[4 * c + i] = sum;
    }
}

/* out = base + A P A' for an ld of at most 4. With vectors, base may be NULL for zero. */
KERNEL void add_small_sandwich(Size n, Size ld, const double *A, const double *P,
                               const double *base, double *out) {
    if (ld < 4) {
        add_scalar_sandwich(n, A, P, base, out);
        return;
    }
    quad half[4] = {{0}}, full[4] = {{0}};
    /* Sums that do not start with a product are fused in one way, so every caller rounds alike. */
    UNROLL for (int i = 0; i < n; i++)
        UNROLL for (int j = 0; j < n; j++) half[i] += P[4 * i + j] * QUAD(A + 4 * j);
    UNROLL for (int i = 0; i < n; i++) {
        if (base) full[i] = QUAD(base + 4 * i);
        UNROLL for (int j = 0; j < n; j++) full[i] += A[4 * j + i] * half[j];
    }
    if (n == 2) full[0] = SHUFFLE(full[0], full[1], 0, 4, 2, 3);
    else if (n > 2) symmetrize_tile(full);
    UNROLL for (int i = 0; i < n; i++) QUAD(out + 4 * i) = full[i];
}

/* out = A P A', where A[j] is column j. out may be P. */
KERNEL void sandwich(Size n, Size ld, const double *A, const double *P, double *scratch,
                     double *out) {
    if (ld == 4) {
        add_small_sandwich(n, ld, A, P, NULL, out);
        return;
    }
    multiply(OVERWRITE, 0, n, ld, n, (Scalars){P, ld, 1, NULL}, A, scratch);
    multiply(OVERWRITE, 1, n, ld, n, (Scalars){A, 1, ld, NULL}, scratch, out);
    symmetrize(n, ld, out);
}

/* out (=, += or -=) X[0] Y[0]' + ... + X[count-1] Y[count-1]' */
KERNEL void outer_products(const int mode, Size n, Size ld, Size count, const double *X,
                           const double *Y, double *out) {
    if (ld != 4) {
        multiply(mode, 0, n, ld, count, (Scalars){X, 1, ld, NULL}, Y, out);
        return;
    }
    quad sum[4] = {{0}};
    for (Size j = 0; j < count; j++)
        UNROLL for (int i = 0; i < 4; i++)
            if (i < n) sum[i] += X[4 * j + i] * QUAD(Y + 4 * j);
    UNROLL for (int i = 0; i < 4; i++) {
        if (i >= n) break;
        if (mode == OVERWRITE) QUAD(out + 4 * i) = sum[i];
        else QUAD(out + 4 * i) += mode == ADD ? sum[i] : -sum[i];
    }
}

#endif
