/* Suppresses the echo that a linear filter leaves, as one more source of a Wiener filter. All the
 * microphones get the same gains, so the talkers' places stay as they were. */
#ifndef SS_SUPPRESSOR_H
#define SS_SUPPRESSOR_H

#include "streamsep.h"
#include "transform.h"

typedef struct ss_suppressor ss_suppressor;

/* Any thread. The `transform` is borrowed. The microphones come in `groups` of SS_FFT_BATCH. */
ss_suppressor *ss_suppressor_create(const ss_canceller_config *config, ss_transform *transform,
                                    int groups);
void ss_suppressor_destroy(ss_suppressor *suppressor);

/* Audio thread, as are the rest. Forgets the sound so far, and unless it `keeps` it, the echo. */
void ss_suppressor_restart(ss_suppressor *suppressor, int keeps);

/* There is a new echo, of which nothing is known. */
void ss_suppressor_expect(ss_suppressor *suppressor);

/* Changes left[groups][block] in place, and delays it by the `lag`. `echo` is what the filter took
 * away, and played[block] is about as loud and as late. `doubt` runs from 0 to 1, where the filter
 * is known to miss some echo. While one is `awaited`, nothing but the noise passes. */
void ss_suppressor_apply(ss_suppressor *suppressor, ss_batch *left, const ss_batch *echo,
                         const float *played, float doubt, int awaited);

#endif
