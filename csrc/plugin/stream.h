/* An engine and its helper, for one setting of the plugin's controls. */
#ifndef SS_STREAM_H
#define SS_STREAM_H

#include <stdatomic.h>

#include "streamsep.h"

/* A setup is the number of sources, or 0 to find it, plus these. */
enum { SS_SOURCES_MASK = 15, SS_CLOSE = 16, SS_DEREVERBERATE = 32, SS_OFFLINE = 64 };
enum { SS_LOUDSPEAKER = 128, SS_SETUPS = 512 }; /* it counts for each one of the side chain */

/* What the host fixes for a plugin's life. */
typedef struct {
    int rate, channels;
} ss_layout;

typedef struct {
    atomic_int setup;
    int inputs, outputs, block, echo_lag; /* the loudspeakers' inputs follow the microphones' */
    int64_t frames;                       /* the audio thread's */
    ss_ring *ring;
    ss_engine *engine;
    ss_link *link;
} ss_stream;

/* Any thread but the audio thread. The link is not started. NULL: no memory. */
ss_stream *ss_stream_create(ss_layout layout, int setup, const char *command, int command_size);
void ss_stream_destroy(ss_stream *stream);
void ss_stream_freeze(ss_stream *stream, int frozen);

/* Sets what the next helper is told. Only SS_OFFLINE may differ from the stream's first setup. */
ss_result ss_stream_greet(ss_stream *stream, int setup);

int ss_stream_latency(int rate);

/* The setup with which a saved state was learned, or -1. */
int ss_setup_of(const void *state, int64_t size, int channels);

#endif
