/* Vector and matrix-vector kernels. */
#ifndef FASTMHE_VECTOR_H
#define FASTMHE_VECTOR_H

#include "simd.h"

KERNEL void clear(Size ld, double *y) {
    if (ld < 4) EACH(i, ld) y[i] = 0;
    else if (ld == 4) QUAD(y) = (quad){0};
    else for (Size c = 0; c < ld; c += LANES) WIDE(y + c) = (wide){0};
}

/* y = alpha x */
KERNEL void assign(Size ld, double alpha, const double *x, double *y) {
    if (ld < 4) EACH(i, ld) y[i] = alpha * x[i];
    else if (ld == 4) QUAD(y) = alpha * QUAD(x);
    else for (Size c = 0; c < ld; c += LANES) WIDE(y + c) = alpha * WIDE(x + c);
}

/* y += alpha x */
KERNEL void axpy(Size ld, double alpha, const double *x, double *y) {
    if (ld < 4) EACH(i, ld) y[i] += alpha * x[i];
    else if (ld == 4) QUAD(y) += alpha * QUAD(x);
    else for (Size c = 0; c < ld; c += LANES) WIDE(y + c) += alpha * WIDE(x + c);
}

KERNEL quad partial_dot(Size ld, const double *x, const double *y) {
    if (ld == 4) return QUAD(x) * QUAD(y);
    wide sum = WIDE(x) * WIDE(y);
    for (Size c = LANES; c < ld; c += LANES) sum += WIDE(x + c) * WIDE(y + c);
    return fold_wide(sum);
}

/* x'y for vectors with n entries. Up to three, scalars beat a sum across lanes. */
KERNEL double dot(Size n, Size ld, const double *x, const double *y) {
    if (n == 1) return x[0] * y[0];
    if (n == 2) return x[0] * y[0] + x[1] * y[1];
    if (n == 3) return x[0] * y[0] + x[1] * y[1] + x[2] * y[2];
    return sum_quad(partial_dot(ld, x, y));
}

/* x' diag(weight) x */
KERNEL double weighted_square(Size n, Size ld, const double *weight, const double *x) {
    if (ld <= 4) {
        double sum = weight[0] * x[0] * x[0];
        UNROLL for (Size i = 1; i < n; i++) sum += weight[i] * x[i] * x[i];
        return sum;
    }
    wide sum = {0};
    for (Size c = 0; c < ld; c += LANES) sum += WIDE(weight + c) * WIDE(x + c) * WIDE(x + c);
    return sum_quad(fold_wide(sum));
}

KERNEL void combine_panel(const int width, Size ld, Size count, double alpha, const double *M,
                          const double *x, const double *base, double *y) {
    wide even[4] = {{0}}, odd[4] = {{0}};
    Size j = 0;
    for (; j + 1 < count; j += 2)
        UNROLL for (int v = 0; v < width; v++) {
            even[v] += x[j] * WIDE(M + j * ld + v * LANES);
            odd[v] += x[j + 1] * WIDE(M + (j + 1) * ld + v * LANES);
        }
    UNROLL for (int v = 0; v < width; v++) {
        if (j < count) even[v] += x[j] * WIDE(M + j * ld + v * LANES);
        wide sum = alpha * (even[v] + odd[v]);
        WIDE(y + v * LANES) = base ? WIDE(base + v * LANES) + sum : sum;
    }
}

/* y = base + alpha (x[0] M[0] + ... + x[count-1] M[count-1]). base may be y, or NULL for zero. */
KERNEL void combine(Size ld, Size count, double alpha, const double *M, const double *x,
                    const double *base, double *y) {
    if (ld < 4) {
        double sum[3] = {0};
        if (base) EACH(i, ld) sum[i] = base[i];
        for (Size j = 0; j < count; j++) EACH(i, ld) sum[i] += alpha * M[4 * j + i] * x[j];
        EACH(i, ld) y[i] = sum[i];
        return;
    }
    if (ld == 4) {
        quad sum = base ? QUAD(base) : (quad){0};
        for (Size j = 0; j < count; j++) sum += x[j] * (alpha * QUAD(M + 4 * j));
        QUAD(y) = sum;
        return;
    }
    for (Size c = 0; c < ld; c += 4 * LANES) {
        const double *from = base ? base + c : NULL;
        switch ((ld - c) / LANES) {
        case 1: combine_panel(1, ld, count, alpha, M + c, x, from, y + c); break;
        case 2: combine_panel(2, ld, count, alpha, M + c, x, from, y + c); break;
        case 3: combine_panel(3, ld, count, alpha, M + c, x, from, y + c); break;
        default: combine_panel(4, ld, count, alpha, M + c, x, from, y + c);
        }
    }
}

/* y[j] = M[j]'x for j < count. Vectors fill y with zeros up to the next multiple of four. */
KERNEL void project(Size ld, Size count, const double *M, const double *x, double *y) {
    if (ld < 4) {
        for (Size j = 0; j < count; j++) y[j] = dot(ld, ld, M + 4 * j, x);
        return;
    }
    for (Size j = 0; j < count; j += 4) {
        quad partial[4];
        UNROLL for (int i = 0; i < 4; i++)
            partial[i] = j + i < count ? partial_dot(ld, M + (j + i) * ld, x) : (quad){0};
        QUAD(y + j) = sum_four(partial);
    }
}

KERNEL void rank_one_panel(const int width, Size ld, Size count, double alpha, const double *x,
                           const double *y, double *M) {
    wide along[4];
    UNROLL for (int v = 0; v < width; v++) along[v] = alpha * WIDE(y + v * LANES);
    for (Size j = 0; j < count; j++) {
        double factor = x[j];
        UNROLL for (int v = 0; v < width; v++) WIDE(M + j * ld + v * LANES) += factor * along[v];
    }
}

/* M[j] += alpha x[j] y for j < count */
KERNEL void rank_one(Size ld, Size count, double alpha, const double *x, const double *y,
                     double *M) {
    if (ld < 4) {
        EACH(j, count) EACH(i, ld) M[4 * j + i] += alpha * (x[j] * y[i]);
        return;
    }
    if (ld == 4) {
        quad along = QUAD(y);
        for (Size j = 0; j < count; j++) QUAD(M + 4 * j) += alpha * (x[j] * along);
        return;
    }
    Size c = 0;
    for (; c + 4 * LANES <= ld; c += 4 * LANES) rank_one_panel(4, ld, count, alpha, x, y + c, M + c);
    for (; c < ld; c += 8) rank_one_panel(8 / LANES, ld, count, alpha, x, y + c, M + c);
}

/* The vector that is 1 at i, for up to four entries. */
KERNEL double *unit_vector(Size i) {
    static const double units[] = {0, 0, 0, 1, 0, 0, 0};
    return (double *)units + 3 - i;
}

/* y -= v v'y, for a v that is zero before `start`, and from `stop` to the end of that quad. */
KERNEL void reflect(Size start, Size stop, const double *v, double *y) {
    quad sums = {0};
    for (Size j = start & -4; j < stop; j += 4) sums += QUAD(v + j) * QUAD(y + j);
    double along = sum_quad(sums);
    for (Size j = start & -4; j < stop; j += 4) QUAD(y + j) -= along * QUAD(v + j);
}

/* This takes a run of any length, anywhere. */
KERNEL void run_axpy(Size count, double alpha, const double *x, double *y) {
    Size j = 0;
    for (; j + 4 <= count; j += 4) LOOSE_QUAD(y + j) += alpha * LOOSE_QUAD(x + j);
    for (; j < count; j++) y[j] += alpha * x[j];
}

#endif
