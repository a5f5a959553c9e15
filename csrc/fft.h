/* A small real FFT that transforms SS_FFT_BATCH signals at once, one a vector lane. */
#ifndef SS_FFT_H
#define SS_FFT_H

enum { SS_FFT_BATCH = 4 };
typedef float ss_batch __attribute__((vector_size(4 * SS_FFT_BATCH), aligned(4), may_alias));

/* Fills twiddles[2 * size] for transforms of 2 * size real samples. */
void ss_fft_prepare(float *twiddles, int size);

/* data[2 * size] holds samples on one side, and `size` real then imaginary parts on the other.
 * The bins lie half a bin up, so that none is real and none needs special treatment. The
 * product of two spectra is then a convolution whose wrapped part changes sign, which is the
 * part that overlap-save discards. Their order is scrambled, and the inverse is `size` too
 * large. */
void ss_fft_forward(const float *twiddles, int size, ss_batch *data);
void ss_fft_inverse(const float *twiddles, int size, ss_batch *data);

#endif
