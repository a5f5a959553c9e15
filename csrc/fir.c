/* Uniformly partitioned overlap-save convolution, with filters handed over lock-free. */
#include "fir.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "denormals.h"
#include "fft.h"

/* Each bank of filters has one holder at a time: the control thread, the mailbox, or the audio
 * thread, which holds two while it fades. They change hands only by an exchange with the
 * mailbox. */
enum { BANKS = 4, UNREAD = BANKS, NO_EPOCH = -1 };

typedef struct {
    int64_t epoch;
    float *spectra; /* [outputs][partitions][inputs][2 block] */
} bank;

struct ss_fir {
    int inputs, outputs, taps, block, partitions, fade_blocks;
    float *twiddles;
    bank banks[BANKS];
    atomic_int mailbox;

    int writing; /* the control thread's */
    ss_batch *control_work;

    int current, previous, fade_left, newest, heard; /* the audio thread's */
    int64_t epoch;
    float *samples; /* [2 block][inputs] */
    float *history; /* [partitions][inputs][2 block], a ring of spectra, `heard` of them valid */
    float *sum, *fresh;
    ss_batch *work;
};

static int batch_size(int first, int count) {
    return count - first < SS_FFT_BATCH ? count - first : SS_FFT_BATCH;
}

ss_fir *ss_fir_create(int inputs, int outputs, int taps, int block, int fade_blocks) {
    if (inputs < 1 || inputs > SS_MAX_CHANNELS || outputs < 1 || outputs > SS_MAX_OUTPUTS ||
        taps < 1 || taps > 1 << 22 || block < 4 || block > 4096 || block & (block - 1) ||
        fade_blocks < 0 || fade_blocks > 1 << 16)
        return NULL;
    ss_fir *fir = calloc(1, sizeof *fir);
    if (!fir) return NULL;
    fir->inputs = inputs, fir->outputs = outputs, fir->taps = taps, fir->block = block;
    fir->partitions = (taps + block - 1) / block;
    fir->fade_blocks = fade_blocks;
    fir->current = 0, fir->previous = 1, fir->writing = 2, fir->mailbox = 3;
    size_t spectrum = sizeof(float) * 2 * block, spectra = (size_t)fir->partitions * inputs;
    int complete = (fir->twiddles = calloc(1, spectrum)) && (fir->sum = calloc(1, spectrum)) &&
                   (fir->work = calloc(SS_FFT_BATCH, spectrum)) &&
                   (fir->control_work = calloc(SS_FFT_BATCH, spectrum)) &&
                   (fir->samples = calloc(inputs, spectrum)) &&
                   (fir->fresh = calloc(outputs, spectrum)) &&
                   (fir->history = calloc(spectra, spectrum));
    for (int b = 0; complete && b < BANKS; b++) {
        fir->banks[b].epoch = NO_EPOCH;
        complete = (fir->banks[b].spectra = calloc(spectra * outputs, spectrum)) != NULL;
    }
    if (!complete) {
        ss_fir_destroy(fir);
        return NULL;
    }
    ss_fft_prepare(fir->twiddles, block);
    return fir;
}

void ss_fir_destroy(ss_fir *fir) {
    if (!fir) return;
    for (int b = 0; b < BANKS; b++) free(fir->banks[b].spectra);
    void *parts[] = {fir->twiddles, fir->sum,   fir->work,    fir->control_work,
                     fir->samples,  fir->fresh, fir->history, fir};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) free(parts[p]);
}

/* spectra[inputs][2 block] of `length` frames that lie `stride` apart, padded with zeros. */
static void transform(const ss_fir *fir, ss_batch *work, const float *frames, int length,
                      size_t stride, float *spectra) {
    const int size = 2 * fir->block;
    for (int first = 0; first < fir->inputs; first += SS_FFT_BATCH) {
        int count = batch_size(first, fir->inputs);
        memset(work, 0, sizeof *work * size);
        for (int s = 0; s < length; s++)
            for (int c = 0; c < count; c++) work[s][c] = frames[s * stride + first + c];
        ss_fft_forward(fir->twiddles, fir->block, work);
        for (int c = 0; c < count; c++)
            for (int s = 0; s < size; s++) spectra[(first + c) * size + s] = work[s][c];
    }
}

void ss_fir_set_for(ss_fir *fir, const float *filters, int64_t epoch) {
    const size_t stride = (size_t)fir->outputs * fir->inputs;
    float *spectra = fir->banks[fir->writing].spectra;
    for (int output = 0; output < fir->outputs; output++)
        for (int tap = 0; tap < fir->taps; tap += fir->block) {
            int length = fir->taps - tap < fir->block ? fir->taps - tap : fir->block;
            transform(fir, fir->control_work, filters + tap * stride + output * fir->inputs, length,
                      stride, spectra);
            spectra += fir->inputs * 2 * fir->block;
        }
    fir->banks[fir->writing].epoch = epoch;
    fir->writing = atomic_exchange(&fir->mailbox, fir->writing + UNREAD) % BANKS;
}

void ss_fir_set(ss_fir *fir, const float *filters) { ss_fir_set_for(fir, filters, 0); }

void ss_fir_restart(ss_fir *fir, int64_t epoch) {
    fir->epoch = epoch;
    fir->heard = fir->fade_left = 0;
    memset(fir->samples, 0, sizeof(float) * 2 * fir->block * fir->inputs);
}

static void take_new_filters(ss_fir *fir) {
    if (fir->fade_left || atomic_load(&fir->mailbox) < UNREAD) return;
    int taken = atomic_exchange(&fir->mailbox, fir->previous) % BANKS;
    fir->previous = fir->current;
    fir->current = taken;
    fir->fade_left = fir->heard ? fir->fade_blocks : 0; /* nothing to fade from at the start */
}

/* sum += h x, over one partition's inputs. The sum stays in registers while they pass. */
static void multiply_add(int block, int inputs, const float *h, const float *x, float *sum) {
    const int half = block / SS_FFT_BATCH;
    for (int e = 0; e < half; e++) {
        const ss_batch *a = (const ss_batch *)h + e, *b = (const ss_batch *)x + e;
        ss_batch *total = (ss_batch *)sum + e, re = total[0], im = total[half];
        for (int m = 0; m < inputs; m++, a += 2 * half, b += 2 * half) {
            /* The filters have left the cache since the last block. */
            __builtin_prefetch(a + 2 * half * inputs);
            __builtin_prefetch(a + 2 * half * inputs + half);
            re += a[0] * b[0] - a[half] * b[half];
            im += a[0] * b[half] + a[half] * b[0];
        }
        total[0] = re, total[half] = im;
    }
}

/* Leaves `out` as it is if the bank holds nothing for this epoch. */
static void convolve(ss_fir *fir, const bank *filters, float *out) {
    if (filters->epoch != fir->epoch) return;
    const int block = fir->block, size = 2 * block;
    const size_t partition = (size_t)fir->inputs * size;
    for (int first = 0; first < fir->outputs; first += SS_FFT_BATCH) {
        int count = batch_size(first, fir->outputs);
        memset(fir->work, 0, sizeof *fir->work * size);
        for (int o = 0; o < count; o++) {
            const float *h = filters->spectra + (first + o) * partition * fir->partitions;
            memset(fir->sum, 0, sizeof(float) * size);
            for (int age = 0, slot = fir->newest; age < fir->heard; age++, h += partition) {
                const float *x = fir->history + slot * partition;
                multiply_add(block, fir->inputs, h, x, fir->sum);
                if (++slot == fir->partitions) slot = 0;
            }
            for (int s = 0; s < size; s++) fir->work[s][o] = fir->sum[s] / (float)block;
        }
        ss_fft_inverse(fir->twiddles, block, fir->work);
        for (int s = 0; s < block; s++)
            for (int o = 0; o < count; o++)
                out[s * fir->outputs + first + o] = fir->work[block + s][o];
    }
}

static void cross_fade(ss_fir *fir, float *out) {
    const int block = fir->block, outputs = fir->outputs;
    memcpy(fir->fresh, out, sizeof(float) * block * outputs);
    convolve(fir, &fir->banks[fir->current], fir->fresh);
    convolve(fir, &fir->banks[fir->previous], out);
    int done = (fir->fade_blocks - fir->fade_left) * block;
    for (int s = 0; s < block; s++) {
        float share = (float)(done + s + 1) / (float)(fir->fade_blocks * block);
        for (int e = s * outputs; e < (s + 1) * outputs; e++)
            out[e] += share * (fir->fresh[e] - out[e]);
    }
}

static void remember(ss_fir *fir, const float *in) {
    const size_t half = (size_t)fir->block * fir->inputs;
    memcpy(fir->samples, fir->samples + half, sizeof(float) * half);
    memcpy(fir->samples + half, in, sizeof(float) * half);
    fir->newest = (fir->newest ? fir->newest : fir->partitions) - 1;
    if (fir->heard < fir->partitions) fir->heard++;
    transform(fir, fir->work, fir->samples, 2 * fir->block, fir->inputs,
              fir->history + fir->newest * 2 * half);
}

void ss_fir_render(ss_fir *fir, const float *in, float *out) {
    take_new_filters(fir);
    remember(fir, in);
    if (out && fir->fade_left)
        cross_fade(fir, out);
    else if (out)
        convolve(fir, &fir->banks[fir->current], out);
    if (fir->fade_left) fir->fade_left--;
}

void ss_fir_process(ss_fir *fir, const float *in, float *out) {
    uint64_t float_mode = ss_flush_denormals();
    memset(out, 0, sizeof(float) * fir->block * fir->outputs);
    ss_fir_render(fir, in, out);
    ss_set_float_mode(float_mode);
}
