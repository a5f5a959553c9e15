/* The sums behind alignment's envelope cue. In C, they leave BLAS and its threads alone. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "streamsep.h"

typedef float quad __attribute__((vector_size(16), aligned(4), may_alias));
enum { QUADS = SS_ALIGN / 4 };

void ss_centroids(const ss_envelopes *size, const float *weights, float *centroids) {
    const int width = size->rows * QUADS;
    for (size_t band = 0; band < (size_t)size->bands; band++)
        for (int n = 0; n < size->sources; n++) {
            const quad *weight = (const quad *)weights + (band * size->sources + n) * width;
            const quad *share = (const quad *)size->shares + band * size->frames * width;
            for (int j = 0; j < size->frames; j++, share += width) {
                quad sum = {0};
                for (int e = 0; e < width; e += QUADS)
                    sum += (weight[e] * share[e] + weight[e + 1] * share[e + 1]) +
                           (weight[e + 2] * share[e + 2] + weight[e + 3] * share[e + 3]);
                *centroids++ = (sum[0] + sum[1]) + (sum[2] + sum[3]);
            }
        }
}

void ss_correlations(const ss_envelopes *size, const float *templates, float *scores) {
    const int width = size->rows * QUADS;
    for (size_t band = 0; band < (size_t)size->bands; band++)
        for (int n = 0; n < size->sources; n++, templates += size->frames)
            for (int row = 0; row < size->rows; row++, scores += SS_ALIGN) {
                const quad *share = (const quad *)size->shares + band * size->frames * width;
                quad sum[QUADS] = {{0}};
                for (int j = 0; j < size->frames; j++, share += width)
                    for (int e = 0; e < QUADS; e++) sum[e] += templates[j] * share[row * QUADS + e];
                memcpy(scores, sum, sizeof sum);
            }
}

void ss_smooth(const float *values, int bands, int width, int span, float decay, float *smooth) {
    enum { RUN = 64 };
    const float last = powf(decay, (float)span);
    for (size_t e = 0; e < (size_t)bands * width; e++) smooth[e] = -values[e]; /* added twice */
    for (int first = 0; first < width; first += RUN)
        for (ptrdiff_t step = -width; step <= width; step += 2 * width) {
            const int count = width - first < RUN ? width - first : RUN;
            ptrdiff_t at = first + (step < 0 ? (ptrdiff_t)(bands - 1) * width : 0);
            float sum[RUN] = {0};
            for (int band = 0; band < bands; band++, at += step) {
                const float *leaving = values + at - (band < span ? 0 : span * step);
                const float left = band < span ? 0 : last;
                for (int e = 0; e < count; e++) {
                    sum[e] = values[at + e] + decay * sum[e] - left * leaving[e];
                    smooth[at + e] += sum[e];
                }
            }
        }
}
