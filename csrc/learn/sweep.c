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
    ss_crew *crew;
    void *scratch;
    ss_thread *thread;
} worker;

struct ss_crew {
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
    const ss_crew *crew = self->crew;
    float *totals = crew->totals + chunk * crew->totals_stride;
    memset(totals, 0, sizeof(float) * crew->totals_used);
    /* Rounding up puts the longer chunks first, which balances the threads. */
    int first = (crew->tiles * chunk + CHUNKS - 1) / CHUNKS;
    int end = (crew->tiles * (chunk + 1) + CHUNKS - 1) / CHUNKS;
    for (int tile = first; tile < end; tile++)
        crew->kernel(crew->task, tile, self->scratch, totals);
}

static void add_slice(ss_crew *crew, int slice) {
    while (atomic_load(&crew->finished_jobs) < CHUNKS) ss_yield();
    const size_t first = crew->totals_used * slice / CHUNKS, stride = crew->totals_stride;
    const size_t end = crew->totals_used * (slice + 1) / CHUNKS;
    float *sum = crew->totals;
    for (int chunk = 1; chunk < CHUNKS; chunk++)
        for (size_t e = first; e < end; e++) sum[e] += sum[chunk * stride + e];
}

static void take_jobs(const worker *self) {
    ss_crew *crew = self->crew;
    for (int job = atomic_load(&crew->next_job); job < JOBS;) {
        if (!atomic_compare_exchange_weak(&crew->next_job, &job, job + 1)) continue;
        if (job < CHUNKS)
            run_chunk(self, job);
        else
            add_slice(crew, job - CHUNKS);
        atomic_fetch_add(&crew->finished_jobs, 1);
    }
}

/* The gaps between sweeps are shorter than a sleep and a wake-up, so helpers only yield. */
static void help(void *argument) {
    const worker *self = argument;
    ss_flush_denormals();
    while (!atomic_load(&self->crew->dismissed)) {
        take_jobs(self);
        ss_yield();
    }
}

/* A helper that cannot start is not missed: the others take its jobs. */
static void start_helpers(ss_crew *crew, int threads) {
    for (int w = 1; w < threads; w++)
        crew->workers[w].thread = ss_thread_start(help, &crew->workers[w]);
}

ss_crew *ss_crew_create(ss_level level, int threads, int bins, size_t scratch, size_t totals) {
    ss_crew *crew = calloc(1, sizeof *crew);
    if (!crew) return NULL;
    int lanes = ss_lanes(level);
    crew->tiles = bins / lanes;
    crew->totals_stride = whole_lines(sizeof(float) * totals) / sizeof(float);
    crew->totals = ss_aligned(sizeof(float) * crew->totals_stride * CHUNKS);
    atomic_store(&crew->next_job, JOBS);
    int complete = crew->totals != NULL;
    size_t scratch_bytes = whole_lines(sizeof(float) * lanes * scratch);
    for (int w = 0; w < threads; w++) {
        crew->workers[w].crew = crew;
        crew->workers[w].scratch = ss_aligned(scratch_bytes);
        complete &= crew->workers[w].scratch != NULL;
    }
    if (!complete) {
        ss_crew_destroy(crew);
        return NULL;
    }
    start_helpers(crew, threads);
    return crew;
}

void ss_crew_destroy(ss_crew *crew) {
    atomic_store(&crew->dismissed, 1);
    for (int w = 1; w < SS_MAX_THREADS; w++) ss_thread_join(crew->workers[w].thread);
    for (int w = 0; w < SS_MAX_THREADS; w++) ss_free(crew->workers[w].scratch);
    ss_free(crew->totals);
    free(crew);
}

const float *ss_sweep(ss_crew *crew, ss_kernel *kernel, const ss_task *task, size_t totals) {
    uint64_t float_mode = ss_flush_denormals();
    crew->kernel = kernel;
    crew->task = task;
    crew->totals_used = totals;
    atomic_store(&crew->finished_jobs, 0);
    atomic_store(&crew->next_job, 0);
    take_jobs(&crew->workers[0]);
    while (atomic_load(&crew->finished_jobs) < JOBS) ss_yield();
    ss_set_float_mode(float_mode);
    return crew->totals;
}
