#include "gate.h"

#include <math.h>
#include <stdatomic.h>
#include <string.h>

#include "onsets.h"
#include "resident.h"
#include "speaking.h"

enum { BINS = SS_ONSET_BINS, BANKS = 3, UNREAD = 4, NO_EPOCH = -1 };

/* Rates are for one onset frame of 8 ms. */
static const float LEVEL_DECAY = 0.93f, SOUND_DECAY = 0.97f;
static const float CERTAINTY = 3;             /* turns a frame's score into a log-likelihood */
static const float INTERRUPTION = 0.05f;      /* the prior of a talker who is silent */
static const float SHUT = 0.02f, OPEN = 0.2f; /* levels against the loudest talker's */
static const float LEAST_ONSET = 0.5f, FIRST_ONSET = 3;
static const float OPENING_SECONDS = 0.004f, CLOSING_SECONDS = 0.02f;

typedef struct {
    int64_t epoch;
    ss_gate_model gate_model;
    float lengths[SS_MAX_SOURCES][BINS]; /* of the signatures, squared */
} bank;

/* Output n keeps `keep` of itself, and gets `take` of what all have given up. */
typedef struct {
    float keep[SS_MAX_SOURCES], take[SS_MAX_SOURCES];
} gains;

struct ss_gate {
    ss_engine_config config;
    ss_onsets *onsets;
    bank banks[BANKS]; /* they change hands as the FIR renderer's do */
    atomic_int mailbox;
    int writing;

    int reading;
    int64_t epoch, blocks;
    float level[SS_MAX_SOURCES]; /* from each talker's recent onsets */
    ss_speaking speaking;
    float sound, open[SS_MAX_SOURCES], depth;
    gains last;
};

ss_gate *ss_gate_create(const ss_engine_config *config) {
    ss_gate *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    self->config = *config;
    self->writing = 1, self->mailbox = 2;
    for (int b = 0; b < BANKS; b++) self->banks[b].epoch = NO_EPOCH;
    if ((self->onsets = ss_onsets_create(config->rate, config->channels))) return self;
    ss_free(self);
    return NULL;
}

void ss_gate_destroy(ss_gate *self) {
    if (self) ss_onsets_destroy(self->onsets);
    ss_free(self);
}

static float dot(const float *a, const float *b, int count) {
    float sum = 0;
    for (int e = 0; e < count; e++) sum += a[e] * b[e];
    return sum;
}

static int fits(const ss_gate_model *gate_model, const ss_engine_config *c) {
    if (gate_model->places < 0 || gate_model->places > SS_MAX_SOURCES) return 0;
    if (gate_model->places && (gate_model->channels < 2 || gate_model->channels > c->channels))
        return 0;
    for (int p = 0; p < gate_model->places; p++)
        if (gate_model->owners[p] < 0 || gate_model->owners[p] >= c->talkers) return 0;
    for (int m = 0; gate_model->places && m < gate_model->channels; m++)
        if (gate_model->microphones[m] < 0 || gate_model->microphones[m] >= c->channels) return 0;
    return 1;
}

void ss_gate_set(ss_gate *self, const ss_gate_model *gate_model, int64_t epoch) {
    bank *next = &self->banks[self->writing];
    next->gate_model = *gate_model;
    next->epoch = fits(&next->gate_model, &self->config) ? epoch : NO_EPOCH;
    const int size =
        next->epoch == NO_EPOCH ? 0 : next->gate_model.channels * next->gate_model.channels;
    for (int e = 0; size && e < next->gate_model.places * BINS; e++) {
        const float *signature = next->gate_model.signatures + e * size;
        next->lengths[e / BINS][e % BINS] = dot(signature, signature, size);
    }
    self->writing = atomic_exchange(&self->mailbox, self->writing + UNREAD) % UNREAD;
}

void ss_gate_restart(ss_gate *self, int64_t epoch) {
    self->epoch = epoch;
    self->sound = self->depth = 0, self->blocks = 0;
    for (int n = 0; n < SS_MAX_SOURCES; n++) self->level[n] = self->open[n] = 0;
    self->speaking = (ss_speaking){0};
    ss_onsets_restart(self->onsets);
}

/* How much nearer a band's onsets are to each place's signature than to none. */
static void score_places(const bank *known, const ss_onset_frame *frame, int band, float *scores) {
    const ss_gate_model *gate_model = &known->gate_model;
    const int M = gate_model->channels, size = M * M;
    for (int i = SS_BAND_EDGES[band]; i < SS_BAND_EDGES[band + 1]; i++) {
        if (!(frame->weight[i] > 0)) continue;
        float x[SS_MAX_CHANNELS][2], feature[SS_MAX_CHANNELS * SS_MAX_CHANNELS];
        for (int m = 0; m < M; m++)
            memcpy(x[m], frame->spectra[i][gate_model->microphones[m]], sizeof x[m]);
        ss_features(x[0], &frame->weight[i], gate_model->whitening + i * size, 1, 1, M, feature);
        for (int p = 0; p < gate_model->places; p++)
            scores[p] += dot(feature, gate_model->signatures + (p * BINS + i) * size, size) -
                         frame->weight[i] * known->lengths[p][i] / 2;
    }
}

static float largest(const float *values, int count) {
    float most = -INFINITY;
    for (int e = 0; e < count; e++) most = values[e] > most ? values[e] : most;
    return most;
}

/* Adds up each place's `scores`, and notes its talker's in each band. */
static void score_bands(const bank *known, const ss_onset_frame *frame, float *scores,
                        ss_scored_frame *scored) {
    const int places = known->gate_model.places, *owners = known->gate_model.owners;
    for (int b = 0; b < SS_BANDS; b++) {
        float of_places[SS_MAX_SOURCES] = {0}, *of_talkers = scored->scores[b];
        score_places(known, frame, b, of_places);
        for (int p = 0; p < places; p++) scores[p] += of_talkers[owners[p]] = of_places[p];
    }
}

/* Shares the frame's onsets among the talkers by their posterior, which favours who speaks. */
static void credit(ss_gate *self, const bank *known, const ss_onset_frame *frame,
                   ss_scored_frame *scored) {
    const int places = known->gate_model.places, *owners = known->gate_model.owners;
    float scores[SS_MAX_SOURCES] = {0}, amplitude = 0, total = 0;
    score_bands(known, frame, scores, scored);
    const float best = largest(scores, places);
    const float loudest = largest(self->level, self->config.talkers) + 1e-30f;
    for (int p = 0; p < places; p++)
        total += scores[p] = (self->level[owners[p]] / loudest + INTERRUPTION) *
                             expf(CERTAINTY * (scores[p] - best));
    if (!(total > 0)) return;
    for (int i = 0; i < BINS; i++) amplitude += frame->weight[i] * sqrtf(frame->power[i]);
    for (int p = 0; p < places; p++) self->level[owners[p]] += amplitude * scores[p] / total;
}

/* A bit for each talker who has a place. */
static int owners_of(const bank *known) {
    int owners = 0;
    for (int p = 0; p < known->gate_model.places; p++) owners |= 1 << known->gate_model.owners[p];
    return owners;
}

static void score_frame(ss_gate *self, const bank *known, const ss_onset_frame *frame,
                        int remnant) {
    ss_scored_frame scored = {.sounding = frame->sounding};
    float mass = 0;
    for (int b = 0; b < SS_BANDS; b++) {
        for (int i = SS_BAND_EDGES[b]; i < SS_BAND_EDGES[b + 1]; i++)
            scored.points[b] += frame->weight[i];
        mass += scored.points[b];
    }
    /* Only the levels' ratios count, so in a long silence they need not fall to nothing. */
    const float decay = largest(self->level, self->config.talkers) > 1e-20f ? LEVEL_DECAY : 1;
    for (int n = 0; n < self->config.talkers; n++) self->level[n] *= decay;
    self->sound = fmaxf(SOUND_DECAY * self->sound, frame->sounding);
    if (known->gate_model.places && mass > LEAST_ONSET) {
        credit(self, known, frame, &scored);
        scored.known = remnant ? 0 : owners_of(known);
    }
    ss_speaking_update(&self->speaking, &scored);
    if (!known->gate_model.places && mass > FIRST_ONSET) self->level[0] = 1e-20f;
}

int ss_gate_listen(ss_gate *self, const float *in, int remnant) {
    if (atomic_load(&self->mailbox) >= UNREAD)
        self->reading = atomic_exchange(&self->mailbox, self->reading) % UNREAD;
    const bank *known = &self->banks[self->reading];
    const int current = known->epoch == self->epoch;
    for (int done = 0; done < self->config.block;) {
        const ss_onset_frame *frame;
        done += ss_onsets_take(self->onsets, in + done * self->config.channels,
                               self->config.block - done, &frame);
        if (frame && current) score_frame(self, known, frame, remnant);
    }
    return self->speaking.talkers &= current ? owners_of(known) : 0;
}

static float approach(const ss_gate *self, float value, float target) {
    float seconds = target > value ? OPENING_SECONDS : CLOSING_SECONDS;
    float step = (float)self->config.block / (seconds * (float)self->config.rate);
    return fmaxf(value - step, fminf(value + step, target));
}

static gains next_gains(ss_gate *self, int on, int ungated) {
    const ss_engine_config *c = &self->config;
    const float loudest = largest(self->level, c->talkers) + 1e-30f;
    on = on && self->banks[self->reading].epoch == self->epoch;
    self->depth = self->blocks++ ? approach(self, self->depth, (float)on) : (float)on;
    float claims[SS_MAX_SOURCES], total = 0;
    for (int n = 0; n < c->talkers; n++) {
        float level = self->level[n] / loudest;
        float wanted = fmaxf(0, fminf(1, (level - SHUT) / (OPEN - SHUT)));
        self->open[n] = approach(self, self->open[n], wanted);
        total += claims[n] = self->open[n] * self->open[n] * (0.5f + level);
    }
    const float sound = c->keeps_noise ? fminf(1, 2 * self->sound) : 1;
    const float depth = total > 0 || c->keeps_noise ? self->depth : 0;
    gains next = {{0}, {0}};
    float left = 1;
    for (int n = 0; n < c->talkers; n++) {
        next.keep[n] = ungated >> n & 1 ? 1 : 1 - depth * (1 - self->open[n] * sound);
        left -= next.take[n] = total > 0 ? sound * claims[n] / total : 0;
    }
    if (c->sources > c->talkers) next.keep[c->talkers] = 1, next.take[c->talkers] = left;
    return next;
}

void ss_gate_apply(ss_gate *self, float *out, int on, int ungated) {
    const ss_engine_config *c = &self->config;
    const int was_off = self->depth == 0;
    const gains next = next_gains(self, on, ungated), last = self->blocks > 1 ? self->last : next;
    self->last = next;
    if (was_off && self->depth == 0) return;
    for (int s = 0; s < c->block; s++) {
        const float ramp = (float)(s + 1) / (float)c->block;
        for (int i = 0; i < c->images; i++) {
            float *y = out + s * c->sources * c->images + i, given = 0;
            for (int n = 0; n < c->talkers; n++) {
                float kept =
                    y[n * c->images] * (last.keep[n] + ramp * (next.keep[n] - last.keep[n]));
                given += y[n * c->images] - kept;
                y[n * c->images] = kept;
            }
            for (int n = 0; n < c->sources; n++)
                y[n * c->images] += given * (last.take[n] + ramp * (next.take[n] - last.take[n]));
        }
    }
}
