/* The Wiener filter of sources whose full-rank covariances are known; see ss_scene.
 * With S = sum_n sigma_n R_n + R_0 and u = S^-1 x, the likelihood is flat in sigma_n where
 * u^H R_n u = tr(S^-1 R_n), and the image of source n is sigma_n R_n u. */

enum { TRACKS = SS_MAX_TRACKS };

INLINE loose_vec *row_of(const float *array, size_t row, int width, int index) {
    return (loose_vec *)(array + row * width + index * LANES);
}

/* Returns the mean power. */
INLINE vec load_frame(const int M, const ss_scene *scene, int j, int index, cvec *x) {
    vec power = splat(1e-30f);
    for (int m = 0; m < M; m++) {
        x[m] = gather(scene->x + 2 * (((size_t)j * M + m) * scene->bins + index * LANES), 1);
        power += squared_magnitude(x[m]) * (1 / (float)M);
    }
    return power;
}

/* Those who speak start with equal shares of what exceeds the noise. */
static void first_variances(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    const ss_scene *scene = task->scene;
    const int N = scene->sources, M = scene->channels;
    vec noise = {0};
    for (int m = 0; m < M; m++)
        noise += *row_of(scene->covariances, (N * M + m) * M + m, scene->bins, index) / (float)M;
    for (int j = 0; j < scene->frames; j++) {
        cvec x[TRACKS];
        float active = 0;
        for (int n = 0; n < N; n++) active += scene->activity[j * N + n];
        vec power = load_frame(M, scene, j, index, x);
        power *= at_least(1 - 2 * noise / power, 0.1f) / (active > 1 ? active : 1);
        for (int n = 0; n < N; n++)
            *row_of(task->variances, j * N + n, scene->bins, index) =
                power * scene->activity[j * N + n];
    }
}

INLINE cvec entry(const int M, const vec *packed, int a, int b) {
    if (a == b) return (cvec){packed[a * M + a], splat(0)};
    return a > b ? (cvec){packed[a * M + b], packed[b * M + a]}
                 : (cvec){packed[b * M + a], -packed[a * M + b]};
}

INLINE cvec row_times(const int M, const vec *packed, int a, const cvec *x) {
    cvec sum = {0};
    for (int b = 0; b < M; b++) add_product(&sum, entry(M, packed, a, b), x[b]);
    return sum;
}

/* Turns a packed positive matrix into minus its inverse, by sweeping each pivot in turn.
 * Returns its determinant. */
INLINE vec sweep_pivots(const int M, vec *A) {
    vec determinant = splat(1);
    for (int p = 0; p < M; p++) {
        determinant *= at_least(A[p * M + p], 1e-12f);
        const vec pivot = 1.0f / at_least(A[p * M + p], 1e-12f);
        cvec column[TRACKS];
        for (int a = 0; a < M; a++) column[a] = entry(M, A, a, p);
        for (int a = 0; a < M; a++) {
            const cvec c = {column[a].re * pivot, column[a].im * pivot};
            for (int b = 0; b <= a; b++) A[a * M + b] -= c.re * column[b].re + c.im * column[b].im;
            for (int b = 0; b < a; b++) A[b * M + a] -= c.im * column[b].re - c.re * column[b].im;
        }
        for (int a = 0; a < p; a++)
            A[p * M + a] = column[a].re * pivot, A[a * M + p] = -column[a].im * pivot;
        for (int a = p + 1; a < M; a++)
            A[a * M + p] = column[a].re * pivot, A[p * M + a] = column[a].im * pivot;
        A[p * M + p] = -pivot;
    }
    return determinant;
}

INLINE void unmix_frames(const int M, const ss_task *task, int index, vec *R) {
    const ss_scene *scene = task->scene;
    const int N = scene->sources, size = M * M, bins = scene->bins;
    for (int e = 0; e < (N + 1) * size; e++) R[e] = *row_of(scene->covariances, e, bins, index);
    for (int j = 0; j < scene->frames; j++) {
        const float *activity = scene->activity + j * N;
        cvec x[TRACKS], u[TRACKS];
        vec A[TRACKS * TRACKS], sigma[TRACKS];
        /* Each point is scaled to unit power, so that no product leaves the range of a float. */
        vec power = load_frame(M, scene, j, index, x);
        for (int m = 0; m < M; m++) power += R[N * size + m * M + m] * (1 / (float)M);
        const vec scale = 1.0f / power;
        for (int e = 0; e < size; e++) A[e] = R[N * size + e] * scale;
        for (int n = 0; n < N; n++) {
            if (activity[n] == 0) continue;
            sigma[n] = *row_of(task->variances, j * N + n, bins, index) * scale;
            for (int e = 0; e < size; e++) A[e] += sigma[n] * R[n * size + e];
        }
        for (int m = 0; m < M; m++) A[m * M + m] = A[m * M + m] * 1.00003f + 1e-9f;
        sweep_pivots(M, A);
        const vec amplitude = root(power), shrink = amplitude * scale;
        for (int m = 0; m < M; m++) x[m].re *= shrink, x[m].im *= shrink;
        for (int a = 0; a < M; a++) u[a] = row_times(M, A, a, x); /* of the opposite sign */
        for (int n = 0; task->images && n < N; n++)
            for (int i = 0; activity[n] > 0 && i < task->count; i++) {
                cvec y = row_times(M, R + n * size, task->microphones[n * task->count + i], u);
                size_t row = ((size_t)j * N + n) * task->count + i;
                scatter(task->images + 2 * (row * bins + index * LANES),
                        (cvec){-sigma[n] * y.re * amplitude, -sigma[n] * y.im * amplitude});
            }
        for (int n = 0; !task->images && n < N; n++) {
            if (activity[n] == 0) continue;
            const vec *r = R + n * size;
            vec observed = {0}, expected = {0};
            for (int a = 0; a < M; a++) {
                cvec before = {0};
                vec cross = {0};
                for (int b = 0; b < a; b++) {
                    add_product(&before, entry(M, r, a, b), u[b]);
                    cross += r[a * M + b] * A[a * M + b] + r[b * M + a] * A[b * M + a];
                }
                observed += r[a * M + a] * squared_magnitude(u[a]) +
                            2 * (before.re * u[a].re + before.im * u[a].im);
                expected -= r[a * M + a] * A[a * M + a] + 2 * cross;
            }
            *row_of(task->heard + 1, j * N + n, bins + 2, index) =
                at_least(sigma[n] * (sigma[n] * observed) * power, 0);
            *row_of(task->say + 1, j * N + n, bins + 2, index) = at_least(sigma[n] * expected, 0);
        }
    }
}

static void unmix_tile(const ss_task *task, int index, void *scratch, float *totals) {
    (void)totals;
    const int M = task->scene->channels;
    if (M > MAX_M)
        unmix_frames(M, task, index, scratch);
    else
        WITH_CONSTANT_SIZE(M, unmix_frames, task, index, scratch)
}

/* One point is too little to tell a variance by, so its eight neighbours have a say. */
static void pool_variances(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    const ss_scene *scene = task->scene;
    const int N = scene->sources, width = scene->bins + 2;
    for (int row = 0; row < scene->frames * N; row++) {
        if (scene->activity[row] == 0) continue;
        vec heard = {0}, say = splat(1e-20f);
        for (int near = row < N ? row : row - N; near <= row + N && near < scene->frames * N;
             near += N)
            for (int side = 0; side < 3; side++) {
                float weight = (near == row ? 1 : 0.5f) * (side == 1 ? 1 : 0.5f);
                heard += weight * *row_of(task->heard + side, near, width, index);
                say += weight * *row_of(task->say + side, near, width, index);
            }
        *row_of(task->variances, row, scene->bins, index) = heard / say * scene->activity[row];
    }
}

INLINE void add_frames(const int M, const ss_task *task, int index) {
    const ss_scene *scene = task->scene;
    vec sums[TRACKS * TRACKS];
    for (int e = 0; e < M * M; e++) sums[e] = *row_of(task->sums, e, scene->bins, index);
    for (int j = 0; j < scene->frames; j++) {
        cvec x[TRACKS];
        load_frame(M, scene, j, index, x);
        const vec weight = *row_of(task->weights, j, scene->bins, index);
        for (int a = 0; a < M; a++) {
            const cvec y = {weight * x[a].re, weight * x[a].im};
            for (int b = 0; b <= a; b++) sums[a * M + b] += y.re * x[b].re + y.im * x[b].im;
            for (int b = 0; b < a; b++) sums[b * M + a] += y.im * x[b].re - y.re * x[b].im;
        }
    }
    for (int e = 0; e < M * M; e++) *row_of(task->sums, e, scene->bins, index) = sums[e];
}

static void add_covariances(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    add_frames(task->scene->channels, task, index);
}
