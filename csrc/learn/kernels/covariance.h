/* The weighted covariances, taken of y = Q x instead of x. Microphones close together make
 * x x^H too ill-conditioned for single precision, while y y^H is nearly diagonal. */

typedef struct {
    cvec outer[MAX_M][MAX_M][MAX_M]; /* [a][b <= a][m]: sum_j y_a conj(y_b) / R_m */
    vec precision[MAX_M];            /* sum_j 1 / R_m */
    float frames;                    /* J, the sum of the frame weights */
} covariances;

INLINE void add_outer_products(const int M, const int diagonal, const cvec *a, const cvec *b,
                               vec weight[BLOCK][MAX_M], cvec *sums) {
    cvec sum[MAX_M];
    UNROLLED (m, 0, M) sum[m] = sums[m];
    for (int j = 0; j < BLOCK; j++) {
        vec re = a[j].re * b[j].re + a[j].im * b[j].im;
        vec im = a[j].im * b[j].re - a[j].re * b[j].im;
        UNROLLED (m, 0, M) {
            sum[m].re += re * weight[j][m];
            if (!diagonal) sum[m].im += im * weight[j][m];
        }
    }
    UNROLLED (m, 0, M) sums[m] = sum[m];
}

INLINE void find_covariances(const int M, const tile *self, covariances *out) {
    const ss_model *model = self->model;
    vec precision[MAX_M];
    float frames = 0;
    for (int a = 0; a < M; a++) {
        precision[a] = splat(0);
        for (int b = 0; b <= a; b++) memset(out->outer[a][b], 0, sizeof(cvec) * M);
    }
    for (int first = 0; first < model->frames; first += BLOCK) {
        block *sigma = variances_at(self, first);
        vec weight[BLOCK][MAX_M];
        cvec y[MAX_M][BLOCK];
        for (int j = 0; j < BLOCK; j += frames_abreast(M)) {
            vec inverse[4][MAX_M];
            precisions(M, self, sigma, j, inverse);
            UNROLLED (f, 0, frames_abreast(M)) {
                frames += model->frame_weight[first + j + f];
                UNROLLED (m, 0, M) {
                    weight[j + f][m] = inverse[f][m] * model->frame_weight[first + j + f];
                    precision[m] += weight[j + f][m];
                }
            }
        }
        demix_block(M, self, first, y);
        for (int a = 0; a < M; a++) {
            add_outer_products(M, 1, y[a], y[a], weight, out->outer[a][a]);
            for (int b = 0; b < a; b++)
                add_outer_products(M, 0, y[a], y[b], weight, out->outer[a][b]);
        }
    }
    for (int m = 0; m < M; m++) out->precision[m] = precision[m];
    out->frames = frames;
}
