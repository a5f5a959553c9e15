/* The multichannel Wiener filter: s_n = sum_m [Q^-1]_(ref, m) (sigma_n g_nm / R_m) q_m^H x. */

INLINE void estimate_images(const int M, const tile *self, int first, const cvec *mixing,
                            cvec images[MAX_N][BLOCK]) {
    block sigma[MAX_N];
    cvec y[MAX_M][BLOCK];
    source_variances(self, first, sigma);
    demix_block(M, self, first, y);
    for (int j = 0; j < BLOCK; j += frames_abreast(M)) {
        vec inverse[4][MAX_M];
        precisions(M, self, sigma, j, inverse);
        for (int f = 0; f < frames_abreast(M); f++) {
            cvec mixed[MAX_M];
            UNROLLED (m, 0, M) mixed[m] = demix(1, &mixing[m], &y[m][j + f]);
            for (int n = 0; n < self->model->sources; n++) {
                cvec sum = {0};
                UNROLLED (m, 0, M) {
                    vec mask = sigma[n][j + f] * self->g[n][m] * inverse[f][m];
                    sum.re += mask * mixed[m].re;
                    sum.im += mask * mixed[m].im;
                }
                images[n][j + f] = sum;
            }
        }
    }
}

/* energy[j] += sum_i bin_weight |s_j|^2 */
static void add_energy(const tile *self, const cvec *image, float *energy) {
    for (int j = 0; j < BLOCK; j += LANES) {
        vec power[LANES];
        for (int f = 0; f < LANES; f++)
            power[f] = squared_magnitude(image[j + f]) * *bins_of(self, self->model->bin_weight, 0);
        transpose(power);
        for (int lane = 0; lane < LANES; lane++) *(vec *)(energy + j) += power[lane];
    }
}

static void apply_wiener(const tile *self, const ss_task *task, float *energy) {
    const ss_model *model = self->model;
    const int M = model->channels, N = model->sources;
    cvec mixing[MAX_M];
    for (int m = 0; m < M; m++) mixing[m] = gather(matrices_of(self, task->mixing, M) + 2 * m, M);
    for (int first = 0; first < model->frames; first += BLOCK) {
        cvec images[MAX_N][BLOCK];
        WITH_CONSTANT_SIZE(M, estimate_images, self, first, mixing, images)
        for (int n = 0; n < N; n++) {
            if (task->wants_energy) add_energy(self, images[n], energy + n * model->frames + first);
            for (int j = 0; task->images && j < BLOCK; j++) {
                size_t row = (size_t)(first + j) * N + n;
                scatter(task->images + 2 * (row * model->bins + self->first_bin), images[n][j]);
            }
        }
    }
}
