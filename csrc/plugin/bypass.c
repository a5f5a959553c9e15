#include "bypass.h"

#include <math.h>
#include <string.h>

static const float FADE_SECONDS = 0.02f;

void ss_bypass_restart(ss_bypass *self, int rate, int channels, int latency) {
    self->channels = channels, self->latency = latency, self->place = self->begun = 0;
    self->step = 1 / (FADE_SECONDS * (float)rate);
    memset(self->line, 0, sizeof *self->line * latency);
}

void ss_bypass_apply(ss_bypass *self, int on, const float *in, int width, float *out, int frames) {
    if (!self->begun) self->share = (float)on, self->begun = 1;
    for (int s = 0; s < frames; s++, in += width, out += self->channels) {
        float *late = self->line[self->place];
        self->share = fmaxf(0, fminf(1, self->share + (on ? self->step : -self->step)));
        for (int m = 0; self->share > 0 && m < self->channels; m++)
            out[m] = (1 - self->share) * out[m] + self->share * late[m];
        memcpy(late, in, sizeof(float) * self->channels);
        self->place = (self->place + 1) % self->latency;
    }
}
