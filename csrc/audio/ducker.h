/* For close microphones: turns a track down while it holds only what the FIR filters left of the
 * other talkers, and noise. */
#ifndef SS_DUCKER_H
#define SS_DUCKER_H

#include <stdatomic.h>

#include "streamsep.h"

typedef struct {
    /* Any mix of old and new values is harmless, so these need no mailbox. */
    _Atomic float leaks[SS_MAX_TRACKS][SS_MAX_TRACKS], floors[SS_MAX_TRACKS];
    float power[SS_MAX_TRACKS], held[SS_MAX_TRACKS], cut[SS_MAX_TRACKS];
    float taken[SS_MAX_TRACKS], common[SS_MAX_TRACKS], undone[SS_MAX_TRACKS];
} ss_ducker;

/* Any thread; see ss_engine_set_leaks. */
void ss_ducker_set(ss_ducker *ducker, int tracks, const float *leaks, const float *floors);

/* Audio thread. Forgets the audio, and lets everything through. */
void ss_ducker_restart(ss_ducker *ducker);

/* Audio thread. Changes out[block][sources] in place; without `on`, it fades away. */
void ss_ducker_apply(ss_ducker *ducker, const ss_engine_config *config, const float *plain,
                     float *out, int on);

#endif
