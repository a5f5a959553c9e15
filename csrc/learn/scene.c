/* The entry points for sources of known covariance. */
#include <stdlib.h>
#include <string.h>

#include "sweep.h"

static int is_valid(const ss_scene *s) {
    return ss_kernels_for(s->level) && s->threads >= 1 && s->threads <= SS_MAX_THREADS &&
           s->channels >= 2 && s->channels <= SS_MAX_TRACKS && s->sources >= 0 &&
           s->sources <= SS_MAX_TRACKS && s->frames >= 0 && s->bins > 0 && s->width >= s->bins &&
           s->bins % SS_ALIGN == 0;
}

static ss_pool *pool_for(const ss_scene *s) {
    return ss_pool_create(s->level, s->threads, s->bins, 0, 0);
}

ss_result ss_unmix(const ss_scene *scene, int iterations, float *variances,
                   const int32_t *microphones, int count, float *images) {
    if (!is_valid(scene)) return SS_BAD_ARGUMENT;
    for (int e = 0; images && e < scene->sources * count; e++)
        if (microphones[e] < 0 || microphones[e] >= scene->channels) return SS_BAD_ARGUMENT;
    const ss_kernels *kernels = ss_kernels_for(scene->level);
    const size_t rows = (size_t)scene->frames * scene->sources, size = rows * (scene->bins + 2);
    ss_task task = {
        .scene = scene, .variances = variances, .microphones = microphones, .count = count};
    task.numerator = calloc(2 * size + 1, sizeof(float));
    task.gathered = ss_aligned(sizeof(float) * scene->bins * ss_gathered_vectors(scene));
    ss_pool *pool = task.numerator && task.gathered ? pool_for(scene) : NULL;
    if (pool) {
        task.denominator = task.numerator + size;
        ss_sweep(pool, kernels->first_variances, &task, 0);
        for (int step = 0; step < iterations; step++) {
            ss_sweep(pool, kernels->unmix, &task, 0);
            ss_sweep(pool, kernels->pool_variances, &task, 0);
        }
        if ((task.images = images)) {
            memset(images, 0, sizeof(float) * 2 * rows * count * scene->bins);
            ss_sweep(pool, kernels->unmix, &task, 0);
        }
        ss_pool_destroy(pool);
    }
    free(task.numerator), ss_free(task.gathered);
    return pool ? SS_OK : SS_NO_MEMORY;
}

ss_result ss_add_covariances(const ss_scene *scene, const float *weights, float *sums) {
    if (!is_valid(scene)) return SS_BAD_ARGUMENT;
    ss_task task = {.scene = scene, .weights = weights, .sums = sums};
    ss_pool *pool = pool_for(scene);
    if (!pool) return SS_NO_MEMORY;
    ss_sweep(pool, ss_kernels_for(scene->level)->add_covariances, &task, 0);
    ss_pool_destroy(pool);
    return SS_OK;
}
