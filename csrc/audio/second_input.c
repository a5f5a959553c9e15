/* The reader keeps its pace whatever arrives, since each slip changes the echo's delay. */
#include "second_input.h"

#include <stdatomic.h>

#include "resident.h"

/* The reader stays this far behind the writer, for late callbacks, and strays up to as far again.
 */
static const float SLACK_SECONDS = 0.02f;

struct ss_second_input {
    int channels, length, slack; /* it holds a second */
    _Atomic float *samples;
    _Atomic int64_t written;

    int begun;
    int64_t read, least_ahead, watched; /* the writer's least lead, over so many frames */
};

ss_second_input *ss_second_input_create(int rate, int channels) {
    ss_second_input *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    self->channels = channels, self->length = rate;
    self->slack = (int)(SLACK_SECONDS * (float)rate);
    if ((self->samples = ss_resident_zeros(rate, sizeof *self->samples * channels))) return self;
    ss_free(self);
    return NULL;
}

void ss_second_input_destroy(ss_second_input *self) {
    if (self) ss_free((void *)self->samples);
    ss_free(self);
}

void ss_second_input_write(ss_second_input *self, const float *samples, int64_t frames) {
    const int64_t size = (int64_t)self->length * self->channels;
    for (int64_t e = 0, at = self->written * self->channels; e < frames * self->channels; e++)
        atomic_store_explicit(&self->samples[(at + e) % size], samples[e], memory_order_relaxed);
    self->written += frames;
}

int64_t ss_second_input_keep_up(ss_second_input *self, int64_t frames) {
    const int64_t written = self->written, ahead = written - self->read - frames;
    if (!self->watched || ahead < self->least_ahead) self->least_ahead = ahead;
    self->watched += frames;
    if (self->begun && self->watched < self->length) return 0;
    const int astray = !self->begun || self->least_ahead < 0 || self->least_ahead > 2 * self->slack;
    const int64_t skipped = astray ? self->least_ahead - self->slack : 0;
    self->read += skipped, self->watched = 0, self->begun = written > 0;
    return skipped;
}

void ss_second_input_read(ss_second_input *self, float *frame) {
    const int64_t at = self->read++, written = self->written;
    const int there = at >= 0 && at < written && at >= written - self->length;
    for (int c = 0; c < self->channels; c++)
        frame[c] = there ? self->samples[at % self->length * self->channels + c] : 0;
}
