/* Only phases count, as in GCC-PHAT, so that neither a loud talker nor a loud band decides. */
#include "echo_search.h"

#include <math.h>
#include <string.h>

#include "resident.h"

static const float LOWEST_HZ = 200,
                   HIGHEST_HZ = 4000; /* a small loudspeaker, and a drifting clock */
static const float KEPT = 0.97f;      /* a frame later: about half a second */
static const float MEAN_RATE = 0.017f;
static const float FAINT = 0.03f; /* of a bin's mean power, under which its echo is seldom heard */

typedef struct {
    ss_batch re, im;         /* the playback's phase; a ring over the lags */
    ss_batch sum_re, sum_im; /* the cross-spectrum */
    ss_batch chance;         /* its power, if the terms were unrelated */
} cell;

struct ss_echo_search {
    int first, batches, lags, newest;
    cell *cells;   /* [lags][batches], with neighbouring bins in the lanes */
    ss_bin *error; /* [batches]: its phase */
    float *means;  /* of the playback's power */
    float *ratios; /* [lags] */
};

ss_echo_search *ss_echo_search_create(int rate, int bins, int lags) {
    ss_echo_search *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    const float spacing = (float)rate / (float)(2 * bins);
    self->first = (int)(LOWEST_HZ / spacing), self->lags = lags;
    self->batches = ((int)fminf(HIGHEST_HZ / spacing, (float)bins) - self->first) / SS_FFT_BATCH;
    if ((self->cells = ss_resident_zeros(lags * self->batches, sizeof(cell))) &&
        (self->error = ss_resident_zeros(self->batches, sizeof(ss_bin))) &&
        (self->means = ss_resident_zeros(self->batches, sizeof(ss_batch))) &&
        (self->ratios = ss_resident_zeros(lags, sizeof(float))))
        return self;
    ss_echo_search_destroy(self);
    return NULL;
}

void ss_echo_search_destroy(ss_echo_search *self) {
    if (self)
        ss_free(self->cells), ss_free(self->error), ss_free(self->means), ss_free(self->ratios);
    ss_free(self);
}

void ss_echo_search_restart(ss_echo_search *self) {
    memset(self->cells, 0, sizeof(cell) * self->lags * self->batches);
    memset(self->means, 0, sizeof(ss_batch) * self->batches);
}

static void take_phases(ss_echo_search *self, const float *error, const ss_bin *played) {
    self->newest = (self->newest + self->lags - 1) % self->lags;
    cell *newest = self->cells + self->newest * self->batches;
    for (int k = 0; k < self->batches * SS_FFT_BATCH; k++) {
        const int i = self->first + k, b = k / SS_FFT_BATCH, lane = k % SS_FFT_BATCH;
        const float power = ss_power(played[i])[0], re = error[2 * i], im = error[2 * i + 1];
        self->means[k] += MEAN_RATE * (power - self->means[k]);
        float scale = 1 / sqrtf(power + FAINT * self->means[k] + 1e-20f);
        newest[b].re[lane] = played[i].re[0] * scale, newest[b].im[lane] = played[i].im[0] * scale;
        scale = 1 / sqrtf(re * re + im * im + 1e-20f);
        self->error[b].re[lane] = re * scale, self->error[b].im[lane] = im * scale;
    }
}

static float median(const float *values, int count) {
    for (int a = 0; a < count; a++) {
        int under = 0, equal = 0;
        for (int b = 0; b < count; b++)
            under += values[b] < values[a], equal += values[b] == values[a];
        if (under <= count / 2 && count / 2 < under + equal) return values[a];
    }
    return 0;
}

ss_echo_sign ss_echo_search_update(ss_echo_search *self, const float *error, const ss_bin *played) {
    take_phases(self, error, played);
    const float most = (float)(self->batches * SS_FFT_BATCH) / ((1 - KEPT) * (1 - KEPT));
    ss_echo_sign best = {0, 0, 0};
    for (int lag = 0; lag < self->lags; lag++) {
        const cell *x = self->cells + (self->newest + lag) % self->lags * self->batches;
        cell *own = self->cells + lag * self->batches;
        ss_batch coherent = {0}, chance = {0};
        for (int b = 0; b < self->batches; b++) {
            const ss_bin e = self->error[b];
            const ss_bin term = {e.re * x[b].re + e.im * x[b].im, e.im * x[b].re - e.re * x[b].im};
            own[b].sum_re = KEPT * own[b].sum_re + term.re;
            own[b].sum_im = KEPT * own[b].sum_im + term.im;
            chance += own[b].chance = KEPT * KEPT * own[b].chance + ss_power(term);
            coherent += ss_power((ss_bin){own[b].sum_re, own[b].sum_im});
        }
        const float ratio = self->ratios[lag] = ss_lane_sum(coherent) / (ss_lane_sum(chance) + 1);
        if (ratio > best.over_chance)
            best = (ss_echo_sign){lag, ratio, ss_lane_sum(coherent - chance) / most};
    }
    /* A hum that both have is coherent at every lag. */
    best.over_chance /= fmaxf(1, median(self->ratios, self->lags));
    return best;
}
