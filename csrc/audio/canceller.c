/* Acoustic echo cancellation: the playback is delayed to meet its echo, filtered by the echo's
 * path, and taken away. One cue, the error's coherence with the playback, finds the delay at the
 * start, after a jump, and when the path has changed. */
#include <math.h>
#include <stdatomic.h>
#include <string.h>

#include "denormals.h"
#include "echo_copy.h"
#include "echo_path.h"
#include "echo_search.h"
#include "processor.h"
#include "resident.h"
#include "suppressor.h"

enum { MOST_GROUPS = SS_MAX_TRACKS / SS_FFT_BATCH };
enum { REACH = 16 }; /* of the interpolation, in samples */

static const float LONGEST_DELAY_SECONDS = 0.75f;
/* The emphasis flattens speech, whose low partials would otherwise leak into all the bins. */
static const float EMPHASIS_HZ = 270;
/* Of audible playback: to find an echo or give it up, and to learn its path roughly. */
static const float WAIT_SECONDS = 1.2f, SETTLING_SECONDS = 0.6f;
static const float AUDIBLE = 1e-6f; /* the playback's power, after the emphasis */
/* The distortion's memory a frame later, the information that it is none, and its greatest share.
 */
static const float BEND_KEPT = 0.98f, BEND_PRIOR = 1e4f, MOST_BEND = 0.3f;
/* Coherence over chance. Unrelated speech stays under the first, and the second proves an echo. */
static const float SUSPECT = 1.3f, PROOF = 1.55f;
/* An echo begins so many frames into the path. Outside that range, the delay is chosen anew. */
static const float BEST_START = 1.5f, STARTS[] = {0, 4};
static const float LEAST_DELAY = 0.3f; /* in frames: room to follow a clock, if the echo has any */
static const float LEAST_SHARE = 0.003f; /* under it, the proof is of playback that has ended */
/* A filter that is right takes away all of its estimate's energy, whoever speaks. */
static const float USEFUL_SHARE = 0.3f;
/* For one frame. The delay follows the echo as a phase-locked loop does. */
static const float ENERGY_RATE = 0.03f, DOUBT_KEPT = 0.96f;
static const float DELAY_GAIN = 0.3f, LEAST_INFORMATION = 1, MOST_DRIFT = 1e-3f;
/* The drift runs on through pauses, so its gain falls from the first to the second once locked. */
static const float DRIFT_GAIN = 0.012f, LOCKED_GAIN = 0.002f, LOCKING_FRAMES = 60;

struct ss_canceller {
    ss_canceller_config config;
    int groups, frame, line_length, longest_delay;
    float emphasis;
    ss_transform transform;
    ss_echo_path *paths[MOST_GROUPS];
    ss_echo_search *search;
    ss_suppressor *suppressor; /* if there is a lag */
    ss_echo_copy *copy;
    atomic_int has_met_copy;

    int found;
    float caution;         /* seconds of playback for which nothing is trusted */
    int64_t echo_until;    /* the last position that the playback so far can reach */
    double delay, drift;   /* samples, and those that it gains a frame */
    float taps[2 * REACH]; /* interpolate at the delay, from the latest sample back */
    float locked;          /* frames that have shown the drift since the filter was last in doubt */
    float heard, estimated, left, played; /* recent energies */
    float gain, doubt; /* of the echo, when it was found; see ss_suppressor_apply */

    float bend, bend_information; /* how much distortion the loudspeakers add */
    double energy, saturated;     /* of all the playback, and weighted by its saturation */

    int64_t position;
    /* [2][loudspeakers][2 line_length]: rings of the playback and of its distortion, emphasized.
     * They hold each sample twice, so that any stretch is in one piece. */
    float *lines;
    float last_played[2 * SS_MAX_PLAYBACK], last_aligned;
    ss_batch last_heard[MOST_GROUPS], last_echo[MOST_GROUPS];
    float *delayed, *error;             /* [2][loudspeakers][block] and [frame][2] */
    ss_batch *rest, *echo, *emphasized; /* [groups][block], twice, and [block] */
    ss_bin *spectrum;
};

static int is_valid(const ss_canceller_config *c) {
    if (c->microphones < 1 || c->microphones > SS_MAX_TRACKS || c->loudspeakers < 1 ||
        c->loudspeakers > SS_MAX_PLAYBACK)
        return 0;
    for (int e = 0, width = c->microphones + c->loudspeakers; e < width; e++)
        if (c->columns[e] < 0 || c->columns[e] >= width) return 0;
    const int blocks = c->block > 0 ? c->lag / c->block : -1;
    return c->rate >= 8000 && c->rate <= 1 << 20 && c->block >= c->rate / 1000 &&
           c->block <= SS_LONGEST_ECHO_BLOCK && !(c->block & (c->block - 1)) &&
           c->lag == blocks * c->block &&
           (!blocks || (blocks % 2 == 1 && blocks < 2 * SS_ECHO_BLOCKS));
}

ss_canceller *ss_canceller_create(const ss_canceller_config *c) {
    ss_canceller *self = is_valid(c) ? ss_resident_zeros(1, sizeof *self) : NULL;
    if (!self) return NULL;
    self->config = *c;
    const int groups = self->groups = (c->microphones + SS_FFT_BATCH - 1) / SS_FFT_BATCH;
    const int frame = self->frame = SS_ECHO_BLOCKS * c->block;
    const int lags = (int)(LONGEST_DELAY_SECONDS * (float)c->rate) / frame + 2;
    self->longest_delay = lags * frame, self->line_length = (lags + 3) * frame;
    self->emphasis = expf(-6.2831853f * EMPHASIS_HZ / (float)c->rate);
    int complete =
        ss_transform_prepare(&self->transform, frame) &&
        (self->copy = ss_echo_copy_create(&self->config)) &&
        (self->search = ss_echo_search_create(c->rate, frame, lags)) &&
        (!c->lag || (self->suppressor = ss_suppressor_create(c, &self->transform, groups))) &&
        (self->lines = ss_resident_zeros(4 * self->line_length, sizeof(float) * c->loudspeakers)) &&
        (self->delayed = ss_resident_zeros(2 * c->block, sizeof(float) * c->loudspeakers)) &&
        (self->error = ss_resident_zeros(2 * frame, sizeof(float))) &&
        (self->rest = ss_resident_zeros((2 * groups + 1) * c->block, sizeof(ss_batch))) &&
        (self->spectrum = ss_resident_zeros(frame, sizeof(ss_bin)));
    for (int g = 0; complete && g < groups; g++)
        complete =
            !!(self->paths[g] = ss_echo_path_create(&self->transform, c->rate, c->loudspeakers));
    if (!complete) {
        ss_canceller_destroy(self);
        return NULL;
    }
    self->echo = self->rest + groups * c->block, self->emphasized = self->echo + groups * c->block;
    ss_canceller_restart(self, 0);
    return self;
}

void ss_canceller_destroy(ss_canceller *self) {
    if (!self) return;
    for (int g = 0; g < self->groups; g++) ss_echo_path_destroy(self->paths[g]);
    ss_echo_search_destroy(self->search);
    ss_echo_copy_destroy(self->copy);
    ss_suppressor_destroy(self->suppressor);
    ss_transform_release(&self->transform);
    void *parts[] = {self->lines, self->delayed, self->error, self->rest, self->spectrum, self};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) ss_free(parts[p]);
}

/* The taps are a windowed sinc, where the delay leaves room for one. */
static void set_delay(ss_canceller *self, double samples) {
    self->delay = fmax(0, fmin(self->longest_delay, samples));
    const float fraction = self->delay < REACH ? 0 : (float)(self->delay - (int)self->delay);
    for (int k = 1 - REACH; k <= REACH; k++) {
        const float angle = 3.14159265f * ((float)k - fraction), window = cosf(angle / (2 * REACH));
        self->taps[k + REACH - 1] =
            fabsf(angle) < 1e-4f ? 1 : sinf(angle) / angle * window * window;
    }
}

int ss_canceller_has_met_copy(const ss_canceller *self) { return self->has_met_copy; }

void ss_canceller_shift(ss_canceller *self, int64_t frames) {
    if (self->found) set_delay(self, self->delay + (double)frames);
}

void ss_canceller_restart(ss_canceller *self, int keeps) {
    for (int g = 0; g < self->groups; g++) {
        ss_echo_path_restart(self->paths[g], keeps);
        self->last_heard[g] = self->last_echo[g] = (ss_batch){0};
    }
    ss_echo_search_restart(self->search);
    ss_echo_copy_restart(self->copy, keeps);
    if (self->suppressor) ss_suppressor_restart(self->suppressor, keeps);
    memset(self->lines, 0, sizeof(float) * 4 * self->line_length * self->config.loudspeakers);
    memset(self->last_played, 0, sizeof self->last_played);
    set_delay(self, keeps ? self->delay - self->drift * (double)(self->position / self->frame) : 0);
    self->position = self->echo_until = 0;
    self->last_aligned = self->heard = self->estimated = self->left = self->played = self->doubt =
        0;
    if (!keeps)
        self->found = 0, self->caution = WAIT_SECONDS,
        self->energy = self->saturated = self->drift = self->gain = self->bend =
            self->bend_information = 0;
}

/* The sample after the latest. `line_length` of them lie before it. */
static float *line_end(const ss_canceller *self, int loudspeaker) {
    const int length = self->line_length;
    return self->lines + (2 * loudspeaker + 1) * length + self->position % length;
}

static float plausible(const ss_canceller *self, float sample) {
    return fabsf(sample) <= self->config.ceiling ? sample : 0;
}

static void store(ss_canceller *self, int line, int offset, float sample) {
    float *place = line_end(self, line) + offset;
    *place = place[-self->line_length] = sample - self->emphasis * self->last_played[line];
    self->last_played[line] = sample;
}

/* The distortion is a soft saturation. What it has in common with the sound itself is left to the
 * path. */
static float linear_part(const ss_canceller *self) {
    return (float)(self->saturated / (self->energy + 1e-20));
}

/* Playback that is a copy of a microphone counts as silence. */
static void take_playback(ss_canceller *self, const float *in, int width) {
    const ss_canceller_config *c = &self->config;
    const float linear = linear_part(self);
    const int is_copy = ss_echo_copy_update(self->copy, in);
    if (is_copy) {
        self->has_met_copy = 1;
        self->echo_until = 0;
    }
    for (int l = 0; l < c->loudspeakers; l++)
        for (int s = 0; s < c->block; s++) {
            const float x =
                is_copy ? 0 : plausible(self, in[s * width + c->columns[c->microphones + l]]);
            const float saturation = x * x / (1 + x * x);
            self->energy += x * x, self->saturated += x * x * saturation;
            store(self, l, s, x);
            store(self, l + c->loudspeakers, s, x * (saturation - linear));
        }
    self->position += c->block;
}

static void delay_playback(ss_canceller *self) {
    const int block = self->config.block, whole = (int)self->delay;
    const int reach = whole < REACH ? 0 : REACH;
    memset(self->delayed, 0, sizeof(float) * 2 * block * self->config.loudspeakers);
    for (int k = reach ? 1 - reach : 0; k <= reach; k++) {
        const float tap = self->taps[k + REACH - 1];
        for (int l = 0; l < 2 * self->config.loudspeakers; l++) {
            const float *x = line_end(self, l) - block - whole - k;
            for (int s = 0; s < block; s++) self->delayed[l * block + s] += tap * x[s];
        }
    }
    for (int e = 0, count = block * self->config.loudspeakers; e < count; e++)
        self->delayed[e] += self->bend * self->delayed[count + e];
}

static void cancel(ss_canceller *self, int group, const float *in, int width) {
    const ss_canceller_config *c = &self->config;
    ss_batch *rest = self->rest + group * c->block, *echo = self->echo + group * c->block;
    ss_batch working = {0};
    for (int s = 0; s < c->block; s++) {
        rest[s] = (ss_batch){0};
        for (int lane = 0, m = group * SS_FFT_BATCH; lane < SS_FFT_BATCH && m < c->microphones;
             lane++, m++)
            if ((rest[s][lane] = plausible(self, in[s * width + c->columns[m]])) != 0)
                working[lane] = 1;
        self->emphasized[s] = rest[s] - self->emphasis * self->last_heard[group];
        self->last_heard[group] = rest[s];
    }
    const int number = (int)((self->position / c->block - 1) % SS_ECHO_BLOCKS);
    ss_echo_path_predict(self->paths[group], number, self->delayed, self->emphasized, echo);
    for (int s = 0; s < c->block; s++) {
        self->last_echo[group] = echo[s] + self->emphasis * self->last_echo[group];
        rest[s] -= echo[s] = working * self->last_echo[group]; /* a muted microphone stays silent */
    }
}

/* The first echo is heard before it can be found, and the learner would take it for a talker. */
static int is_awaiting_echo(const ss_canceller *self) {
    return self->config.microphones > 1 && self->caution > 0 && self->position < self->echo_until;
}

static void suppress(ss_canceller *self) {
    const int block = self->config.block, back = block + (int)self->delay + self->frame;
    for (int s = 0; s < block; s++) {
        self->last_aligned *= self->emphasis;
        for (int l = 0; l < self->config.loudspeakers; l++)
            self->last_aligned += line_end(self, l)[s - back];
        self->delayed[s] = self->gain * self->last_aligned;
    }
    ss_suppressor_apply(self->suppressor, self->rest, self->echo, self->delayed, self->doubt,
                        is_awaiting_echo(self));
}

static ss_echo_sign search(ss_canceller *self) {
    ss_batch *samples = self->transform.samples;
    const int size = 2 * self->frame;
    float energy = 0;
    memset(samples, 0, sizeof *samples * size);
    for (int l = 0; l < self->config.loudspeakers; l++) {
        const float *x = line_end(self, l) - size;
        for (int s = 0; s < size; s++) samples[s][0] += x[s], energy += x[s] * x[s];
    }
    if (energy > AUDIBLE * (float)size) self->echo_until = self->position + self->longest_delay;
    self->played += ENERGY_RATE * (energy / 2 - self->played);
    ss_transform_forward(&self->transform, self->spectrum);
    return ss_echo_search_update(self->search, self->error, self->spectrum);
}

static void start_over_at(ss_canceller *self, int lag) {
    const float frames = fmaxf((float)lag - BEST_START, lag ? LEAST_DELAY : 0);
    set_delay(self, frames * (float)self->frame);
    self->found = 1, self->caution = SETTLING_SECONDS, self->drift = self->locked = 0;
    self->gain = sqrtf(self->heard / (self->played + 1e-20f));
    for (int g = 0; g < self->groups; g++) ss_echo_path_restart(self->paths[g], 0);
    if (self->suppressor) ss_suppressor_expect(self->suppressor);
}

static void follow_clock(ss_canceller *self, const ss_echo_fit *fit) {
    const float frame = (float)self->frame, most = MOST_DRIFT * frame;
    const float variance = 1 / (fit->lateness.information + LEAST_INFORMATION * frame);
    const float late = fit->lateness.score * variance;
    if (self->delay < REACH) return;
    self->locked +=
        fit->lateness.information * variance - self->doubt * self->locked / LOCKING_FRAMES;
    const float gain = fmaxf(LOCKED_GAIN, DRIFT_GAIN / (1 + self->locked / LOCKING_FRAMES));
    self->drift = fmax(-most, fmin(most, self->drift + gain * late));
    set_delay(self, self->delay + self->drift + DELAY_GAIN * late);
}

/* By recursive least squares. */
static void follow_distortion(ss_canceller *self, ss_slope bend) {
    const float linear = linear_part(self), most = MOST_BEND / (linear + 1e-6f);
    self->bend_information = BEND_KEPT * self->bend_information + bend.information;
    self->bend += bend.score / (self->bend_information + BEND_PRIOR * linear * linear + 1e-20f);
    self->bend = fmaxf(-most, fminf(most, self->bend));
}

static void end_frame(ss_canceller *self) {
    ss_echo_fit fit = {0, 0, 0, {0, 0}, {0, 0}};
    memset(self->error, 0, sizeof(float) * 2 * self->frame);
    for (int g = 0; g < self->groups; g++) ss_echo_path_measure(self->paths[g], &fit, self->error);
    self->heard += ENERGY_RATE * (fit.heard - self->heard);
    self->estimated += ENERGY_RATE * (fit.echo - self->estimated);
    self->left += ENERGY_RATE * (fit.left - self->left);
    follow_clock(self, &fit);
    follow_distortion(self, fit.bend);
}

/* It waits for the next frame's first block, which has less to do than the last. */
static void follow_search(ss_canceller *self) {
    const ss_echo_sign sign = search(self);
    const float doubt = (sign.over_chance - SUSPECT) / (PROOF - SUSPECT);
    self->doubt = fminf(1, fmaxf(DOUBT_KEPT * self->doubt, doubt));
    if (self->position < self->echo_until && self->caution > 0)
        self->caution -= (float)self->frame / (float)self->config.rate;
    if (doubt < 1 || sign.share < LEAST_SHARE) return;
    const float start = (float)sign.lag - (float)self->delay / (float)self->frame;
    const int placed = self->found && start >= STARTS[0] && start < STARTS[1];
    /* Two voices at one pitch are coherent for a while, at any lag. */
    const int useful = self->heard - self->left > USEFUL_SHARE * self->estimated;
    if (placed)
        for (int g = 0; g < self->groups; g++)
            ss_echo_path_doubt(self->paths[g], sign.share, start);
    else if (!useful)
        start_over_at(self, sign.lag);
}

SS_CLONED(ss_canceller_process, (ss_canceller * self, const float *in, float *out, int blocks),
          (self, in, out, blocks)) {
    const ss_canceller_config *c = &self->config;
    const int width = c->microphones + c->loudspeakers;
    const uint64_t float_mode = ss_flush_denormals();
    for (; blocks > 0; blocks--, in += c->block * width, out += c->block * (c->microphones + 1)) {
        if (self->position && self->position % self->frame == 0) follow_search(self);
        take_playback(self, in, width);
        delay_playback(self);
        for (int g = 0; g < self->groups; g++) cancel(self, g, in, width);
        if (self->suppressor) suppress(self);
        if (self->position % self->frame == 0) end_frame(self);
        for (int s = 0; s < c->block; s++) {
            ss_batch power = {0};
            for (int e = s; e < self->groups * c->block; e += c->block)
                power += self->echo[e] * self->echo[e];
            out[s * (c->microphones + 1) + c->microphones] = ss_lane_sum(power);
        }
        for (int m = 0; m < c->microphones; m++) {
            const ss_batch *rest = self->rest + m / SS_FFT_BATCH * c->block;
            for (int s = 0; s < c->block; s++) {
                const float given = in[s * width + c->columns[m]];
                out[s * (c->microphones + 1) + m] =
                    fabsf(given) <= c->ceiling ? rest[s][m % SS_FFT_BATCH] : given;
            }
        }
    }
    ss_set_float_mode(float_mode);
}
