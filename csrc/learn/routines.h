/* The learner's short loops, which would each take many calls of NumPy. The Python package reaches
 * them through the table of one instruction set, from any thread but the audio thread.
 *
 * Arrays may have any length and alignment. Complex values are (real, imaginary) pairs. */
#ifndef SS_ROUTINES_H
#define SS_ROUTINES_H

#include "streamsep.h"

/* cffi: begin */

/* A real transform of `size` samples, of whose spectrum only some bins are given or wanted. */
typedef struct {
    int size, first, bins;
    int length;          /* of a frame, which zeros pad to `size` */
    const float *window; /* [length] */
    const float *tables; /* from `prepare` */
} ss_fourier;

/* Sample s of row r is at [r * row + s * sample], and frames start `hop` samples apart. */
typedef struct {
    int rows, frames, hop;
    int64_t row, sample;
} ss_framing;

enum { SS_STEP_FRAMES = 4, SS_LATER_FRAMES = 3 };

/* For onset frames of `bins` bins. TDOAs are taken from `width` of them, from `first` on. */
typedef struct {
    int channels, bins, first, width, pairs;
    float over_recent, over_floor; /* an onset exceeds these multiples of `recent` and `floor` */
    float floor_rise;
    const int32_t *ends; /* [2][pairs]: their channels */
    float *floor;        /* the state of `follow_floor` */
    float *recent;       /* [2][bins]: fading means of the last frames */
} ss_onset_detector;

typedef struct {
    float *levels, *onsets; /* [frames][bins]: the mean power, and the share of it that is new */
    float *floors;          /* [steps][bins] */
    float *cross;    /* complex [steps][pairs][width]: the onsets' summed PHAT cross-spectra */
    float *decibels; /* [steps][channels]: the onsets' levels, against their mean */
    float *lasting;  /* [steps]: the share of the onsets that is left SS_LATER_FRAMES later */
    /* [pairs][width] and [width]. The points of reverberant tails add their phases' cosines, and
     * ones. */
    float *coherence, *tails;
} ss_observed_onsets;

/* The kinds that one frame can show. */
enum { SS_DEAD, SS_COPIED, SS_CLIPPED, SS_CORRUPT, SS_OFFSET, SS_HUM, SS_WEAK, SS_FAULTS };

/* `FaultConfig` in learn/_config.py gives the units and reasons. */
typedef struct {
    double dead_share, weak_share, copy_residue_share, offset_share, hum_share, hum_over_rumble;
    float least_clipping;
    int flat_pairs;
} ss_fault_limits;

typedef struct {
    int channels, hop, bins; /* a frame is four hops */
    int lowest, highest;     /* the bins that count, and the first above them */
    int mains[2];            /* those of 50 and 60 Hz */
    float ceiling;           /* samples beyond it are corrupt */
    ss_fault_limits limits;
} ss_inspection;

/* From ss_shares or ss_cluster. */
typedef struct {
    const float *shares;
    int bands, frames, rows, sources;
} ss_envelopes;

typedef struct {
    /* Fills tables[3 * size + 64]. The size is a multiple of two vectors, with no prime factor
     * above 5.
     */
    void (*prepare)(int size, float *tables);
    /* To the complex spectra[frames][rows][bins]. */
    ss_result (*analyze)(const ss_fourier *, const ss_framing *, const float *samples,
                         float *spectra);
    /* The reverse: adds the windowed frames to the samples. */
    ss_result (*synthesize)(const ss_fourier *, const ss_framing *, const float *spectra,
                            float *samples);
    /* The highest tops of the inverse transform of each of spectra[count][bins], less than `reach`
     * samples from the start: lags[count][peaks] and their heights. The window is unused. */
    ss_result (*find_peaks)(const ss_fourier *, const float *spectra, int count, int reach,
                            int peaks, float *lags, float *heights);

    /* Stores the complex spectra[count][channels][bins of `width`] in slots[count] of a model's x.
     */
    void (*store)(const ss_model *, const float *spectra, int count, int bins, int width,
                  const int64_t *slots);

    /* The mean of |x|^2 over the rows of the complex x[count][rows][bins of `width`]. */
    void (*mean_power)(const float *x, int count, int rows, int bins, int width, float *powers);
    /* Complex out[a][c][bins] = sum_b left[a][b][bins] right[b][c][bins]. `left` may be `real`. */
    void (*product)(const float *left, int real, const float *right, int a, int b, int c, int bins,
                    float *out);
    /* Means of `width` neighbours along values[count][length], which is mirrored at its ends. */
    void (*box)(const float *values, int count, int length, int width, float *means);
    /* The sum of shares[size] * min(difference^2, most), for each two of columns[size][count]. */
    void (*distances)(const float *columns, const float *shares, int size, int count, float most,
                      float *out);

    /* The lowest level that each bin of levels[count][bins] has lately had, with a row a step.
     * It may `rise` by that factor a step. state[2 * bins + 1] starts as zeros. */
    void (*follow_floor)(float *state, float rise, const float *levels, int count, int bins,
                         float *floors);
    /* Of the complex spectra[count * SS_STEP_FRAMES + SS_LATER_FRAMES][channels][bins]. */
    ss_result (*find_onsets)(const ss_onset_detector *, const float *spectra, int count,
                             const ss_observed_onsets *out);
    /* Of the complex spectra[frames][channels][bins], and the samples[][channels] that they cover:
     * faults[frames][SS_FAULTS][channels], the largest part of a bin in scales[frames], which is
     * zero in silence, and energies[frames][channels] in units of that. */
    ss_result (*find_faults)(const ss_inspection *, const float *samples, const float *spectra,
                             int frames, uint8_t *faults, float *scales, float *energies);

    /* weights[sources][rows][bins] to the sums of shares centroids[bands][sources][frames]. */
    void (*centroids)(const ss_envelopes *, const float *weights, float *centroids);
    /* The reverse: templates[bands][sources][frames] to scores[sources][rows][bins]. */
    void (*correlations)(const ss_envelopes *, const float *templates, float *scores);
    /* In place: takes from each bin of the shares its mean under weights[frames], multiplies it by
     * their roots, and scales it to unit length. */
    void (*standardize)(const ss_envelopes *, const float *weights);
    /* Each of values[bands][width] plus its neighbours less than `span` away, times `decay` for
     * each band between them. */
    void (*smooth)(const float *values, int bands, int width, int span, float decay, float *out);
    /* scores[sources][rows][bins]: the mean, over the complex phases[rows][pairs][bins], of what
     * lies along slopes[sources][pairs] radians a bin. `bins` is a multiple of SS_ALIGN. */
    void (*follow_slopes)(const float *phases, const float *slopes, int sources, int rows,
                          int pairs, int bins, float *scores);
} ss_routines;

/* NULL for a level that this processor lacks. */
const ss_routines *ss_routines_for(ss_level level);

/* ---- Activity: who speaks in each short frame ---- */

/* Sums of values[count][width] over the rows from `before` earlier to `after` later. */
void ss_summed(const float *values, int count, int width, int before, int after, float *sums);

/* See `ActivityRule` in learn/_config.py. */
typedef struct {
    int reach;
    float threshold, share;
    int gap, lead, tail;
    float instant_share;
} ss_activity_rule;

/* evidence[count][width] to booleans of the same shape. */
ss_result ss_decide_activity(const ss_activity_rule *rule, const float *evidence, int count,
                             int width, uint8_t *active);

/* ---- Speaker clustering: which tracklets are one speaker's ---- */

/* An embedding is the sums of the cepstra and their weight, then the same for the log pitch. */
enum { SS_CEPSTRA = 26, SS_EMBEDDING_SIZE = SS_CEPSTRA + 3 };

/* See `SpeakerModel` in learn/_config.py. */
typedef struct {
    double prior_nats;
    double steady_variance, lean_variance, observation_variance, lean_seconds, seats;
    double jump_chance, two_places_chance, leading_share, fleeting_observations, same_seat_nats;
    double other_seat_ramp[2], unbroken_seconds[2], walked_ramp[2], turn_nats;
    double concurrent_nats, stray_observations, concurrent_ramp[2];
    double cepstrum_variances[3], pitch_variances[3], pitch_nats, doubted_observations,
        same_place_ramp[2];
    double reverb_slope_nats, reverb_kept_cosine, reverb_change_chance, reverb_rest_chance;
    double reverb_most_nats, reverb_worth_nats, reverb_even_cosine, reverb_observations;
    double array_move_nats, matched_observations;
} ss_speaker_model;

/* In the order of their starts. TDOA vectors have `size` entries, in the metric's units. */
typedef struct {
    int count, size;
    /* [count][4]: the first and last step, the observations, and the sum of each reverberation
     * feature's product with itself. */
    const double *numbers;
    const double *embeddings;     /* [count][SS_EMBEDDING_SIZE] */
    const float *reverb_products; /* [count][count]: of their reverberation signatures */
    const float *ends;            /* [count][2][size]: the TDOAs at the start and at the end */
    const float *weights;         /* [size], and `most_distance`, as for `distances` */
    float most_distance;
    float *distances; /* [count][count]; those across a walk or a move are shortened in place */
    double step_seconds;
    double move_nats; /* the cost of believing that somebody has changed seat */
} ss_tracklets;

/* Merges clusters[count], which are numbered with no gaps, while any score is positive, but never
 * those of the tracklets apart[pairs][2], and none unless it `merges`. dominance[count] gets each
 * tracklet's share of the observations in its time. For each two of the clusters that are left,
 * `scores` gets the log likelihood ratio that they are one speaker, and `moved` how surely they sit
 * apart. Both have room for [count][count]. */
ss_result ss_cluster_speakers(const ss_speaker_model *model, const ss_tracklets *tracklets,
                              int32_t *clusters, const int32_t *apart, int pairs, int merges,
                              double *dominance, double *scores, double *moved);

/* cffi: end */

#endif
