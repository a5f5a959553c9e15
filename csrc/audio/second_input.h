/* Brings the playback from a device of its own to the thread that captures the microphones. */
#ifndef SS_SECOND_INPUT_H
#define SS_SECOND_INPUT_H

#include <stdint.h>

typedef struct ss_second_input ss_second_input;

/* Any thread. Returns NULL when memory is short. */
ss_second_input *ss_second_input_create(int rate, int channels);
void ss_second_input_destroy(ss_second_input *input);

/* Its own audio thread. Takes samples[frames][channels]. */
void ss_second_input_write(ss_second_input *input, const float *samples, int64_t frames);

/* The capture thread, before it reads so many `frames`. Returns those that it has skipped to keep
 * up with the other clock, or less than zero for those that will come again. */
int64_t ss_second_input_keep_up(ss_second_input *input, int64_t frames);

/* The capture thread. The next frame[channels], which is silent if it has not arrived. */
void ss_second_input_read(ss_second_input *input, float *frame);

#endif
