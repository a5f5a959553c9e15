/* Sound-card callbacks in C, so that audio flows whoever holds the GIL.
 *
 * Capture and playback are separate streams joined by a ring, because two devices have two
 * clocks. Playback drops or awaits a few packets when the clocks have drifted apart. */
#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "resident.h"
#include "ring.h"
#include "second_input.h"

enum { XRUN_FLAGS = 0xF, CONTINUE = 0 }; /* PortAudio's underflow and overflow bits, paContinue */

struct ss_device {
    ss_device_config config;
    ss_ring *to_speakers;
    _Atomic float *gains;
    atomic_int second_muted;
    _Atomic int64_t frames, capture_xruns, playback_xruns, gaps, largest_capture;

    float *in, *out; /* the capture thread's: one block each */
    ss_second_input *second;
    float *held; /* [held_frames][the other channels], a ring */
    int filled, held_place;
    int64_t blocks;

    int playing, played; /* the playback thread's */
};

static int is_valid(const ss_device_config *c) {
    if (!c->engine || c->channels < 1 || c->channels > SS_MAX_INPUTS || c->outputs < 1 ||
        c->outputs > SS_MAX_OUTPUTS || c->speakers < 0 || c->block < 1 || c->playback_backlog < 1)
        return 0;
    if (c->second_inputs < 0 ||
        c->second_inputs > ss_engine_configuration(c->engine)->loudspeakers ||
        (c->second_inputs && c->held_frames < 1))
        return 0;
    for (int m = 0; m < c->channels - c->second_inputs; m++)
        if (c->channel_map[m] < 0 || c->channel_map[m] >= c->device_inputs) return 0;
    return 1;
}

ss_device *ss_device_create(const ss_device_config *c) {
    ss_device *self = is_valid(c) ? ss_resident_zeros(1, sizeof *self) : NULL;
    if (!self) return NULL;
    self->config = *c;
    const int rate = ss_engine_configuration(c->engine)->rate;
    if ((!c->second_inputs ||
         ((self->second = ss_second_input_create(rate, c->second_inputs)) &&
          (self->held = ss_resident_zeros(c->held_frames, sizeof(float) * c->channels)))) &&
        (self->in = ss_resident_zeros(c->block, sizeof(float) * c->channels)) &&
        (self->out = ss_resident_zeros(c->block, sizeof(float) * c->outputs)) &&
        (self->gains = ss_resident_zeros(c->speakers + 1, sizeof *self->gains * c->outputs)) &&
        (self->to_speakers =
             ss_ring_create(c->playback_backlog / c->block + 1, c->block * c->outputs)))
        return self;
    ss_device_destroy(self);
    return NULL;
}

void ss_device_destroy(ss_device *self) {
    if (!self) return;
    ss_ring_destroy(self->to_speakers);
    ss_second_input_destroy(self->second);
    ss_free(self->held);
    ss_free(self->in);
    ss_free(self->out);
    ss_free((void *)self->gains);
    ss_free(self);
}

void ss_device_route(ss_device *self, const float *gains) {
    for (int e = 0; e < self->config.speakers * self->config.outputs; e++)
        self->gains[e] = gains[e];
}

void ss_device_mute_second(ss_device *self, int muted) { self->second_muted = muted; }

void ss_device_read_status(ss_device *self, ss_device_status *status) {
    status->frames = self->frames;
    /* One device reports each of its xruns to both streams. Two each have their own. */
    int64_t capture = self->capture_xruns, playback = self->playback_xruns;
    int64_t most = capture > playback ? capture : playback;
    status->dropouts = (self->config.one_device ? most : capture + playback) + self->gaps;
}

static void record(ss_device *self) {
    const ss_device_config *c = &self->config;
    float *packet = ss_ring_reserve(c->to_recorder);
    if (!packet) {
        self->gaps++;
        return;
    }
    for (int s = 0; s < c->block; s++, packet += c->channels + c->outputs) {
        memcpy(packet, self->in + s * c->channels, sizeof(float) * c->channels);
        memcpy(packet + c->channels, self->out + s * c->outputs, sizeof(float) * c->outputs);
    }
    ss_ring_commit(c->to_recorder, self->blocks);
}

static void take_frame(ss_device *self, const float *frame) {
    const ss_device_config *c = &self->config;
    const int own = c->channels - c->second_inputs;
    float *in = self->in + self->filled * c->channels;
    if (!self->second) {
        for (int m = 0; m < own; m++) in[m] = frame[c->channel_map[m]];
        return;
    }
    float *held = self->held + self->held_place * own;
    for (int m = 0; m < own; m++) in[m] = held[m], held[m] = frame[c->channel_map[m]];
    self->held_place = (self->held_place + 1) % c->held_frames;
    ss_second_input_read(self->second, in + own);
    if (self->second_muted) memset(in + own, 0, sizeof(float) * c->second_inputs);
}

int ss_device_listen(const void *input, void *output, unsigned long frames, const void *time,
                     unsigned long flags, void *device) {
    (void)output, (void)time;
    ss_device *self = device;
    if (flags & XRUN_FLAGS) self->gaps++;
    if (input && self->second) ss_second_input_write(self->second, input, (int64_t)frames);
    return CONTINUE;
}

int ss_device_capture(const void *input, void *output, unsigned long frames, const void *time,
                      unsigned long flags, void *device) {
    (void)output, (void)time;
    ss_device *self = device;
    const ss_device_config *c = &self->config;
    const float *frame = input;
    if (flags & XRUN_FLAGS) self->capture_xruns++;
    if ((int64_t)frames > self->largest_capture) self->largest_capture = (int64_t)frames;
    if (self->second)
        ss_canceller_shift(ss_engine_canceller(c->engine),
                           ss_second_input_keep_up(self->second, (int64_t)frames));
    for (unsigned long f = 0; frame && f < frames; f++, frame += c->device_inputs) {
        take_frame(self, frame);
        if (++self->filled < c->block) continue;
        ss_engine_process(c->engine, self->in, self->out, c->block);
        if (c->to_recorder) record(self);
        if (c->speakers) ss_ring_write(self->to_speakers, &self->blocks, self->out, 1);
        self->filled = 0;
        self->blocks++;
    }
    self->frames += (int64_t)frames;
    return CONTINUE;
}

/* Starts once a period of each device is in hand, and never lets the backlog grow far past it. */
static void hold_backlog(ss_device *self, int64_t frames) {
    const int block = self->config.block;
    int64_t wanted = (frames + self->largest_capture + block - 1) / block;
    int waiting = ss_ring_waiting(self->to_speakers);
    if (self->playing && waiting <= 4 * wanted) return;
    if (self->playing) self->gaps++;
    self->playing = waiting >= wanted || waiting * block >= self->config.playback_backlog;
    for (; waiting > wanted; waiting--) ss_ring_pop(self->to_speakers);
}

int ss_device_play(const void *input, void *output, unsigned long frames, const void *time,
                   unsigned long flags, void *device) {
    (void)input, (void)time;
    ss_device *self = device;
    const ss_device_config *c = &self->config;
    float *frame = output;
    memset(frame, 0, sizeof(float) * frames * c->speakers);
    if (flags & XRUN_FLAGS) self->playback_xruns++;
    hold_backlog(self, (int64_t)frames);
    for (unsigned long f = 0; self->playing && f < frames; f++, frame += c->speakers) {
        int64_t stamp;
        const float *packet = ss_ring_peek(self->to_speakers, &stamp);
        if (!packet) {
            self->playing = 0;
            self->gaps++;
            break;
        }
        for (int speaker = 0; speaker < c->speakers; speaker++) {
            float sum = 0;
            for (int o = 0; o < c->outputs; o++)
                sum +=
                    self->gains[speaker * c->outputs + o] * packet[self->played * c->outputs + o];
            frame[speaker] = fmaxf(-1, fminf(1, sum));
        }
        self->played = (self->played + 1) % c->block;
        if (!self->played) ss_ring_pop(self->to_speakers);
    }
    return CONTINUE;
}
