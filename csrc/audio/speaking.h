/* Decides who speaks, from the gate's scores, within about a tenth of a second. */
#ifndef SS_SPEAKING_H
#define SS_SPEAKING_H

#include "streamsep.h"

/* The onset bins of each band, which is about an octave wide. The last is wider, as speech is weak
 * there and clatter strong. */
enum { SS_BANDS = 4 };
static const int SS_BAND_EDGES[SS_BANDS + 1] = {0, 5, 13, 29, SS_ONSET_BINS};

typedef struct {
    int talkers;                    /* a bit for each who speaks */
    float evidence[SS_MAX_SOURCES]; /* their recent frames with onsets */
    float doubtful[SS_MAX_SOURCES]; /* the frames for which each has had too few */
    int quiet;                      /* the frames since the last sound */
} ss_speaking;

/* An onset frame, as the gate has scored it. */
typedef struct {
    int known; /* a bit for each talker who has scores */
    float scores[SS_BANDS][SS_MAX_SOURCES];
    float points[SS_BANDS];
    float sounding; /* the share of the power that lies above the noise */
} ss_scored_frame;

/* Audio thread. */
void ss_speaking_update(ss_speaking *speaking, const ss_scored_frame *frame);

#endif
