#include "ducker.h"

#include <math.h>

static const float POWER_SECONDS = 0.012f, REVERB_SECONDS = 0.05f;
static const float OPENING_SECONDS = 0.002f, CLOSING_SECONDS = 0.05f;
static const float HARM_SECONDS = 0.06f, HARM_MARGIN = 1.5f;

void ss_ducker_set(ss_ducker *self, int tracks, const float *leaks, const float *floors) {
    for (int n = 0; n < tracks; n++) {
        self->floors[n] = floors[n];
        for (int k = 0; k < tracks; k++) self->leaks[n][k] = leaks[n * tracks + k];
    }
}

void ss_ducker_restart(ss_ducker *self) {
    for (int n = 0; n < SS_MAX_TRACKS; n++)
        self->power[n] = self->held[n] = self->cut[n] = self->taken[n] = self->common[n] =
            self->undone[n] = 0;
}

static float approach(float value, float wanted, float step) {
    return fmaxf(value - step, fminf(value + step, wanted));
}

/* Filters that take away bleed which a gate or a knob has already removed add it instead. So only
 * the share of what they take that leaves the track quietest is taken. */
static void undo_harm(ss_ducker *self, const ss_engine_config *c, int n, const float *plain,
                      float *out, int on) {
    const float seconds = (float)c->block / (float)c->rate, rate = fminf(1, seconds / HARM_SECONDS);
    float taken = 0, common = 0;
    for (int e = n; e < c->block * c->sources; e += c->sources) {
        taken += (plain[e] - out[e]) * (plain[e] - out[e]);
        common += (plain[e] - out[e]) * plain[e];
    }
    if (!(taken < INFINITY)) return;
    self->taken[n] += rate * (taken - self->taken[n]);
    self->common[n] += rate * (common - self->common[n]);
    const float useful = HARM_MARGIN * self->common[n] / (self->taken[n] + 1e-30f),
                before = self->undone[n];
    self->undone[n] =
        approach(before, on ? 1 - fmaxf(0, fminf(1, useful)) : 0, seconds / OPENING_SECONDS);
    for (int s = 0; s < c->block; s++) {
        float *frame = out + s * c->sources;
        const float share = before + (self->undone[n] - before) * (float)(s + 1) / (float)c->block;
        const float back = share * (plain[s * c->sources + n] - frame[n]);
        frame[n] += back;
        if (n == c->reference && c->sources > c->talkers) frame[c->talkers] -= back;
    }
}

void ss_ducker_apply(ss_ducker *self, const ss_engine_config *c, const float *plain, float *out,
                     int on) {
    const float seconds = (float)c->block / (float)c->rate;
    for (int n = 0; n < c->talkers; n++) undo_harm(self, c, n, plain, out, on);
    for (int n = 0; n < c->talkers; n++) {
        float power = 0;
        for (int s = 0; s < c->block; s++)
            power += out[s * c->sources + n] * out[s * c->sources + n];
        power = power < INFINITY ? power / (float)c->block : 0;
        self->power[n] += fminf(1, seconds / POWER_SECONDS) * (power - self->power[n]);
        self->held[n] = fmaxf(self->power[n], self->held[n] * (1 - seconds / REVERB_SECONDS));
    }
    for (int n = 0; n < c->talkers; n++) {
        float foreign = self->floors[n];
        for (int k = 0; k < c->talkers; k++)
            foreign += k == n ? 0 : self->leaks[n][k] * self->held[k];
        const float share = on && foreign > 0 ? fminf(1, foreign / (self->power[n] + 1e-30f)) : 0;
        const float before = self->cut[n], wanted = share * share;
        const float time = wanted < before ? OPENING_SECONDS : CLOSING_SECONDS;
        self->cut[n] = approach(before, wanted, seconds / time);
        for (int s = 0; s < c->block; s++) {
            float *frame = out + s * c->sources;
            float taken =
                frame[n] * (before + (self->cut[n] - before) * (float)(s + 1) / (float)c->block);
            frame[n] -= taken;
            if (n == c->reference && c->sources > c->talkers) frame[c->talkers] += taken;
        }
    }
}
