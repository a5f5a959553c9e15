/* Weighted linear prediction across frames; see ss_wpe. A tile's sums are the rows of the lower
 * triangle of sum z z^H / variance, where z holds the past frames and then the present one. */

enum { MOST_TERMS = SS_MAX_ORDER + MAX_M, WPE_RUN = SS_WPE_RUN };

INLINE cvec *triangle_row(cvec *triangle, int row) { return triangle + row * (row + 1) / 2; }

/* sum += a conj(b) */
INLINE void add_correlation(cvec *sum, cvec a, cvec b) {
    sum->re = sum->re + a.re * b.re + a.im * b.im;
    sum->im = sum->im + a.im * b.re - a.re * b.im;
}

/* Four columns side by side share each load of the row's term. */
static void add_outer_run(cvec *sums, int size, const cvec *const *terms, int stride,
                          const vec *weight, int count) {
    for (int a = 0; a < size; a++) {
        cvec weighted[WPE_RUN], *row = triangle_row(sums, a);
        for (int j = 0; j < count; j++)
            weighted[j] =
                (cvec){weight[j] * terms[a][j * stride].re, weight[j] * terms[a][j * stride].im};
        for (int first = 0; first <= a; first += 4) {
            cvec sum[4] = {0};
            const cvec *column[4];
            UNROLLED (b, 0, 4) column[b] = terms[first + b <= a ? first + b : a];
            for (int j = 0; j < count; j++)
                UNROLLED (b, 0, 4) add_correlation(&sum[b], weighted[j], column[b][j * stride]);
            UNROLLED (b, 0, 4)
                if (first + b <= a) row[first + b].re += sum[b].re, row[first + b].im += sum[b].im;
        }
    }
}

static void add_wpe(const ss_task *task, int index, void *scratch, float *totals) {
    (void)totals;
    const ss_wpe *wpe = task->wpe;
    const int M = wpe->channels, K = wpe->taps * M, reach = wpe->delay + wpe->taps - 1;
    const size_t entries = ss_wpe_entries(wpe), bins = wpe->bins;
    cvec *sums = (cvec *)wpe->sums + index * entries, *filters = scratch, *x = filters + K * M;
    const cvec *terms[MOST_TERMS];
    for (int k = 0; k < K + M; k++)
        terms[k] = x + (k < K ? reach - wpe->delay - k / M : reach) * M + k % M;
    for (int e = 0; e < K * M; e++)
        filters[e] = gather(wpe->filters + 2 * (e * bins + index * LANES), 1);
    for (size_t e = 0; e < entries; e++) sums[e].re *= task->kept, sums[e].im *= task->kept;
    for (int first = 0; first < task->count; first += WPE_RUN) {
        const int count = task->count - first < WPE_RUN ? task->count - first : WPE_RUN;
        vec weight[WPE_RUN];
        for (int e = 0; e < (reach + count) * M; e++)
            x[e] = gather(task->x + 2 * ((first * M + e) * bins + index * LANES), 1);
        for (int j = 0; j < count; j++) {
            vec before = {0}, after = {0}, predicted = {0}, past = {0};
            for (int k = 0; k < K; k++) past += squared_magnitude(terms[k][j * M]);
            for (int m = 0; m < M; m++) {
                cvec now = terms[K + m][j * M], late = {0};
                for (int k = 0; k < K; k++) add_product(&late, filters[k * M + m], terms[k][j * M]);
                predicted += squared_magnitude(late);
                before += squared_magnitude(now);
                after += squared_magnitude((cvec){now.re - late.re, now.im - late.im});
            }
            /* The past's share keeps a sudden silence from outweighing all else. */
            vec variance = after + task->least * before + 1e-3f / (float)wpe->taps * past + 1e-30f;
            variance += (float)M * *row_of(task->noise, 0, bins, index);
            weight[j] = task->weights[first + j] / variance;
            *row_of(task->powers, 0, bins, index) += task->weights[first + j] * before;
            *row_of(task->powers, 1, bins, index) += task->weights[first + j] * after;
            *row_of(task->powers, 2, bins, index) += task->weights[first + j] * predicted;
        }
        add_outer_run(sums, K + M, terms, M, weight, count);
    }
}

/* Cholesky's rows for the present frame hold the first half of the solution already. */
static void solve_wpe(const ss_task *task, int index, void *scratch, float *totals) {
    (void)totals;
    const ss_wpe *wpe = task->wpe;
    const int M = wpe->channels, K = wpe->taps * M;
    const size_t entries = ss_wpe_entries(wpe);
    cvec *L = memcpy(scratch, (cvec *)wpe->sums + index * entries, sizeof(cvec) * entries);
    vec inverse[SS_MAX_ORDER];
    for (int a = 0; a < K + M; a++) {
        cvec *row = triangle_row(L, a);
        for (int b = 0; b <= a && b < K; b++) {
            cvec known = {0};
            for (int c = 0; c < b; c++) add_correlation(&known, row[c], triangle_row(L, b)[c]);
            if (b == a)
                inverse[a] = 1.0f / root(at_least(row[a].re - known.re, 0) +
                                         task->ridge * row[a].re + 1e-6f);
            else
                row[b] = (cvec){(row[b].re - known.re) * inverse[b],
                                (row[b].im - known.im) * inverse[b]};
        }
    }
    for (int m = 0; m < M; m++) {
        cvec *g = triangle_row(L, K + m);
        for (int k = K - 1; k >= 0; k--) {
            cvec known = {0};
            for (int c = k + 1; c < K; c++) add_product(&known, g[c], triangle_row(L, c)[k]);
            g[k] = (cvec){(g[k].re - known.re) * inverse[k], (g[k].im - known.im) * inverse[k]};
            scatter(wpe->filters + 2 * ((size_t)(k * M + m) * wpe->bins + index * LANES), g[k]);
        }
    }
}
