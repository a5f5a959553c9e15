/* The Wiener filter of sources whose full-rank covariances are known; see ss_scene.
 * With S = sum_n sigma_n R_n + R_0 and u = S^-1 x, the likelihood is flat in sigma_n where
 * u^H R_n u = tr(S^-1 R_n), and the image of source n is sigma_n R_n u. */

enum { TRACKS = SS_MAX_TRACKS };

/* Written out for an array's sizes only. More tracks would take minutes to compile. */
#ifdef __clang__
#define CHANNELS(i, first, end) for (int i = first; i < (end); i++)
#else
#define CHANNELS(i, first, end) _Pragma("GCC unroll 8") for (int i = first; i < (end); i++)
#endif

#define WITH_ANY_SIZE(size, function, ...)                                                         \
    if (size > MAX_M)                                                                              \
        function(size, __VA_ARGS__);                                                               \
    else                                                                                           \
        WITH_CONSTANT_SIZE(size, function, __VA_ARGS__)

INLINE loose_vec *row_of(const float *array, size_t row, int width, int index) {
    return (loose_vec *)(array + row * width + index * LANES);
}

INLINE void load_frame(const int M, const ss_scene *scene, int j, int index, cvec *x) {
    CHANNELS (m, 0, M) {
        const float *bins = scene->x + 2 * (((size_t)j * M + m) * scene->width + index * LANES);
        x[m] = unzip(bins);
        __builtin_prefetch(bins + 6 * LANES, 0, 2);
    }
}

/* A frame of a tile, scaled to unit power so that no product leaves the range of a float. */
typedef struct {
    vec power, scale, amplitude;
    cvec x[];
} point;

/* Each tile's covariances and points are gathered once, since their rows lie far apart. */
INLINE vec *gathered_covariances(const ss_task *task, int index) {
    return (vec *)task->gathered + index * ss_gathered_vectors(task->scene);
}

INLINE point *point_at(const int M, const ss_task *task, vec *R, int j) {
    return (point *)(R + (task->scene->sources + 1) * M * M + j * (2 * M + 3));
}

INLINE float active_in(const ss_scene *scene, int j) {
    float active = 0;
    for (int n = 0; n < scene->sources; n++) active += scene->activity[j * scene->sources + n];
    return active;
}

/* Those who speak start with equal shares of what exceeds the noise. */
INLINE void gather_tile(const int M, const ss_task *task, int index) {
    const ss_scene *scene = task->scene;
    const int N = scene->sources;
    vec noise = {0}, *R = gathered_covariances(task, index);
    for (int e = 0; e < (N + 1) * M * M; e++)
        R[e] = *row_of(scene->covariances, e, scene->bins, index);
    CHANNELS (m, 0, M) noise += R[(N * M + m) * M + m] * (1 / (float)M);
    for (int j = 0; j < scene->frames; j++) {
        const float active = active_in(scene, j);
        vec power = splat(1e-30f);
        if (active > 0) {
            cvec x[TRACKS];
            point *at = point_at(M, task, R, j);
            load_frame(M, scene, j, index, x);
            CHANNELS (m, 0, M) power += squared_magnitude(x[m]) * (1 / (float)M);
            at->power = power + noise, at->scale = 1.0f / at->power,
            at->amplitude = root(at->power);
            const vec shrink = at->amplitude * at->scale;
            CHANNELS (m, 0, M) at->x[m] = (cvec){x[m].re * shrink, x[m].im * shrink};
            power *= at_least(1 - 2 * noise / power, 0.1f) * (active > 1 ? 1 / active : 1);
        }
        for (int n = 0; n < N; n++)
            *row_of(task->variances, j * N + n, scene->bins, index) =
                power * scene->activity[j * N + n];
    }
}

static void first_variances(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    WITH_ANY_SIZE(task->scene->channels, gather_tile, task, index)
}

INLINE cvec entry(const int M, const vec *packed, int a, int b) {
    if (a == b) return (cvec){packed[a * M + a], splat(0)};
    return a > b ? (cvec){packed[a * M + b], packed[b * M + a]}
                 : (cvec){packed[b * M + a], -packed[a * M + b]};
}

INLINE cvec row_times(const int M, const vec *packed, int a, const cvec *x) {
    cvec sum = {0};
    CHANNELS (b, 0, M) {
        if (a == b)
            sum.re += packed[a * M + a] * x[a].re, sum.im += packed[a * M + a] * x[a].im;
        else
            add_product(&sum, entry(M, packed, a, b), x[b]);
    }
    return sum;
}

INLINE void sweep_pivot(const int M, vec *A, int p, vec pivot) {
    cvec column[TRACKS];
    CHANNELS (a, 0, M) column[a] = entry(M, A, a, p);
    CHANNELS (a, 0, M) {
        const cvec c = {column[a].re * pivot, column[a].im * pivot};
        A[a * M + a] = A[a * M + a] - c.re * column[a].re - c.im * column[a].im;
        CHANNELS (b, 0, a) {
            A[a * M + b] = A[a * M + b] - c.re * column[b].re - c.im * column[b].im;
            A[b * M + a] = A[b * M + a] - c.im * column[b].re + c.re * column[b].im;
        }
    }
    CHANNELS (a, 0, M) {
        const cvec c = {column[a].re * pivot, column[a].im * pivot};
        if (a < p) A[p * M + a] = c.re, A[a * M + p] = -c.im;
        if (a > p) A[a * M + p] = c.re, A[p * M + a] = c.im;
    }
    A[p * M + p] = -pivot;
}

/* Turns a packed positive matrix into minus its inverse, by sweeping each pivot in turn.
 * Returns its determinant. */
INLINE vec sweep_pivots(const int M, vec *A) {
    vec determinant = splat(1);
    CHANNELS (p, 0, M) {
        const vec pivot = at_least(A[p * M + p], 1e-12f);
        determinant *= pivot;
        sweep_pivot(M, A, p, 1.0f / pivot);
    }
    return determinant;
}

/* u^H R u and tr(S^-1 R), where A is minus that inverse. */
INLINE void compare(const int M, const vec *r, const vec *A, const cvec *u, vec *observed,
                    vec *expected) {
    *observed = *expected = splat(0);
    CHANNELS (a, 0, M) {
        cvec half = {0.5f * r[a * M + a] * u[a].re, 0.5f * r[a * M + a] * u[a].im};
        vec cross = 0.5f * r[a * M + a] * A[a * M + a];
        CHANNELS (b, 0, a) {
            add_product(&half, entry(M, r, a, b), u[b]);
            cross = cross + r[a * M + b] * A[a * M + b] + r[b * M + a] * A[b * M + a];
        }
        *observed += 2 * (half.re * u[a].re + half.im * u[a].im), *expected -= 2 * cross;
    }
}

INLINE void unmix_frames(const int M, const ss_task *task, int index) {
    const ss_scene *scene = task->scene;
    const int N = scene->sources, size = M * M, bins = scene->bins;
    vec *R = gathered_covariances(task, index);
    for (int j = 0; j < scene->frames; j++) {
        const float *activity = scene->activity + j * N;
        const point *at = point_at(M, task, R, j);
        cvec u[TRACKS]; /* of the opposite sign */
        vec A[TRACKS * TRACKS], sigma[TRACKS];
        if (!(active_in(scene, j) > 0)) continue;
        CHANNELS (a, 0, M)
            CHANNELS (b, 0, M) A[a * M + b] = R[N * size + a * M + b] * at->scale;
        for (int n = 0; n < N; n++) {
            if (activity[n] == 0) continue;
            sigma[n] = *row_of(task->variances, j * N + n, bins, index) * at->scale;
            CHANNELS (a, 0, M)
                CHANNELS (b, 0, M) A[a * M + b] += sigma[n] * R[n * size + a * M + b];
        }
        CHANNELS (m, 0, M) A[m * M + m] = A[m * M + m] * 1.00003f + 1e-9f;
        sweep_pivots(M, A);
        CHANNELS (a, 0, M) u[a] = row_times(M, A, a, at->x);
        for (int n = 0, row = j * N; n < N; n++, row++) {
            if (activity[n] == 0) continue;
            for (int i = 0; task->images && i < task->count; i++) {
                const int m = task->microphones[n * task->count + i];
                const vec gain = -sigma[n] * at->amplitude;
                const cvec y = row_times(M, R + n * size, m, u);
                scatter(task->images + 2 * (((size_t)row * task->count + i) * bins + index * LANES),
                        (cvec){gain * y.re, gain * y.im});
            }
            if (task->images) continue;
            vec observed, expected;
            compare(M, R + n * size, A, u, &observed, &expected);
            *row_of(task->numerator + 1, row, bins + 2, index) =
                at_least(sigma[n] * (sigma[n] * observed) * at->power, 0);
            *row_of(task->denominator + 1, row, bins + 2, index) = at_least(sigma[n] * expected, 0);
        }
    }
}

static void unmix_tile(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    WITH_ANY_SIZE(task->scene->channels, unmix_frames, task, index)
}

/* One point is too little to tell a variance by, so it is pooled with its eight neighbours. */
static void pool_variances(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    const ss_scene *scene = task->scene;
    const int N = scene->sources, width = scene->bins + 2;
    for (int row = 0; row < scene->frames * N; row++) {
        if (scene->activity[row] == 0) continue;
        vec numerator = {0}, denominator = splat(1e-20f);
        for (int near = row < N ? row : row - N; near <= row + N && near < scene->frames * N;
             near += N)
            for (int side = 0; side < 3; side++) {
                float weight = (near == row ? 1 : 0.5f) * (side == 1 ? 1 : 0.5f);
                numerator += weight * *row_of(task->numerator + side, near, width, index);
                denominator += weight * *row_of(task->denominator + side, near, width, index);
            }
        *row_of(task->variances, row, scene->bins, index) =
            numerator / denominator * scene->activity[row];
    }
}

INLINE void add_frames(const int M, const ss_task *task, int index) {
    const ss_scene *scene = task->scene;
    vec sums[TRACKS * TRACKS];
    for (int e = 0; e < M * M; e++) sums[e] = *row_of(task->sums, e, scene->bins, index);
    for (int j = 0; j < scene->frames; j++) {
        const vec weight = *row_of(task->weights, j, scene->bins, index);
        if (is_zero(weight)) continue;
        cvec x[TRACKS];
        load_frame(M, scene, j, index, x);
        CHANNELS (a, 0, M) {
            const cvec y = {weight * x[a].re, weight * x[a].im};
            sums[a * M + a] = sums[a * M + a] + y.re * x[a].re + y.im * x[a].im;
            CHANNELS (b, 0, a) {
                sums[a * M + b] = sums[a * M + b] + y.re * x[b].re + y.im * x[b].im;
                sums[b * M + a] = sums[b * M + a] + y.im * x[b].re - y.re * x[b].im;
            }
        }
    }
    for (int e = 0; e < M * M; e++) *row_of(task->sums, e, scene->bins, index) = sums[e];
}

static void add_covariances(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    WITH_ANY_SIZE(task->scene->channels, add_frames, task, index)
}
