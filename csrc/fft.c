/* Reduction of a polynomial modulo z^size - i, which splits as z^h - w and z^h + w with w^2 the
 * parent's constant. Samples [0, size) are the real parts and [size, 2 size) the imaginary. */
#include "fft.h"

#include <math.h>

#include "processor.h"

/* Node 1 is the root; the children of node e are 2e and 2e + 1. */
static void prepare_node(float *twiddles, int size, int node, double angle) {
    if (node >= size) return;
    twiddles[2 * node] = (float)cos(angle / 2);
    twiddles[2 * node + 1] = (float)sin(angle / 2);
    prepare_node(twiddles, size, 2 * node, angle / 2);
    prepare_node(twiddles, size, 2 * node + 1, angle / 2 + acos(-1.0));
}

void ss_fft_prepare(float *twiddles, int size) { prepare_node(twiddles, size, 1, acos(0.0)); }

#define WIDTH 1
#define NAMED(name) narrow_##name
#include "butterflies.h"

#define WIDTH 2
#define NAMED(name) wide_##name
#include "butterflies.h"

/* The level that is left over where their number is odd. */
static inline void single_pass(const float *twiddles, int size, ss_batch *data, int half,
                               int forward) {
    for (int start = 0, node = size / (2 * half); start < size; start += 2 * half, node++)
        for (ss_batch *re = data + start, *im = re + size; re < data + start + half; re++, im++) {
            narrow_number x = {re[0], im[0]}, y = {re[half], im[half]};
            (forward ? narrow_split : narrow_join)(&x, &y, twiddles + 2 * node);
            re[0] = x.re, im[0] = x.im, re[half] = y.re, im[half] = y.im;
        }
}

static inline void pass(const float *twiddles, int size, ss_batch *data, int half, int forward,
                        int wide) {
    if (half == 2)
        narrow_pass(twiddles, size, data, 2, forward);
    else if (wide)
        wide_pass(twiddles, size, data, half, forward);
    else
        narrow_pass(twiddles, size, data, half, forward);
}

static inline void forward(int wide, const float *twiddles, int size, ss_batch *data) {
    int half = size / 2;
    for (; half > 1; half /= 4) pass(twiddles, size, data, half, 1, wide);
    if (half) single_pass(twiddles, size, data, half, 1);
}

static inline void inverse(int wide, const float *twiddles, int size, ss_batch *data) {
    int half = 1;
    for (; 2 * half < size; half *= 4) pass(twiddles, size, data, 2 * half, 0, wide);
    if (half < size) single_pass(twiddles, size, data, half, 0);
}

SS_FOR_AVX2 static void wide_forward(const float *twiddles, int size, ss_batch *data) {
    forward(1, twiddles, size, data);
}

SS_FOR_AVX2 static void wide_inverse(const float *twiddles, int size, ss_batch *data) {
    inverse(1, twiddles, size, data);
}

void ss_fft_forward(const float *twiddles, int size, ss_batch *data) {
    ss_has_avx2() ? wide_forward(twiddles, size, data) : forward(0, twiddles, size, data);
}

void ss_fft_inverse(const float *twiddles, int size, ss_batch *data) {
    ss_has_avx2() ? wide_inverse(twiddles, size, data) : inverse(0, twiddles, size, data);
}
