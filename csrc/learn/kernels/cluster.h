/* A mixture of complex angular central Gaussians: each point belongs to one source, with the
 * likelihood 1 / (det R_n (x^H R_n^-1 x)^M). See ss_cluster. */

/* R^-1, scaled to a determinant of one, and so that a dot product gives x^H R^-1 x. */
INLINE void load_precision(const int M, const ss_task *task, int index, int n, vec *A) {
    for (int e = 0; e < M * M; e++)
        A[e] = *row_of(task->covariances, n * M * M + e, task->model->bins, index);
    vec scale = sweep_pivots(M, A);
    for (int lane = 0; lane < LANES; lane++)
        scale[lane] = __builtin_powf(scale[lane] + 1e-36f, 1 / (float)M);
    for (int e = 0; e < M * M; e++) A[e] *= scale * (e % (M + 1) ? -2.0f : -1.0f);
}

/* Packs x x^H at unit power, and returns the power. */
INLINE vec unit_outer(const int M, const cvec *x, vec *outer) {
    vec power = splat(1e-30f);
    UNROLLED (m, 0, M) power += squared_magnitude(x[m]) * (1 / (float)M);
    const vec scale = reciprocal(power);
    UNROLLED (a, 0, M) {
        const cvec y = {scale * x[a].re, scale * x[a].im};
        UNROLLED (b, 0, a + 1) outer[a * M + b] = y.re * x[b].re + y.im * x[b].im;
        UNROLLED (b, 0, a) outer[b * M + a] = y.im * x[b].re - y.re * x[b].im;
    }
    return power;
}

INLINE void normalize_shares(int N, vec *shares) {
    vec total = splat(1e-30f);
    for (int n = 0; n < N; n++) total += shares[n];
    total = reciprocal(total);
    for (int n = 0; n < N; n++) shares[n] *= total;
}

INLINE void cluster_frames(const int M, const ss_task *task, int index) {
    const ss_model *model = task->model;
    const int N = model->sources, band = index * LANES / SS_ALIGN;
    const cvec *x = (const cvec *)model->x + (size_t)index * model->capacity * M;
    const vec noise = *row_of(model->noise_floor, 0, model->bins, index);
    vec precision[MAX_N][MAX_M * MAX_M], sums[MAX_N][MAX_M * MAX_M];
    for (int n = 0; n < N; n++) {
        load_precision(M, task, index, n, precision[n]);
        for (int e = 0; e < M * M; e++) sums[n][e] = splat(0);
    }
    for (int j = 0; j < model->frames; j++) {
        const size_t row = ((size_t)band * model->frames + j) * N;
        vec outer[MAX_M * MAX_M], nearness[MAX_N], shares[MAX_N];
        const vec power = unit_outer(M, x + j * M, outer);
        for (int n = 0; n < N; n++) {
            vec distance = {0};
            UNROLLED (a, 0, M) {
                vec part = precision[n][a * M] * outer[a * M];
                UNROLLED (b, 1, M) part += precision[n][a * M + b] * outer[a * M + b];
                distance += part;
            }
            shares[n] = nearness[n] = reciprocal(at_least(distance, 1e-4f));
        }
        normalize_shares(N, shares);
        for (int n = 0; n < N; n++) {
            const vec base = at_least(shares[n], 1e-3f);
            UNROLLED (m, 1, M) shares[n] = at_least(shares[n] * base, 1e-20f);
        }
        normalize_shares(N, shares);
        for (int n = 0; task->shares && n < N; n++)
            *(loose_vec *)(task->shares + (row + n) * SS_ALIGN + index * LANES % SS_ALIGN) =
                shares[n];
        if (!task->weights || model->frame_weight[j] == 0) continue;
        for (int n = 0; n < N; n++) shares[n] *= task->weights[row + n];
        normalize_shares(N, shares);
        const vec point_weight =
            model->frame_weight[j] *
            (task->wants_energy ? root(power) : power * reciprocal(power + noise));
        for (int n = 0; n < N; n++) {
            const vec share = at_least(shares[n], 1e-6f);
            const vec weight = point_weight * share * (task->wants_energy ? share : nearness[n]);
            UNROLLED (e, 0, M * M) sums[n][e] += weight * outer[e];
        }
    }
    for (int e = 0; task->weights && e < N * M * M; e++)
        *row_of(task->sums, e, model->bins, index) = sums[e / (M * M)][e % (M * M)];
}

static void cluster_tile(const ss_task *task, int index, void *scratch, float *totals) {
    (void)scratch, (void)totals;
    WITH_CONSTANT_SIZE(task->model->channels, cluster_frames, task, index)
}
