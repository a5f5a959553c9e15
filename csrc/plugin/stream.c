#include "stream.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BACKLOG_SECONDS = 4 };

int ss_stream_latency(int rate) { return (int)(0.016 * rate); }

/* Those of live mode. The helper cuts or pads its filters to the length chosen here. */
static ss_engine_config sizes_for(ss_layout layout, int setup) {
    const int rate = layout.rate, channels = layout.channels;
    const int asked = setup & SS_SOURCES_MASK, close = !!(setup & SS_CLOSE);
    const int talkers = close || !asked ? channels : asked;
    ss_engine_config c = {.rate = rate,
                          .channels = channels,
                          .sources = talkers,
                          .talkers = talkers,
                          .images = 1,
                          .block = 1,
                          .close = close,
                          .ceiling = 1 << 19};
    while (2 * c.block <= 0.003 * rate) c.block *= 2;
    c.loudspeakers = setup / SS_LOUDSPEAKER, c.echo_lag = c.loudspeakers ? c.block : 0;
    for (int e = 0; e < channels + c.loudspeakers; e++) c.columns[e] = e;
    c.delay = c.lookahead = ss_stream_latency(rate) - c.block - c.echo_lag;
    const int echo_frames = 5 + (channels == 2 ? 20 : 48 / channels);
    c.taps =
        c.lookahead + (int)(rate * (0.105 + (setup & SS_DEREVERBERATE ? 0.0164 * echo_frames : 0)));
    c.keeps_noise = !asked || asked < channels || setup & SS_DEREVERBERATE;
    c.sharers = asked ? asked : 1;
    return c;
}

ss_result ss_stream_greet(ss_stream *self, int setup) {
    const ss_engine_config *c = ss_engine_configuration(self->engine);
    char sources[16] = "\"auto\"", playback[32] = "", hello[400];
    if (c->loudspeakers)
        snprintf(playback, sizeof playback, c->loudspeakers > 1 ? "%d, %d" : "%d", c->channels,
                 c->channels + 1);
    if (setup & SS_SOURCES_MASK) snprintf(sources, sizeof sources, "%d", c->talkers);
    int size = snprintf(
        hello, sizeof hello,
        "{\"rate\": %d, \"channels\": %d, \"sources\": %s, \"mode\": \"live\", \"reference\": 0,"
        " \"background\": %d, \"taps\": %d, \"block\": %d,"
        " \"keywords\": {\"max_sources\": %d, \"close_microphones\": %d, \"dereverberate\": %d,"
        " \"playback\": [%s]}}",
        c->rate, c->channels + c->loudspeakers, sources, !(setup & SS_OFFLINE), c->taps, c->block,
        c->channels, c->close, !!(setup & SS_DEREVERBERATE), playback);
    return ss_link_put(self->link, SS_HELLO, hello, size);
}

ss_stream *ss_stream_create(ss_layout layout, int setup, const char *command, int command_size) {
    ss_stream *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    ss_engine_config c = sizes_for(layout, setup);
    self->inputs = c.channels + c.loudspeakers;
    self->outputs = c.talkers, self->block = c.block, self->echo_lag = c.echo_lag;
    c.to_learner = self->ring = ss_ring_create(BACKLOG_SECONDS * c.rate / c.block,
                                               c.block * (c.channels + !!c.loudspeakers));
    if ((self->engine = ss_engine_create(&c)) &&
        (self->link = ss_link_create(self->engine, command, command_size)) &&
        ss_stream_greet(self, setup) == SS_OK)
        return self;
    ss_stream_destroy(self);
    return NULL;
}

/* docs/formats.md gives the header. */
int ss_setup_of(const void *state, int64_t size, int channels) {
    enum { SOURCES_AT = 28, AUTO = 2, WPE = 4, CLOSE = 8 };
    if (size < SOURCES_AT + 4) return -1;
    const unsigned char *field = (const unsigned char *)state + SOURCES_AT;
    const int sources = field[2] & AUTO ? 0 : field[0] < channels ? field[0] : channels;
    return sources + (field[2] & WPE ? SS_DEREVERBERATE : 0) + (field[2] & CLOSE ? SS_CLOSE : 0);
}

void ss_stream_destroy(ss_stream *self) {
    if (!self) return;
    ss_link_destroy(self->link);
    ss_engine_destroy(self->engine);
    ss_ring_destroy(self->ring);
    free(self);
}

void ss_stream_freeze(ss_stream *self, int frozen) {
    const char *controls = frozen ? "{\"frozen\": true}" : "{\"frozen\": false}";
    ss_link_put(self->link, SS_CONTROLS, controls, (int64_t)strlen(controls));
}
