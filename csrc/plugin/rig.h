/* An engine and its helper, for one setting of the plugin's controls. */
#ifndef SS_RIG_H
#define SS_RIG_H

#include "streamsep.h"

/* A setup is the number of sources, or 0 to find it, plus these. */
enum { SS_SOURCES_MASK = 15, SS_CLOSE = 16, SS_DEREVERBERATE = 32, SS_FREEWHEEL = 64 };

typedef struct {
    int setup, outputs, latency, block;
    int64_t frames; /* the audio thread's */
    ss_ring *ring;
    ss_engine *engine;
    ss_link *link;
} ss_rig;

/* Any thread but the audio thread. The link is not started. NULL: no memory. */
ss_rig *ss_rig_create(int rate, int channels, int setup, const char *command, int command_size);
void ss_rig_destroy(ss_rig *rig);
void ss_rig_freeze(ss_rig *rig, int frozen);

#endif
