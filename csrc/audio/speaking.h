/* Decides who speaks, from the gate's scores, within about a tenth of a second. */
#ifndef SS_SPEAKING_H
#define SS_SPEAKING_H

#include "streamsep.h"

typedef struct {
    int talkers;                    /* a bit for each who speaks */
    float evidence[SS_MAX_SOURCES]; /* their recent onset points */
    float doubtful[SS_MAX_SOURCES]; /* the frames for which each has had too few */
    int quiet;                      /* the frames since the last sound */
} ss_speaking;

/* Audio thread. Takes an onset frame: each talker's score, which is -INFINITY where there is
 * nobody, its onset points, and the share of its power that lies above the noise. */
void ss_speaking_update(ss_speaking *speaking, const float *scores, float points, float sounding);

#endif
