/* Tells the loudspeaker's sound from the talkers' by where it comes from. Distortion follows the
 * playback too loosely to be predicted, but it takes the echo's path. */
#ifndef SS_ECHO_PLACE_H
#define SS_ECHO_PLACE_H

#include "transform.h"

typedef struct ss_echo_place ss_echo_place;

/* Of one bin in one frame. The powers are sums over the microphones. */
typedef struct {
    const ss_bin *left, *echo; /* those of the first group; the others follow at the `stride` */
    float left_power, echo_power, noise_power;
    float weight; /* by how much the sound exceeds what was expected */
} ss_echo_point;

/* Any thread. It covers the lowest `bins`, and a frame comes each `hop_seconds`. */
ss_echo_place *ss_echo_place_create(int microphones, int bins, int stride, float hop_seconds);
void ss_echo_place_destroy(ss_echo_place *place);

/* Audio thread, as are the rest. */
void ss_echo_place_restart(ss_echo_place *place);

void ss_echo_place_add(ss_echo_place *place, int bin, ss_echo_point point);

/* Ends a frame. How surely it is somebody's, from 0 to 1, if `talk` was so before. */
float ss_echo_place_judge(ss_echo_place *place, float talk);

#endif
