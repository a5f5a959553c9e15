/* The entry points for the prediction of late reverberation. */
#include "sweep.h"

static int is_valid(const ss_wpe *e) {
    return ss_kernels_for(e->level) && e->threads >= 1 && e->threads <= SS_MAX_THREADS &&
           e->channels >= 1 && e->channels <= SS_MAX_CHANNELS && e->taps >= 1 &&
           e->taps <= SS_MAX_ORDER / e->channels && e->delay >= 1 && e->delay <= 64 &&
           e->bins > 0 && e->bins % SS_ALIGN == 0 && (uintptr_t)e->sums % 64 == 0;
}

int64_t ss_wpe_sums(const ss_wpe *wpe) { return 2 * (int64_t)ss_wpe_entries(wpe) * wpe->bins; }

static ss_result run(const ss_task *task, ss_kernel *kernel) {
    const ss_wpe *e = task->wpe;
    size_t frames = (size_t)e->delay + e->taps + SS_WPE_RUN + e->taps * e->channels;
    size_t scratch = 2 * (ss_wpe_entries(e) + frames * e->channels);
    ss_pool *pool = ss_pool_create(e->level, e->threads, e->bins, scratch, 0);
    if (!pool) return SS_NO_MEMORY;
    ss_sweep(pool, kernel, task, 0);
    ss_pool_destroy(pool);
    return SS_OK;
}

ss_result ss_wpe_add(const ss_wpe *wpe, const float *x, const float *weights, int frames,
                     const float *noise, float least, float kept, float *powers) {
    if (!is_valid(wpe)) return SS_BAD_ARGUMENT;
    ss_task task = {.wpe = wpe,
                    .x = x,
                    .weights = weights,
                    .count = frames,
                    .noise = noise,
                    .least = least,
                    .kept = kept,
                    .powers = powers};
    return run(&task, ss_kernels_for(wpe->level)->add_wpe);
}

ss_result ss_wpe_solve(const ss_wpe *wpe, float ridge) {
    if (!is_valid(wpe)) return SS_BAD_ARGUMENT;
    ss_task task = {.wpe = wpe, .ridge = ridge};
    return run(&task, ss_kernels_for(wpe->level)->solve_wpe);
}
