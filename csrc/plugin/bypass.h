/* The host's bypass: each input goes to its own output, as late as the separated sound would. */
#ifndef SS_BYPASS_H
#define SS_BYPASS_H

#include "streamsep.h"

enum { SS_LONGEST_LATENCY = 3072 }; /* at 192 kHz */

typedef struct {
    int channels, latency, place, begun;
    float step, share; /* of the inputs, as they fade */
    float line[SS_LONGEST_LATENCY][SS_MAX_CHANNELS];
} ss_bypass;

/* Audio thread. Forgets the sound, and the next block starts with no fade. */
void ss_bypass_restart(ss_bypass *bypass, int rate, int channels, int latency);

/* Audio thread. It takes every block, so that it can come `on` at any time. `in` has `width`
 * columns, and `out` has one for each channel. */
void ss_bypass_apply(ss_bypass *bypass, int on, const float *in, int width, float *out, int frames);

#endif
