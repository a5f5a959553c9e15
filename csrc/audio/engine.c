/* The audio path: input to the learner, and to the output whatever is best and ready. */
#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "denormals.h"
#include "ducker.h"
#include "fir.h"
#include "gate.h"
#include "resident.h"
#include "ring.h"
#include "stereo.h"

static const float FADE_SECONDS = 0.02f, METER_SECONDS = 0.1f;
static const float GUARD_ATTACK_SECONDS = 0.008f, GUARD_HOLD_SECONDS = 0.05f;
static const float GUARD_RELEASE_SECONDS = 0.05f;
static const float DEAD_POWER = 1e-5f, DEAD_SECONDS = 0.1f;
/* Sound under this share of the echo that was cancelled may be what the canceller missed. */
static const float REMNANT_SHARE = 0.03f, REMNANT_SECONDS = 0.05f;
static const float GUARD_HEADROOM = 1.2f; /* in power: a source can exceed the mixture a little */

struct ss_engine {
    ss_engine_config config;
    int inputs, outputs, line_frames;
    ss_canceller *canceller;
    ss_fir *fir;
    ss_gate *gate;     /* with the FIR renderer */
    ss_stereo *stereo; /* likewise, with two microphones in live mode */
    ss_ducker ducker;  /* in place of the gate, for close microphones */
    float *line;       /* [line_frames][channels]: the input, for as long as the delay needs it */
    float *in, *cancelled, *out, *plain, *late; /* one block each */

    int awaited; /* frames of the canceller's lag that have not yet passed */
    float left_power, echo_power;
    int speaking;
    int filled, was_rendered, dead_blocks, shared_by;
    int64_t epoch, blocks;
    float wet, heard_power, held_power, source_power[SS_MAX_TRACKS + 1];

    _Atomic int64_t wanted_epoch, dropouts, blocks_done, change_count;
    _Atomic uint64_t changes[SS_KEPT_CHANGES];
    atomic_int bypass, linear, unguarded, ungated, sharers;
    _Atomic float input_meter[SS_MAX_TRACKS], output_meter[SS_MAX_TRACKS + 1];
    _Atomic float column_meter[SS_MAX_INPUTS]; /* before the canceller */
};

static ss_canceller *create_canceller(const ss_engine_config *c) {
    ss_canceller_config config = {c->rate,  c->channels, c->loudspeakers, {0},
                                  c->block, c->echo_lag, c->ceiling};
    memcpy(config.columns, c->columns, sizeof config.columns);
    return ss_canceller_create(&config);
}

static int is_valid(const ss_engine_config *c) {
    return c->rate > 0 && c->channels >= 1 && c->loudspeakers >= 0 &&
           (c->loudspeakers || !c->echo_lag) &&
           c->channels <= (c->close ? SS_MAX_TRACKS : SS_MAX_CHANNELS) && c->talkers >= 1 &&
           c->talkers <= c->sources &&
           (c->close ? c->talkers == c->channels && c->sources <= c->talkers + 1 && c->images == 1
                     : c->sources <= SS_MAX_SOURCES) &&
           (c->images == 1 || c->images == c->channels) && c->reference >= 0 &&
           c->reference < c->channels && c->block >= 1 && c->block <= 4096 && c->lookahead >= 0 &&
           c->lookahead <= c->delay && c->delay < 1 << 28 && c->to_learner &&
           (!c->from_learner || c->delay % c->block == 0);
}

ss_engine *ss_engine_create(const ss_engine_config *config) {
    ss_engine *self = is_valid(config) ? ss_resident_zeros(1, sizeof *self) : NULL;
    if (!self) return NULL;
    const int block = config->block, channels = config->channels;
    self->config = *config;
    self->inputs = channels + config->loudspeakers, self->awaited = config->echo_lag;
    self->outputs = config->sources * config->images;
    self->line_frames = (config->delay / block + 2) * block;
    self->wet = 1;
    ss_engine_set_sharers(self, config->sharers);
    int fade_blocks = (int)(FADE_SECONDS * (float)config->rate) / block + 1;
    if ((self->line = ss_resident_zeros(self->line_frames, sizeof(float) * channels)) &&
        (!config->loudspeakers || (self->canceller = create_canceller(config))) &&
        (self->in = ss_resident_zeros(block, sizeof(float) * self->inputs)) &&
        (self->cancelled = ss_resident_zeros(block, sizeof(float) * (channels + 1))) &&
        (self->late = ss_resident_zeros(block, sizeof(float) * channels)) &&
        (self->out = ss_resident_zeros(block, sizeof(float) * self->outputs)) &&
        (self->plain = ss_resident_zeros(block, sizeof(float) * self->outputs)) &&
        (!ss_stereo_suits(config) || (self->stereo = ss_stereo_create(config))) &&
        (!config->taps ||
         ((self->fir = ss_fir_create(channels, self->outputs, config->taps, block, fade_blocks)) &&
          (config->close || (self->gate = ss_gate_create(config))))))
        return self;
    ss_engine_destroy(self);
    return NULL;
}

void ss_engine_destroy(ss_engine *self) {
    if (!self) return;
    ss_canceller_destroy(self->canceller);
    ss_fir_destroy(self->fir);
    ss_gate_destroy(self->gate);
    ss_stereo_destroy(self->stereo);
    void *parts[] = {self->line,  self->in, self->cancelled, self->late, self->out,
                     self->plain, self};
    for (size_t p = 0; p < sizeof parts / sizeof *parts; p++) ss_free(parts[p]);
}

const ss_engine_config *ss_engine_configuration(const ss_engine *self) { return &self->config; }

ss_canceller *ss_engine_canceller(ss_engine *self) { return self->canceller; }

/* The share of a time constant that one block takes. */
static float block_share(const ss_engine *self, float seconds) {
    return fminf(1, (float)self->config.block / (seconds * (float)self->config.rate));
}

static int64_t stamp_of(const ss_engine *self, int64_t block) {
    return (self->epoch << SS_EPOCH_SHIFT) + block;
}

/* The learner gets the samples as they came, so that it can tell which were bad. If its ring is
 * full, it will see a gap in the stamps. */
static void take_input(ss_engine *self, const float *in) {
    const ss_engine_config *c = &self->config;
    const int width = c->channels + !!c->loudspeakers;
    float *packet = ss_ring_reserve(c->to_learner);
    if (packet) {
        memcpy(packet, in, sizeof(float) * c->block * width);
        ss_ring_commit(c->to_learner, stamp_of(self, self->blocks));
    }
    float *line = self->line + self->blocks * c->block % self->line_frames * c->channels;
    for (int s = 0; s < c->block; s++, in += width)
        for (int m = 0; m < c->channels; m++) *line++ = fabsf(in[m]) <= c->ceiling ? in[m] : 0;
}

/* The block of input from `delay` frames ago. */
static const float *delayed(ss_engine *self, int delay) {
    const ss_engine_config *c = &self->config;
    int64_t start = self->blocks * c->block - delay;
    const size_t frame = sizeof(float) * c->channels;
    int silent = start >= 0 ? 0 : start > -c->block ? (int)-start : c->block;
    memset(self->late, 0, frame * silent);
    for (int s = silent, count; s < c->block; s += count) {
        int place = (int)((start + s) % self->line_frames);
        count = self->line_frames - place < c->block - s ? self->line_frames - place : c->block - s;
        memcpy(self->late + s * c->channels, self->line + place * c->channels, frame * count);
    }
    return self->late;
}

/* The reference microphone, or the first that works while that one is dead. */
static int working_reference(ss_engine *self) {
    const ss_engine_config *c = &self->config;
    float least = 0;
    for (int m = 0; m < c->channels; m++) least = fmaxf(least, DEAD_POWER * self->input_meter[m]);
    if (self->input_meter[c->reference] >= least)
        self->dead_blocks = 0;
    else if ((float)self->dead_blocks * block_share(self, DEAD_SECONDS) < 1)
        self->dead_blocks++;
    else
        for (int m = 0; m < c->channels; m++)
            if (self->input_meter[m] >= least) return m;
    return c->reference;
}

/* The mixture, shared evenly among the talkers so that the outputs still add up to it. */
static void pass_through(ss_engine *self, const float *in) {
    const ss_engine_config *c = &self->config;
    if (c->close) {
        for (int s = 0; s < c->block; s++)
            memcpy(self->plain + s * self->outputs, in + s * c->channels,
                   sizeof(float) * c->channels);
        return;
    }
    const int sharers = self->shared_by = self->sharers;
    const float share = 1 / (float)sharers;
    in += c->images == 1 ? working_reference(self) : 0;
    memset(self->plain, 0, sizeof(float) * c->block * self->outputs);
    for (int n = 0; n < sharers; n++)
        for (int i = 0; i < c->images; i++)
            for (int s = 0; s < c->block; s++)
                self->plain[s * self->outputs + n * c->images + i] =
                    share * in[s * c->channels + i];
}

/* out = from + share (to - from), with the share moving from `begin` to `end`. */
static void blend(ss_engine *self, const float *from, const float *to, float begin, float end) {
    for (int s = 0; s < self->config.block; s++) {
        float share = begin + (end - begin) * (float)(s + 1) / (float)self->config.block;
        for (int e = s * self->outputs; e < (s + 1) * self->outputs; e++)
            self->out[e] = from[e] + share * (to[e] - from[e]);
    }
}

/* The learner's rendering of the block that is due, or NULL. Late ones are thrown away. */
static const float *find_rendered(ss_engine *self) {
    ss_ring *ring = self->config.from_learner;
    int64_t due = self->blocks - self->config.delay / self->config.block, stamp;
    for (const float *packet; ring && (packet = ss_ring_peek(ring, &stamp)); ss_ring_pop(ring))
        if (stamp >= stamp_of(self, due < 0 ? 0 : due))
            return due >= 0 && stamp == stamp_of(self, due) ? packet : NULL;
    return NULL;
}

static void listen(ss_engine *self, const float *in) {
    const int remnant = self->left_power < REMNANT_SHARE * self->echo_power;
    const int speaking = ss_gate_listen(self->gate, in, remnant) % (1 << SS_TALKER_BITS);
    if (speaking == self->speaking) return;
    self->speaking = speaking;
    self->changes[self->change_count % SS_KEPT_CHANGES] =
        (uint64_t)stamp_of(self, self->blocks) << SS_TALKER_BITS | (uint64_t)speaking;
    self->change_count++;
}

static void separate(ss_engine *self) {
    const ss_engine_config *c = &self->config;
    const size_t bytes = sizeof(float) * c->block * self->outputs;
    const float *rendered = find_rendered(self);
    /* The FIR stands in for a late learner; the blocks on either side of a gap fade. */
    int begin = self->was_rendered || self->blocks * c->block == c->delay;
    int end = rendered && (!self->fir || ss_ring_waiting(c->from_learner) > 1);
    int whole = rendered && begin && end;
    memcpy(self->out, whole ? rendered : self->plain, bytes);
    if (self->fir) {
        const float *in = delayed(self, c->delay - c->lookahead);
        if (self->gate) listen(self, in);
        ss_fir_render(self->fir, in, whole ? NULL : self->out);
        if (self->stereo)
            ss_stereo_apply(self->stereo, delayed(self, 0), self->plain, self->out, !self->linear);
        if (!whole && self->gate)
            ss_gate_apply(self->gate, self->out, !self->linear, self->ungated);
        if (!whole && c->close)
            ss_ducker_apply(&self->ducker, c, self->plain, self->out, !self->linear);
    }
    if (rendered && !whole) blend(self, self->out, rendered, (float)begin, (float)end);
    if (rendered) ss_ring_pop(c->from_learner);
    if (self->was_rendered && !end) self->dropouts++;
    self->was_rendered = end;
}

/* The mean squares of `count` groups of `width` neighbouring columns of a block. Several rows are
 * taken for one, which is long enough for vectors. */
static void mean_squares(const ss_engine *self, const float *samples, int count, int width,
                         float *powers) {
    enum { ROWS = 4 };
    const int block = self->config.block, columns = count * width, rows = block % ROWS ? 1 : ROWS;
    float sums[ROWS * SS_MAX_OUTPUTS];
    memset(sums, 0, sizeof(float) * rows * columns);
    for (int s = 0; s < block; s += rows, samples += rows * columns)
        for (int e = 0; e < rows * columns; e++) sums[e] += samples[e] * samples[e];
    for (int n = 0; n < count; n++) {
        float sum = 0;
        for (int i = n * width; i < (n + 1) * width; i++)
            for (int r = 0; r < rows; r++) sum += sums[r * columns + i];
        powers[n] = sum / (float)(block * width);
    }
}

/* How much of the separated signal can be let through with no source louder than the mixture. */
static float safe_share(ss_engine *self) {
    const ss_engine_config *c = &self->config;
    const float attack = block_share(self, GUARD_ATTACK_SECONDS), sharers = (float)self->shared_by;
    float powers[SS_MAX_TRACKS + 1];
    mean_squares(self, self->plain, c->sources, c->images, powers);
    self->heard_power += attack * (sharers * sharers * powers[0] - self->heard_power);
    self->held_power *= 1 - block_share(self, GUARD_HOLD_SECONDS);
    self->held_power = fmaxf(self->held_power, self->heard_power);
    float loudest = 0;
    mean_squares(self, self->out, c->sources, c->images, powers);
    for (int n = 0; n < c->sources; n++) {
        if (!(powers[n] < INFINITY)) {
            memcpy(self->out, self->plain, sizeof(float) * c->block * self->outputs);
            return 0;
        }
        self->source_power[n] += attack * (powers[n] - self->source_power[n]);
        if (self->source_power[n] > loudest) loudest = self->source_power[n];
    }
    float allowed = GUARD_HEADROOM * self->held_power;
    return loudest > allowed && !self->linear && !c->close && !self->unguarded
               ? sqrtf(allowed / loudest)
               : 1;
}

/* The guard and the bypass both lean towards the even split, which keeps the outputs' sum. */
static void guard_and_bypass(ss_engine *self) {
    float safe = safe_share(self), begin = self->wet;
    if (self->bypass && !self->blocks) begin = 0;
    if (safe < 0.7f * begin) begin = safe; /* a burst cannot wait for a ramp */
    float step =
        self->bypass ? -block_share(self, FADE_SECONDS) : block_share(self, GUARD_RELEASE_SECONDS);
    self->wet = fmaxf(0, fminf(safe, begin + step));
    if (begin < 1 || self->wet < 1) blend(self, self->plain, self->out, begin, self->wet);
}

static void meter(const ss_engine *self, _Atomic float *meters, int count, const float *samples,
                  int width) {
    const float share = block_share(self, METER_SECONDS);
    float powers[SS_MAX_INPUTS];
    mean_squares(self, samples, count, width, powers);
    for (int n = 0; n < count; n++) {
        const float old = meters[n];
        atomic_store_explicit(&meters[n], old + share * (powers[n] - old), memory_order_relaxed);
    }
}

/* Returns whether the canceller's output has begun. */
static int cancel_echo(ss_engine *self) {
    const ss_engine_config *c = &self->config;
    ss_canceller_process(self->canceller, self->in, self->cancelled, 1);
    for (int e = 0; e < c->block * self->inputs; e++)
        self->in[e] = fabsf(self->in[e]) <= c->ceiling ? self->in[e] : 0;
    meter(self, self->column_meter, self->inputs, self->in, 1);
    float left = 0, echo = 0;
    for (const float *x = self->cancelled; x < self->cancelled + c->block * (c->channels + 1);) {
        for (int m = 0; m < c->channels; m++, x++) left += fabsf(*x) <= c->ceiling ? *x * *x : 0;
        echo += *x++;
    }
    self->left_power += block_share(self, REMNANT_SECONDS) * (left - self->left_power);
    self->echo_power += block_share(self, REMNANT_SECONDS) * (echo - self->echo_power);
    if (!self->awaited) return 1;
    self->awaited -= c->block;
    return 0;
}

static void run_block(ss_engine *self) {
    const ss_engine_config *c = &self->config;
    if (self->canceller && !cancel_echo(self)) return;
    take_input(self, self->canceller ? self->cancelled : self->in);
    const float *in = delayed(self, c->delay);
    meter(self, self->input_meter, c->channels, in, 1);
    pass_through(self, in);
    separate(self);
    guard_and_bypass(self);
    meter(self, self->output_meter, c->sources, self->out, c->images);
    atomic_store_explicit(&self->blocks_done, ++self->blocks, memory_order_relaxed);
}

static void forget_sound(ss_engine *self) {
    const int64_t epoch = self->epoch;
    self->was_rendered = self->dead_blocks = 0;
    for (int m = 0; m < SS_MAX_TRACKS; m++) self->input_meter[m] = 0;
    for (int m = 0; m < SS_MAX_INPUTS; m++) self->column_meter[m] = 0;
    self->wet = 1, self->heard_power = self->held_power = self->left_power = self->echo_power = 0;
    memset(self->source_power, 0, sizeof self->source_power);
    memset(self->out, 0, sizeof(float) * self->config.block * self->outputs);
    if (self->fir) ss_fir_restart(self->fir, epoch);
    ss_ducker_restart(&self->ducker);
    if (self->gate) ss_gate_restart(self->gate, epoch);
    if (self->stereo) ss_stereo_restart(self->stereo, epoch);
}

static void restart(ss_engine *self, int64_t epoch) {
    self->epoch = epoch;
    self->blocks_done = 0;
    self->blocks = self->filled = self->speaking = 0;
    self->awaited = self->config.echo_lag;
    if (self->canceller) ss_canceller_restart(self->canceller, 0);
    forget_sound(self);
}

void ss_engine_clear(ss_engine *self) {
    const size_t frame = sizeof(float) * self->config.channels;
    memset(self->line, 0, frame * self->line_frames);
    memset(self->in, 0, sizeof(float) * self->inputs * self->config.block);
    if (self->canceller) ss_canceller_restart(self->canceller, 1);
    forget_sound(self);
}

void ss_engine_process(ss_engine *self, const float *in, float *out, int64_t frames) {
    const int block = self->config.block, channels = self->inputs;
    uint64_t float_mode = ss_flush_denormals();
    int64_t epoch = self->wanted_epoch;
    if (epoch != self->epoch) restart(self, epoch);
    while (frames > 0) {
        int count = frames < block - self->filled ? (int)frames : block - self->filled;
        memcpy(self->in + self->filled * channels, in, sizeof(float) * count * channels);
        memcpy(out, self->out + self->filled * self->outputs,
               sizeof(float) * count * self->outputs);
        in += count * channels, out += count * self->outputs, frames -= count;
        self->filled = (self->filled + count) % block;
        if (!self->filled) run_block(self);
    }
    ss_set_float_mode(float_mode);
}

void ss_engine_set_filters(ss_engine *self, const float *filters, int64_t epoch) {
    if (self->fir) ss_fir_set_for(self->fir, filters, epoch);
}

void ss_engine_set_gate_model(ss_engine *self, const ss_gate_model *gate_model, int64_t epoch) {
    if (self->gate) ss_gate_set(self->gate, gate_model, epoch);
}

void ss_engine_set_stereo(ss_engine *self, const ss_stereo_model *model, int64_t size,
                          int64_t epoch) {
    if (self->stereo) ss_stereo_set(self->stereo, model, size, epoch);
}

void ss_engine_set_leaks(ss_engine *self, const float *leaks, const float *floors) {
    ss_ducker_set(&self->ducker, self->config.channels, leaks, floors);
}

void ss_engine_reset(ss_engine *self) { self->wanted_epoch++; }

void ss_engine_set_bypass(ss_engine *self, int on) { self->bypass = on; }

void ss_engine_set_linear(ss_engine *self, int on) { self->linear = on; }

void ss_engine_set_sharers(ss_engine *self, int sharers) {
    self->unguarded = sharers >= SS_UNGUARDED;
    self->ungated = sharers > 0 ? sharers / SS_UNGATED : 0;
    sharers %= SS_UNGUARDED;
    self->sharers = sharers < 1                      ? 1
                    : sharers > self->config.talkers ? self->config.talkers
                                                     : sharers;
}

void ss_engine_read_changes(ss_engine *self, int64_t first, int count, uint64_t *changes) {
    for (int e = 0; e < count; e++)
        changes[e] = self->changes[(uint64_t)(first + e) % SS_KEPT_CHANGES];
}

void ss_engine_read_status(ss_engine *self, ss_engine_status *status) {
    status->epoch = self->wanted_epoch;
    status->blocks = self->blocks_done, status->changes = self->change_count;
    status->dropouts = self->dropouts;
    status->copied_playback = self->canceller && ss_canceller_has_met_copy(self->canceller);
    const _Atomic float *meters = self->canceller ? self->column_meter : self->input_meter;
    for (int m = 0; m < self->inputs; m++) status->input_level[m] = sqrtf(meters[m]);
    for (int n = 0; n <= SS_MAX_TRACKS; n++) status->output_level[n] = sqrtf(self->output_meter[n]);
}
