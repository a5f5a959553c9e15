/* The entry points for the prediction of late reverberation. */
#include "sweep.h"

static int is_valid(const ss_echo *e) {
    return ss_kernels_for(e->level) && e->threads >= 1 && e->threads <= SS_MAX_THREADS &&
           e->channels >= 1 && e->channels <= SS_MAX_CHANNELS && e->taps >= 1 &&
           e->taps <= SS_MAX_ORDER / e->channels && e->delay >= 1 && e->delay <= 64 &&
           e->bins > 0 && e->bins % SS_ALIGN == 0 && (uintptr_t)e->sums % 64 == 0;
}

int64_t ss_echo_sums(const ss_echo *echo) {
    return 2 * (int64_t)ss_echo_entries(echo) * echo->bins;
}

static ss_result run(const ss_task *task, ss_kernel *kernel) {
    const ss_echo *e = task->echo;
    size_t frames = (size_t)e->delay + e->taps + SS_ECHO_RUN + e->taps * e->channels;
    size_t scratch = 2 * (ss_echo_entries(e) + frames * e->channels);
    ss_crew *crew = ss_crew_create(e->level, e->threads, e->bins, scratch, 0);
    if (!crew) return SS_NO_MEMORY;
    ss_sweep(crew, kernel, task, 0);
    ss_crew_destroy(crew);
    return SS_OK;
}

ss_result ss_echo_add(const ss_echo *echo, const float *x, const float *weights, int frames,
                      const float *noise, float least, float kept, float *powers) {
    if (!is_valid(echo)) return SS_BAD_ARGUMENT;
    ss_task task = {.echo = echo,
                    .x = x,
                    .weights = weights,
                    .count = frames,
                    .noise = noise,
                    .least = least,
                    .kept = kept,
                    .powers = powers};
    return run(&task, ss_kernels_for(echo->level)->add_echo);
}

ss_result ss_echo_solve(const ss_echo *echo, float ridge) {
    if (!is_valid(echo)) return SS_BAD_ARGUMENT;
    ss_task task = {.echo = echo, .ridge = ridge};
    return run(&task, ss_kernels_for(echo->level)->solve_echo);
}
