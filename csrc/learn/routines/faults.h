/* The faults of a microphone that show within one frame. */

enum { FRAME_HOPS = 4 };

static int has_flat_top(const ss_fault_limits *limits, const float *samples, int count,
                        float peak) {
    int pairs = 0;
    for (int s = 1; s < count; s++)
        pairs += (__builtin_fabsf(samples[s]) == peak) & (__builtin_fabsf(samples[s - 1]) == peak);
    return peak > limits->least_clipping && pairs > limits->flat_pairs && pairs < count - 1;
}

static void inspect_hops(const ss_inspection *self, const float *samples, int frames,
                         uint8_t *faults, float *scales, float *room) {
    const int M = self->channels;
    for (int h = 0; h < frames + FRAME_HOPS - 1; h++, samples += self->hop * M)
        for (int m = 0; m < M; m++) {
            const float *row = gathered(samples + m, M, self->hop, room);
            const float peak = peak_of(row, self->hop);
            const int clipped = has_flat_top(&self->limits, row, self->hop, peak);
            for (int j = h < FRAME_HOPS ? 0 : h - FRAME_HOPS + 1; j <= h && j < frames; j++) {
                faults[(j * SS_FAULTS + SS_CLIPPED) * M + m] |= clipped;
                faults[(j * SS_FAULTS + SS_CORRUPT) * M + m] |= !(peak <= self->ceiling);
                if (peak != 0) scales[j] = 1e-20f;
            }
        }
}

static double line_power(const float *x, int bin, double scale) {
    return ((double)x[2 * bin] * x[2 * bin] + (double)x[2 * bin + 1] * x[2 * bin + 1]) / scale /
           scale;
}

/* Rumble fills the bins of the mains too, but unlike hum it also fills four beside them. */
static int hums(const ss_inspection *self, const float *x, double scale, double energy) {
    double sum = 0, least = INFINITY, most = 0;
    for (int bin = self->mains[1] + 3; bin < self->mains[1] + 7; bin++) {
        const double power = line_power(x, bin, scale);
        sum += power, least = fmin(least, power), most = fmax(most, power);
    }
    const double median = (sum - least - most) / 2;
    return fmax(line_power(x, self->mains[0], scale), line_power(x, self->mains[1], scale)) >
           fmax(self->limits.hum_share * energy, self->limits.hum_over_rumble * median);
}

static void inspect_frame(const ss_inspection *self, const float *x, uint8_t *faults, float *scale,
                          float *energies, float *restrict rows) {
    const int M = self->channels, count = 2 * (self->highest - self->lowest);
    const ss_fault_limits *limits = &self->limits;
    const float *band = x + 2 * self->lowest;
    float loudest = 0;
    for (int m = 0; m < M; m++) *scale = larger(*scale, peak_of(band + 2 * m * self->bins, count));
    const float shrink = 1 / *scale;
    for (int m = 0; m < M; m++, band += 2 * self->bins) {
        for (int e = 0; e < count; e++) rows[m * count + e] = band[e] * shrink;
        loudest = larger(loudest, energies[m] = dot(rows + m * count, rows + m * count, count));
    }
    for (int m = 0; m < M; m++, x += 2 * self->bins) {
        if ((faults[SS_DEAD * M + m] = energies[m] < limits->dead_share * loudest)) continue;
        faults[SS_WEAK * M + m] = energies[m] < limits->weak_share * loudest;
        faults[SS_OFFSET * M + m] = line_power(x, 0, *scale) > limits->offset_share * energies[m];
        faults[SS_HUM * M + m] = (uint8_t)hums(self, x, *scale, energies[m]);
        for (int other = 0; other < m; other++) {
            const double both = dot(rows + m * count, rows + other * count, count);
            faults[SS_COPIED * M + m] |=
                !faults[SS_DEAD * M + other] &&
                both * both > (1 - limits->copy_residue_share) * energies[m] * energies[other];
        }
    }
}

static ss_result find_faults(const ss_inspection *self, const float *samples, const float *spectra,
                             int frames, uint8_t *faults, float *scales, float *energies) {
    const size_t M = self->channels;
    float *room = ss_aligned(sizeof(float) * 2 * M * self->bins);
    if (!room) return SS_NO_MEMORY;
    memset(faults, 0, frames * SS_FAULTS * M), memset(scales, 0, sizeof(float) * frames);
    memset(energies, 0, sizeof(float) * frames * M);
    inspect_hops(self, samples, frames, faults, scales, room);
    for (int j = 0; j < frames; j++)
        if (scales[j] > 0)
            inspect_frame(self, spectra + 2 * j * M * self->bins, faults + j * SS_FAULTS * M,
                          scales + j, energies + j * M, room);
    ss_free(room);
    return SS_OK;
}
