/* Uniformly partitioned overlap-save convolution, with filters handed over lock-free. */
#include "fir.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "denormals.h"
#include "fft.h"
#include "resident.h"
#include "spectra.h"

/* Each bank of filters has one holder at a time: the control thread, the mailbox, or the audio
 * thread, which holds two while it fades. They change hands only by an exchange with the
 * mailbox. */
enum { BANKS = 4, UNREAD = BANKS, NO_EPOCH = -1 };

/* Fetching the filters from memory costs more than multiplying them. So a partition that is old
 * enough serves AHEAD blocks each time it is fetched, and AHEAD groups of them take turns. */
enum { AHEAD = 4, YOUNG = AHEAD - 1, CACHED_FLOATS = 2000 };

typedef struct {
    int64_t epoch;
    float *spectra;            /* [outputs][partitions][inputs][2 block] */
    char used[SS_MAX_OUTPUTS]; /* whether an output has any tap that is not zero */
    float *sums;               /* [AHEAD][outputs][2 block], a ring of the coming blocks' spectra */
    int64_t next_block, served[AHEAD]; /* the block that `sums` expects; each group's next turn */
} bank;

struct ss_fir {
    int inputs, outputs, taps, block, partitions, fade_blocks;
    int lead_in; /* blocks at the start of a fade in which the new filters are not yet heard */
    ss_multiply_add *multiply_add;
    float *twiddles;
    bank banks[BANKS];
    atomic_int mailbox;

    int writing; /* the control thread's */
    ss_batch *control_work;

    int current, previous, fade_left; /* the audio thread's */
    int64_t epoch, heard;
    float *samples; /* [2 block][inputs] */
    float *history; /* [partitions][inputs][2 block], a ring of the `heard` blocks' spectra */
    float *fresh;
    ss_batch *work;
};

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static int batch_size(int first, int count) { return (int)least(count - first, SS_FFT_BATCH); }

ss_fir *ss_fir_create(int inputs, int outputs, int taps, int block, int fade_blocks) {
    if (inputs < 1 || inputs > SS_MAX_TRACKS || outputs < 1 || outputs > SS_MAX_OUTPUTS ||
        taps < 1 || taps > 1 << 22 || block < 4 || block > 4096 || block & (block - 1) ||
        fade_blocks < 0 || fade_blocks > 1 << 16)
        return NULL;
    ss_fir *fir = ss_resident_zeros(1, sizeof *fir);
    if (!fir) return NULL;
    fir->inputs = inputs, fir->outputs = outputs, fir->taps = taps, fir->block = block;
    fir->partitions = (taps + block - 1) / block;
    fir->fade_blocks = fade_blocks;
    fir->multiply_add = ss_multiply_add_for(block);
    fir->lead_in = fade_blocks > 2 * YOUNG ? YOUNG : 0;
    fir->current = 0, fir->previous = 1, fir->writing = 2, fir->mailbox = 3;
    size_t spectrum = sizeof(float) * 2 * block, spectra = (size_t)fir->partitions * inputs;
    int complete = (fir->twiddles = ss_resident_zeros(1, spectrum)) &&
                   (fir->work = ss_resident_zeros(SS_FFT_BATCH, spectrum)) &&
                   (fir->control_work = ss_resident_zeros(SS_FFT_BATCH, spectrum)) &&
                   (fir->samples = ss_resident_zeros(inputs, spectrum)) &&
                   (fir->fresh = ss_resident_zeros(outputs, spectrum)) &&
                   (fir->history = ss_resident_zeros(spectra, spectrum));
    for (int b = 0; complete && b < BANKS; b++) {
        fir->banks[b].epoch = NO_EPOCH;
        complete = (fir->banks[b].spectra = ss_resident_zeros(spectra * outputs, spectrum)) &&
                   (fir->banks[b].sums = ss_resident_zeros(AHEAD * outputs, spectrum));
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
    for (int b = 0; b < BANKS; b++) ss_free(fir->banks[b].spectra), ss_free(fir->banks[b].sums);
    void *parts[] = {fir->twiddles, fir->work, fir->control_work, fir->samples, fir->fresh,
                     fir->history,  fir};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) ss_free(parts[p]);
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
    char *used = memset(fir->banks[fir->writing].used, 0, SS_MAX_OUTPUTS);
    for (int output = 0; output < fir->outputs; output++)
        for (int tap = 0; tap < fir->taps && !used[output]; tap++)
            for (int input = 0; input < fir->inputs; input++)
                used[output] |= filters[tap * stride + output * fir->inputs + input] != 0;
    for (int output = 0; output < fir->outputs; output++)
        for (int tap = 0; tap < fir->taps; tap += fir->block) {
            int length = fir->taps - tap < fir->block ? fir->taps - tap : fir->block;
            if (used[output])
                transform(fir, fir->control_work, filters + tap * stride + output * fir->inputs,
                          length, stride, spectra);
            spectra += fir->inputs * 2 * fir->block;
        }
    fir->banks[fir->writing].epoch = epoch;
    fir->writing = atomic_exchange(&fir->mailbox, fir->writing + UNREAD) % BANKS;
}

void ss_fir_set(ss_fir *fir, const float *filters) { ss_fir_set_for(fir, filters, 0); }

void ss_fir_restart(ss_fir *fir, int64_t epoch) {
    fir->epoch = epoch;
    fir->heard = fir->fade_left = 0;
    fir->banks[fir->current].next_block = -1;
    memset(fir->samples, 0, sizeof(float) * 2 * fir->block * fir->inputs);
}

/* The first block from `block` on at which it is a group's turn. */
static int64_t next_turn(int64_t block, int group) {
    return block + (AHEAD - (block + group) % AHEAD) % AHEAD;
}

/* With `at_once`, every group runs at `block`. Otherwise the first YOUNG sums are incomplete. */
static void start_sums(const ss_fir *fir, bank *filters, int64_t block, int at_once) {
    memset(filters->sums, 0, sizeof(float) * AHEAD * fir->outputs * 2 * fir->block);
    for (int group = 0; group < AHEAD; group++)
        filters->served[group] = at_once ? block : next_turn(block, group);
    filters->next_block = block;
}

static void take_new_filters(ss_fir *fir) {
    if (fir->fade_left || atomic_load(&fir->mailbox) < UNREAD) return;
    int taken = atomic_exchange(&fir->mailbox, fir->previous) % BANKS;
    fir->previous = fir->current;
    fir->current = taken;
    fir->fade_left = fir->heard ? fir->fade_blocks : 0; /* nothing to fade from at the start */
    start_sums(fir, &fir->banks[taken], fir->heard, !fir->fade_left || !fir->lead_in);
}

static float *sums_of(const ss_fir *fir, const bank *filters, int64_t block, int output) {
    return filters->sums + (block % AHEAD * fir->outputs + output) * 2 * fir->block;
}

/* The ring runs backwards, so that the blocks lie in the order of the partitions that they meet. */
static int place_of(const ss_fir *fir, int64_t block) {
    return fir->partitions - 1 - (int)(block % fir->partitions);
}

/* What follows an output's run of partitions: the same run of the next output that is used, or
 * after the last, the first one's `later` partition. */
static const float *next_filters(const ss_fir *fir, const bank *filters, int output, int start,
                                 int later) {
    int next = (output + 1) % fir->outputs;
    while (next != output && !filters->used[next]) next = (next + 1) % fir->outputs;
    const size_t row = (size_t)next * fir->partitions + (next > output ? start : later);
    return filters->spectra + row * fir->inputs * 2 * fir->block;
}

/* Adds the partitions from `first` to `end` to the sums of the blocks from now to `until`. */
static void add_partitions(const ss_fir *fir, bank *filters, int first, int end, int64_t until) {
    const size_t partition = (size_t)fir->inputs * 2 * fir->block;
    const int run = (int)(CACHED_FLOATS / partition) + 1;
    if (end > fir->partitions) end = fir->partitions;
    for (int start = first; start < end; start += run)
        for (int o = 0; o < fir->outputs; o++) {
            if (!filters->used[o]) continue;
            const float *next =
                next_filters(fir, filters, o, start, (int)least(start + run, end - 1));
            for (int64_t t = fir->heard - 1; t < until; t++) {
                const int64_t stop = least(least(start + run, end), t + 1);
                for (int age = start, count; age < stop; age += count) {
                    const int place = place_of(fir, t - age);
                    count = (int)least(stop - age, fir->partitions - place);
                    fir->multiply_add(fir->block, count * fir->inputs,
                                      filters->spectra + (o * fir->partitions + age) * partition,
                                      fir->history + place * partition, sums_of(fir, filters, t, o),
                                      next);
                }
            }
        }
}

/* Completes the sums of the latest block. A bank that sat out the one before starts afresh. */
static void sum_partitions(const ss_fir *fir, bank *filters) {
    const int64_t now = fir->heard - 1;
    if (filters->next_block != now) start_sums(fir, filters, now, 1);
    filters->next_block = now + 1;
    add_partitions(fir, filters, 0, YOUNG, now + 1);
    const int share = (fir->partitions - YOUNG + AHEAD - 1) / AHEAD;
    for (int group = 0; group < AHEAD; group++) {
        if (filters->served[group] > now) continue;
        filters->served[group] = next_turn(now + 1, group);
        int first = YOUNG + group * share;
        add_partitions(fir, filters, first, first + share, filters->served[group]);
    }
}

/* Leaves `out` as it is if the bank holds nothing for this epoch. */
static void convolve(ss_fir *fir, bank *filters, float *out) {
    if (filters->epoch != fir->epoch) return;
    sum_partitions(fir, filters);
    const int block = fir->block, size = 2 * block;
    for (int first = 0; first < fir->outputs; first += SS_FFT_BATCH) {
        int count = batch_size(first, fir->outputs);
        memset(fir->work, 0, sizeof *fir->work * size);
        for (int o = 0; o < count; o++) {
            float *sum = sums_of(fir, filters, fir->heard - 1, first + o);
            for (int s = 0; s < size; s++) fir->work[s][o] = sum[s];
            memset(sum, 0, sizeof(float) * size);
        }
        ss_fft_inverse(fir->twiddles, block, fir->work);
        for (int s = 0; s < block; s++) {
            ss_batch samples = fir->work[block + s] * (1 / (float)block);
            for (int o = 0; o < count; o++) out[s * fir->outputs + first + o] = samples[o];
        }
    }
}

static void cross_fade(ss_fir *fir, float *out) {
    const int block = fir->block, outputs = fir->outputs;
    memcpy(fir->fresh, out, sizeof(float) * block * outputs);
    convolve(fir, &fir->banks[fir->current], fir->fresh);
    convolve(fir, &fir->banks[fir->previous], out);
    const int length = (fir->fade_blocks - fir->lead_in) * block;
    const int done = length - fir->fade_left * block;
    for (int s = 0; done >= 0 && s < block; s++) {
        float share = (float)(done + s + 1) / (float)length;
        for (int e = s * outputs; e < (s + 1) * outputs; e++)
            out[e] += share * (fir->fresh[e] - out[e]);
    }
}

static void remember(ss_fir *fir, const float *in) {
    const size_t half = (size_t)fir->block * fir->inputs;
    memcpy(fir->samples, fir->samples + half, sizeof(float) * half);
    memcpy(fir->samples + half, in, sizeof(float) * half);
    transform(fir, fir->work, fir->samples, 2 * fir->block, fir->inputs,
              fir->history + place_of(fir, fir->heard++) * 2 * half);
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
