/* The residual echo's variance is a weighted sum of three cues. The weights of each bin are learned
 * by gradient steps on the Itakura-Saito divergence, mostly while nobody speaks.
 *
 * Frames are long, but only their ends are played, so the delay is that of a short frame. What is
 * overlapped and added is the part to take away, so without an echo the sound passes exactly. */
#include "suppressor.h"

#include <math.h>
#include <string.h>

#include "echo_path.h"
#include "echo_place.h"
#include "processor.h"
#include "resident.h"

/* The echo estimate in the bin; the playback, for while the filter is still wrong; and the estimate
 * in all of the speech band, since a distorting loudspeaker spreads it. */
enum { ESTIMATE, PLAYED, WIDEBAND, CUES };

/* The weights start high, since too much is soon unlearned, and too little passes for a talker. */
static const float FIRST_WEIGHTS[CUES] = {1.5f, 2, 0.03f};
static const float LEAST_WEIGHTS[CUES] = {1e-3f, 1e-5f, 1e-5f}, MOST_WEIGHT = 100;
static const float CUE_SECONDS = 0.025f, LEARNING_SECONDS = 0.22f;
/* A point may raise a weight by the first, and by only that share of it while somebody speaks. */
static const float MOST_EXCESS = 4, TALK_SHARE = 0.05f;
/* While the filter is in doubt, speech must exceed the residual echo so many times more. */
static const float DOUBTED_MARGIN = 4;
/* The noise is a multiple of the least smoothed power. That rises by the share a second, unless the
 * residual echo is far above it. */
static const float NOISE_SECONDS = 0.05f, SETTLING_SECONDS = 0.1f, NOISE_OVER_LEAST = 2;
static const float NOISE_RISE = 0.3f, MASKED_OVER_LEAST = 3;
static const float CHANCE = 2;          /* a point often has so many times its variance */
static const float KEPT_SPEECH = 0.65f; /* the decision-directed estimate's weight of the past */
/* Somebody speaks where the points exceed echo and noise by this many nats on average. */
static const float SILENT_NATS = 0.28f, SPEECH_NATS = 0.45f, SPEECH_SECONDS = 0.55f;
static const float SPEECH_HZ[] = {100, 4000}, PAUSE_GAIN = 0.02f;
static const float PLAYING_SECONDS = 2, FADE_SECONDS = 0.5f; /* after the last echo */
static const float MOST_OVER_HEARD = 4; /* in power; an echo can cancel a voice by chance */

/* A row for each value, so that loops over the bins run in vectors. Bin i is at i + 1, between
 * spare ones. */
typedef float row[SS_ECHO_BLOCKS * SS_LONGEST_ECHO_BLOCK + 2];
typedef struct {
    row left, heard, echo, played; /* this frame's powers, summed over the microphones */
    row cues[CUES], weights[CUES], steps[CUES];
    row smooth, least, speech; /* powers of what is left */
    row residual;              /* the variance of the echo in it */
    row cut, fill;             /* the shares taken away, and put back as comfort noise */
} bands;

struct ss_suppressor {
    ss_transform *transform;
    ss_echo_place *place;               /* with several microphones */
    int block, groups, bins, hop, kept; /* the last `kept` samples of a frame are played */
    int speech_bins[2];
    float hop_seconds;
    float *analysis, *synthesis;
    bands *bands;

    int expected, position, filled;
    uint32_t seed;
    float age, idle;       /* seconds of sound, and those since the last echo */
    float talk, elsewhere; /* how surely somebody speaks of late, and this frame is no echo */
    ss_batch *rings;       /* [2 groups + 1][2 bins]: what is left, the echo, and the playback */
    ss_batch *taken;       /* [groups][2 bins], likewise */
    ss_bin *spectra;       /* [2][groups][bins]: of what is left, and of the echo */
};

/* Their product is a Hann window over the samples that are played. */
static void make_windows(ss_suppressor *self) {
    const double quarter = acos(0.0);
    const int size = 2 * self->bins, fall = self->kept / 2, rise = size - fall;
    for (int s = 0; s < size; s++)
        self->analysis[s] = (float)(s < rise ? sin(quarter * (s + 0.5) / rise)
                                             : cos(quarter * (s - rise + 0.5) / fall));
    for (int s = 0; s < self->kept; s++)
        self->synthesis[s] = (float)(pow(sin(quarter * (s + 0.5) / fall), 2) * self->hop / fall) /
                             self->analysis[size - self->kept + s];
}

ss_suppressor *ss_suppressor_create(const ss_canceller_config *c, ss_transform *transform,
                                    int groups) {
    ss_suppressor *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    const int bins = self->bins = transform->bins, size = 2 * bins;
    self->transform = transform, self->block = c->block, self->groups = groups;
    self->kept = c->lag + c->block;
    self->hop = self->kept / (self->kept == size ? 4 : 2);
    self->hop_seconds = (float)self->hop / (float)c->rate;
    for (int e = 0; e < 2; e++)
        self->speech_bins[e] = (int)fminf(SPEECH_HZ[e] * (float)size / (float)c->rate, (float)bins);
    if (!(self->analysis = ss_resident_zeros(size, sizeof(float))) ||
        !(self->synthesis = ss_resident_zeros(self->kept, sizeof(float))) ||
        !(self->bands = ss_resident_zeros(1, sizeof(bands))) ||
        !(self->rings = ss_resident_zeros((3 * groups + 1) * size, sizeof(ss_batch))) ||
        !(self->spectra = ss_resident_zeros(2 * groups * bins, sizeof(ss_bin))) ||
        (c->microphones > 1 &&
         !(self->place = ss_echo_place_create(c->microphones, self->speech_bins[1], bins,
                                              self->hop_seconds)))) {
        ss_suppressor_destroy(self);
        return NULL;
    }
    self->taken = self->rings + (2 * groups + 1) * size;
    make_windows(self);
    return self;
}

void ss_suppressor_destroy(ss_suppressor *self) {
    if (!self) return;
    ss_echo_place_destroy(self->place);
    void *parts[] = {self->analysis, self->synthesis, self->bands,
                     self->rings,    self->spectra,   self};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) ss_free(parts[p]);
}

void ss_suppressor_restart(ss_suppressor *self, int keeps) {
    memset(self->rings, 0, sizeof(ss_batch) * (3 * self->groups + 1) * 2 * self->bins);
    self->position = self->filled = 0, self->seed = 0, self->talk = 0;
    self->idle = PLAYING_SECONDS + FADE_SECONDS;
    bands *b = self->bands;
    for (int i = 1; i <= self->bins; i++)
        b->speech[i] = b->played[i] = b->cues[PLAYED][i] = b->cues[WIDEBAND][i] = 0;
    if (keeps) return;
    memset(b, 0, sizeof *b);
    self->expected = 0, self->age = 0;
}

void ss_suppressor_expect(ss_suppressor *self) {
    self->expected = 1;
    if (self->place) ss_echo_place_restart(self->place);
    for (int c = 0; c < CUES; c++)
        for (int i = 1; i <= self->bins; i++) self->bands->weights[c][i] = FIRST_WEIGHTS[c];
}

static ss_batch *ring(const ss_suppressor *self, int number) {
    return self->rings + number * 2 * self->bins;
}

static void analyze(ss_suppressor *self, const ss_batch *samples, ss_bin *spectrum) {
    const int size = 2 * self->bins;
    const int older = size - self->position;
    const float *window = self->analysis;
    ss_batch *frame = self->transform->samples;
    samples += self->position;
    for (int s = 0; s < older; s++) frame[s] = window[s] * samples[s];
    for (int s = older; s < size; s++) frame[s] = window[s] * samples[s - size];
    ss_transform_forward(self->transform, spectrum);
}

/* Of SS_FFT_BATCH batches. */
static void add_lane_sums(const ss_batch *x, float *sums) {
    ss_batch total = {0};
    for (int m = 0; m < SS_FFT_BATCH; m++) total += (ss_batch){x[0][m], x[1][m], x[2][m], x[3][m]};
    *(ss_batch *)sums += total;
}

/* The playback leads its echo by half of the path's frame, so it is analysed only that often, and
 * in blocks that have the least else to do. */
static void measure(ss_suppressor *self) {
    bands *b = self->bands;
    const int bins = self->bins, period = bins / 2;
    ss_bin *y = self->spectra + self->groups * bins;
    if ((self->position + period / 2) % period < self->hop) {
        analyze(self, ring(self, 2 * self->groups), y);
        for (int i = 0; i < bins; i++) b->played[i + 1] = ss_power(y[i])[0];
    }
    for (int i = 1; i <= bins; i++) b->left[i] = b->heard[i] = b->echo[i] = 0;
    for (int g = 0; g < self->groups; g++, y += bins) {
        ss_bin *e = self->spectra + g * bins;
        analyze(self, ring(self, 2 * g), e);
        analyze(self, ring(self, 2 * g + 1), y);
        for (int i = 0; i < bins; i += SS_FFT_BATCH) {
            ss_batch left[SS_FFT_BATCH], echo[SS_FFT_BATCH], heard[SS_FFT_BATCH];
            for (int k = 0; k < SS_FFT_BATCH; k++) {
                const ss_bin one = e[i + k], other = y[i + k];
                left[k] = ss_power(one), echo[k] = ss_power(other);
                heard[k] = ss_power((ss_bin){one.re + other.re, one.im + other.im});
            }
            add_lane_sums(left, b->left + i + 1);
            add_lane_sums(echo, b->echo + i + 1);
            add_lane_sums(heard, b->heard + i + 1);
        }
    }
}

static float least(float a, float b) { return a < b ? a : b; }
static float most(float a, float b) { return a > b ? a : b; }
static float between(float value, float low, float high) { return least(most(value, low), high); }

static float around(const row values, int i) {
    return (values[i - 1] + values[i] + values[i + 1]) / 3;
}

/* The variances of the residual echo and of the noise. */
static void estimate(ss_suppressor *self) {
    bands *b = self->bands;
    const float step = self->hop_seconds, cue_rate = 1 - expf(-step / CUE_SECONDS);
    const float noise_rate = 1 - expf(-step / NOISE_SECONDS);
    const int bins = self->bins, first = self->speech_bins[0], count = self->speech_bins[1] - first;
    float echo = 0, heard = 0, noise = 0;
    for (int i = first + 1; i <= first + count; i++)
        echo += b->echo[i], heard += b->heard[i], noise += b->least[i];
    self->age += heard > 0 ? step : 0;
    self->idle = echo > noise ? 0 : least(self->idle + step, PLAYING_SECONDS + FADE_SECONDS);
    for (int i = 1; i <= bins; i++) {
        b->cues[ESTIMATE][i] = around(b->echo, i);
        b->cues[PLAYED][i] += cue_rate * (around(b->played, i) - b->cues[PLAYED][i]);
        b->cues[WIDEBAND][i] += cue_rate * (echo / (float)count - b->cues[WIDEBAND][i]);
        b->residual[i] = 0;
        for (int c = 0; c < CUES; c++) b->residual[i] += b->weights[c][i] * b->cues[c][i];
    }
    if (!(heard > 0)) return; /* digital silence says nothing of the noise */
    const int settling = self->age < SETTLING_SECONDS;
    for (int i = 1; i <= bins; i++) {
        const float smooth = b->smooth[i] += noise_rate * (around(b->left, i) - b->smooth[i]);
        const float rise = b->residual[i] < MASKED_OVER_LEAST * b->least[i] ? NOISE_RISE * step : 0;
        const float risen = (1 + rise) * b->least[i] + 1e-9f * smooth;
        b->least[i] = settling ? smooth : least(risen, smooth);
    }
}

static void detect_talk(ss_suppressor *self, float doubt) {
    const bands *b = self->bands;
    const float margin = 1 + DOUBTED_MARGIN * doubt;
    const int first = self->speech_bins[0], end = self->speech_bins[1];
    float nats = 0;
    for (int i = first + 1; i <= end; i++) {
        const float expected =
            CHANCE * (margin * b->residual[i] + NOISE_OVER_LEAST * b->least[i]) + 1e-20f;
        const float excess = logf(most(1, b->left[i] / expected));
        const ss_bin *left = self->spectra + i - 1, *echo = left + self->groups * self->bins;
        const ss_echo_point point = {left, echo, b->left[i], b->echo[i], b->least[i], excess};
        nats += excess / (float)(end - first);
        if (self->place) ss_echo_place_add(self->place, i - 1, point);
    }
    self->elsewhere = self->place ? ss_echo_place_judge(self->place, self->talk) : 1;
    const float talk = least((nats - SILENT_NATS) / (SPEECH_NATS - SILENT_NATS), self->elsewhere);
    self->talk = between(talk, self->talk * (1 - self->hop_seconds / SPEECH_SECONDS), 1);
}

static void learn(ss_suppressor *self) {
    bands *b = self->bands;
    const int bins = self->bins;
    const float rate = self->hop_seconds / LEARNING_SECONDS;
    const float upwards = 1 - (1 - TALK_SHARE) * self->talk;
    for (int i = 1; i <= bins; i++) {
        const float precision = 1 / (b->residual[i] + NOISE_OVER_LEAST * b->least[i] + 1e-20f);
        const float excess = least(b->left[i] * precision - 1, MOST_EXCESS);
        const float step = rate * (excess > 0 ? upwards * excess : excess);
        for (int c = 0; c < CUES; c++)
            b->steps[c][i] = step * (b->weights[c][i] * b->cues[c][i] * precision);
    }
    for (int c = 0; c < CUES; c++)
        for (int i = 1; i <= bins; i++) {
            const float weight = b->weights[c][i] * (1 + around(b->steps[c], i));
            b->weights[c][i] = between(weight, LEAST_WEIGHTS[c], MOST_WEIGHT);
        }
}

/* Several microphones keep their noise, which the learner measures and removes. A lone one has no
 * learner, so it loses its noise here, for as long as the loudspeaker plays. */
static void choose_cuts(ss_suppressor *self) {
    bands *b = self->bands;
    const float quieted =
        self->place ? 0 : between((PLAYING_SECONDS - self->idle) / FADE_SECONDS + 1, 0, 1);
    const float elsewhere = self->elsewhere;
    const float open = PAUSE_GAIN + (1 - PAUSE_GAIN) * self->talk * elsewhere;
    for (int i = 1, bins = self->bins; i <= bins; i++) {
        const float noise = NOISE_OVER_LEAST * b->least[i], left = b->left[i] + 1e-20f;
        const float unwanted = b->residual[i] + quieted * CHANCE * noise;
        const float speech =
            KEPT_SPEECH * b->speech[i] + (1 - KEPT_SPEECH) * most(left - unwanted, 0);
        const float wiener = speech / (speech + unwanted + 1e-30f);
        b->speech[i] = wiener * wiener * left;
        const float plain = elsewhere - b->residual[i] / (noise + 1e-30f);
        const float gain = most(wiener * open, (1 - quieted) * plain);
        /* A filter that is wrong adds sound. */
        const float cut = 1 - least(gain, least(1, sqrtf(MOST_OVER_HEARD * b->heard[i] / left)));
        b->cut[i] = cut;
        b->fill[i] = (1 - quieted) * sqrtf(cut * (2 - cut) * least(1, noise / left));
    }
}

/* Until an echo is found, all but the noise may be one. */
static void cut_to_noise(ss_suppressor *self) {
    bands *b = self->bands;
    for (int i = 1, bins = self->bins; i <= bins; i++) {
        b->cut[i] = 1;
        b->fill[i] = least(1, sqrtf(NOISE_OVER_LEAST * b->least[i] / (b->left[i] + 1e-20f)));
    }
}

/* Comfort noise has the level of what it replaces, but neither its pitch nor its direction. */
static ss_bin random_turns(uint32_t *seed) {
    typedef uint32_t bits __attribute__((vector_size(sizeof(ss_batch))));
    const ss_batch half = {0.70710678f, 0.70710678f, 0.70710678f, 0.70710678f};
    const uint32_t random = *seed = 1664525 * *seed + 1013904223;
    const bits signs = {random, random << 2, random << 4, random << 6};
    return (ss_bin){(ss_batch)((bits)half | (signs & 1u << 31)),
                    (ss_batch)((bits)half | (signs << 1 & 1u << 31))};
}

static void synthesize(ss_suppressor *self) {
    const bands *b = self->bands;
    const int bins = self->bins, size = 2 * bins, start = size - self->kept;
    uint32_t seed = self->seed; /* a batch may alias anything, but not a local */
    for (int g = 0; g < self->groups; g++) {
        ss_bin *e = self->spectra + g * bins;
        for (int i = 0; i < bins; i++) {
            const ss_bin turn = random_turns(&seed), x = e[i];
            const float cut = b->cut[i + 1], fill = b->fill[i + 1];
            const ss_batch re = cut - fill * turn.re, im = -fill * turn.im;
            e[i] = (ss_bin){x.re * re - x.im * im, x.re * im + x.im * re};
        }
        ss_transform_inverse(self->transform, e);
        for (int s = 0; s < self->kept; s++)
            self->taken[g * size + ((self->position + start + s) & (size - 1))] +=
                self->synthesis[s] * self->transform->samples[start + s];
    }
    self->seed = seed;
}

SS_CLONED(ss_suppressor_apply,
          (ss_suppressor * self, ss_batch *left, const ss_batch *echo, const float *played,
           float doubt, int awaited),
          (self, left, echo, played, doubt, awaited)) {
    const int block = self->block, size = 2 * self->bins, at = self->position;
    for (int g = 0; g < self->groups; g++) {
        memcpy(ring(self, 2 * g) + at, left + g * block, sizeof *left * block);
        memcpy(ring(self, 2 * g + 1) + at, echo + g * block, sizeof *echo * block);
    }
    for (int s = 0; s < block; s++) ring(self, 2 * self->groups)[at + s][0] = played[s];
    self->position = (at + block) % size;
    if (!(self->filled = (self->filled + block) % self->hop)) {
        measure(self);
        estimate(self);
        if (self->expected) detect_talk(self, doubt), learn(self), choose_cuts(self);
        if (awaited) cut_to_noise(self);
        if (self->expected || awaited) synthesize(self);
    }
    const int due = (self->position + size - self->kept) % size;
    for (int g = 0; g < self->groups; g++) {
        ss_batch *taken = self->taken + g * size + due;
        for (int s = 0; s < block; s++) left[g * block + s] = ring(self, 2 * g)[due + s] - taken[s];
        memset(taken, 0, sizeof *taken * block);
    }
}
