#include "transform.h"

#include <math.h>

#include "processor.h"
#include "resident.h"

int ss_transform_prepare(ss_transform *self, int bins) {
    self->bins = bins;
    if (!(self->place = ss_resident_zeros(bins, sizeof *self->place)) ||
        !(self->sign = ss_resident_zeros(bins, sizeof *self->sign)) ||
        !(self->twiddles = ss_resident_zeros(2 * bins, sizeof *self->twiddles)) ||
        !(self->samples = ss_resident_zeros(2 * bins, sizeof *self->samples)))
        return 0;
    ss_fft_prepare(self->twiddles, bins);
    /* The spectrum of a one-sample delay tells the frequency at each place. */
    self->samples[1][0] = 1;
    ss_fft_forward(self->twiddles, bins, self->samples);
    for (int e = 0; e < bins; e++) {
        const double angle = atan2(self->samples[bins + e][0], self->samples[e][0]);
        const int bin = (int)(fabs(angle) / acos(-1.0) * bins);
        self->place[bin] = e, self->sign[bin] = angle < 0 ? 1 : -1;
    }
    return 1;
}

void ss_transform_release(ss_transform *self) {
    ss_free(self->place), ss_free(self->sign), ss_free(self->twiddles), ss_free(self->samples);
}

SS_CLONED(ss_transform_forward, (ss_transform * self, ss_bin *spectrum), (self, spectrum)) {
    const ss_batch *re = self->samples, *im = re + self->bins;
    ss_fft_forward(self->twiddles, self->bins, self->samples);
    const ss_transform own = *self; /* a batch may alias anything, but not a local */
    for (int i = 0; i < own.bins; i++)
        spectrum[i] = (ss_bin){re[own.place[i]], im[own.place[i]] * own.sign[i]};
}

SS_CLONED(ss_transform_inverse, (ss_transform * self, const ss_bin *spectrum), (self, spectrum)) {
    ss_batch *re = self->samples, *im = re + self->bins;
    const float scale = 1 / (float)self->bins;
    const ss_transform own = *self;
    for (int i = 0; i < own.bins; i++) {
        const int place = own.place[i];
        re[place] = spectrum[i].re * scale, im[place] = spectrum[i].im * (scale * own.sign[i]);
    }
    ss_fft_inverse(self->twiddles, self->bins, self->samples);
}
