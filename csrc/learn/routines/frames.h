/* Between samples and the spectra of their frames. */

static void take_frame(const ss_fourier *plan, const float *samples, cvec *to) {
    for (int first = 0; first < plan->size; first += 2 * LANES) {
        if (first + 2 * LANES <= plan->length) {
            const vec low = *vec_at(samples + first) * *vec_at(plan->window + first);
            const vec high =
                *vec_at(samples + first + LANES) * *vec_at(plan->window + first + LANES);
            *to++ = (cvec){SHUFFLE(low, high, EVEN), SHUFFLE(low, high, ODD)};
            continue;
        }
        float part[2 * LANES] = {0};
        for (int s = first; s < plan->length; s++) part[s - first] = samples[s] * plan->window[s];
        *to++ = unzip(part);
    }
}

/* Returns `count` samples that lie `step` apart, side by side. */
static const float *gathered(const float *samples, int64_t step, size_t count, float *restrict to) {
    if (step == 1) return samples;
    size_t s = 0;
    for (; s + LANES <= count; s += LANES, samples += LANES * step) {
        vec run = {0};
        UNROLLED (lane, 0, LANES) run[lane] = samples[lane * step];
        *vec_at(to + s) = run;
    }
    for (; s < count; s++, samples += step) to[s] = *samples;
    return to;
}

static ss_result analyze(const ss_fourier *plan, const ss_framing *framing, const float *samples,
                         float *spectra) {
    const size_t span = (size_t)(framing->frames - 1) * framing->hop + plan->length;
    fourier self;
    float *room = open_fourier(&self, plan, framing->sample == 1 ? 0 : span);
    if (!room) return SS_NO_MEMORY;
    for (int r = 0; r < framing->rows; r++) {
        const float *row = gathered(samples + r * framing->row, framing->sample, span, room);
        for (size_t j = 0; j < (size_t)framing->frames; j++) {
            take_frame(plan, row + j * framing->hop, self.work[0]);
            to_spectrum(&self, plan->first, plan->bins,
                        spectra + 2 * (j * framing->rows + r) * plan->bins);
        }
    }
    ss_free(self.work[0]);
    return SS_OK;
}

static int is_silent(const float *values, int count) {
    return values[0] == 0 && !memcmp(values, values + 1, sizeof(float) * (count - 1));
}

static ss_result synthesize(const ss_fourier *plan, const ss_framing *framing, const float *spectra,
                            float *samples) {
    fourier self;
    if (framing->sample != 1) return SS_BAD_ARGUMENT;
    if (!open_fourier(&self, plan, 0)) return SS_NO_MEMORY;
    for (size_t j = 0; j < (size_t)framing->frames; j++)
        for (int r = 0; r < framing->rows; r++, spectra += 2 * plan->bins) {
            if (is_silent(spectra, 2 * plan->bins)) continue;
            const float *frame = to_samples(&self, plan->first, plan->bins, spectra);
            float *restrict sum = samples + r * framing->row + j * framing->hop;
            for (int s = 0; s < plan->length; s++) sum[s] += frame[s] * plan->window[s];
        }
    ss_free(self.work[0]);
    return SS_OK;
}

/* Of values that are not negative. */
static int first_largest(const float *values, int count) {
    const float most = peak_of(values, count);
    int place = 0;
    while (place + 4 * LANES < count && peak_of(values + place, 4 * LANES) != most)
        place += 4 * LANES;
    while (place < count - 1 && values[place] != most) place++;
    return place;
}

static ss_result find_peaks(const ss_fourier *plan, const float *spectra, int count, int reach,
                            int peaks, float *lags, float *heights) {
    fourier self;
    float *match = open_fourier(&self, plan, 4 * (size_t)reach);
    if (!match) return SS_NO_MEMORY;
    float *tops = match + 2 * reach;
    const float scale = (float)self.n;
    for (int row = 0; row < count; row++, spectra += 2 * plan->bins) {
        const float *samples = to_samples(&self, plan->first, plan->bins, spectra);
        for (int s = 0; s < reach; s++) match[s] = scale * samples[plan->size - reach + s];
        for (int s = 0; s < reach; s++) match[reach + s] = scale * samples[s];
        for (int s = 0; s < 2 * reach - 2; s++) {
            const float top = match[s + 1];
            tops[s] = ((top >= match[s]) & (top > match[s + 2])) ? larger(top, 0) : 0;
        }
        for (int rank = 0; rank < peaks; rank++) {
            const int s = first_largest(tops, 2 * reach - 2);
            /* A parabola through the peak and its neighbours finds the top between them. */
            const float bend = 4 * match[s + 1] - 2 * (match[s] + match[s + 2]) + 1e-20f;
            const float offset = smaller(larger((match[s + 2] - match[s]) / bend, -1), 1);
            *lags++ = (float)(s + 1 - reach) + offset, *heights++ = match[s + 1];
            tops[s] = 0;
        }
    }
    ss_free(self.work[0]);
    return SS_OK;
}

static void store(const ss_model *model, const float *spectra, int count, int bins, int width,
                  const int64_t *slots) {
    const size_t M = model->channels;
    for (int first = 0; first < model->bins; first += LANES) {
        cvec *tile = (cvec *)model->x + (size_t)first / LANES * model->capacity * M;
        for (size_t row = 0; row < count * M; row++) {
            const float *from = spectra + 2 * row * width;
            float part[2 * LANES];
            for (int e = 0; first + LANES > bins && e < 2 * LANES; e++)
                part[e] = 2 * first + e < 2 * bins ? from[2 * first + e] : 0;
            tile[slots[row / M] * M + row % M] =
                unzip(first + LANES > bins ? part : from + 2 * first);
        }
    }
}
