#include "ducker.h"

#include <math.h>

static const float POWER_SECONDS = 0.012f, ECHO_SECONDS = 0.05f;
static const float OPENING_SECONDS = 0.002f, CLOSING_SECONDS = 0.05f;

void ss_ducker_set(ss_ducker *self, int tracks, const float *leaks, const float *floors) {
    for (int n = 0; n < tracks; n++) {
        self->floors[n] = floors[n];
        for (int k = 0; k < tracks; k++) self->leaks[n][k] = leaks[n * tracks + k];
    }
}

void ss_ducker_restart(ss_ducker *self) {
    for (int n = 0; n < SS_MAX_TRACKS; n++) self->power[n] = self->held[n] = self->cut[n] = 0;
}

void ss_ducker_apply(ss_ducker *self, const ss_engine_config *c, float *out, int on) {
    const float seconds = (float)c->block / (float)c->rate;
    for (int n = 0; n < c->talkers; n++) {
        float power = 0;
        for (int s = 0; s < c->block; s++)
            power += out[s * c->sources + n] * out[s * c->sources + n];
        power = power < INFINITY ? power / (float)c->block : 0;
        self->power[n] += fminf(1, seconds / POWER_SECONDS) * (power - self->power[n]);
        self->held[n] = fmaxf(self->power[n], self->held[n] * (1 - seconds / ECHO_SECONDS));
    }
    for (int n = 0; n < c->talkers; n++) {
        float foreign = self->floors[n];
        for (int k = 0; k < c->talkers; k++)
            foreign += k == n ? 0 : self->leaks[n][k] * self->held[k];
        const float share = on && foreign > 0 ? fminf(1, foreign / (self->power[n] + 1e-30f)) : 0;
        const float before = self->cut[n], wanted = share * share;
        const float time = wanted < before ? OPENING_SECONDS : CLOSING_SECONDS;
        self->cut[n] = fmaxf(before - seconds / time, fminf(before + seconds / time, wanted));
        for (int s = 0; s < c->block; s++) {
            float *frame = out + s * c->sources;
            float taken =
                frame[n] * (before + (self->cut[n] - before) * (float)(s + 1) / (float)c->block);
            frame[n] -= taken;
            if (n == c->reference && c->sources > c->talkers) frame[c->talkers] += taken;
        }
    }
}
