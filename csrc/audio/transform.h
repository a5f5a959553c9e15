/* The real FFT with its bins in order. Bin i lies at i + 1/2 cycles a frame. */
#ifndef SS_TRANSFORM_H
#define SS_TRANSFORM_H

#include "fft.h"

typedef struct {
    ss_batch re, im;
} ss_bin;

typedef struct {
    int bins;
    int *place;  /* where the FFT leaves each bin */
    float *sign; /* -1 where it leaves the conjugate */
    float *twiddles;
    ss_batch *samples; /* [2 bins]: the input of the forward transform, and the inverse's output */
} ss_transform;

/* Any thread. `bins` is a power of two. Returns whether there was memory. */
int ss_transform_prepare(ss_transform *transform, int bins);
void ss_transform_release(ss_transform *transform);

/* Audio thread. The first overwrites the samples. */
void ss_transform_forward(ss_transform *transform, ss_bin *spectrum);
void ss_transform_inverse(ss_transform *transform, const ss_bin *spectrum);

static inline ss_batch ss_power(ss_bin x) { return x.re * x.re + x.im * x.im; }

static inline float ss_lane_sum(ss_batch x) { return x[0] + x[1] + x[2] + x[3]; }

#endif
