#include "speaking.h"

#include <math.h>

/* Rates and counts are of onset frames, which last 8 ms. */
static const float KEPT = 0.9f;
static const float CERTAINTY = 8;        /* turns a frame's score into a log-likelihood */
static const float INTERRUPTION = 0.13f; /* the prior of a talker who is silent */
static const float MOST_POINTS = 4;      /* a knock has many in one frame, and a word few in many */
/* To start takes this much evidence, and that share of everybody's. To go on takes the last. */
static const float STARTING = 10, STARTING_SHARE = 0.6f, GOING_ON = 4;
/* A held vowel has no onsets, so a talker outlasts the evidence, unless somebody else has it. */
static const float PATIENT_FRAMES = 80, YIELDING_FRAMES = 15;
static const float SOUNDING = 0.24f;
enum { PAUSE_FRAMES = 20 }; /* longer than the closure of a stop consonant */

/* Shares the points among the talkers by their posterior, which favours who speaks. */
static void credit(ss_speaking *self, const float *scores, float points) {
    float best = -INFINITY, leading = 1e-9f, shares[SS_MAX_SOURCES], total = 0;
    for (int n = 0; n < SS_MAX_SOURCES; n++) {
        best = fmaxf(best, scores[n]);
        leading = fmaxf(leading, self->evidence[n] *= KEPT);
    }
    if (!(best > 0)) return; /* it is like nobody */
    for (int n = 0; n < SS_MAX_SOURCES; n++)
        total += shares[n] =
            (self->evidence[n] / leading + INTERRUPTION) * expf(CERTAINTY * (scores[n] - best));
    for (int n = 0; total > 0 && n < SS_MAX_SOURCES; n++)
        self->evidence[n] += fminf(points, MOST_POINTS) * shares[n] / total;
}

void ss_speaking_update(ss_speaking *self, const float *scores, float points, float sounding) {
    credit(self, scores, points);
    self->quiet = sounding > SOUNDING ? 0 : self->quiet + (self->quiet <= PAUSE_FRAMES);
    float all = 0;
    for (int n = 0; n < SS_MAX_SOURCES; n++) all += self->evidence[n];
    for (int n = 0; n < SS_MAX_SOURCES; n++) {
        const float own = self->evidence[n];
        const float step = all - own > GOING_ON ? PATIENT_FRAMES / YIELDING_FRAMES : 1;
        self->doubtful[n] = own > GOING_ON ? 0 : self->doubtful[n] + step;
        if (own > STARTING && own > STARTING_SHARE * all && !self->quiet) self->talkers |= 1 << n;
        if (self->doubtful[n] > PATIENT_FRAMES || self->quiet > PAUSE_FRAMES)
            self->talkers &= ~(1 << n);
    }
}
