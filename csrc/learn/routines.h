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

/* Short frames, of `bins` bins. Directions are taken from `width` of them, from `first` on. */
typedef struct {
    int channels, bins, first, width, pairs;
    const int32_t *ends;      /* [2][pairs]: their channels */
    float *floor;             /* as for `follow_floor` */
    float *recent;            /* [2][bins]: fading means of the last frames */
    float *coherence, *tails; /* [pairs][width] and [width]: sums over the points that fade */
} ss_onset_detector;

typedef struct {
    float *levels, *onsets; /* [frames][bins]: the mean power, and the share of it that is new */
    float *floors;          /* [glimpses][bins] */
    float *cross;           /* complex [glimpses][pairs][width]: sums of the onsets' phases */
    float *decibels;        /* [glimpses][channels]: the onsets' levels, against their mean */
    float *lasting;         /* [glimpses]: the share of the onsets that SS_LATER_FRAMES leave */
} ss_observed_onsets;

/* The kinds that one frame can show. */
enum { SS_DEAD, SS_COPIED, SS_CLIPPED, SS_CORRUPT, SS_OFFSET, SS_HUM, SS_WEAK, SS_FAULTS };

typedef struct {
    int channels, hop, bins; /* a frame is four hops */
    int lowest, highest;     /* the bins that count, and the first above them */
    int mains[2];            /* those of 50 and 60 Hz */
    float ceiling;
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
    /* The `peaks` highest tops of each of the inverse transforms of spectra[count][bins], less than
     * `reach` samples from the start: lags[count][peaks] and their heights. The window is unused.
     * Unless NULL, gains[count % period][2 * reach] scale the transforms first. */
    ss_result (*find_peaks)(const ss_fourier *, const float *spectra, int count, int reach,
                            const float *gains, int period, int peaks, float *lags, float *heights);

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

    /* The lowest level that each bin of levels[count][bins] has lately had, with a row a glimpse.
     * state[2 * bins + 1] starts as zeros. */
    void (*follow_floor)(float *state, const float *levels, int count, int bins, float *floors);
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

/* ---- Timeline: who speaks in each moment ---- */

/* Sums of values[count][width] over the rows from `before` earlier to `after` later. */
void ss_summed(const float *values, int count, int width, int before, int after, float *sums);

/* See `Standard` in the Python package. */
typedef struct {
    int reach;
    float enough, share;
    int gap, lead, tail;
} ss_activity_rule;

/* support[count][width] to verdicts of the same shape. */
ss_result ss_decide_activity(const ss_activity_rule *rule, const float *support, int count,
                             int width, uint8_t *verdicts);

/* ---- Kinship: which stints are one person's ---- */

/* A voice is the sums of the cepstra and their count, then the same for the logarithm of the pitch.
 */
enum { SS_CEPSTRA = 26, SS_EMBEDDING_SIZE = SS_CEPSTRA + 3 };

/* In the order of their starts. Bearings have `size` values, in steps. */
typedef struct {
    int count, size;
    const double *numbers;    /* [count][4]: first and last glimpse, weight, and chance */
    const double *embeddings; /* [count][SS_EMBEDDING_SIZE] */
    const float *reverbs;     /* [count][count]: the products of their echo patterns */
    const float *tips;        /* [count][2][size]: the bearings at the start and at the end */
    const float *shares;      /* [size], and `most`, as for `distances` */
    float most, *distances;   /* [count][count]; those of a walker's stints are shortened */
    double step_seconds;
    double doubt; /* what it takes to believe that somebody has changed seat */
} ss_tracklets;

/* Joins groups[count], which are numbered with no gaps, while that pays, but never those of the
 * stints apart[pairs][2]. leads[count] get each stint's share of what was sighted in its time. For
 * each two of the groups that are left, `evidence` gets how much likelier they are one person, as a
 * logarithm, and `moved` how surely they sit in different places. */
ss_result ss_cluster_speakers(const ss_tracklets *tracklets, int32_t *groups, const int32_t *apart,
                              int pairs, double *leads, double *evidence, double *moved);

/* cffi: end */

#endif
