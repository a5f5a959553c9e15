/* The residual echo's variance is a weighted sum of three cues. The weights of each bin are learned
 * by gradient steps on the Itakura-Saito divergence, mostly while nobody speaks.
 *
 * Frames are long, but only their ends are played, so the delay is that of a short frame. What is
 * overlapped and added is the part to take away, so without an echo the sound passes exactly. */
#include "suppressor.h"

#include <math.h>
#include <string.h>

#include "echo_place.h"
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

typedef struct {
    float left, heard, echo, played; /* this frame's powers, summed over the microphones */
    float cues[CUES], weights[CUES], steps[CUES];
    float smooth, least, speech; /* powers of what is left */
    float residual;              /* the variance of the echo in it */
    float cut, fill;             /* the shares taken away, and put back as comfort noise */
} band;

struct ss_suppressor {
    ss_transform *transform;
    ss_echo_place *place;               /* with several microphones */
    int block, groups, bins, hop, kept; /* the last `kept` samples of a frame are played */
    int speech_bins[2];
    float hop_seconds;
    float *analysis, *synthesis;
    band *bands; /* with a spare one on either side */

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
        !(self->bands = ss_resident_zeros(bins + 2, sizeof(band))) ||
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
    for (band *b = self->bands; b < self->bands + self->bins + 2; b++)
        b->speech = b->cues[PLAYED] = b->cues[WIDEBAND] = 0;
    if (keeps) return;
    memset(self->bands, 0, sizeof(band) * (self->bins + 2));
    self->expected = 0, self->age = 0;
}

void ss_suppressor_expect(ss_suppressor *self) {
    self->expected = 1;
    if (self->place) ss_echo_place_restart(self->place);
    for (int i = 1; i <= self->bins; i++)
        memcpy(self->bands[i].weights, FIRST_WEIGHTS, sizeof FIRST_WEIGHTS);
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

static void measure(ss_suppressor *self) {
    band *bands = self->bands + 1;
    ss_bin *y = self->spectra + self->groups * self->bins;
    analyze(self, ring(self, 2 * self->groups), y);
    for (int i = 0; i < self->bins; i++) {
        bands[i].left = bands[i].heard = bands[i].echo = 0;
        bands[i].played = ss_power(y[i])[0];
    }
    for (int g = 0; g < self->groups; g++, y += self->bins) {
        ss_bin *e = self->spectra + g * self->bins;
        analyze(self, ring(self, 2 * g), e);
        analyze(self, ring(self, 2 * g + 1), y);
        for (int i = 0; i < self->bins; i++) {
            bands[i].left += ss_lane_sum(ss_power(e[i]));
            bands[i].echo += ss_lane_sum(ss_power(y[i]));
            bands[i].heard += ss_lane_sum(ss_power((ss_bin){e[i].re + y[i].re, e[i].im + y[i].im}));
        }
    }
}

static float least(float a, float b) { return a < b ? a : b; }
static float most(float a, float b) { return a > b ? a : b; }
static float between(float value, float low, float high) { return least(most(value, low), high); }

/* The variances of the residual echo and of the noise. */
static void estimate(ss_suppressor *self) {
    const float step = self->hop_seconds, cue_rate = 1 - expf(-step / CUE_SECONDS);
    const float noise_rate = 1 - expf(-step / NOISE_SECONDS);
    const int first = self->speech_bins[0], count = self->speech_bins[1] - first;
    float echo = 0, heard = 0, noise = 0;
    for (const band *b = self->bands + 1 + first; b <= self->bands + first + count; b++)
        echo += b->echo, heard += b->heard, noise += b->least;
    self->age += heard > 0 ? step : 0;
    self->idle = echo > noise ? 0 : least(self->idle + step, PLAYING_SECONDS + FADE_SECONDS);
    for (band *b = self->bands + 1; b <= self->bands + self->bins; b++) {
        const float played = (b[-1].played + b->played + b[1].played) / 3;
        b->cues[ESTIMATE] = (b[-1].echo + b->echo + b[1].echo) / 3;
        b->cues[PLAYED] += cue_rate * (played - b->cues[PLAYED]);
        b->cues[WIDEBAND] += cue_rate * (echo / (float)count - b->cues[WIDEBAND]);
        b->residual = 0;
        for (int c = 0; c < CUES; c++) b->residual += b->weights[c] * b->cues[c];
        if (!(heard > 0)) continue; /* digital silence says nothing of the noise */
        b->smooth += noise_rate * ((b[-1].left + b->left + b[1].left) / 3 - b->smooth);
        const float rise = b->residual < MASKED_OVER_LEAST * b->least ? NOISE_RISE * step : 0;
        const float risen = (1 + rise) * b->least + 1e-9f * b->smooth;
        b->least = self->age < SETTLING_SECONDS ? b->smooth : least(risen, b->smooth);
    }
}

static void detect_talk(ss_suppressor *self, float doubt) {
    const float margin = 1 + DOUBTED_MARGIN * doubt;
    const int first = self->speech_bins[0], end = self->speech_bins[1];
    float nats = 0;
    for (int i = first; i < end; i++) {
        const band *b = &self->bands[i + 1];
        const float expected =
            CHANCE * (margin * b->residual + NOISE_OVER_LEAST * b->least) + 1e-20f;
        const float excess = logf(most(1, b->left / expected));
        const ss_bin *left = self->spectra + i, *echo = left + self->groups * self->bins;
        nats += excess / (float)(end - first);
        if (self->place)
            ss_echo_place_add(self->place, i,
                              (ss_echo_point){left, echo, b->left, b->echo, b->least, excess});
    }
    self->elsewhere = self->place ? ss_echo_place_judge(self->place, self->talk) : 1;
    const float talk = least((nats - SILENT_NATS) / (SPEECH_NATS - SILENT_NATS), self->elsewhere);
    self->talk = between(talk, self->talk * (1 - self->hop_seconds / SPEECH_SECONDS), 1);
}

static void learn(ss_suppressor *self) {
    const float rate = self->hop_seconds / LEARNING_SECONDS;
    const float upwards = 1 - (1 - TALK_SHARE) * self->talk;
    for (band *b = self->bands + 1; b <= self->bands + self->bins; b++) {
        const float precision = 1 / (b->residual + NOISE_OVER_LEAST * b->least + 1e-20f);
        const float excess = least(b->left * precision - 1, MOST_EXCESS);
        const float step = rate * (excess > 0 ? upwards * excess : excess);
        for (int c = 0; c < CUES; c++)
            b->steps[c] = step * (b->weights[c] * b->cues[c] * precision);
    }
    for (band *b = self->bands + 1; b <= self->bands + self->bins; b++)
        for (int c = 0; c < CUES; c++) {
            const float factor = 1 + (b[-1].steps[c] + b->steps[c] + b[1].steps[c]) / 3;
            b->weights[c] = between(b->weights[c] * factor, LEAST_WEIGHTS[c], MOST_WEIGHT);
        }
}

/* Several microphones keep their noise, which the learner measures and removes. A lone one has no
 * learner, so it loses its noise here, for as long as the loudspeaker plays. */
static void choose_cuts(ss_suppressor *self) {
    const float quieted =
        self->place ? 0 : between((PLAYING_SECONDS - self->idle) / FADE_SECONDS + 1, 0, 1);
    const float open = PAUSE_GAIN + (1 - PAUSE_GAIN) * self->talk * self->elsewhere;
    for (band *b = self->bands + 1; b <= self->bands + self->bins; b++) {
        const float noise = NOISE_OVER_LEAST * b->least, left = b->left + 1e-20f;
        const float unwanted = b->residual + quieted * CHANCE * noise;
        const float speech = KEPT_SPEECH * b->speech + (1 - KEPT_SPEECH) * most(left - unwanted, 0);
        const float wiener = speech / (speech + unwanted + 1e-30f);
        b->speech = wiener * wiener * left;
        const float plain = self->elsewhere - b->residual / (noise + 1e-30f);
        const float gain = most(wiener * open, (1 - quieted) * plain);
        /* A filter that is wrong adds sound. */
        b->cut = 1 - least(gain, least(1, sqrtf(MOST_OVER_HEARD * b->heard / left)));
        b->fill = (1 - quieted) * sqrtf(b->cut * (2 - b->cut) * least(1, noise / left));
    }
}

/* Until an echo is found, all but the noise may be one. */
static void cut_to_noise(ss_suppressor *self) {
    for (band *b = self->bands + 1; b <= self->bands + self->bins; b++)
        b->cut = 1, b->fill = least(1, sqrtf(NOISE_OVER_LEAST * b->least / (b->left + 1e-20f)));
}

/* Comfort noise has the level of what it replaces, but neither its pitch nor its direction. */
static ss_bin random_turns(ss_suppressor *self) {
    typedef uint32_t bits __attribute__((vector_size(sizeof(ss_batch))));
    const ss_batch half = {0.70710678f, 0.70710678f, 0.70710678f, 0.70710678f};
    const uint32_t random = self->seed = 1664525 * self->seed + 1013904223;
    const bits signs = {random, random << 2, random << 4, random << 6};
    return (ss_bin){(ss_batch)((bits)half | (signs & 1u << 31)),
                    (ss_batch)((bits)half | (signs << 1 & 1u << 31))};
}

static void synthesize(ss_suppressor *self) {
    const int size = 2 * self->bins, start = size - self->kept;
    for (int g = 0; g < self->groups; g++) {
        ss_bin *e = self->spectra + g * self->bins;
        for (int i = 0; i < self->bins; i++) {
            const band *b = &self->bands[i + 1];
            const ss_bin turn = random_turns(self), x = e[i];
            const ss_batch re = b->cut - b->fill * turn.re, im = -b->fill * turn.im;
            e[i] = (ss_bin){x.re * re - x.im * im, x.re * im + x.im * re};
        }
        ss_transform_inverse(self->transform, e);
        for (int s = 0; s < self->kept; s++)
            self->taken[g * size + ((self->position + start + s) & (size - 1))] +=
                self->synthesis[s] * self->transform->samples[start + s];
    }
}

void ss_suppressor_apply(ss_suppressor *self, ss_batch *left, const ss_batch *echo,
                         const float *played, float doubt, int awaited) {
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
