/* The learner's entry points: checks, sweeps, and the updates that need a sum over all bins. */
#include <math.h>
#include <string.h>

#include "sweep.h"

static int within(int value, int least, int most) { return value >= least && value <= most; }

static int is_valid(const ss_model *model) {
    return ss_kernels_for(model->level) && within(model->threads, 1, SS_MAX_THREADS) &&
           within(model->channels, 2, SS_MAX_CHANNELS) &&
           within(model->sources, 1, model->rank_one ? model->channels : SS_MAX_SOURCES) &&
           within(model->frames, SS_ALIGN, model->capacity) &&
           within(model->resting, 0, model->bins - 1) && (uintptr_t)model->x % 64 == 0 &&
           (model->bins | model->frames | model->capacity | model->resting) % SS_ALIGN == 0 &&
           model->bases > 0 && (model->shared_bases || model->bases % model->sources == 0);
}

static ss_pool *pool_for(const ss_model *model, int bins, size_t totals) {
    return ss_pool_create(model->level, model->threads, bins, ss_scratch_vectors(model), totals);
}

/* A factor that no data bears on (0 / 0) stays as it is. */
static float multiplied(float theta, float up, float down) {
    float next = theta * sqrtf(up / down);
    return next < INFINITY ? (next > SS_TINY ? next : SS_TINY) : theta;
}

static void update_v(const ss_model *model, int lanes, const float *totals) {
    for (int first = 0; first < model->frames; first += lanes)
        for (int k = 0; k < model->bases; k++, totals += 2 * lanes) {
            float *v = model->v + (size_t)k * model->capacity + first;
            for (int j = 0; j < lanes; j++) v[j] = multiplied(v[j], totals[j], totals[lanes + j]);
        }
}

static void update_z(const ss_model *model, const float *totals) {
    for (int nk = 0; nk < model->sources * model->bases; nk++)
        model->z[nk] = multiplied(model->z[nk], totals[2 * nk], totals[2 * nk + 1]);
}

ss_result ss_iterate(const ss_model *model, int updates, const double *prior_weights, int count) {
    if (!is_valid(model)) return SS_BAD_ARGUMENT;
    for (int step = 0; step < count; step++)
        if (!(prior_weights[step] >= 0) || (prior_weights[step] > 0 && !model->prior))
            return SS_BAD_ARGUMENT;
    if (model->rank_one) updates &= ~SS_UPDATE_G;
    if (!model->shared_bases) updates &= ~SS_UPDATE_Z;
    const ss_kernels *kernels = ss_kernels_for(model->level);
    size_t v_totals = 2 * (size_t)model->bases * model->frames;
    size_t z_totals = 2 * (size_t)model->bases * model->sources; /* fewer than v_totals */
    ss_pool *pool = pool_for(model, model->bins - model->resting, v_totals);
    if (!pool) return SS_NO_MEMORY;
    for (int step = 0; step < count; step++) {
        ss_task task = {
            .model = model, .updates = updates & ~SS_UPDATE_Z, .prior_weight = prior_weights[step]};
        if (updates & SS_UPDATE_V)
            update_v(model, kernels->lanes, ss_sweep(pool, kernels->update, &task, v_totals));
        else if (task.updates)
            ss_sweep(pool, kernels->update, &task, 0);
        task.updates = updates & SS_UPDATE_Z;
        if (task.updates) update_z(model, ss_sweep(pool, kernels->update, &task, z_totals));
    }
    ss_pool_destroy(pool);
    return SS_OK;
}

static ss_result sweep_once(const ss_task *task, ss_kernel *kernel, float *sums, size_t count) {
    ss_pool *pool = pool_for(task->model, task->model->bins, count);
    if (!pool) return SS_NO_MEMORY;
    const float *totals = ss_sweep(pool, kernel, task, count);
    if (count) memcpy(sums, totals, sizeof(float) * count);
    ss_pool_destroy(pool);
    return SS_OK;
}

ss_result ss_wiener(const ss_model *model, const float *mixing, float *images, float *energy) {
    if (!is_valid(model)) return SS_BAD_ARGUMENT;
    ss_task task = {.model = model, .mixing = mixing, .images = images, .wants_energy = !!energy};
    size_t count = energy ? (size_t)model->sources * model->frames : 0;
    return sweep_once(&task, ss_kernels_for(model->level)->wiener, energy, count);
}

ss_result ss_shares(const ss_model *model, float *gain, float *shares) {
    if (!is_valid(model)) return SS_BAD_ARGUMENT;
    ss_task task = {.model = model, .share_gain = gain, .shares = shares};
    return sweep_once(&task, ss_kernels_for(model->level)->shares, NULL, 0);
}

ss_result ss_cluster(const ss_model *model, const float *covariances, float *shares,
                     const float *priors, int loud, float *sums) {
    if (!is_valid(model) || !priors != !sums) return SS_BAD_ARGUMENT;
    ss_task task = {.model = model,
                    .covariances = covariances,
                    .shares = shares,
                    .weights = priors,
                    .wants_energy = loud,
                    .sums = sums};
    return sweep_once(&task, ss_kernels_for(model->level)->cluster, NULL, 0);
}
