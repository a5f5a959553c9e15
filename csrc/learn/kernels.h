/* The table through which the learner reaches the kernels of one instruction set. */
#ifndef SS_KERNELS_H
#define SS_KERNELS_H

#include <stddef.h>

#include "resident.h"
#include "routines.h"

typedef struct {
    const ss_model *model;
    int updates;
    double prior_weight;
    const float *mixing;
    float *images;
    int wants_energy;
    float *share_gain, *shares;
    const ss_scene *scene;
    const float *weights, *covariances;
    const int32_t *microphones;
    int count;
    float *variances, *sums, *gathered;
    /* [frames][sources][bins + 2]: the two sides of the update of each point's variance. */
    float *numerator, *denominator;
    const ss_wpe *wpe;
    const float *x, *noise;
    float least, kept, ridge, *powers;
} ss_task;

/* Works on one tile, and adds what is summed over bins to `totals`. */
typedef void ss_kernel(const ss_task *task, int tile, void *scratch, float *totals);

typedef struct {
    int lanes;
    ss_kernel *update, *wiener, *shares, *cluster;
    ss_kernel *first_variances, *unmix, *pool_variances, *add_covariances;
    ss_kernel *add_wpe, *solve_wpe;
} ss_kernels;

extern const ss_kernels ss_kernels_baseline, ss_kernels_avx2, ss_kernels_avx512;
extern const ss_routines ss_routines_baseline, ss_routines_avx2, ss_routines_avx512;

/* NULL for a level that this processor lacks. */
const ss_kernels *ss_kernels_for(ss_level level);

/* How many bases one source draws on. */
static inline int ss_span(const ss_model *model) {
    return model->shared_bases ? model->bases : model->bases / model->sources;
}

/* The vectors that a kernel needs: power[frames][channels], sigma[frames][sources], then tz and two
 * sums a basis. */
static inline size_t ss_scratch_vectors(const ss_model *model) {
    return (size_t)model->frames * (model->channels + model->sources) +
           3 * (size_t)model->sources * ss_span(model);
}

/* Of one tile of a scene: its covariances, and its points with three values for their level. */
static inline size_t ss_gathered_vectors(const ss_scene *s) {
    const size_t M = s->channels;
    return (s->sources + 1) * M * M + s->frames * (2 * M + 3);
}

/* The WPE kernels take this many frames at once. */
enum { SS_WPE_RUN = 32 };

/* The lower triangle of the covariance of the past frames and the present one. */
static inline size_t ss_wpe_entries(const ss_wpe *wpe) {
    size_t size = (size_t)(wpe->taps + 1) * wpe->channels;
    return size * (size + 1) / 2;
}

/* No factor falls below this, so that no variance is zero and no factor is stuck there. */
#define SS_TINY 1e-12f

#endif
