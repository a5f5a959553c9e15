/* One tile's share of the model, and the quantities that every update starts from.
 * Frames are taken BLOCK at a time, so that what lies between two steps stays in L1. */

enum { BLOCK = SS_ALIGN, MAX_M = SS_MAX_CHANNELS, MAX_N = SS_MAX_SOURCES };

typedef vec block[BLOCK];

typedef struct {
    const ss_model *model;
    int first_bin, span;
    const cvec *x; /* [frames][M] */
    vec *power;    /* [frames][M]: |q^H x|^2 */
    vec *sigma;    /* [frames / BLOCK][N][BLOCK] */
    vec *tz;       /* [N][span]: t z */
    vec *sums;     /* [N][span][2] */
    vec noise_floor;
    cvec q[MAX_M][MAX_M];
    vec g[MAX_N][MAX_M];
} tile;

/* The tile's bins in one row of a [rows][bins] array. */
INLINE loose_vec *bins_of(const tile *self, const float *array, int row) {
    return (loose_vec *)(array + (size_t)row * self->model->bins + self->first_bin);
}

/* The tile's first matrix in a complex [bins][size] array. */
INLINE float *matrices_of(const tile *self, const float *array, int size) {
    return (float *)array + 2 * (size_t)self->first_bin * size;
}

INLINE int first_basis(const tile *self, int n) {
    return self->model->shared_bases ? 0 : n * self->span;
}

/* v of source n's first basis, from frame j on. */
INLINE const float *activations(const tile *self, int n, int j) {
    return self->model->v + (size_t)first_basis(self, n) * self->model->capacity + j;
}

static void load_bases(tile *self) {
    const ss_model *model = self->model;
    for (int n = 0; n < model->sources; n++)
        for (int k = 0; k < self->span; k++) {
            float z = model->shared_bases ? model->z[n * model->bases + k] : 1;
            self->tz[n * self->span + k] = z * *bins_of(self, model->t, first_basis(self, n) + k);
        }
}

static void load_matrix(const tile *self, const float *array, cvec matrix[MAX_M][MAX_M]) {
    const int M = self->model->channels;
    for (int m = 0; m < M; m++)
        for (int c = 0; c < M; c++)
            matrix[m][c] = gather(matrices_of(self, array, M * M) + 2 * (m * M + c), M * M);
}

static void load_tile(tile *self, const ss_model *model, int index, void *scratch) {
    const int M = model->channels;
    self->model = model;
    self->first_bin = index * LANES;
    self->span = ss_span(model);
    self->x = (const cvec *)model->x + (size_t)index * model->capacity * M;
    self->power = scratch;
    self->sigma = self->power + (size_t)model->frames * M;
    self->tz = self->sigma + (size_t)model->frames * model->sources;
    self->sums = self->tz + model->sources * self->span;
    self->noise_floor = *bins_of(self, model->noise_floor, 0);
    load_matrix(self, model->q, self->q);
    load_bases(self);
    for (int n = 0; n < model->sources; n++)
        for (int m = 0; m < M; m++)
            self->g[n][m] = model->rank_one ? splat(n == m || (n == model->sources - 1 && m > n))
                                            : *bins_of(self, model->g, n * M + m);
}

/* y = q_m^H x, for one frame. */
INLINE cvec demix(const int M, const cvec *q, const cvec *x) {
    cvec y = {q[0].re * x[0].re - q[0].im * x[0].im, q[0].re * x[0].im + q[0].im * x[0].re};
    UNROLLED (c, 1, M) add_product(&y, q[c], x[c]);
    return y;
}

/* y = Q x, for a block of frames. A row of Q stays in registers. */
INLINE void demix_block(const int M, const tile *self, int first, cvec y[MAX_M][BLOCK]) {
    for (int m = 0; m < M; m++) {
        cvec q[MAX_M];
        UNROLLED (c, 0, M) q[c] = self->q[m][c];
        for (int j = 0; j < BLOCK; j++) {
            y[m][j] = demix(M, q, self->x + (first + j) * M);
            /* This is the sweep's first look at x, which comes from far memory. */
            const cvec *next = self->x + (first + BLOCK) * M + m * BLOCK + j;
            __builtin_prefetch(&next->re, 0, 2);
            __builtin_prefetch(&next->im, 0, 2);
        }
    }
}

/* power = |q^H x|^2 + noise_floor |q|^2 */
INLINE void find_power_of(const int M, const tile *self) {
    const cvec *x = self->x;
    vec *power = self->power;
    for (int first = 0; first < self->model->frames; first += BLOCK)
        for (int m = 0; m < M; m++) {
            cvec q[MAX_M];
            vec least = {0};
            UNROLLED (c, 0, M) {
                q[c] = self->q[m][c];
                least += squared_magnitude(q[c]);
            }
            least *= self->noise_floor;
            for (int j = first; j < first + BLOCK; j++) {
                cvec y = demix(M, q, x + j * M);
                power[j * M + m] = least + y.re * y.re + y.im * y.im;
            }
        }
}

static void find_power(const tile *self) {
    WITH_CONSTANT_SIZE(self->model->channels, find_power_of, self)
}

/* sigma_n = sum_k t v z, for a block of frames. */
INLINE void source_variances(const tile *self, int first, block *sigma) {
    enum { RUN = LANES == 16 ? 16 : 8 }; /* accumulators that fit in registers */
    const int span = self->span, capacity = self->model->capacity;
    for (int n = 0; n < self->model->sources; n++)
        for (int start = 0; start < BLOCK; start += RUN) {
            const float *v = activations(self, n, first + start);
            const vec *tz = self->tz + n * span;
            vec sum[RUN];
            UNROLLED (j, 0, RUN) sum[j] = tz[0] * v[j];
            for (int k = 1; k < span; k++) {
                __builtin_prefetch(v + BLOCK);
                v += capacity;
                UNROLLED (j, 0, RUN) sum[j] += tz[k] * v[j];
            }
            UNROLLED (j, 0, RUN) sigma[n][start + j] = sum[j];
        }
}

INLINE block *variances_at(const tile *self, int first) {
    return (block *)(self->sigma + first * self->model->sources);
}

/* They serve the updates of Q, g and t alike. */
static void find_variances(const tile *self) {
    for (int first = 0; first < self->model->frames; first += BLOCK)
        source_variances(self, first, variances_at(self, first));
}

/* Frames that are worked on side by side, to fill the registers and hide their latency. */
INLINE int frames_abreast(const int M) {
    return M * (LANES == 16 ? 1 : 2) <= 4 ? 4 : M <= 4 ? 2 : 1;
}

/* 1 / R_m, where R_m = sum_n sigma_n g_nm, for frames_abreast(M) frames from j. */
INLINE void precisions(const int M, const tile *self, block *sigma, int j, vec inverse[][MAX_M]) {
    const int N = self->model->sources, F = frames_abreast(M);
    if (self->model->rank_one) {
        UNROLLED (m, 0, M)
            UNROLLED (f, 0, F)
                inverse[f][m] = sigma[(unsigned)m < (unsigned)N - 1 ? m : N - 1][j + f];
    } else {
        UNROLLED (m, 0, M)
            UNROLLED (f, 0, F) inverse[f][m] = sigma[0][j + f] * self->g[0][m];
        for (int n = 1; n < N; n++)
            UNROLLED (m, 0, M)
                UNROLLED (f, 0, F) inverse[f][m] += sigma[n][j + f] * self->g[n][m];
    }
    UNROLLED (m, 0, M)
        UNROLLED (f, 0, F) inverse[f][m] = reciprocal(inverse[f][m]);
}
