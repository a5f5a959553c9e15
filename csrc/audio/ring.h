/* Packets in place, for the audio thread, which has no use for a second copy. */
#ifndef SS_RING_H
#define SS_RING_H

#include "streamsep.h"

/* The writing thread: the next free packet or NULL, and its release to the reader. */
float *ss_ring_reserve(ss_ring *ring);
void ss_ring_commit(ss_ring *ring, int64_t stamp);

/* The reading thread: the oldest packet or NULL, its release, and how many are waiting. */
const float *ss_ring_peek(ss_ring *ring, int64_t *stamp);
void ss_ring_pop(ss_ring *ring);
int ss_ring_waiting(ss_ring *ring);

#endif
