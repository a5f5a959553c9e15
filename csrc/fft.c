/* Reduction of a polynomial modulo z^size - i, which splits as z^h - w and z^h + w with w^2 the
 * parent's constant. Samples [0, size) are the real parts and [size, 2 size) the imaginary. */
#include "fft.h"

#include <math.h>

/* Node 1 is the root; the children of node e are 2e and 2e + 1. */
static void prepare_node(float *twiddles, int size, int node, double angle) {
    if (node >= size) return;
    twiddles[2 * node] = (float)cos(angle / 2);
    twiddles[2 * node + 1] = (float)sin(angle / 2);
    prepare_node(twiddles, size, 2 * node, angle / 2);
    prepare_node(twiddles, size, 2 * node + 1, angle / 2 + acos(-1.0));
}

void ss_fft_prepare(float *twiddles, int size) { prepare_node(twiddles, size, 1, acos(0.0)); }

typedef struct {
    ss_batch re, im;
} number;

static inline number load(const ss_batch *data, int size, int at) {
    return (number){data[at], data[size + at]};
}

static inline void store(ss_batch *data, int size, int at, number value) {
    data[at] = value.re, data[size + at] = value.im;
}

static inline void split(number *a, number *b, const float *w) {
    const number turned = {b->re * w[0] - b->im * w[1], b->re * w[1] + b->im * w[0]};
    *b = (number){a->re - turned.re, a->im - turned.im};
    *a = (number){a->re + turned.re, a->im + turned.im};
}

static inline void join(number *a, number *b, const float *w) {
    const number turned = {a->re - b->re, a->im - b->im};
    *a = (number){a->re + b->re, a->im + b->im};
    *b = (number){turned.re * w[0] + turned.im * w[1], turned.im * w[0] - turned.re * w[1]};
}

/* The nodes of one level, or with `deep` also their children, in one pass over the data. */
static inline void pass(const float *twiddles, int size, ss_batch *data, int half, int deep,
                        int forward) {
    for (int start = 0, node = size / (2 * half); start < size; start += 2 * half, node++) {
        const float w[] = {twiddles[2 * node], twiddles[2 * node + 1]};
        for (int a = start; !deep && a < start + half; a++) {
            number x = load(data, size, a), y = load(data, size, a + half);
            (forward ? split : join)(&x, &y, w);
            store(data, size, a, x), store(data, size, a + half, y);
        }
        if (!deep) continue;
        const float *own = twiddles + 4 * node, children[] = {own[0], own[1], own[2], own[3]};
        for (int a = start, quarter = half / 2; a < start + quarter; a++) {
            number x[4];
            for (int k = 0; k < 4; k++) x[k] = load(data, size, a + k * quarter);
            if (forward) {
                split(x, x + 2, w), split(x + 1, x + 3, w);
                split(x, x + 1, children), split(x + 2, x + 3, children + 2);
            } else {
                join(x, x + 1, children), join(x + 2, x + 3, children + 2);
                join(x, x + 2, w), join(x + 1, x + 3, w);
            }
            for (int k = 0; k < 4; k++) store(data, size, a + k * quarter, x[k]);
        }
    }
}

void ss_fft_forward(const float *twiddles, int size, ss_batch *data) {
    int half = size / 2;
    for (; half > 1; half /= 4) pass(twiddles, size, data, half, 1, 1);
    if (half) pass(twiddles, size, data, half, 0, 1);
}

void ss_fft_inverse(const float *twiddles, int size, ss_batch *data) {
    int half = 1;
    for (; 2 * half < size; half *= 4) pass(twiddles, size, data, 2 * half, 1, 0);
    if (half < size) pass(twiddles, size, data, half, 0, 0);
}
