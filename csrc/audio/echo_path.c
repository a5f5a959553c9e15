/* The first partition is applied block by block, and the others a frame ahead. The update that a
 * frame's error calls for is spread over the blocks of the next, so that no block takes long. */
#include "echo_path.h"

#include <math.h>
#include <string.h>

#include "processor.h"
#include "resident.h"

enum { PARTITIONS = 24 }; /* 0.3 to 0.55 s of the room */
/* The first block of a frame updates the first partition, and the last one ends the frame. Each of
 * those between takes a share of all the other partitions' bins, and constrains one in turn. */
enum { SHARERS = SS_ECHO_BLOCKS - 2, ROUNDS = (PARTITIONS + SHARERS - 2) / SHARERS };
enum { EARLY = 6 }; /* partitions that hold most of an echo */
/* For each round of turns. Air and walls soon absorb what lies above, so it is not modelled. */
static const float HIGHEST_HZ[ROUNDS] = {INFINITY, 12000, 8000, 8000};

/* Rates are for one frame. */
static const float PROCESS_NOISE = 4e-5f; /* of the path's power: how fast a still room changes */
static const float NOISE_RATE = 0.25f; /* quick, since double talk must slow the filter at once */
static const float LEVEL_RATE = 0.05f;
static const float CERTAINTY =
    0.3f; /* a frame of speech tells less than one of white noise would */
/* A doubt is this many times the error that was seen, and falls off as a room's response does. */
static const float DOUBT = 5, DIRECT_SHARE = 0.7f, LATER = 0.82f, EARLIER = 0.3f;
static const float LEAST_PLAYED = 0.01f; /* of the mean power: an empty band gets no great doubt */
static const float TINY = 1e-20f;

typedef struct {
    float re, im;
} point;

/* All that the update of a bin needs, in one cache line. */
typedef struct {
    ss_batch precision; /* of the last frame's error */
    ss_bin innovation;  /* that error, times its precision */
    ss_batch doubt;
} step;

typedef struct {
    ss_batch noise, level; /* the error's power of late, and over longer */
    float played_level;
} band;

struct ss_echo_path {
    ss_transform *transform, short_transform;
    int bins, block, loudspeakers;
    int used_bins[PARTITIONS];
    ss_bin *filter;        /* [PARTITIONS][loudspeakers][bins] */
    ss_batch *uncertainty; /* likewise: the variance of its error */
    ss_bin *head; /* [loudspeakers][SS_ECHO_BLOCKS][block]: the first partition, in short ones */
    step *steps;
    band *bands;
    ss_batch *misfit; /* [bins]: the power of this frame's error that the uncertainty explains */

    int frames;
    int stale_sound, stale_path; /* what the first frame after a restart has to clear */
    float doubted[PARTITIONS];   /* the share of a doubt that falls on each */
    float *played;               /* [2][loudspeakers][2 bins]: the last frame and this one */
    point *spectra;     /* [PARTITIONS][loudspeakers][bins], a ring of those of whole frames */
    point *distortions; /* likewise */
    point *recent;      /* [loudspeakers][SS_ECHO_BLOCKS][block], a ring of the blocks' spectra */
    ss_bin *present, *coming; /* this frame's echo by the updated filter, and the next one's */
    ss_bin *distorted;        /* the early echo of this frame's distortion */
    ss_bin *work;
    ss_batch *heard, *tail; /* a frame each; the second is the echo of the later partitions */
};

static int round_of(int partition) { return partition ? (partition - 1) / SHARERS : 0; }

ss_echo_path *ss_echo_path_create(ss_transform *transform, int rate, int loudspeakers) {
    ss_echo_path *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    const int bins = self->bins = transform->bins, width = loudspeakers * bins;
    self->transform = transform, self->loudspeakers = loudspeakers;
    self->block = bins / SS_ECHO_BLOCKS;
    for (int p = 0; p < PARTITIONS; p++)
        self->used_bins[p] =
            (int)((float)bins * fminf(1, 2 * HIGHEST_HZ[round_of(p)] / (float)rate));
    if ((self->filter = ss_resident_zeros(PARTITIONS * width, sizeof(ss_bin))) &&
        (self->uncertainty = ss_resident_zeros(PARTITIONS * width, sizeof(ss_batch))) &&
        (self->head = ss_resident_zeros(width, sizeof(ss_bin))) &&
        ss_transform_prepare(&self->short_transform, self->block) &&
        (self->steps = ss_resident_zeros(bins, sizeof(step))) &&
        (self->bands = ss_resident_zeros(bins, sizeof(band))) &&
        (self->played = ss_resident_zeros(4 * width, sizeof(float))) &&
        (self->spectra = ss_resident_zeros((2 * PARTITIONS + 1) * width, sizeof(point))) &&
        (self->present = ss_resident_zeros(4 * bins, sizeof(ss_bin))) &&
        (self->heard = ss_resident_zeros(3 * bins, sizeof(ss_batch)))) {
        self->coming = self->present + bins, self->distorted = self->coming + bins;
        self->work = self->distorted + bins, self->distortions = self->spectra + PARTITIONS * width;
        self->recent = self->distortions + PARTITIONS * width;
        self->tail = self->heard + bins, self->misfit = self->tail + bins;
        return self;
    }
    ss_echo_path_destroy(self);
    return NULL;
}

void ss_echo_path_destroy(ss_echo_path *self) {
    if (!self) return;
    ss_transform_release(&self->short_transform);
    void *parts[] = {self->filter,  self->uncertainty, self->head,  self->bands, self->played,
                     self->spectra, self->present,     self->heard, self->steps, self};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) ss_free(parts[p]);
}

void ss_echo_path_restart(ss_echo_path *self, int keeps) {
    const size_t width = (size_t)self->loudspeakers * self->bins;
    memset(self->played, 0, sizeof(float) * 4 * width);
    memset(self->recent, 0, sizeof(point) * width);
    memset(self->present, 0, sizeof(ss_bin) * 3 * self->bins);
    memset(self->tail, 0, sizeof(ss_batch) * 2 * self->bins);
    memset(self->steps, 0, sizeof(step) * self->bins);
    memset(self->bands, 0, sizeof(band) * self->bins);
    self->frames = 0, self->stale_sound = 1, self->stale_path |= !keeps;
}

static size_t row(const ss_echo_path *self, int partition, int loudspeaker) {
    return ((size_t)partition * self->loudspeakers + loudspeaker) * self->bins;
}

/* What was played `age` frames before the last whole one. */
static size_t past(const ss_echo_path *self, int age, int loudspeaker) {
    return row(self, (self->frames + PARTITIONS - age) % PARTITIONS, loudspeaker);
}

static float power(point x) { return x.re * x.re + x.im * x.im; }

static ss_batch larger(ss_batch a, ss_batch b) {
    typedef int mask __attribute__((vector_size(sizeof a)));
    const mask first = a > b;
    return (ss_batch)(((mask)a & first) | ((mask)b & ~first));
}

static void multiply_add(ss_bin w, point x, ss_bin *sum) {
    sum->re += w.re * x.re - w.im * x.im, sum->im += w.re * x.im + w.im * x.re;
}

/* The Kalman filter's step for one weight, whose input was x. */
static void update(ss_bin *w, ss_batch *uncertainty, point x, const step *b, float doubted) {
    const ss_batch u = *uncertainty;
    w->re += u * (b->innovation.re * x.re + b->innovation.im * x.im);
    w->im += u * (b->innovation.im * x.re - b->innovation.re * x.im);
    const ss_batch kept = 1 - PROCESS_NOISE - u * (CERTAINTY * power(x)) * b->precision;
    *uncertainty = larger(u * kept + PROCESS_NOISE * ss_power(*w), doubted * b->doubt);
}

/* Does the `jobs` for one of a partition's `shares` of bins, in one pass, since fetching them costs
 * more than any job. Its input is `age` frames old for this frame's echo, and one less for the
 * next's. */
enum { UPDATE = 1, PRESENT = 2, COMING = 4, DISTORTED = 8 };
static inline void sweep(ss_echo_path *self, int partition, int loudspeaker, int age, int jobs,
                         int share, int shares) {
    const float doubted = self->doubted[partition];
    const point *last = self->spectra + past(self, partition, loudspeaker);
    const point *now = self->spectra + past(self, age, loudspeaker);
    const point *next = self->spectra + past(self, age - 1, loudspeaker);
    const point *distortion = self->distortions + past(self, age, loudspeaker);
    const point *older = self->spectra + past(self, partition + 1, loudspeaker);
    ss_bin *filter = self->filter + row(self, partition, loudspeaker);
    ss_batch *uncertainty = self->uncertainty + row(self, partition, loudspeaker);
    const ss_echo_path own = *self; /* a batch may alias anything, but not a local */
    const int bins = self->used_bins[partition], end = bins * (share + 1) / shares;
    for (int i = bins * share / shares; i < end; i++) {
        if (shares > 1) { /* a share is too short for the processor to foresee the next row */
            __builtin_prefetch(filter + own.bins + i);
            __builtin_prefetch(uncertainty + own.bins + i);
            __builtin_prefetch(older + i);
        }
        ss_bin w = filter[i];
        ss_batch u = uncertainty[i];
        if (jobs & UPDATE) {
            update(&w, &u, last[i], &own.steps[i], doubted);
            filter[i] = w, uncertainty[i] = u;
        }
        if (jobs & PRESENT) {
            const point x = now[i];
            multiply_add(w, x, &own.present[i]);
            own.misfit[i] += u * power(x);
        }
        if (jobs & COMING) multiply_add(w, next[i], &own.coming[i]);
        if (jobs & DISTORTED) multiply_add(w, distortion[i], &own.distorted[i]);
    }
}

/* Cuts a partition back to its own taps. The rest would wrap around in the convolution. */
static void constrain(ss_echo_path *self, int partition, int loudspeaker) {
    ss_bin *filter = self->filter + row(self, partition, loudspeaker);
    ss_batch *taps = self->transform->samples;
    ss_transform_inverse(self->transform, filter);
    for (int tap = 0; !partition && tap < self->bins; tap += self->block) {
        ss_batch *samples = self->short_transform.samples;
        memcpy(samples, taps + tap, sizeof *taps * self->block);
        memset(samples + self->block, 0, sizeof *taps * self->block);
        ss_transform_forward(&self->short_transform, self->head + row(self, 0, loudspeaker) + tap);
    }
    memset(taps + self->bins, 0, sizeof *taps * self->bins);
    ss_transform_forward(self->transform, filter);
}

static void add_echo(const ss_bin *filter, const point *x, int bins, ss_bin *echo) {
    for (int i = 0; i < bins; i++) multiply_add(filter[i], x[i], &echo[i]);
}

/* The first partition's echo, by overlap-save on the last two blocks up to `end`. */
static void add_head(ss_echo_path *self, int loudspeaker, int number, const float *end,
                     ss_batch *echo) {
    const int block = self->block;
    ss_batch *samples = self->short_transform.samples;
    point *recent = self->recent + row(self, 0, loudspeaker);
    for (int s = 0; s < 2 * block; s++) samples[s] = (ss_batch){end[s - 2 * block]};
    ss_transform_forward(&self->short_transform, self->work);
    for (int i = 0; i < block; i++)
        recent[number * block + i] = (point){self->work[i].re[0], self->work[i].im[0]};
    memset(self->work, 0, sizeof(ss_bin) * block);
    for (int age = 0; age < SS_ECHO_BLOCKS; age++)
        add_echo(self->head + row(self, 0, loudspeaker) + age * block,
                 recent + (number + SS_ECHO_BLOCKS - age) % SS_ECHO_BLOCKS * block, block,
                 self->work);
    ss_transform_inverse(&self->short_transform, self->work);
    for (int s = 0; s < block; s++) echo[s] += samples[block + s];
}

/* The `number`th block's share of a restart. All at once, it would triple a block's time. */
static void clear_partitions(ss_echo_path *self, int number) {
    const size_t count = row(self, PARTITIONS, 0) / SS_ECHO_BLOCKS, first = number * count;
    memset(self->spectra + first, 0, sizeof(point) * count);
    memset(self->distortions + first, 0, sizeof(point) * count);
    if (!self->stale_path) return;
    memset(self->filter + first, 0, sizeof(ss_bin) * count);
    memset(self->uncertainty + first, 0, sizeof(ss_batch) * count);
}

/* The `number`th block's share of the frame's work. After a restart there is no echo to find. */
static void advance(ss_echo_path *self, int number) {
    const int share = number - 1, loudspeakers = self->loudspeakers;
    if (self->stale_sound) clear_partitions(self, number);
    for (int l = 0; !number && l < loudspeakers; l++)
        sweep(self, 0, l, 0, UPDATE, 0, 1), constrain(self, 0, l);
    if (!number || number > SHARERS || self->stale_sound) return;
    for (int p = 1; p < PARTITIONS; p++)
        for (int l = 0; l < loudspeakers; l++)
            if (p == 1) /* its input for the next frame is not yet whole */
                sweep(self, p, l, p - 1, UPDATE | PRESENT | DISTORTED, share, SHARERS);
            else if (p < EARLY)
                sweep(self, p, l, p - 1, UPDATE | PRESENT | COMING | DISTORTED, share, SHARERS);
            else
                sweep(self, p, l, p - 1, UPDATE | PRESENT | COMING, share, SHARERS);
    const int turn = self->frames % (ROUNDS * loudspeakers), p = number + turn % ROUNDS * SHARERS;
    if (p < PARTITIONS) constrain(self, p, turn / ROUNDS);
}

SS_CLONED(ss_echo_path_predict,
          (ss_echo_path * self, int number, const float *played, const ss_batch *heard,
           ss_batch *echo),
          (self, number, played, heard, echo)) {
    const int block = self->block, start = number * block;
    memcpy(self->heard + start, heard, sizeof *heard * block);
    for (int l = 0; l < 2 * self->loudspeakers; l++)
        memcpy(self->played + (2 * l + 1) * self->bins + start, played + l * block,
               sizeof *played * block);
    memcpy(echo, self->tail + start, sizeof *echo * block);
    advance(self, number);
    for (int l = 0; l < self->loudspeakers; l++)
        add_head(self, l, number, self->played + (2 * l + 1) * self->bins + start + block, echo);
}

static void take_frame(ss_echo_path *self) {
    const int bins = self->bins;
    ss_batch *samples = self->transform->samples;
    memset(samples, 0, sizeof *samples * 2 * bins);
    for (int l = 0; l < 2 * self->loudspeakers; l++) {
        float *played = self->played + 2 * l * bins;
        for (int s = 0; s < 2 * bins; s++) samples[s][l] = played[s];
        memcpy(played, played + bins, sizeof *played * bins);
    }
    ss_transform_forward(self->transform, self->work);
    self->frames = (self->frames + 1) % PARTITIONS, self->stale_sound = self->stale_path = 0;
    for (int l = 0; l < self->loudspeakers; l++) {
        point *x = self->spectra + past(self, 0, l), *z = self->distortions + past(self, 0, l);
        for (int i = 0, k = l + self->loudspeakers; i < bins; i++) {
            x[i] = (point){self->work[i].re[l], self->work[i].im[l]};
            z[i] = (point){self->work[i].re[k], self->work[i].im[k]};
            self->bands[i].played_level += LEVEL_RATE * power(x[i]);
        }
        sweep(self, 0, l, 0, PRESENT | DISTORTED, 0, 1);
        sweep(self, 1, l, 1, COMING, 0, 1);
    }
}

/* Leaves the error's spectrum in `work`. A microphone that is muted has none. */
static void find_error(ss_echo_path *self, ss_echo_fit *fit) {
    const int bins = self->bins;
    ss_batch *samples = self->transform->samples, heard = {0}, echo = {0}, left = {0}, working;
    for (int s = 0; s < bins; s++) heard += self->heard[s] * self->heard[s];
    for (int m = 0; m < SS_FFT_BATCH; m++) working[m] = heard[m] > 0;
    ss_transform_inverse(self->transform, self->present);
    memset(samples, 0, sizeof *samples * bins);
    for (int s = 0; s < bins; s++) {
        echo += working * samples[bins + s] * samples[bins + s];
        const ss_batch error = samples[bins + s] = working * (self->heard[s] - samples[bins + s]);
        left += error * error;
    }
    ss_transform_forward(self->transform, self->work);
    fit->heard += ss_lane_sum(heard), fit->echo += ss_lane_sum(echo),
        fit->left += ss_lane_sum(left);
}

SS_CLONED(ss_echo_path_measure, (ss_echo_path * self, ss_echo_fit *fit, float *error),
          (self, fit, error)) {
    const int bins = self->bins;
    take_frame(self);
    find_error(self, fit);
    ss_batch lateness = {0}, insight = {0}, bend = {0}, bend_insight = {0};
    for (int i = 0; i < bins; i++) {
        band *b = &self->bands[i];
        const ss_bin e = self->work[i], y = self->present[i], z = self->distorted[i];
        const float radians = 3.14159265f * ((float)i + 0.5f) / (float)bins;
        b->noise += NOISE_RATE * (ss_power(e) - b->noise);
        b->level += LEVEL_RATE * (ss_power(e) - b->level);
        b->played_level *= 1 - LEVEL_RATE;
        const ss_batch precision = 1 / (self->misfit[i] + b->noise + TINY);
        self->steps[i] = (step){precision, {e.re * precision, e.im * precision}, {0}};
        self->misfit[i] = (ss_batch){0};
        /* The estimate's spectrum is of two frames, and the error's of one. */
        const ss_batch weight = 1 / (b->noise + ss_power(e) + TINY);
        lateness += weight * radians * (y.im * e.re - y.re * e.im);
        insight += weight * (radians * radians / 2) * ss_power(y);
        bend += weight * (z.re * e.re + z.im * e.im), bend_insight += weight / 2 * ss_power(z);
        error[2 * i] += ss_lane_sum(e.re), error[2 * i + 1] += ss_lane_sum(e.im);
    }
    fit->lateness.score += ss_lane_sum(lateness), fit->lateness.information += ss_lane_sum(insight);
    fit->bend.score += ss_lane_sum(bend), fit->bend.information += ss_lane_sum(bend_insight);
    ss_transform_inverse(self->transform, self->coming);
    memcpy(self->tail, self->transform->samples + bins, sizeof *self->tail * bins);
    memset(self->present, 0, sizeof(ss_bin) * 3 * bins);
}

/* The share of a doubt that falls so many frames `after` the echo's start. */
static float doubt_share(float after) {
    if (after < 0) return powf(EARLIER, -after);
    return (1 - DIRECT_SHARE) * powf(LATER, after) + DIRECT_SHARE * fmaxf(0, 1 - after);
}

void ss_echo_path_doubt(ss_echo_path *self, float share, float frames) {
    enum { BESIDE = 2 }; /* bins, since the levels scatter */
    float least = 0;
    for (int i = 0; i < self->bins; i++) least += self->bands[i].played_level;
    if (!(least > TINY)) return;
    least *= LEAST_PLAYED / (float)self->bins;
    for (int p = 0; p < PARTITIONS; p++) self->doubted[p] = doubt_share((float)p - frames);
    for (int i = 0; i < self->bins; i++) {
        ss_batch error = {0};
        float played = 0;
        for (int k = i < BESIDE ? 0 : i - BESIDE; k <= i + BESIDE && k < self->bins; k++)
            error += self->bands[k].level, played += self->bands[k].played_level + least;
        self->steps[i].doubt = error * (DOUBT * share / played);
    }
}
