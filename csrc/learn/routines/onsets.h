/* Finds the onsets in each step, which are mostly direct sound, and sums their TDOA cues. */

/* Digital silence says nothing of the noise, and leaves it as it is. */
static void follow_floor(float *state, float rise, const float *levels, int count, int bins,
                         float *floors) {
    float *smooth = state, *lowest = state + bins, *started = state + 2 * bins;
    for (int j = 0; j < count; j++, levels += bins, floors += bins) {
        const float mean = total(levels, bins) / (float)bins;
        if (!(mean > 1e-24f)) {
            for (int i = 0; i < bins; i++) floors[i] = 1;
            continue;
        }
        for (int i = 0; !*started && i < bins; i++) smooth[i] = lowest[i] = levels[i] + mean / 10;
        *started = 1;
        for (int i = 0; i < bins; i++) {
            smooth[i] = (smooth[i] + levels[i]) / 2;
            /* Far below the loud bins lies only what the window leaks from them. */
            floors[i] = lowest[i] = smaller(lowest[i] * rise, smooth[i]) + 1e-7f * mean;
        }
    }
}

/* Of a normal, positive value: its exponent, and a series for the rest, which lies near one. */
INLINE float logarithm(float value) {
    int32_t bits;
    memcpy(&bits, &value, sizeof bits);
    const int32_t exponent = (bits - 0x3f3504f3) >> 23;
    bits -= exponent * (1 << 23);
    memcpy(&value, &bits, sizeof bits);
    const float s = (value - 1) / (value + 1), square = s * s;
    return 0.69314718f * (float)exponent +
           s * (2 + square * (2 / 3.0f + square * (2 / 5.0f + square * (2 / 7.0f))));
}

/* Marks the onsets, and the points of a tail: above the noise, but far below the last frames. */
static void weigh_frame(const ss_onset_detector *self, const float *levels, const float *floors,
                        float *restrict onsets, float *restrict fading) {
    float *restrict older = self->recent, *restrict newer = self->recent + self->bins;
    for (int i = 0; i < self->bins; i++) {
        const float noise = self->over_floor * floors[i];
        onsets[i] = larger(1 - (self->over_recent * older[i] + noise) / levels[i], 0);
        fading[i] = (float)((levels[i] > noise) & (2 * levels[i] < older[i]));
        older[i] = newer[i], newer[i] = (newer[i] + levels[i]) / 2;
    }
}

static void split_points(const float *x, int count, float *restrict re, float *restrict im,
                         float *restrict logarithms) {
    for (int i = 0; i < count; i++) {
        const float power = power_at(x, i) + 1e-30f, scale = 1 / __builtin_sqrtf(power);
        re[i] = x[2 * i] * scale, im[i] = x[2 * i + 1] * scale, logarithms[i] = logarithm(power);
    }
}

/* `a` and `b` are `count` real parts, and as many imaginary ones. */
static void add_pair(const float *a, const float *b, int count, const float *weights,
                     const float *fading, float *restrict cross, float *restrict coherence) {
    for (int i = 0; i < count; i++) {
        const float re = a[i] * b[i] + a[count + i] * b[count + i];
        const float im = a[count + i] * b[i] - a[i] * b[count + i];
        cross[2 * i] += weights[i] * re, cross[2 * i + 1] += weights[i] * im;
        coherence[i] += fading[i] * re;
    }
}

static void observe_step(const ss_onset_detector *self, const float *spectra, const float *levels,
                         int g, const ss_observed_onsets *out, float *room) {
    const int M = self->channels, bins = self->bins, first = self->first, width = self->width;
    float *mean = room, *fading = mean + bins, *spare = fading + bins, *units = spare + bins;
    float *floors = out->floors + g * bins, *cross = out->cross + 2 * g * self->pairs * width;
    float *decibels = out->decibels + g * M, mass = 1e-9f, left = 0;
    memset(mean, 0, sizeof(float) * bins), memset(decibels, 0, sizeof(float) * M);
    memset(cross, 0, sizeof(float) * 2 * self->pairs * width);
    for (int j = 0; j < SS_STEP_FRAMES; j++)
        for (int i = 0; i < bins; i++) mean[i] += levels[j * bins + i] / SS_STEP_FRAMES;
    follow_floor(self->floor, self->floor_rise, mean, 1, bins, floors);
    for (int j = 0; j < SS_STEP_FRAMES; j++, levels += bins) {
        float *onsets = out->onsets + (g * SS_STEP_FRAMES + j) * bins;
        const float *weights = onsets + first, *now = levels + first;
        weigh_frame(self, levels, floors, onsets, fading);
        for (int m = 0; m < M; m++, spectra += 2 * bins) {
            float *re = units + 2 * m * width;
            split_points(spectra + 2 * first, width, re, re + width, spare);
            decibels[m] += 4.3429448f * dot(spare, weights, width);
        }
        for (int p = 0; p < self->pairs; p++)
            add_pair(units + 2 * self->ends[p] * width,
                     units + 2 * self->ends[self->pairs + p] * width, width, weights,
                     fading + first, cross + 2 * p * width, out->coherence + p * width);
        for (int i = 0; i < width; i++) out->tails[i] += fading[first + i];
        for (int i = 0; i < width; i++)
            spare[i] = smaller(now[SS_LATER_FRAMES * bins + i] / now[i], 1);
        mass += total(weights, width), left += dot(spare, weights, width);
    }
    const float common = total(decibels, M) / (float)M;
    for (int m = 0; m < M; m++) decibels[m] = (decibels[m] - common) / mass;
    out->lasting[g] = left / mass;
}

static ss_result find_onsets(const ss_onset_detector *self, const float *spectra, int count,
                             const ss_observed_onsets *out) {
    const int M = self->channels, bins = self->bins, own = count * SS_STEP_FRAMES * bins;
    const int frames = count * SS_STEP_FRAMES + SS_LATER_FRAMES;
    float *levels = ss_aligned(sizeof(float) * (frames + 3 + 2 * M) * bins);
    if (!levels) return SS_NO_MEMORY;
    mean_power(spectra, frames, M, bins, bins, levels);
    for (int e = 0; e < frames * bins; e++) levels[e] += 1e-30f;
    memcpy(out->levels, levels, sizeof(float) * own);
    for (int g = 0, at = 0; g < count; g++, at += SS_STEP_FRAMES * bins)
        observe_step(self, spectra + 2 * at * M, levels + at, g, out, levels + frames * bins);
    ss_free(levels);
    return SS_OK;
}
