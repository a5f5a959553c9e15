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

void ss_fft_forward(const float *twiddles, int size, ss_batch *data) {
    ss_batch *re = data, *im = data + size;
    for (int half = size / 2, node = 1; half; half /= 2)
        for (int start = 0; start < size; start += 2 * half, node++) {
            const float w_re = twiddles[2 * node], w_im = twiddles[2 * node + 1];
            for (int a = start, b = start + half; a < start + half; a++, b++) {
                ss_batch turned_re = re[b] * w_re - im[b] * w_im;
                ss_batch turned_im = re[b] * w_im + im[b] * w_re;
                re[b] = re[a] - turned_re, im[b] = im[a] - turned_im;
                re[a] += turned_re, im[a] += turned_im;
            }
        }
}

void ss_fft_inverse(const float *twiddles, int size, ss_batch *data) {
    ss_batch *re = data, *im = data + size;
    for (int half = 1; half < size; half *= 2)
        for (int start = 0, node = size / (2 * half); start < size; start += 2 * half, node++) {
            const float w_re = twiddles[2 * node], w_im = twiddles[2 * node + 1];
            for (int a = start, b = start + half; a < start + half; a++, b++) {
                ss_batch turned_re = re[a] - re[b], turned_im = im[a] - im[b];
                re[a] += re[b], im[a] += im[b];
                re[b] = turned_re * w_re + turned_im * w_im;
                im[b] = turned_im * w_re - turned_re * w_im;
            }
        }
}
