/* Finds playback that is only a copy of a microphone, as when a sound server has moved a monitor's
 * stream to the default source. Cancelling it would cancel the talkers. */
#ifndef SS_ECHO_COPY_H
#define SS_ECHO_COPY_H

#include "streamsep.h"

typedef struct ss_echo_copy ss_echo_copy;

/* The `config` must outlive it. NULL: no memory. */
ss_echo_copy *ss_echo_copy_create(const ss_canceller_config *config);
void ss_echo_copy_destroy(ss_echo_copy *copy);

/* Forgets the sound. If it `keeps` its verdict, the same sound may come again. */
void ss_echo_copy_restart(ss_echo_copy *copy, int keeps);

/* Takes a block of all the input's columns. Returns whether the playback is a copy. */
int ss_echo_copy_update(ss_echo_copy *copy, const float *in);

#endif
