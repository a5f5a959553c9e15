/* A copy is the same wave at one lag and one gain, which no loudspeaker and room leave of a sound.
 * Each block searches some of the lags with its last few samples. A match then has to hold for
 * whole blocks. */
#include "echo_copy.h"

#include <math.h>
#include <string.h>

#include "resident.h"

enum { PROBE = 16, SWEEP_BLOCKS = 32, LAGS_AT_ONCE = 64 };

static const float LONGEST_LAG_SECONDS = 0.25f, PROVING_SECONDS = 0.04f, DISPROVING_SECONDS = 0.1f;
/* Of a microphone's energy, that a copy leaves unexplained: in a match, and once it is over. */
static const float MATCHED_SHARE = 0.01f, LOST_SHARE = 0.3f;
static const float FAINT = 1e-8f; /* a sample's energy, at which rounding to 16 bits shows */

struct ss_echo_copy {
    const ss_canceller_config *config;
    int lags, length, searched;
    /* Differences of the samples, since at low frequencies any two waves are alike. */
    float *played; /* [loudspeakers][2 length]: rings that hold each sample twice */
    float *heard;  /* [microphones + 1][block]; the last is their sum, as a server mixes mono */
    float last[SS_MAX_INPUTS];
    int place;

    int lag, loudspeaker, microphone; /* of the match, if there is one */
    int matched, proven;
    float seconds; /* for which it has held, or once it is proven, has failed */
};

ss_echo_copy *ss_echo_copy_create(const ss_canceller_config *c) {
    ss_echo_copy *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    self->config = c;
    const int sweep = SWEEP_BLOCKS * LAGS_AT_ONCE;
    self->lags = ((int)(LONGEST_LAG_SECONDS * (float)c->rate) / sweep + 1) * sweep;
    self->length = self->lags + 2 * c->block + PROBE;
    if ((self->played = ss_resident_zeros(2 * self->length, sizeof(float) * c->loudspeakers)) &&
        (self->heard = ss_resident_zeros(c->block, sizeof(float) * (c->microphones + 1))))
        return self;
    ss_echo_copy_destroy(self);
    return NULL;
}

void ss_echo_copy_destroy(ss_echo_copy *self) {
    if (self) ss_free(self->played), ss_free(self->heard);
    ss_free(self);
}

void ss_echo_copy_restart(ss_echo_copy *self, int keeps) {
    memset(self->played, 0, sizeof(float) * 2 * self->length * self->config->loudspeakers);
    memset(self->last, 0, sizeof self->last);
    self->place = self->searched = 0, self->seconds = 0;
    self->matched = self->proven = self->proven && keeps;
}

/* The sample after the latest. */
static const float *played_end(const ss_echo_copy *self, int loudspeaker) {
    return self->played + (2 * loudspeaker + 1) * self->length + self->place;
}

static void take(ss_echo_copy *self, const float *in) {
    const ss_canceller_config *c = self->config;
    const int width = c->microphones + c->loudspeakers;
    for (int s = 0; s < c->block; s++, self->place = (self->place + 1) % self->length) {
        float sum = 0;
        for (int e = 0; e < width; e++) {
            const float given = in[s * width + c->columns[e]];
            const float sample = fabsf(given) <= c->ceiling ? given : 0;
            const float step = sample - self->last[e];
            self->last[e] = sample;
            if (e < c->microphones) {
                sum += self->heard[e * c->block + s] = step;
                continue;
            }
            float *ring = self->played + 2 * (e - c->microphones) * self->length;
            ring[self->place] = ring[self->place + self->length] = step;
        }
        self->heard[c->microphones * c->block + s] = sum;
    }
}

static float dot(const float *a, const float *b, int count) {
    float sum = 0;
    for (int s = 0; s < count; s++) sum += a[s] * b[s];
    return sum;
}

/* The share of `y` that no multiple of `x` explains. */
static float unexplained(const float *y, const float *x, int count) {
    const float both = dot(x, y, count);
    return 1 - both / (dot(x, x, count) + 1e-30f) * both / (dot(y, y, count) + 1e-30f);
}

/* The same of `x` by its own neighbours. A pure tone has none, and its echo is a copy of it. */
static float novelty(const float *x, int count) {
    float both = 0, sides = 1e-30f, middle = 1e-30f;
    for (int s = 1; s < count - 1; s++) {
        const float beside = x[s - 1] + x[s + 1];
        both += x[s] * beside, sides += beside * beside, middle += x[s] * x[s];
    }
    return 1 - both / middle * both / sides;
}

static void search_lags(ss_echo_copy *self, int loudspeaker, int first, float *best) {
    const ss_canceller_config *c = self->config;
    const int probe = c->block < PROBE ? c->block : PROBE;
    const float *x = played_end(self, loudspeaker) - probe - first - (LAGS_AT_ONCE - 1);
    float energies[LAGS_AT_ONCE] = {0}, most = 0;
    for (int s = 0; s < probe; s++)
        for (int k = 0; k < LAGS_AT_ONCE; k++) energies[k] += x[s + k] * x[s + k];
    for (int k = 0; k < LAGS_AT_ONCE; k += probe) most += energies[k];
    for (int m = 0; most > 0 && m < c->microphones + (c->microphones > 1); m++) {
        const float *y = self->heard + (m + 1) * c->block - probe, energy = dot(y, y, probe);
        float products[LAGS_AT_ONCE] = {0};
        for (int s = 0; s < probe; s++)
            for (int k = 0; k < LAGS_AT_ONCE; k++) products[k] += y[s] * x[s + k];
        int better = 0;
        for (int k = 0; k < LAGS_AT_ONCE; k++)
            better |= products[k] * products[k] > *best * energy * energies[k];
        for (int k = 0; better && k < LAGS_AT_ONCE; k++) {
            if (!(products[k] * products[k] > *best * energy * energies[k])) continue;
            *best = products[k] / energy * products[k] / energies[k];
            self->matched = 1, self->seconds = 0, self->lag = first + LAGS_AT_ONCE - 1 - k;
            self->loudspeaker = loudspeaker, self->microphone = m;
        }
    }
}

static void search(ss_echo_copy *self) {
    const int first = self->searched, end = first + self->lags / SWEEP_BLOCKS;
    float best = 1 - MATCHED_SHARE;
    for (int l = 0; l < self->config->loudspeakers; l++)
        for (int lag = first; lag < end; lag += LAGS_AT_ONCE) search_lags(self, l, lag, &best);
    self->searched = end % self->lags;
}

/* Weighs the match against this block. Returns whether it failed there. */
static int weigh(ss_echo_copy *self) {
    const int block = self->config->block;
    const float *y = self->heard + self->microphone * block;
    const float *x = played_end(self, self->loudspeaker) - block - self->lag;
    const float share = unexplained(y, x, block), step = (float)block / (float)self->config->rate;
    if (self->proven) {
        if (share < LOST_SHARE)
            self->seconds = 0;
        else if (fmaxf(dot(y, y, block), dot(x, x, block)) > FAINT * (float)block)
            self->seconds += step;
        self->matched = self->proven = self->seconds < DISPROVING_SECONDS;
        return share >= LOST_SHARE;
    }
    self->matched = share < MATCHED_SHARE;
    if (self->matched && novelty(x, block) > fmaxf(share, 1e-5f)) self->seconds += step;
    if (self->seconds > PROVING_SECONDS) self->proven = 1, self->seconds = 0;
    return !self->matched;
}

int ss_echo_copy_update(ss_echo_copy *self, const float *in) {
    take(self, in);
    /* A proven copy that slips to another lag is found again before its verdict lapses. */
    if (!self->matched || weigh(self)) search(self);
    return self->proven;
}
