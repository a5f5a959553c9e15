/* The FIR renderer's inner loop, in two widths. It stays out of the learner's table of kernels,
 * so that a program needs only fir.c and fft.c. */
#ifndef SS_SPECTRA_H
#define SS_SPECTRA_H

#include "processor.h"

/* sum += h x, over `inputs` pairs of spectra: `bins` real parts, then `bins` imaginary ones. */
typedef void ss_multiply_add(int bins, int inputs, const float *h, const float *x, float *sum,
                             const float *next);

/* The filters have left the cache since they were last used, so the `next` are prefetched.
 * `abreast` vectors of bins keep enough sums in flight. */
#define SS_DEFINE_MULTIPLY_ADD(name, lanes, abreast)                                               \
    static void name(int bins, int inputs, const float *h, const float *x, float *sum,             \
                     const float *next) {                                                          \
        typedef float vec __attribute__((vector_size(4 * lanes), may_alias));                      \
        const int half = bins / lanes;                                                             \
        for (int e = 0; e < half; e += abreast) {                                                  \
            const vec *a = (const vec *)h + e, *b = (const vec *)x + e;                            \
            vec *total = (vec *)sum + e, parts[abreast][4] = {{{0}}};                              \
            for (int m = 0; m < inputs; m++, a += 2 * half, b += 2 * half) {                       \
                __builtin_prefetch(next + 2 * m * bins + e * lanes);                               \
                __builtin_prefetch(next + (2 * m + 1) * bins + e * lanes);                         \
                for (int k = 0; k < abreast; k++) {                                                \
                    parts[k][0] += a[k] * b[k], parts[k][1] += a[half + k] * b[half + k];          \
                    parts[k][2] += a[k] * b[half + k], parts[k][3] += a[half + k] * b[k];          \
                }                                                                                  \
            }                                                                                      \
            for (int k = 0; k < abreast; k++)                                                      \
                total[k] += parts[k][0] - parts[k][1],                                             \
                    total[half + k] += parts[k][2] + parts[k][3];                                  \
        }                                                                                          \
    }

SS_DEFINE_MULTIPLY_ADD(ss_multiply_add_narrow, 4, 1)

/* AVX-512 would stall the core while it powers up, for longer than it saves here. */
#ifdef __x86_64__
__attribute__((target("avx2,fma"))) SS_DEFINE_MULTIPLY_ADD(ss_multiply_add_wide, 8, 2)
#endif

    static ss_multiply_add *ss_multiply_add_for(int bins) {
#ifdef __x86_64__
    if (bins >= 16 && ss_has_avx2()) return ss_multiply_add_wide;
#endif
    (void)bins;
    return ss_multiply_add_narrow;
}

#endif
