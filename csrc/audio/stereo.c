/* Frames are long, to resolve the room, but only their last two hops are played, so the delay is
 * that of a short frame. What is overlapped and added is each source's departure from an even
 * share of the mixture. That sums to zero, whatever is missing.
 *
 * A frame's work is split between two blocks. Where the delay has no block to spare for that, the
 * played parts overlap by one block less. */
#include "stereo.h"

#include <math.h>
#include <stdatomic.h>
#include <string.h>

#include "fft.h"
#include "resident.h"

enum {
    BANKS = 3,
    UNREAD = 4,
    NO_EPOCH = -1,
    MOST_BINS = SS_STEREO_BINS,
    LANES = SS_FFT_BATCH,
    STEPS = 2
};

static const float FRAME_SECONDS = 0.06f, FADE_SECONDS = 0.02f;
static const float WEIGHT = 0.7f; /* against the FIR filters, which err at other points */
static const float SEED = 0.015f; /* of a point's power, so that no variance is stuck at zero */
static const float EARLIER = 0.3f, BESIDE = 0.5f; /* the weights of a point's neighbours */

typedef struct {
    int64_t epoch;
    int sources, bins;
    float trust;
    float *covariances; /* [sources][4][bins] */
} bank;

/* Of one source, in each bin. The variance is a `numerator` over a `denominator`, each of which
 * has a bin of zeros on either side. */
typedef struct {
    float variance[MOST_BINS], earlier_numerator[MOST_BINS], earlier_denominator[MOST_BINS];
    float numerator[MOST_BINS + 2], denominator[MOST_BINS + 2];
    float image[2][2][MOST_BINS]; /* [microphone][real, imaginary] */
} source;

struct ss_stereo {
    ss_engine_config config;
    int size, hop, outputs; /* `size` is the frame's length, and that of the two rings */
    int lag, played; /* samples: from a frame's end until its work is done; that are played of it */
    bank banks[BANKS]; /* they change hands as the FIR renderer's do */
    atomic_int mailbox;
    int writing;
    int place[MOST_BINS];  /* where the transform leaves each bin */
    float sign[MOST_BINS]; /* -1 where it leaves the conjugate */
    float *twiddles, *analysis, *synthesis;

    int reading, begun; /* whether half of a frame's work is left */
    int64_t epoch, position;
    float depth;
    float *input, *departures; /* rings of [size][2] and [size][outputs] */
    ss_batch *work;
    float x[2][2][MOST_BINS];
    source *sources;
};

static int modelled(const ss_engine_config *c) { return c->talkers < 2 ? 2 : c->talkers; }

int ss_stereo_suits(const ss_engine_config *c) {
    return c->channels == 2 && !c->close && c->taps && !c->from_learner && c->delay >= c->block &&
           c->talkers < SS_MAX_SOURCES && (float)c->delay < FRAME_SECONDS / 3 * (float)c->rate;
}

int ss_stereo_frame(int rate) {
    int size = 64;
    while ((float)size < FRAME_SECONDS * (float)rate) size *= 2;
    return size;
}

static int most_bins(const ss_stereo *self) {
    return self->size / 2 < MOST_BINS ? self->size / 2 : MOST_BINS;
}

/* The transform scrambles its bins. That of a one-sample delay tells the frequency of each. */
static void locate_bins(ss_stereo *self) {
    const int half = self->size / 2;
    self->work[1][0] = 1;
    ss_fft_forward(self->twiddles, half, self->work);
    for (int e = 0; e < half; e++) {
        const double angle = atan2(self->work[half + e][0], self->work[e][0]);
        const int bin = (int)(fabs(angle) / acos(-1.0) * half);
        if (bin < MOST_BINS) self->place[bin] = e, self->sign[bin] = angle < 0 ? 1 : -1;
    }
}

/* Their product rises and falls as a Hann window does, over the samples that are played. */
static void make_windows(ss_stereo *self) {
    const double quarter = acos(0.0);
    const int hop = self->hop, rise = self->size - hop;
    for (int s = 0; s < self->size; s++)
        self->analysis[s] = (float)(s < rise ? sin(quarter * (s + 0.5) / rise)
                                             : cos(quarter * (s - rise + 0.5) / hop));
    for (int s = 0, played = self->played; s < played; s++) {
        const double edge = fmin(1, fmin(s + 0.5, played - s - 0.5) / (played - hop));
        self->synthesis[s] = (float)pow(sin(quarter * edge), 2) /
                             (self->analysis[self->size - played + s] * (float)(self->size / 2));
    }
}

ss_stereo *ss_stereo_create(const ss_engine_config *c) {
    ss_stereo *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    const int size = self->size = ss_stereo_frame(c->rate);
    self->config = *c, self->outputs = c->sources * c->images;
    self->hop = (c->delay + c->block) / (2 * c->block) * c->block;
    self->lag = self->hop > c->block ? c->block : 0;
    self->played = (int)fmin(2 * self->hop, c->delay + c->block - self->lag);
    self->writing = 1, self->mailbox = 2;
    int whole = (self->twiddles = ss_resident_zeros(size, sizeof(float))) &&
                (self->analysis = ss_resident_zeros(size, sizeof(float))) &&
                (self->synthesis = ss_resident_zeros(2 * self->hop, sizeof(float))) &&
                (self->input = ss_resident_zeros(2 * size, sizeof(float))) &&
                (self->departures = ss_resident_zeros(size, sizeof(float) * self->outputs)) &&
                (self->work = ss_resident_zeros(size, sizeof(ss_batch))) &&
                (self->sources = ss_resident_zeros(modelled(c), sizeof(source)));
    for (bank *b = self->banks; b < self->banks + BANKS; b++) {
        b->epoch = NO_EPOCH;
        b->covariances = ss_resident_zeros(4 * modelled(c) * most_bins(self), sizeof(float));
        whole = whole && b->covariances;
    }
    if (!whole) return ss_stereo_destroy(self), NULL;
    ss_fft_prepare(self->twiddles, size / 2);
    locate_bins(self);
    make_windows(self);
    return self;
}

void ss_stereo_destroy(ss_stereo *self) {
    if (!self) return;
    for (int b = 0; b < BANKS; b++) ss_free(self->banks[b].covariances);
    void *parts[] = {self->twiddles,   self->analysis, self->synthesis, self->input,
                     self->departures, self->work,     self->sources,   self};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) ss_free(parts[p]);
}

/* Anything but a matrix that is safely positive becomes the identity. */
static void copy_covariance(const float *from, float *to, int bins) {
    const float a = from[0], im = from[bins], re = from[2 * bins], d = from[3 * bins];
    const int sound = a > 0 && a + d < 4 && a * d - re * re - im * im > 1e-4f;
    for (int e = 0; e < 4; e++) to[e * bins] = sound ? from[e * bins] : (float)(e % 3 == 0);
}

void ss_stereo_set(ss_stereo *self, const ss_stereo_model *model, int64_t size, int64_t epoch) {
    bank *next = &self->banks[self->writing];
    const int sources = modelled(&self->config);
    const int fits = size >= (int64_t)sizeof *model && model->bins > 0 &&
                     model->bins % LANES == 0 && model->trust >= 0 && model->trust <= 1 &&
                     size == (int64_t)sizeof *model + (int64_t)16 * sources * model->bins &&
                     model->bins <= most_bins(self);
    next->epoch = fits ? epoch : NO_EPOCH;
    if (fits) {
        const int bins = next->bins = model->bins;
        const float *given = (const float *)(model + 1);
        next->sources = sources, next->trust = model->trust;
        for (int n = 0; n < sources; n++)
            for (int at = n * 4 * bins; at < n * 4 * bins + bins; at++)
                copy_covariance(given + at, next->covariances + at, bins);
    }
    self->writing = atomic_exchange(&self->mailbox, self->writing + UNREAD) % UNREAD;
}

void ss_stereo_restart(ss_stereo *self, int64_t epoch) {
    self->epoch = epoch, self->position = 0, self->depth = 0, self->begun = 0;
    memset(self->input, 0, sizeof(float) * 2 * self->size);
    memset(self->departures, 0, sizeof(float) * self->size * self->outputs);
    memset(self->sources, 0, sizeof(source) * modelled(&self->config));
}

static void analyze(ss_stereo *self, int bins) {
    const int size = self->size, first = (int)(self->position % size);
    for (int s = 0; s < size; s++) {
        const float *sample = self->input + 2 * ((first + s) & (size - 1));
        self->work[s] = (ss_batch){sample[0], sample[1]} * self->analysis[s];
    }
    ss_fft_forward(self->twiddles, size / 2, self->work);
    for (int i = 0; i < bins; i++)
        for (int m = 0; m < 2; m++) {
            self->x[m][0][i] = self->work[self->place[i]][m];
            self->x[m][1][i] = self->work[size / 2 + self->place[i]][m] * self->sign[i];
        }
}

static inline ss_batch *at(const float *values, int index) { return (ss_batch *)(values + index); }

/* As the learner's ss_unmix: with S = sum_n sigma_n R_n and u = S^-1 x, image n is sigma_n R_n u,
 * and the likelihood is flat in sigma_n where u^H R_n u = tr(S^-1 R_n). */
static inline void unmix(ss_stereo *self, const bank *known, int i, float seed, int last) {
    const int bins = known->bins;
    const ss_batch x0r = *at(self->x[0][0], i), x0i = *at(self->x[0][1], i);
    const ss_batch x1r = *at(self->x[1][0], i), x1i = *at(self->x[1][1], i);
    const ss_batch power = x0r * x0r + x0i * x0i + x1r * x1r + x1i * x1i + 1e-20f;
    ss_batch share[SS_MAX_SOURCES], total = {0}, a = {0}, im = {0}, re = {0}, d = {0};
    for (int n = 0; n < known->sources; n++)
        total += share[n] = *at(self->sources[n].variance, i) + seed * power + 1e-20f;
    total = 1 / total;
    for (int n = 0; n < known->sources; n++) {
        const float *r = known->covariances + n * 4 * bins + i;
        share[n] *= total;
        a += share[n] * *at(r, 0), im += share[n] * *at(r, bins);
        re += share[n] * *at(r, 2 * bins), d += share[n] * *at(r, 3 * bins);
    }
    const ss_batch inverse = 1 / (a * d - re * re - im * im);
    const ss_batch u0r = (d * x0r - re * x1r - im * x1i) * inverse;
    const ss_batch u0i = (d * x0i - re * x1i + im * x1r) * inverse;
    const ss_batch u1r = (a * x1r - re * x0r + im * x0i) * inverse;
    const ss_batch u1i = (a * x1i - re * x0i - im * x0r) * inverse;
    for (int n = 0; n < known->sources; n++) {
        source *s = &self->sources[n];
        const float *r = known->covariances + n * 4 * bins + i;
        const ss_batch ra = share[n] * *at(r, 0), ri = share[n] * *at(r, bins);
        const ss_batch rr = share[n] * *at(r, 2 * bins), rd = share[n] * *at(r, 3 * bins);
        const ss_batch y0r = ra * u0r + rr * u1r + ri * u1i;
        const ss_batch y0i = ra * u0i + rr * u1i - ri * u1r;
        const ss_batch y1r = rd * u1r + rr * u0r - ri * u0i;
        const ss_batch y1i = rd * u1i + rr * u0i + ri * u0r;
        if (last) {
            *at(s->image[0][0], i) = y0r, *at(s->image[0][1], i) = y0i;
            *at(s->image[1][0], i) = y1r, *at(s->image[1][1], i) = y1i;
            continue;
        }
        *at(s->numerator, i + 1) = share[n] * (u0r * y0r + u0i * y0i + u1r * y1r + u1i * y1i);
        *at(s->denominator, i + 1) = inverse * (d * ra + a * rd - 2 * (re * rr + im * ri));
    }
}

static inline ss_batch pooled(const float *own, const float *earlier, int i) {
    return *at(own, i + 1) + BESIDE * (*at(own, i) + *at(own, i + 2)) + EARLIER * *at(earlier, i);
}

typedef int32_t mask __attribute__((vector_size(sizeof(ss_batch))));

static void pool(source *s, int bins, int last) {
    for (int i = 0; i < bins; i += LANES) {
        const ss_batch numerator = pooled(s->numerator, s->earlier_numerator, i);
        const ss_batch denominator = pooled(s->denominator, s->earlier_denominator, i),
                       variance = numerator / (denominator + 1e-20f);
        const mask plausible = (variance > 0) & (variance < 1e30f);
        *at(s->variance, i) = (ss_batch)((mask)variance & plausible);
        if (last)
            *at(s->earlier_numerator, i) = numerator, *at(s->earlier_denominator, i) = denominator;
    }
}

/* Of the outputs from `first` on, as many as one transform takes. */
static void synthesize(ss_stereo *self, const bank *known, int first, int count) {
    const ss_engine_config *c = &self->config;
    const int size = self->size, played = self->played;
    memset(self->work, 0, sizeof(ss_batch) * size);
    for (int lane = 0; lane < count; lane++) {
        const int n = (first + lane) / c->images;
        const int m = c->images == 1 ? c->reference : (first + lane) % c->images;
        const float even = n < c->talkers ? 1 / (float)c->talkers : 0;
        const source *s = &self->sources[n];
        for (int i = 0; i < known->bins; i++) {
            self->work[self->place[i]][lane] = s->image[m][0][i] - even * self->x[m][0][i];
            self->work[size / 2 + self->place[i]][lane] =
                (s->image[m][1][i] - even * self->x[m][1][i]) * self->sign[i];
        }
    }
    ss_fft_inverse(self->twiddles, size / 2, self->work);
    const int start = (int)((self->position + size - self->lag - played) % size);
    for (int s = 0; s < played; s++) {
        float *sum = self->departures + ((start + s) & (size - 1)) * self->outputs + first;
        const ss_batch part = self->work[size - played + s] * (known->trust * self->synthesis[s]);
        for (int lane = 0; lane < count; lane++) sum[lane] += part[lane];
    }
}

static void begin_frame(ss_stereo *self, const bank *known) {
    analyze(self, known->bins);
    for (int step = 0; step < STEPS; step++) {
        for (int i = 0; i < known->bins; i += LANES)
            unmix(self, known, i, step ? 0 : SEED / (float)known->sources, 0);
        for (int n = 0; step < STEPS - 1 && n < known->sources; n++)
            pool(&self->sources[n], known->bins, 0);
    }
    self->begun = 1;
}

static void finish_frame(ss_stereo *self, const bank *known) {
    const ss_engine_config *c = &self->config;
    const int outputs = (known->sources < c->sources ? known->sources : c->sources) * c->images;
    self->begun = 0;
    for (int n = 0; n < known->sources; n++) pool(&self->sources[n], known->bins, 1);
    for (int i = 0; i < known->bins; i += LANES) unmix(self, known, i, 0, 1);
    for (int first = 0; first < outputs; first += LANES)
        synthesize(self, known, first, outputs - first < LANES ? outputs - first : LANES);
}

void ss_stereo_apply(ss_stereo *self, const float *in, const float *plain, float *out, int on) {
    const ss_engine_config *c = &self->config;
    if (!self->begun && atomic_load(&self->mailbox) >= UNREAD)
        self->reading = atomic_exchange(&self->mailbox, self->reading) % UNREAD;
    const bank *known = &self->banks[self->reading];
    const int has_model = known->epoch == self->epoch;
    const float begin = self->depth, step = (float)c->block / (FADE_SECONDS * (float)c->rate);
    self->depth = on && has_model ? fminf(1, begin + step) : fmaxf(0, begin - step);
    memcpy(self->input + 2 * (self->position % self->size), in, sizeof(float) * 2 * c->block);
    const int start = (int)((self->position + self->size - c->delay) % self->size);
    self->position += c->block;
    if (has_model && self->depth > 0 && self->position % self->hop == 0) begin_frame(self, known);
    if (self->begun && self->position % self->hop == self->lag) finish_frame(self, known);
    for (int s = 0; s < c->block; s++) {
        float *departure = self->departures + ((start + s) & (self->size - 1)) * self->outputs;
        const float weight =
            WEIGHT * (begin + (self->depth - begin) * (float)(s + 1) / (float)c->block);
        for (int e = 0; e < self->outputs; e++, out++, plain++) {
            if (weight > 0) *out += weight * (*plain + departure[e] - *out);
            departure[e] = 0;
        }
    }
}
