/* The path from the loudspeakers to SS_FFT_BATCH microphones, one a lane: a partitioned-block
 * frequency-domain Kalman filter (Enzner and Vary, 2006) that adds no delay. */
#ifndef SS_ECHO_PATH_H
#define SS_ECHO_PATH_H

#include "streamsep.h"
#include "transform.h"

enum { SS_ECHO_BLOCKS = 8 };          /* in a frame, which is also a partition of the filter */
enum { SS_LONGEST_ECHO_BLOCK = 512 }; /* at 192 kHz */

typedef struct ss_echo_path ss_echo_path;

/* A least-squares estimate, which is the first over the second. */
typedef struct {
    float score, information;
} ss_slope;

/* What the last frame showed, summed over the microphones. */
typedef struct {
    float heard, echo, left; /* the energies of the sound, of the estimate, and of the difference */
    ss_slope lateness;       /* the samples by which the echo trails its estimate */
    ss_slope bend;           /* how much more of the distortion the loudspeakers have */
} ss_echo_fit;

/* Any thread. The `transform` has a bin for each sample of a frame, and is borrowed. */
ss_echo_path *ss_echo_path_create(ss_transform *transform, int rate, int loudspeakers);
void ss_echo_path_destroy(ss_echo_path *path);

/* Audio thread, as are the rest. Forgets the sound so far, and unless it `keeps` it, the path. */
void ss_echo_path_restart(ss_echo_path *path, int keeps);

/* The echo[block] for the `number`th block of a frame. played[2][loudspeakers][block] is the sound,
 * and then the distortion that it may have more or less of. */
void ss_echo_path_predict(ss_echo_path *path, int number, const float *played,
                          const ss_batch *heard, ss_batch *echo);

/* After a frame's last block. Adds to the `fit`, and to the spectrum of the error[bins][2]. */
void ss_echo_path_measure(ss_echo_path *path, ss_echo_fit *fit, float *error);

/* That `share` of the error is echo, which begins so many `frames` into the path. */
void ss_echo_path_doubt(ss_echo_path *path, float share, float frames);

#endif
