#include "sweep.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "denormals.h"
#include "platform.h"
#include "resident.h"

/* The bins are always cut into the same chunks, whose sums are added in the same order.
 * A sweep's jobs are the chunks, and then as many slices of that addition. */
enum { CHUNKS = SS_MAX_THREADS, JOBS = 2 * CHUNKS, CACHE_LINE = 64 };

typedef struct {
    ss_pool *pool;
    void *scratch;
    ss_thread *thread;
} worker;

struct ss_pool {
    int tiles;
    size_t totals_stride, totals_used;
    float *totals;
    ss_kernel *kernel;
    const ss_task *task;
    atomic_int next_job, finished_jobs, dismissed;
    worker workers[SS_MAX_THREADS];
};

static size_t whole_lines(size_t bytes) { return (bytes / CACHE_LINE + 1) * CACHE_LINE; }

static void run_chunk(const worker *self, int chunk) {
    const ss_pool *pool = self->pool;
    float *totals = pool->totals + chunk * pool->totals_stride;
    memset(totals, 0, sizeof(float) * pool->totals_used);
    /* Rounding up puts the longer chunks first, which balances the threads. */
    int first = (pool->tiles * chunk + CHUNKS - 1) / CHUNKS;
    int end = (pool->tiles * (chunk + 1) + CHUNKS - 1) / CHUNKS;
    for (int tile = first; tile < end; tile++)
        pool->kernel(pool->task, tile, self->scratch, totals);
}

static void add_slice(ss_pool *pool, int slice) {
    while (atomic_load(&pool->finished_jobs) < CHUNKS) ss_yield();
    const size_t first = pool->totals_used * slice / CHUNKS, stride = pool->totals_stride;
    const size_t end = pool->totals_used * (slice + 1) / CHUNKS;
    float *sum = pool->totals;
    for (int chunk = 1; chunk < CHUNKS; chunk++)
        for (size_t e = first; e < end; e++) sum[e] += sum[chunk * stride + e];
}

static void take_jobs(const worker *self) {
    ss_pool *pool = self->pool;
    for (int job = atomic_load(&pool->next_job); job < JOBS;) {
        if (!atomic_compare_exchange_weak(&pool->next_job, &job, job + 1)) continue;
        if (job < CHUNKS)
            run_chunk(self, job);
        else
            add_slice(pool, job - CHUNKS);
        atomic_fetch_add(&pool->finished_jobs, 1);
    }
}

/* The gaps between sweeps are shorter than a sleep and a wake-up, so helpers only yield. */
static void help(void *argument) {
    const worker *self = argument;
    ss_flush_denormals();
    while (!atomic_load(&self->pool->dismissed)) {
        take_jobs(self);
        ss_yield();
    }
}

/* A helper that cannot start is not missed: the others take its jobs. */
static void start_helpers(ss_pool *pool, int threads) {
    for (int w = 1; w < threads; w++)
        pool->workers[w].thread = ss_thread_start(help, &pool->workers[w]);
}

ss_pool *ss_pool_create(ss_level level, int threads, int bins, size_t scratch, size_t totals) {
    ss_pool *pool = calloc(1, sizeof *pool);
    if (!pool) return NULL;
    int lanes = ss_lanes(level);
    pool->tiles = bins / lanes;
    pool->totals_stride = whole_lines(sizeof(float) * totals) / sizeof(float);
    pool->totals = ss_aligned(sizeof(float) * pool->totals_stride * CHUNKS);
    atomic_store(&pool->next_job, JOBS);
    int complete = pool->totals != NULL;
    size_t scratch_bytes = whole_lines(sizeof(float) * lanes * scratch);
    for (int w = 0; w < threads; w++) {
        pool->workers[w].pool = pool;
        pool->workers[w].scratch = ss_aligned(scratch_bytes);
        complete &= pool->workers[w].scratch != NULL;
    }
    if (!complete) {
        ss_pool_destroy(pool);
        return NULL;
    }
    start_helpers(pool, threads);
    return pool;
}

void ss_pool_destroy(ss_pool *pool) {
    atomic_store(&pool->dismissed, 1);
    for (int w = 1; w < SS_MAX_THREADS; w++) ss_thread_join(pool->workers[w].thread);
    for (int w = 0; w < SS_MAX_THREADS; w++) ss_free(pool->workers[w].scratch);
    ss_free(pool->totals);
    free(pool);
}

const float *ss_sweep(ss_pool *pool, ss_kernel *kernel, const ss_task *task, size_t totals) {
    uint64_t float_mode = ss_flush_denormals();
    pool->kernel = kernel;
    pool->task = task;
    pool->totals_used = totals;
    atomic_store(&pool->finished_jobs, 0);
    atomic_store(&pool->next_job, 0);
    take_jobs(&pool->workers[0]);
    while (atomic_load(&pool->finished_jobs) < JOBS) ss_yield();
    ss_set_float_mode(float_mode);
    return pool->totals;
}
