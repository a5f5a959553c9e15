/* A Wiener filter for two microphones that follows the sound from one moment to the next. */
#ifndef SS_STEREO_H
#define SS_STEREO_H

#include "streamsep.h"

typedef struct ss_stereo ss_stereo;

/* Any thread. Whether an engine has the channels for one, and too little delay for anything else.
 */
int ss_stereo_suits(const ss_engine_config *config);

/* Any thread. Returns NULL as ss_fir_create does. */
ss_stereo *ss_stereo_create(const ss_engine_config *config);
void ss_stereo_destroy(ss_stereo *stereo);

/* The learner's thread; see ss_engine_set_stereo. */
void ss_stereo_set(ss_stereo *stereo, const ss_stereo_model *model, int64_t size, int64_t epoch);

/* Audio thread. Forgets the input so far, and the models of earlier epochs. */
void ss_stereo_restart(ss_stereo *stereo, int64_t epoch);

/* Audio thread. Takes the newest in[block][2], and mixes its own estimates into
 * out[block][sources][images], whose even split is `plain`. Without `on`, it fades away. */
void ss_stereo_apply(ss_stereo *stereo, const float *in, const float *plain, float *out, int on);

#endif
