/* The sums behind alignment's cues. */

static void centroids(const ss_envelopes *size, const float *weights, float *out) {
    const int rows = size->rows, bins = size->bands * SS_ALIGN, width = rows * SS_ALIGN;
    for (size_t band = 0; band < (size_t)size->bands; band++)
        for (int n = 0; n < size->sources; n++)
            for (int j = 0; j < size->frames; j += LANES, out += LANES) {
                const float *shares = size->shares + (band * size->frames + j) * width;
                vec sums[LANES] = {{0}};
                for (int e = 0; e < width; e += LANES) {
                    const vec weight = *vec_at(weights + (n * rows + e / SS_ALIGN) * bins +
                                               band * SS_ALIGN + e % SS_ALIGN);
                    UNROLLED (f, 0, LANES) sums[f] += weight * *vec_at(shares + f * width + e);
                }
                transpose(sums);
                UNROLLED (f, 1, LANES) sums[0] += sums[f];
                *vec_at(out) = sums[0];
            }
}

static void correlations(const ss_envelopes *size, const float *templates, float *scores) {
    const int rows = size->rows, bins = size->bands * SS_ALIGN, width = rows * SS_ALIGN;
    for (size_t band = 0; band < (size_t)size->bands; band++)
        for (int n = 0; n < size->sources; n++, templates += size->frames)
            for (int e = 0; e < width; e += LANES) {
                const float *shares = size->shares + band * size->frames * width + e;
                vec sums[8] = {{0}};
                for (int j = 0; j < size->frames; j += 8)
                    UNROLLED (f, 0, 8)
                        sums[f] += templates[j + f] * *vec_at(shares + (j + f) * width);
                UNROLLED (f, 1, 8) sums[0] += sums[f];
                *vec_at(scores + (n * rows + e / SS_ALIGN) * bins + band * SS_ALIGN +
                        e % SS_ALIGN) = sums[0];
            }
}

static void standardize(const ss_envelopes *size, const float *weights) {
    const int frames = size->frames, width = size->rows * SS_ALIGN;
    const float mass = total(weights, frames);
    for (size_t band = 0; band < (size_t)size->bands; band++)
        for (int e = 0; e < width; e += LANES) {
            const float *shares = size->shares + band * frames * width + e;
            vec mean = {0}, scale = splat(1e-9f);
            for (int j = 0; j < frames; j++) mean += weights[j] * *vec_at(shares + j * width);
            mean /= mass;
            for (int j = 0; j < frames; j++) {
                const vec centred = *vec_at(shares + j * width) - mean;
                scale += weights[j] * centred * centred;
            }
            scale = 1.0f / root(scale);
            for (int j = 0; j < frames; j++)
                *vec_at(shares + j * width) =
                    (*vec_at(shares + j * width) - mean) * scale * __builtin_sqrtf(weights[j]);
        }
}

static void smooth(const float *restrict values, int bands, int width, int span, float decay,
                   float *restrict out) {
    enum { AT_ONCE = 128 };
    const float last = powf(decay, (float)span);
    for (size_t e = 0; e < (size_t)bands * width; e++) out[e] = -values[e]; /* added twice */
    for (int first = 0; first < width; first += AT_ONCE)
        for (ptrdiff_t step = -width; step <= width; step += 2 * width) {
            const int count = width - first < AT_ONCE ? width - first : AT_ONCE;
            ptrdiff_t at = first + (step < 0 ? (ptrdiff_t)(bands - 1) * width : 0);
            float sum[AT_ONCE] = {0};
            for (int band = 0; band < bands; band++, at += step) {
                const float *leaving = values + at - (band < span ? 0 : span * step);
                const float left = band < span ? 0 : last;
                for (int e = 0; e < count; e++) {
                    sum[e] = values[at + e] + decay * sum[e] - left * leaving[e];
                    out[at + e] += sum[e];
                }
            }
        }
}

static void follow_slopes(const float *phases, const float *slopes, int sources, int rows,
                          int pairs, int bins, float *scores) {
    memset(scores, 0, sizeof(float) * sources * rows * bins);
    for (int n = 0; n < sources; n++, scores += rows * bins)
        for (int p = 0; p < pairs; p++) {
            const double slope = *slopes++;
            const vec re = splat((float)cos(slope * LANES)), im = splat((float)sin(slope * LANES));
            cvec wave = {{0}, {0}};
            for (int l = 0; l < LANES; l++)
                wave.re[l] = cosf((float)slope * (float)l) / (float)pairs,
                wave.im[l] = sinf((float)slope * (float)l) / (float)pairs;
            for (int i = 0; i < bins; i += LANES, wave = turned(wave, re, im))
                for (int r = 0; r < rows; r++) {
                    const cvec phase = unzip(phases + 2 * ((size_t)(r * pairs + p) * bins + i));
                    *vec_at(scores + r * bins + i) += phase.re * wave.re + phase.im * wave.im;
                }
        }
}
