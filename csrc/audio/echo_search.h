/* Finds echo that is not yet cancelled, by the error's coherence with the playback at each lag. */
#ifndef SS_ECHO_SEARCH_H
#define SS_ECHO_SEARCH_H

#include "transform.h"

typedef struct ss_echo_search ss_echo_search;

typedef struct {
    int lag;           /* in frames: the most coherent */
    float over_chance; /* its coherence against that of unrelated sounds */
    float share;       /* of the error that it explains */
} ss_echo_sign;

/* Any thread. It searches the lags under `lags`. */
ss_echo_search *ss_echo_search_create(int rate, int bins, int lags);
void ss_echo_search_destroy(ss_echo_search *search);

/* Audio thread, as is the next. */
void ss_echo_search_restart(ss_echo_search *search);

/* Takes a frame's error[bins][2], and in the first lane, the spectrum of the last two played. */
ss_echo_sign ss_echo_search_update(ss_echo_search *search, const float *error,
                                   const ss_bin *played);

#endif
