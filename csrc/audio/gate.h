/* Detects who speaks, and moves what is left on silent talkers' outputs to those who do. */
#ifndef SS_GATE_H
#define SS_GATE_H

#include "streamsep.h"

typedef struct ss_gate ss_gate;

/* Any thread. Returns NULL as ss_fir_create does. */
ss_gate *ss_gate_create(const ss_engine_config *config);
void ss_gate_destroy(ss_gate *gate);

/* The learner's thread; see ss_engine_set_gate_model. */
void ss_gate_set(ss_gate *gate, const ss_gate_model *gate_model, int64_t epoch);

/* Audio thread. Forgets the input so far, and the models of earlier epochs. */
void ss_gate_restart(ss_gate *gate, int64_t epoch);

/* Audio thread. Takes the next in[block][channels], and returns a bit for each who speaks.
 * What may be a `remnant` of an echo starts nobody. */
int ss_gate_listen(ss_gate *gate, const float *in, int remnant);

/* Audio thread. Changes out[block][sources][images] in place; without `on`, it fades away.
 * It leaves the outputs alone whose bits are set in `ungated`. */
void ss_gate_apply(ss_gate *gate, float *out, int on, int ungated);

#endif
