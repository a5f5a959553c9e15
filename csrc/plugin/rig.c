#include "rig.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BACKLOG_SECONDS = 4 };

/* Those of live mode. The helper cuts or pads its filters to the length chosen here. */
static ss_engine_config sizes_for(int rate, int channels, int setup) {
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
    c.delay = c.lookahead = (int)(0.016 * rate) - c.block;
    const int echo_frames = 5 + (channels == 2 ? 20 : 48 / channels);
    c.taps =
        c.lookahead + (int)(rate * (0.105 + (setup & SS_DEREVERBERATE ? 0.0164 * echo_frames : 0)));
    c.keeps_noise = !asked || asked < channels || setup & SS_DEREVERBERATE;
    c.sharers = asked ? asked : 1;
    return c;
}

ss_rig *ss_rig_create(int rate, int channels, int setup, const char *command, int command_size) {
    ss_rig *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    ss_engine_config c = sizes_for(rate, channels, setup);
    *self = (ss_rig){
        .setup = setup, .outputs = c.talkers, .latency = c.delay + c.block, .block = c.block};
    char sources[16] = "\"auto\"", hello[400];
    if (setup & SS_SOURCES_MASK) snprintf(sources, sizeof sources, "%d", c.talkers);
    int size = snprintf(
        hello, sizeof hello,
        "{\"rate\": %d, \"channels\": %d, \"sources\": %s, \"mode\": \"live\", \"reference\": 0,"
        " \"background\": %d, \"taps\": %d, \"block\": %d, \"stereo\": 1,"
        " \"keywords\": {\"max_sources\": %d, \"close_microphones\": %d, \"dereverberate\": %d}}",
        rate, channels, sources, !(setup & SS_FREEWHEEL), c.taps, c.block, channels, c.close,
        !!(setup & SS_DEREVERBERATE));
    c.to_learner = self->ring =
        ss_ring_create(BACKLOG_SECONDS * rate / c.block, c.block * channels);
    if ((self->engine = ss_engine_create(&c)) &&
        (self->link = ss_link_create(self->engine, command, command_size)) &&
        ss_link_put(self->link, SS_HELLO, hello, size) == SS_OK)
        return self;
    ss_rig_destroy(self);
    return NULL;
}

void ss_rig_destroy(ss_rig *self) {
    if (!self) return;
    ss_link_destroy(self->link);
    ss_engine_destroy(self->engine);
    ss_ring_destroy(self->ring);
    free(self);
}

void ss_rig_freeze(ss_rig *self, int frozen) {
    const char *controls = frozen ? "{\"frozen\": true}" : "{\"frozen\": false}";
    ss_link_put(self->link, SS_CONTROLS, controls, (int64_t)strlen(controls));
}
