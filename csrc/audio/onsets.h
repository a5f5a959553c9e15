/* The onset detector frame by frame, as the gate uses it. */
#ifndef SS_ONSETS_H
#define SS_ONSETS_H

#include "streamsep.h"

typedef struct ss_onsets ss_onsets;

/* Any thread. Returns NULL as ss_fir_create does. */
ss_onsets *ss_onsets_create(int rate, int channels);
void ss_onsets_destroy(ss_onsets *onsets);

typedef struct {
    float spectra[SS_ONSET_BINS][SS_MAX_CHANNELS][2];
    float power[SS_ONSET_BINS], weight[SS_ONSET_BINS];
    float sounding; /* the share of the power that lies above the noise */
} ss_onset_frame;

/* Audio thread. Takes in[frames][channels] up to the end of the next frame, and returns how many
 * it took. `*frame` is then that frame, or NULL if the input ran out first. */
int ss_onsets_take(ss_onsets *onsets, const float *in, int frames, const ss_onset_frame **frame);

/* Audio thread. Forgets the input so far. */
void ss_onsets_restart(ss_onsets *onsets);

#endif
