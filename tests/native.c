/* Drives the whole C core with no Python, for the sanitizers and for other processors.
 * It prints figures that must agree, within rounding, between builds. */
#include <math.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "learn/routines.h"
#include "platform.h"
#include "resident.h"

#define REQUIRE(condition)                                                                         \
    if (!(condition)) fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)

enum { BINS = 48, FRAMES = 32, BASES = 2 };

static uint32_t seed;
static float uniform(void) {
    seed = seed * 1664525u + 1013904223u;
    return (float)(seed >> 8) / (1 << 24);
}

/* Each array is an allocation of its own, so that the address sanitizer sees its end. */
static void *allocated[64];
static int allocations;
static float *filled(size_t count, float least, float most) {
    float *values = ss_aligned(sizeof(float) * count);
    REQUIRE(values);
    for (size_t e = 0; e < count; e++) values[e] = least + (most - least) * uniform();
    return allocated[allocations++] = values;
}
static void free_all(void) {
    while (allocations) ss_free(allocated[--allocations]);
}

static double norm(const float *values, size_t count) {
    double sum = 0;
    for (size_t e = 0; e < count; e++) sum += (double)values[e] * values[e] * (double)(1 + e % 7);
    REQUIRE(isfinite(sum));
    return sqrt(sum);
}

/* The figures are those of the instruction set that LEVEL numbers, if it can run, or of the best.
 */
static int prints(ss_level level) {
    const char *asked = getenv("LEVEL");
    return (int)level ==
           (asked && atoi(asked) < (int)ss_best_level() ? atoi(asked) : (int)ss_best_level());
}

static void check_clusters(const ss_model *model) {
    const int M = model->channels, N = model->sources, size = N * M * M * BINS;
    float *covariances = filled(size, -0.05f, 0.05f), *sums = filled(size, 0, 0);
    float *shares = filled(BINS * FRAMES * N, 0, 0);
    const float *priors = filled(BINS / SS_ALIGN * FRAMES * N, 0.1f, 1);
    for (int e = 0; e < size; e++) covariances[e] += e / BINS % (M * M) % (M + 1) == 0;
    REQUIRE(ss_cluster(model, covariances, shares, priors, model->shared_bases, sums) == SS_OK);
    if (prints(model->level)) printf("%g %g\n", norm(shares, BINS * FRAMES * N), norm(sums, size));
}

static void run_model(ss_level level, int M, int kind) {
    const int N = kind == 0 ? M : M + 1, K = N * BASES, lanes = ss_lanes(level);
    seed = (uint32_t)M;
    float *x = filled(2 * BINS * FRAMES * M, 0, 0);
    for (int i = 0; i < BINS; i++)
        for (int e = 0; e < 2 * FRAMES * M; e++)
            x[(i / lanes * 2 * FRAMES * M + e) * lanes + i % lanes] = uniform() - 0.5f;
    ss_model model = {.level = level,
                      .threads = 1 + kind,
                      .bins = BINS,
                      .frames = FRAMES,
                      .capacity = FRAMES,
                      .channels = M,
                      .sources = N,
                      .bases = K,
                      .shared_bases = kind == 2,
                      .rank_one = kind == 0,
                      .x = x};
    model.frame_weight = filled(FRAMES, 0.5f, 1), model.bin_weight = filled(BINS, 0.5f, 1);
    model.noise_floor = filled(BINS, 1e-5f, 1e-4f), model.prior = filled(2 * BINS * M * M, -1, 1);
    model.q = filled(2 * BINS * M * M, -0.1f, 0.1f), model.g = filled(N * M * BINS, 0.1f, 1);
    model.t = filled(K * BINS, 0.1f, 1), model.v = filled(K * FRAMES, 0.1f, 1);
    model.z = filled(N * K, 0.1f, 1);
    for (int i = 0; i < BINS * M; i++) model.q[2 * (i * M + i % M)] = 1;
    float *inverse = filled(2 * BINS * M * M, 0, 0), *images = filled(2 * FRAMES * N * BINS, 0, 0);
    float *energy = filled(N * FRAMES, 0, 0), *shares = filled(BINS * FRAMES * M, 0, 0);
    float *centroids = filled(BINS / SS_ALIGN * M * FRAMES, 0, 0),
          *scores = filled(BINS * M * M, 0, 1);
    ss_envelopes size = {shares, BINS / SS_ALIGN, FRAMES, M, M};
    REQUIRE(ss_iterate(&model, 31, (double[]){0.5, 0, 0.1}, 3) == SS_OK);
    REQUIRE(ss_invert(model.q, inverse, BINS, M) == SS_OK);
    REQUIRE(ss_wiener(&model, filled(2 * BINS * M, -1, 1), images, energy) == SS_OK);
    REQUIRE(ss_shares(&model, filled(BINS * M, 0.5f, 1), shares) == SS_OK);
    const ss_routines *routines = ss_routines_for(level);
    routines->centroids(&size, scores, centroids);
    float *smooth = filled(BINS / SS_ALIGN * M * FRAMES, 0, 0);
    routines->smooth(centroids, size.bands, M * FRAMES, 2, 0.5f, smooth);
    routines->correlations(&size, smooth, scores);
    REQUIRE(ss_assign(scores, (int32_t *)filled(BINS * M, 0, 0), BINS, M, M) == SS_OK);
    if (prints(level))
        printf("%g %g %g %g %g %g %g %g\n", norm(model.q, 2 * BINS * M * M),
               norm(model.t, K * BINS), norm(model.v, K * FRAMES), norm(model.g, N * M * BINS),
               norm(inverse, 2 * BINS * M * M), norm(images, 2 * FRAMES * N * BINS),
               norm(energy, N * FRAMES), norm(scores, BINS * M * M));
    if (kind) check_clusters(&model);
    model.channels = SS_MAX_CHANNELS + 1;
    REQUIRE(ss_iterate(&model, 31, NULL, 0) == SS_BAD_ARGUMENT);
    free_all();
}

enum { BLOCK = 32, CHANNELS = 5, SOURCES = 3, TAPS = 100, CALLS = 3000 };

static float convolved(const float *h, const float *in, int taps, int s, int n) {
    float sum = 0;
    for (int tap = 0; tap < taps && tap <= s; tap++)
        for (int m = 0; m < CHANNELS; m++)
            sum += h[(tap * SOURCES + n) * CHANNELS + m] * in[(s - tap) * CHANNELS + m];
    return sum;
}

/* The output is the old filter's, then lies between the two, and is the new one's in time. */
static void check_change_of_filters(int block, int taps, int fade, int change) {
    const int frames = (change + fade + 6) * block;
    const float *old = filled(taps * SOURCES * CHANNELS, -1, 1),
                *new = filled(taps * SOURCES * CHANNELS, -1, 1),
                *in = filled(frames * CHANNELS, -1, 1);
    float *out = filled(frames * SOURCES, 0, 0);
    ss_fir *fir = ss_fir_create(CHANNELS, SOURCES, taps, block, fade);
    ss_fir_set(fir, old);
    for (int s = 0; s < frames; s += block) {
        if (s == change * block) ss_fir_set(fir, new);
        ss_fir_process(fir, in + s * CHANNELS, out + s * SOURCES);
    }
    for (int s = 0; s < frames; s++)
        for (int n = 0; n < SOURCES; n++) {
            float from = convolved(s < (change + fade) * block ? old : new, in, taps, s, n);
            float to = convolved(s < change * block ? old : new, in, taps, s, n);
            float found = out[s * SOURCES + n];
            REQUIRE(found > fminf(from, to) - 1e-3f && found < fmaxf(from, to) + 1e-3f);
        }
    ss_fir_destroy(fir);
    free_all();
}

static void check_convolution(void) {
    for (int phase = 0; phase < 4; phase++) {
        check_change_of_filters(4, 1 + 23 * phase, 0, 20 + phase);
        check_change_of_filters(8, 100, 8, 14 + phase);
    }
    check_change_of_filters(BLOCK, TAPS, 2, 3);
    REQUIRE(!ss_fir_create(CHANNELS, SOURCES, TAPS, 48, 0));
}

static ss_engine *engine;
static ss_device *device;
static ss_ring *to_learner, *from_learner, *to_recorder;
static const float *filters;
static atomic_int running;

static void learn(void *gate_model) {
    float packet[BLOCK * (CHANNELS + SOURCES)];
    for (int64_t stamp; running; ss_yield()) {
        if (ss_ring_read(to_learner, &stamp, packet, 1)) {
            if (stamp % 11) ss_ring_write(from_learner, &stamp, filters, 1);
            if (stamp % 7 == 0)
                ss_engine_set_gate_model(engine, gate_model, stamp >> SS_EPOCH_SHIFT);
            if (stamp % 5 == 0) ss_engine_set_filters(engine, filters, stamp >> SS_EPOCH_SHIFT);
        }
        ss_ring_read(to_recorder, &stamp, packet, 1);
    }
}

static void control(void *unused) {
    (void)unused;
    float played[50 * 2];
    ss_engine_status status;
    ss_device_status progress;
    for (int turn = 0; running; turn++, ss_yield()) {
        ss_engine_read_status(engine, &status);
        uint64_t change;
        ss_engine_read_changes(engine, status.changes, 1, &change);
        ss_device_read_status(device, &progress);
        ss_engine_set_bypass(engine, turn / 50 % 2);
        ss_engine_set_linear(engine, turn / 70 % 2);
        if (progress.frames / 20000 > status.epoch) ss_engine_reset(engine);
        ss_device_route(device, filters + turn % 9);
        ss_device_play(NULL, played, 50, NULL, 0, device);
        REQUIRE(norm(played, 100) < 30);
    }
}

/* Three on capture and two on playback. */
static void check_xruns(int one_device, int expected) {
    ss_device *pair = ss_device_create(&(ss_device_config){.engine = engine,
                                                           .channels = CHANNELS,
                                                           .outputs = SOURCES,
                                                           .device_inputs = 1,
                                                           .speakers = 1,
                                                           .one_device = one_device,
                                                           .playback_backlog = 999,
                                                           .block = BLOCK});
    float nothing[1];
    for (int call = 0; call < 5; call++)
        (call < 3 ? ss_device_capture : ss_device_play)(nothing, nothing, 0, NULL, 2, pair);
    ss_device_status status;
    ss_device_read_status(pair, &status);
    REQUIRE(status.dropouts == expected);
    ss_device_destroy(pair);
}

static void run_threads(void) {
    to_learner = ss_ring_create(16, BLOCK * CHANNELS),
    from_learner = ss_ring_create(16, BLOCK * SOURCES);
    to_recorder = ss_ring_create(16, BLOCK * (CHANNELS + SOURCES));
    engine = ss_engine_create(&(ss_engine_config){.rate = 8000,
                                                  .channels = CHANNELS,
                                                  .sources = SOURCES,
                                                  .talkers = 2,
                                                  .images = 1,
                                                  .block = BLOCK,
                                                  .delay = 9 * BLOCK,
                                                  .taps = TAPS,
                                                  .lookahead = 13,
                                                  .ceiling = 10,
                                                  .to_learner = to_learner,
                                                  .from_learner = from_learner});
    device = ss_device_create(&(ss_device_config){.engine = engine,
                                                  .channels = CHANNELS,
                                                  .outputs = SOURCES,
                                                  .device_inputs = 6,
                                                  .channel_map = {5, 1, 2, 3, 0},
                                                  .speakers = 2,
                                                  .playback_backlog = 999,
                                                  .block = BLOCK,
                                                  .to_recorder = to_recorder});
    REQUIRE(engine && device);
    filters = filled(TAPS * SOURCES * CHANNELS, -1, 1);
    float *in = filled(6 * 100, -1, 1);
    in[7] = NAN, in[99] = 1e30f;
    ss_thread *threads[2];
    ss_gate_model *gate_model = (ss_gate_model *)filled(sizeof *gate_model / sizeof(float), -1, 1);
    gate_model->places = 2, gate_model->channels = 3;
    for (int e = 0; e < 3; e++) gate_model->owners[e] = e, gate_model->microphones[e] = e + 1;
    running = 1;
    REQUIRE((threads[0] = ss_thread_start(learn, gate_model)));
    REQUIRE((threads[1] = ss_thread_start(control, NULL)));
    for (int call = 0; call < CALLS; call++, ss_yield())
        ss_device_capture(in, NULL, call * 37 % 101, NULL, 0, device);
    running = 0;
    for (int t = 0; t < 2; t++) ss_thread_join(threads[t]);
    ss_device_destroy(device);
    check_xruns(0, 5), check_xruns(1, 3);
    ss_engine_destroy(engine);
    ss_ring_destroy(to_learner), ss_ring_destroy(from_learner), ss_ring_destroy(to_recorder);
    free_all();
}

/* With three sources, whose images at both microphones must still add up to the input. */
static void check_stereo(void) {
    enum { N = 3, RATE = 16000, DELAY = 7 * BLOCK, STEREO_BINS = 256, LENGTH = 70 * BLOCK };
    seed = 9;
    ss_ring *ring = ss_ring_create(4, BLOCK * 2);
    ss_engine *pair = ss_engine_create(&(ss_engine_config){.rate = RATE,
                                                           .channels = 2,
                                                           .sources = N,
                                                           .talkers = N,
                                                           .images = 2,
                                                           .block = BLOCK,
                                                           .delay = DELAY,
                                                           .taps = DELAY + 1,
                                                           .lookahead = DELAY,
                                                           .sharers = N,
                                                           .ceiling = 10,
                                                           .to_learner = ring});
    REQUIRE(pair);
    const int count = 2 + N * 4 * STEREO_BINS;
    float *model = filled(count, -0.6f, 0.6f), *in = filled(2 * LENGTH, -1, 1);
    float *out = filled(2 * N * LENGTH, 0, 0);
    for (int e = 0; e < count - 2; e++) model[2 + e] += e / STEREO_BINS % 4 % 3 == 0;
    model[99] = NAN;
    memcpy(model, &(ss_stereo_model){STEREO_BINS, 0.9f}, sizeof(ss_stereo_model));
    ss_engine_set_stereo(pair, (ss_stereo_model *)model, count * (int64_t)sizeof(float), 0);
    ss_engine_process(pair, in, out, LENGTH);
    double apart = 0;
    for (int e = 2 * (DELAY + BLOCK); e < 2 * LENGTH; e++) {
        const float *y = out + e / 2 * 2 * N + e % 2;
        REQUIRE(fabsf(y[0] + y[2] + y[4] - in[e - 2 * (DELAY + BLOCK)]) < 1e-4f);
        apart += (y[0] - y[2]) * (y[0] - y[2]);
    }
    REQUIRE(apart > 10);
    printf("%g\n", apart);
    ss_engine_destroy(pair);
    ss_ring_destroy(ring);
    free_all();
}

/* Five microphones hear two loudspeakers, whose playback comes from a second device. */
static void check_canceller(void) {
    enum { RATE = 8000, SHORT = 16, M = 5, L = 2, LENGTH = 3 * RATE, LATE = 700 };
    seed = 4;
    ss_ring *ring = ss_ring_create(4, SHORT * (M + 1)),
            *heard = ss_ring_create(4, SHORT * (M + L + 1));
    ss_engine *own = ss_engine_create(&(ss_engine_config){.rate = RATE,
                                                          .channels = M,
                                                          .sources = 1,
                                                          .talkers = 1,
                                                          .images = 1,
                                                          .block = SHORT,
                                                          .ceiling = 10,
                                                          .loudspeakers = L,
                                                          .columns = {0, 1, 2, 3, 4, 5, 6},
                                                          .echo_lag = SHORT,
                                                          .to_learner = ring});
    ss_device *pair = ss_device_create(&(ss_device_config){.engine = own,
                                                           .channels = M + L,
                                                           .outputs = 1,
                                                           .device_inputs = M,
                                                           .channel_map = {0, 1, 2, 3, 4},
                                                           .second_inputs = L,
                                                           .held_frames = 320,
                                                           .playback_backlog = 999,
                                                           .block = SHORT,
                                                           .to_recorder = heard});
    REQUIRE(own && pair);
    const float *played = filled(L * (LENGTH + LATE + M), -0.1f, 0.1f) + L * (LATE + M);
    double echo = 0, left = 0;
    for (int at = 0; at < LENGTH; at += SHORT) {
        float in[SHORT * M], packet[SHORT * (M + L + 1)];
        for (int e = 0; e < SHORT * M; e++) {
            const float *x = played + L * (at + e / M - LATE - e % M);
            in[e] = at ? x[0] - x[1] / 2 : NAN;
            in[e] = at < RATE / 4 ? in[e] * 1e-3f : in[e]; /* a start of quiet shows the noise */
        }
        int64_t stamp;
        ss_device_listen(played + L * at, NULL, SHORT, NULL, 0, pair);
        ss_device_capture(in, NULL, SHORT, NULL, 0, pair);
        REQUIRE(ss_ring_read(heard, &stamp, packet, 1));
        for (const float *x = packet; at > LENGTH - RATE / 2 && x < packet + SHORT * (M + L + 1);
             x += M + L + 1)
            echo += x[0] * x[0], left += x[M + L] * x[M + L];
    }
    REQUIRE(left < 0.01 * echo);
    ss_device_destroy(pair), ss_engine_destroy(own);
    ss_ring_destroy(ring), ss_ring_destroy(heard);
    free_all();
}

/* From samples to what each routine makes of their frames, in arrays with no room to spare. */
static void run_routines(ss_level level, int M, int size) {
    enum { STEPS = 2, COUNT = STEPS * SS_STEP_FRAMES + SS_LATER_FRAMES, WIDTH = 37 };
    const ss_routines *routines = ss_routines_for(level);
    const int hop = size / 4, bins = size / 2 + 1, length = (COUNT + 3) * hop;
    seed = M;
    float *tables = filled(3 * size + 64, 0, 0), *samples = filled(length * M, -1, 1);
    float *spectra = filled(2 * COUNT * M * bins, 0, 0), *again = filled(M * length, 0, 0);
    const ss_fourier plan = {size, 0, bins, size, filled(size, 0, 1), tables};
    routines->prepare(size, tables);
    REQUIRE(!routines->analyze(&plan, &(ss_framing){M, COUNT, hop, 1, M}, samples, spectra));
    REQUIRE(!routines->synthesize(&plan, &(ss_framing){M, COUNT, hop, length, 1}, spectra, again));
    float *lags = filled(3 * M, 0, 0), *heights = filled(3 * M, 0, 0);
    REQUIRE(!routines->find_peaks(&plan, spectra, M, size / 2, 3, lags, heights));

    float *floor = filled(2 * bins + 1, 0, 0), *recent = filled(2 * bins, 0, 0);
    const ss_onset_detector detector = {M,     bins,  3, WIDTH, 1, 2, 5, 1.03f, (int32_t[]){1, 0},
                                        floor, recent};
    const int points = STEPS * SS_STEP_FRAMES * bins;
    const ss_observed_onsets seen = {filled(points, 0, 0),       filled(points, 0, 0),
                                     filled(STEPS * bins, 0, 0), filled(2 * STEPS * WIDTH, 0, 0),
                                     filled(STEPS * M, 0, 0),    filled(STEPS, 0, 0),
                                     filled(WIDTH, 0, 0),        filled(WIDTH, 0, 0)};
    REQUIRE(!routines->find_onsets(&detector, spectra, STEPS, &seen));
    float *means = filled(points, 0, 0), *energies = filled(COUNT * M, 0, 0);
    routines->box(seen.levels, points / bins, bins, 9, means);
    uint8_t *faults = (uint8_t *)filled((COUNT * SS_FAULTS * M + 3) / 4, 0, 0);
    const ss_fault_limits limits = {1e-5, 0.02, 1e-4, 0.2, 0.1, 20, 4e-3f, 3};
    REQUIRE(!routines->find_faults(&(ss_inspection){M, hop, bins, 3, bins, {1, 2}, 2, limits},
                                   samples, spectra, COUNT, faults, filled(COUNT, 0, 0), energies));
    if (prints(level))
        printf("%g %g %g %g %g\n", norm(spectra, 2 * COUNT * M * bins), norm(again, M * length),
               norm(heights, 3 * M), norm(means, points), norm(energies, COUNT * M));
    free_all();
}

static void run_scene(ss_level level, int M) {
    enum { N = 2 };
    seed = M;
    float *covariances = filled((N + 1) * M * M * BINS, 0, 0),
          *variances = filled(FRAMES * N * BINS, 0, 0);
    ss_scene scene = {level,       2,
                      BINS,        FRAMES,
                      M,           N,
                      BINS,        filled(2 * FRAMES * M * BINS, -1, 1),
                      covariances, filled(FRAMES * N, 0, 1)};
    for (int n = 0; n <= N; n++)
        REQUIRE(!ss_add_covariances(&scene, filled(FRAMES * BINS, 0, 0.01f),
                                    covariances + n * M * M * BINS));
    float *images = filled(2 * FRAMES * N * BINS, 0, 0), *powers = filled(3 * BINS, 0, 0);
    REQUIRE(!ss_unmix(&scene, 2, variances, (int32_t[]){0, 1}, 1, images));
    ss_wpe wpe = {level, 2, BINS, M < 8 ? M : 8, 2, 2, NULL, NULL};
    const int taps = 2 * wpe.taps * wpe.channels * wpe.channels * BINS;
    wpe.filters = filled(taps, 0, 0), wpe.sums = filled(ss_wpe_sums(&wpe), 0, 0);
    REQUIRE(!ss_wpe_add(&wpe, scene.x, scene.activity, FRAMES - 3, filled(BINS, 0, 1), 0.1f, 1,
                        powers));
    REQUIRE(!ss_wpe_solve(&wpe, 0.1f));
    if (prints(level))
        printf("%.7g %.7g\n", norm(images, 2 * FRAMES * N * BINS), norm(wpe.filters, taps));
    free_all();
}

/* This program is its own helper: it sends one report, and then what makes no sense. */
static int help(const char *argument) {
    ss_message report = {SS_REPORT, (uint32_t)strlen(argument), 0}, nonsense = {99, 0, 0};
    fwrite(&report, sizeof report, 1, stdout), fputs(argument, stdout);
    fwrite(&nonsense, sizeof nonsense, 1, stdout), fflush(stdout);
    ss_sleep(20000);
    return 0;
}

static void run_link(const char *program) {
    const char argument[] = "a \"quoted\\\" word\\";
    char command[4200], report[sizeof argument] = "";
    int size = snprintf(command, sizeof command, "%s%c%s", program, 0, argument);
    ss_ring *ring = ss_ring_create(16, BLOCK * 2);
    ss_engine *host = ss_engine_create(&(ss_engine_config){.rate = 8000,
                                                           .channels = 2,
                                                           .sources = 3,
                                                           .talkers = 2,
                                                           .images = 1,
                                                           .block = BLOCK,
                                                           .taps = TAPS,
                                                           .close = 1,
                                                           .ceiling = 10,
                                                           .to_learner = ring});
    ss_link *link = ss_link_create(host, command, size);
    REQUIRE(link && !ss_link_start(link));
    const float *in = filled(BLOCK * 2, -1, 1);
    float *out = filled(BLOCK * 3, 0, 0);
    for (ss_link_status status = {0}; status.failures < 2; ss_sleep(1)) {
        ss_engine_process(host, in, out, BLOCK);
        ss_link_read_status(link, &status);
    }
    ss_link_get(link, SS_REPORT, report, sizeof report);
    REQUIRE(!strcmp(report, argument) && out[0] == in[0]);
    ss_link_destroy(link), ss_engine_destroy(host), ss_ring_destroy(ring);
    free_all();
}

int main(int count, char **arguments) {
    if (count > 1) return help(arguments[1]);
    if (!getenv("EMULATED")) run_link(arguments[0]); /* an emulated program cannot start itself */
    for (int level = 0; level <= (int)ss_best_level(); level++)
        for (int M = 2; M <= SS_MAX_TRACKS; M += 3) run_scene((ss_level)level, M);
    for (int level = 0; level <= (int)ss_best_level(); level++)
        for (int M = 2; M <= SS_MAX_CHANNELS; M++)
            for (int kind = 0; kind < 3; kind++) run_model((ss_level)level, M, kind);
    for (int level = 0; level <= (int)ss_best_level(); level++)
        for (int M = 2; M <= 4; M++)
            run_routines((ss_level)level, M, (int[]){96, 512, 1440}[M - 2]);
    check_convolution();
    check_stereo();
    check_canceller();
    run_threads();
    return 0;
}
