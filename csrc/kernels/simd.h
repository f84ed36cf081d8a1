/* Vector types. GCC vector extensions give AVX-512, AVX2, SSE2 and NEON from one source.
 *
 * Every vector that a kernel sees is aligned and padded with zeros to `ld` doubles, where `ld`
 * is 4 or a multiple of 8. A matrix is a run of such vectors. The kernels are always inlined, so
 * a caller that passes constant sizes gets straight-line code.
 *
 * Those that the covariance form calls also take an `ld` below 4, which is then n. They work on that
 * many scalars, in vectors that still lie 4 apart, and leave the padding as it is.
 */
#ifndef FASTMHE_SIMD_H
#define FASTMHE_SIMD_H

#include <stddef.h>
#include <stdint.h>

#define KERNEL static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define EACH(i, count) UNROLL for (Size i = 0; i < (count); i++)

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

/* Exported code lives in the user's memory, and can count on no more than a double's own. */
#ifndef ALIGNMENT
#define ALIGNMENT 16
#endif

typedef ptrdiff_t Size;
typedef double quad __attribute__((vector_size(32), aligned(ALIGNMENT)));
typedef double wide __attribute__((vector_size(8 * LANES), aligned(ALIGNMENT)));
typedef double loose_quad __attribute__((vector_size(32), aligned(8)));

#define LOOSE_QUAD(address) (*(loose_quad *)(address))
#define QUAD(address) (*(quad *)(address))
#define WIDE(address) (*(wide *)(address))

#if defined(__clang__)
#define SHUFFLE(a, b, i, j, k, l) __builtin_shufflevector(a, b, i, j, k, l)
#else
typedef long long quad_index __attribute__((vector_size(32)));
#define SHUFFLE(a, b, i, j, k, l) __builtin_shuffle(a, b, (quad_index){i, j, k, l})
#endif

/* Without AVX, GCC prints a note on any `quad` parameter, which only a flag can silence. So these
 * go by address, and macros hide that. */
#define QUADS(...) ((const quad[]){__VA_ARGS__})

#define sum_quad(v) sum_lanes(QUADS(v))
KERNEL double sum_lanes(const quad *v) { return ((*v)[0] + (*v)[2]) + ((*v)[1] + (*v)[3]); }

KERNEL quad fold_wide(wide v) {
#if LANES == 8
    return (quad){v[0], v[1], v[2], v[3]} + (quad){v[4], v[5], v[6], v[7]};
#elif LANES == 4
    return v;
#else
    return (quad){v[0], v[1], 0, 0};
#endif
}

/* The four sums of four vectors, as one vector. */
KERNEL quad sum_four(const quad v[4]) {
    quad low = SHUFFLE(v[0], v[1], 0, 4, 2, 6) + SHUFFLE(v[0], v[1], 1, 5, 3, 7);
    quad high = SHUFFLE(v[2], v[3], 0, 4, 2, 6) + SHUFFLE(v[2], v[3], 1, 5, 3, 7);
    return SHUFFLE(low, high, 0, 1, 4, 5) + SHUFFLE(low, high, 2, 3, 6, 7);
}

KERNEL void transpose_four(const quad in[4], quad out[4]) {
    quad a = SHUFFLE(in[0], in[1], 0, 4, 2, 6), b = SHUFFLE(in[0], in[1], 1, 5, 3, 7);
    quad c = SHUFFLE(in[2], in[3], 0, 4, 2, 6), d = SHUFFLE(in[2], in[3], 1, 5, 3, 7);
    out[0] = SHUFFLE(a, c, 0, 1, 4, 5);
    out[1] = SHUFFLE(b, d, 0, 1, 4, 5);
    out[2] = SHUFFLE(a, c, 2, 3, 6, 7);
    out[3] = SHUFFLE(b, d, 2, 3, 6, 7);
}

#endif
