/* The multiplicative updates. Each has the form  theta *= sqrt(sum(c up) / sum(c down)),
 * with  up = |q^H x|^2 / R^2,  down = 1 / R,  and c the derivative of R by theta. */

typedef struct {
    vec up[MAX_N][BLOCK], down[MAX_N][BLOCK];
} slopes;

INLINE vec multiplied(vec theta, vec up, vec down) {
    return at_least(theta * root(up / down), SS_TINY);
}

/* up and down for a block of frames: for each channel, or carried through g to each source. */
INLINE void find_slopes(const int M, const tile *self, int first, block *sigma,
                        const int per_source, slopes *out) {
    const ss_model *model = self->model;
    const int N = model->sources, F = frames_abreast(M);
    const int direct = !per_source || (model->rank_one && N == M);
    const float *weight = model->frame_weight + first;
    const vec *power = self->power + first * M;
    for (int j = 0; j < BLOCK; j += F) {
        vec up[4][MAX_M], down[4][MAX_M];
        precisions(M, self, sigma, j, up);
        UNROLLED (f, 0, F)
            UNROLLED (m, 0, M) {
                down[f][m] = up[f][m] * weight[j + f];
                up[f][m] = up[f][m] * power[(j + f) * M + m] * down[f][m];
            }
        if (direct) {
            UNROLLED (f, 0, F)
                UNROLLED (m, 0, M) {
                    out->up[m][j + f] = up[f][m];
                    out->down[m][j + f] = down[f][m];
                }
            continue;
        }
        for (int n = 0; n < N; n++)
            UNROLLED (f, 0, F) {
                vec up_sum = up[f][0] * self->g[n][0], down_sum = down[f][0] * self->g[n][0];
                UNROLLED (m, 1, M) {
                    up_sum += up[f][m] * self->g[n][m];
                    down_sum += down[f][m] * self->g[n][m];
                }
                out->up[n][j + f] = up_sum;
                out->down[n][j + f] = down_sum;
            }
    }
}

static void source_slopes(const tile *self, int first, slopes *out) {
    block *sigma = variances_at(self, first);
    WITH_CONSTANT_SIZE(self->model->channels, find_slopes, self, first, sigma, 1, out)
}

/* The small matrix product behind t, v and z, for RUN terms that stay in registers:
 * sums[k] += sum_r factors[k][r] (up[r], down[r]). */
enum { RUN = LANES == 16 ? 8 : 4, BASES_ABREAST = LANES == 16 ? 4 : 2 };

/* Several bases side by side keep more sums in flight than one could. */
INLINE void add_to_bases(const int count, const vec *up, const vec *down, const float *factors,
                         int factor_stride, vec *sums) {
    vec sum[2 * BASES_ABREAST];
    UNROLLED (e, 0, 2 * count) sum[e] = sums[e];
    UNROLLED (r, 0, RUN)
        UNROLLED (k, 0, count) {
            sum[2 * k] += up[r] * factors[k * factor_stride + r];
            sum[2 * k + 1] += down[r] * factors[k * factor_stride + r];
        }
    UNROLLED (e, 0, 2 * count) sums[e] = sum[e];
}

INLINE void add_products(const vec *up, const vec *down, const float *factors, int factor_stride,
                         vec *sums, int span) {
    vec a[RUN], b[RUN];
    UNROLLED (r, 0, RUN) a[r] = up[r], b[r] = down[r];
    int k = 0;
    for (; k + BASES_ABREAST <= span; k += BASES_ABREAST)
        add_to_bases(BASES_ABREAST, a, b, factors + k * factor_stride, factor_stride, sums + 2 * k);
    for (; k < span; k++)
        add_to_bases(1, a, b, factors + k * factor_stride, factor_stride, sums + 2 * k);
}

/* sums[n][k] = sum_j v_kj (up_nj, down_nj), from which both t and z follow. */
static void sum_over_frames(const tile *self) {
    const ss_model *model = self->model;
    const int span = self->span;
    memset(self->sums, 0, sizeof(vec) * 2 * model->sources * span);
    for (int first = 0; first < model->frames; first += BLOCK) {
        slopes s;
        source_slopes(self, first, &s);
        for (int n = 0; n < model->sources; n++)
            for (int j = 0; j < BLOCK; j += RUN)
                add_products(s.up[n] + j, s.down[n] + j, activations(self, n, first + j),
                             model->capacity, self->sums + 2 * n * span, span);
    }
}

/* t_ik: c = v z g, summed over j, n and m. */
static void update_t(tile *self) {
    const ss_model *model = self->model;
    sum_over_frames(self);
    for (int k = 0; k < model->bases; k++) {
        vec up = self->sums[2 * k], down = self->sums[2 * k + 1];
        if (model->shared_bases) {
            up = down = splat(0);
            for (int n = 0; n < model->sources; n++) {
                int nk = n * model->bases + k;
                up += model->z[nk] * self->sums[2 * nk];
                down += model->z[nk] * self->sums[2 * nk + 1];
            }
        }
        loose_vec *t = bins_of(self, model->t, k);
        *t = self->tz[k] = multiplied(model->shared_bases ? *t : self->tz[k], up, down);
    }
    if (model->shared_bases) load_bases(self);
}

/* z_kn: c = t v g, summed over i, j and m into totals[n][k][up, down]. */
static void add_z_totals(const tile *self, float *totals) {
    const ss_model *model = self->model;
    sum_over_frames(self);
    for (int nk = 0; nk < model->sources * model->bases; nk++) {
        vec t = *bins_of(self, model->t, nk % model->bases) * *bins_of(self, model->bin_weight, 0);
        totals[2 * nk] += sum_lanes(t * self->sums[2 * nk]);
        totals[2 * nk + 1] += sum_lanes(t * self->sums[2 * nk + 1]);
    }
}

/* v_kj: c = t z g, summed over i, n and m into totals[j / LANES][k][up, down][j % LANES].
 * This sum runs across the lanes, so the slopes are first turned to lie along the frames. */
static void add_v_totals(const tile *self, float *totals) {
    const ss_model *model = self->model;
    const int span = self->span;
    vec *weighted_tz = self->sums;
    for (int nk = 0; nk < model->sources * span; nk++)
        weighted_tz[nk] = self->tz[nk] * *bins_of(self, model->bin_weight, 0);
    for (int first = 0; first < model->frames; first += BLOCK) {
        slopes s;
        source_slopes(self, first, &s);
        for (int n = 0; n < model->sources; n++)
            for (int j = 0; j < BLOCK; j += LANES) {
                size_t place = (size_t)(first + j) / LANES * model->bases + first_basis(self, n);
                transpose(s.up[n] + j);
                transpose(s.down[n] + j);
                for (int lane = 0; lane < LANES; lane += RUN)
                    add_products(s.up[n] + j + lane, s.down[n] + j + lane,
                                 (const float *)(weighted_tz + n * span) + lane, LANES,
                                 (vec *)totals + 2 * place, span);
            }
    }
}

/* g_inm: c = sigma_n, summed over j. */
INLINE void update_g(const int M, tile *self) {
    const ss_model *model = self->model;
    vec sums[MAX_N][MAX_M][2];
    memset(sums, 0, sizeof sums[0] * model->sources);
    for (int first = 0; first < model->frames; first += BLOCK) {
        block *sigma = variances_at(self, first);
        slopes s;
        find_slopes(M, self, first, sigma, 0, &s);
        for (int n = 0; n < model->sources; n++) {
            vec up[MAX_M], down[MAX_M];
            UNROLLED (m, 0, M) up[m] = sums[n][m][0], down[m] = sums[n][m][1];
            for (int j = 0; j < BLOCK; j++)
                UNROLLED (m, 0, M) {
                    up[m] += sigma[n][j] * s.up[m][j];
                    down[m] += sigma[n][j] * s.down[m][j];
                }
            UNROLLED (m, 0, M) sums[n][m][0] = up[m], sums[n][m][1] = down[m];
        }
    }
    for (int n = 0; n < model->sources; n++)
        for (int m = 0; m < M; m++) {
            self->g[n][m] = multiplied(self->g[n][m], sums[n][m][0], sums[n][m][1]);
            *bins_of(self, model->g, n * M + m) = self->g[n][m];
        }
}
