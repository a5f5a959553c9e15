#include "onsets.h"

#include <math.h>
#include <string.h>

#include "fft.h"
#include "resident.h"

enum { BINS = SS_ONSET_BINS, FIRST_BIN = 3, FRAMES_A_SECOND = 125 };

/* An onset exceeds these multiples of the last few frames and of the noise's least level. */
static const float OVER_RECENT = 2, OVER_FLOOR = 4, SOUND_OVER_FLOOR = 5;
static const float RECENT_RATE = 0.4f, SMOOTH_RATE = 0.12f, FLOOR_RISE = 1.004f;

struct ss_onsets {
    int channels, hop, size, bins; /* `size` is half the transform's length */
    int place[BINS];               /* where the transform leaves each bin */
    float sign[BINS];              /* -1 where it leaves the conjugate */
    float *twiddles, *window, *samples;
    ss_batch *work;

    int filled, heard;
    float recent[BINS], smooth[BINS], floor[BINS];
    ss_onset_frame frame;
};

int ss_onset_hop(int rate) { return (rate + FRAMES_A_SECOND / 2) / FRAMES_A_SECOND; }

/* The transform scrambles its bins. That of a one-sample delay tells the frequency of each. */
static void locate_bins(ss_onsets *self, int rate) {
    const double pi = acos(-1.0);
    self->work[1][0] = 1;
    ss_fft_forward(self->twiddles, self->size, self->work);
    for (int i = 0; i < BINS; i++) {
        double wanted = pi * (i + FIRST_BIN + 0.5) * FRAMES_A_SECOND / rate, nearest = INFINITY;
        if (wanted > 0.95 * pi) break;
        self->bins = i + 1;
        for (int e = 0; e < self->size; e++) {
            double angle = atan2(self->work[self->size + e][0], self->work[e][0]);
            if (fabs(fabs(angle) - wanted) >= nearest - 1e-5) continue;
            nearest = fabs(fabs(angle) - wanted);
            self->place[i] = e, self->sign[i] = angle < 0 ? 1 : -1;
        }
    }
}

ss_onsets *ss_onsets_create(int rate, int channels) {
    if (rate < 1000 || rate > 1 << 20 || channels < 1 || channels > SS_MAX_CHANNELS) return NULL;
    ss_onsets *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    self->channels = channels, self->hop = ss_onset_hop(rate);
    for (self->size = 4; self->size < self->hop;) self->size *= 2;
    if (!(self->twiddles = ss_resident_zeros(2 * self->size, sizeof(float))) ||
        !(self->window = ss_resident_zeros(2 * self->hop, sizeof(float))) ||
        !(self->samples = ss_resident_zeros(2 * self->hop, sizeof(float) * channels)) ||
        !(self->work = ss_resident_zeros(2 * self->size, sizeof(ss_batch)))) {
        ss_onsets_destroy(self);
        return NULL;
    }
    ss_fft_prepare(self->twiddles, self->size);
    for (int s = 0; s < 2 * self->hop; s++)
        self->window[s] = (float)((1 - cos(acos(-1.0) * s / self->hop)) / self->hop);
    locate_bins(self, rate);
    return self;
}

void ss_onsets_destroy(ss_onsets *self) {
    if (!self) return;
    void *parts[] = {self->twiddles, self->window, self->samples, self->work, self};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) ss_free(parts[p]);
}

void ss_onsets_restart(ss_onsets *self) {
    self->filled = self->heard = 0;
    memset(self->samples, 0, sizeof(float) * 2 * self->hop * self->channels);
}

static void transform(ss_onsets *self) {
    const int M = self->channels;
    memset(self->frame.power, 0, sizeof self->frame.power);
    for (int first = 0; first < M; first += SS_FFT_BATCH) {
        const int count = M - first < SS_FFT_BATCH ? M - first : SS_FFT_BATCH;
        memset(self->work, 0, sizeof(ss_batch) * 2 * self->size);
        for (int s = 0; s < 2 * self->hop; s++)
            for (int c = 0; c < count; c++)
                self->work[s][c] = self->window[s] * self->samples[s * M + first + c];
        ss_fft_forward(self->twiddles, self->size, self->work);
        for (int i = 0; i < self->bins; i++)
            for (int c = 0; c < count; c++) {
                float *x = self->frame.spectra[i][first + c];
                x[0] = self->work[self->place[i]][c];
                x[1] = self->work[self->size + self->place[i]][c] * self->sign[i];
                self->frame.power[i] += x[0] * x[0] + x[1] * x[1];
            }
    }
}

static float share_above(float power, float level) { return power > level ? 1 - level / power : 0; }

/* Digital silence says nothing of the noise, so it leaves the levels as they are. */
static void weigh(ss_onsets *self) {
    ss_onset_frame *frame = &self->frame;
    float total = 0, ratios = 0, above = 0;
    for (int i = 0; i < self->bins; i++) total += frame->power[i];
    memset(frame->weight, 0, sizeof frame->weight);
    frame->sounding = 0;
    if (!(total > 1e-30f)) return;
    /* The first frames are only a start for the levels, which are means until they settle. */
    const int settled = self->heard * SMOOTH_RATE >= 1;
    const float rate = settled ? SMOOTH_RATE : 1 / (float)++self->heard;
    for (int i = 0; i < self->bins; i++) {
        const float power = frame->power[i], risen = self->floor[i] * FLOOR_RISE + 1e-12f * total;
        self->smooth[i] += rate * (power - self->smooth[i]);
        self->floor[i] = settled && risen < self->smooth[i] ? risen : self->smooth[i];
        if (!settled) self->recent[i] = self->smooth[i];
        frame->weight[i] =
            share_above(power, OVER_RECENT * self->recent[i] + OVER_FLOOR * self->floor[i]);
        const float ratio = power / (self->floor[i] + 1e-12f * total);
        ratios += ratio, above += ratio * share_above(ratio, SOUND_OVER_FLOOR);
        self->recent[i] += RECENT_RATE * (power - self->recent[i]);
    }
    frame->sounding = above / ratios;
}

int ss_onsets_take(ss_onsets *self, const float *in, int frames, const ss_onset_frame **frame) {
    const int count = frames < self->hop - self->filled ? frames : self->hop - self->filled;
    const size_t bytes = sizeof(float) * self->channels;
    float *newer = self->samples + self->hop * self->channels;
    memcpy(newer + self->filled * self->channels, in, bytes * count);
    self->filled = (self->filled + count) % self->hop;
    *frame = self->filled ? NULL : &self->frame;
    if (self->filled) return count;
    transform(self);
    weigh(self);
    memcpy(self->samples, newer, bytes * self->hop);
    return count;
}

/* Packed as the scenes' covariances are, but scaled so that dot products are those of matrices. */
static void describe(int M, const float *x, float weight, const float *whitening, float *feature) {
    float re[SS_MAX_CHANNELS], im[SS_MAX_CHANNELS], power = 1e-30f;
    for (int a = 0; a < M; a++) {
        re[a] = im[a] = 0;
        for (int b = 0; b < M; b++) {
            re[a] += whitening[a * M + b] * x[2 * b];
            im[a] += whitening[a * M + b] * x[2 * b + 1];
        }
        power += re[a] * re[a] + im[a] * im[a];
    }
    const float scale = weight / sqrtf(1 - 1 / (float)M), cross = sqrtf(2) * scale / power;
    for (int a = 0; a < M; a++) {
        feature[a * M + a] = scale * ((re[a] * re[a] + im[a] * im[a]) / power - 1 / (float)M);
        for (int b = 0; b < a; b++) {
            feature[a * M + b] = cross * (re[a] * re[b] + im[a] * im[b]);
            feature[b * M + a] = cross * (im[a] * re[b] - re[a] * im[b]);
        }
    }
}

void ss_features(const float *spectra, const float *weights, const float *whitening, int count,
                 int bins, int channels, float *features) {
    const size_t size = (size_t)channels * channels;
    for (size_t point = 0; point < (size_t)count * bins; point++)
        if (weights[point] > 0)
            describe(channels, spectra + point * channels * 2, weights[point],
                     whitening + point % bins * size, features + point * size);
        else
            memset(features + point * size, 0, sizeof(float) * size);
}
