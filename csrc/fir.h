/* What the engine needs of the FIR renderer beyond the public header. */
#ifndef SS_FIR_H
#define SS_FIR_H

#include "streamsep.h"

/* As ss_fir_set, for the stream that began with ss_fir_restart(fir, epoch). */
void ss_fir_set_for(ss_fir *fir, const float *filters, int64_t epoch);

/* Audio thread. Forgets the input so far, and the filters of earlier epochs. */
void ss_fir_restart(ss_fir *fir, int64_t epoch);

/* Audio thread. As ss_fir_process, but leaves `out` as it is while there are no filters, and
 * fades from it into the first ones. With `out` NULL it only keeps up with the input. */
void ss_fir_render(ss_fir *fir, const float *in, float *out);

#endif
