#include "speaking.h"

#include <math.h>

/* Rates and counts are of onset frames, which last 8 ms. */
static const float KEPT = 0.76f;
static const float CERTAINTY = 12;       /* turns a band's score into a log-likelihood */
static const float WHOLE_FRAME = 0.14f;  /* of its score joins a band's, since few points mislead */
static const float INTERRUPTION = 0.16f; /* the prior of a talker who is silent */
/* The score a point, under which a frame is like nobody. At microphones that are metres apart, a
 * head's slightest move takes its own talker's score a little below zero. */
static const float LEAST_SCORE = -0.07f;
/* A frame counts in full once the shares of its bands' bins that are onsets add up to this. A knock
 * has many in one frame, and a word few in many. */
static const float FULL_SHARE = 0.07f;
static const float STARTING = 2.6f, GOING_ON = 0.35f; /* of evidence */
/* A held vowel has no onsets, so a talker outlasts the evidence, unless somebody else has it. */
static const float PATIENT_FRAMES = 80, YIELDING_FRAMES = 20;
static const float SOUNDING = 0.24f;
enum { PAUSE_FRAMES = 20 }; /* longer than the closure of a stop consonant */

/* Shares the `weight` among the talkers by their posterior. */
static void credit_band(ss_speaking *self, const float *priors, const float *scores, float weight) {
    float best = -INFINITY, shares[SS_MAX_SOURCES], total = 0;
    for (int n = 0; n < SS_MAX_SOURCES; n++) best = fmaxf(best, scores[n]);
    for (int n = 0; n < SS_MAX_SOURCES; n++)
        total += shares[n] = priors[n] * expf(CERTAINTY * (scores[n] - best));
    for (int n = 0; total > 0 && n < SS_MAX_SOURCES; n++)
        self->evidence[n] += weight * shares[n] / total;
}

/* Each band goes to its own likeliest talker, so that a second voice is heard beside the first. */
static void credit(ss_speaking *self, const ss_scored_frame *frame) {
    float shares[SS_BANDS], all_shares = 0, points = 0;
    for (int b = 0; b < SS_BANDS; b++) {
        const int bins = SS_BAND_EDGES[b + 1] - SS_BAND_EDGES[b];
        all_shares += shares[b] = frame->points[b] / (float)bins;
        points += frame->points[b];
    }
    float whole[SS_MAX_SOURCES], priors[SS_MAX_SOURCES], best = -INFINITY, leading = 1e-9f;
    for (int n = 0; n < SS_MAX_SOURCES; n++) {
        whole[n] = frame->known >> n & 1 ? 0 : -INFINITY;
        for (int b = 0; b < SS_BANDS; b++) whole[n] += frame->scores[b][n];
        best = fmaxf(best, whole[n]), leading = fmaxf(leading, self->evidence[n]);
    }
    if (!(best > LEAST_SCORE * points)) return;
    for (int n = 0; n < SS_MAX_SOURCES; n++) priors[n] = self->evidence[n] / leading + INTERRUPTION;
    for (int b = 0; b < SS_BANDS; b++) {
        float scores[SS_MAX_SOURCES];
        for (int n = 0; n < SS_MAX_SOURCES; n++)
            scores[n] = frame->scores[b][n] + WHOLE_FRAME * whole[n];
        credit_band(self, priors, scores, shares[b] / fmaxf(all_shares, FULL_SHARE));
    }
}

void ss_speaking_update(ss_speaking *self, const ss_scored_frame *frame) {
    for (int n = 0; n < SS_MAX_SOURCES; n++) self->evidence[n] *= KEPT;
    credit(self, frame);
    self->quiet = frame->sounding > SOUNDING ? 0 : self->quiet + (self->quiet <= PAUSE_FRAMES);
    float all = 0;
    for (int n = 0; n < SS_MAX_SOURCES; n++) all += self->evidence[n];
    for (int n = 0; n < SS_MAX_SOURCES; n++) {
        const float own = self->evidence[n];
        const float step = all - own > GOING_ON ? PATIENT_FRAMES / YIELDING_FRAMES : 1;
        self->doubtful[n] = own > GOING_ON ? 0 : self->doubtful[n] + step;
        if (own > STARTING && !self->quiet) self->talkers |= 1 << n;
        if (self->doubtful[n] > PATIENT_FRAMES || self->quiet > PAUSE_FRAMES)
            self->talkers &= ~(1 << n);
    }
}
