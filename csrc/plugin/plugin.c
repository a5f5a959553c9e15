/* A thread of the plugin's own builds a stream whenever the controls call for another, so that it
 * needs no feature of the host. */
#include "plugin.h"

#include <string.h>

#include "bypass.h"
#include "helper/lock.h"
#include "resident.h"
#include "stream.h"

enum { CHUNK = 256, POLL_MS = 10, NOT_RUN = -1, RESTART = SS_SETUPS };
static const double PATIENCE_SECONDS = 30, READY_SECONDS = 15, FRESH_SECONDS = 2;
static const float SOLO_SECONDS = 0.02f;

struct ss_plugin {
    ss_layout layout;
    int loudspeakers, command_size;
    char command[1 << 15];
    ss_thread *builder;

    /* The builder makes a stream for the `setup`, anew for each restart, and offers it. */
    atomic_int setup, restarts, built, forgetting, frozen, closing, unbuildable, was_resetting;
    _Atomic(ss_stream *) offered, retired;

    atomic_int lock; /* over these, which are not the audio thread's */
    ss_stream *newest;
    void *state;
    int64_t state_size;
    int restored; /* `state` is newer than what `newest` has learned */

    atomic_int clearing, unused_state;
    ss_stream *stream; /* the audio thread's */
    ss_bypass bypass;
    float in[CHUNK * SS_PLUGIN_INPUTS], separated[CHUNK * SS_MAX_CHANNELS];
    float out[CHUNK * SS_MAX_CHANNELS];
    float solo[SS_MAX_CHANNELS + 1]; /* the share of each choice, as they fade */
    int64_t stalled_at;
};

static int wanted(ss_plugin *self) {
    const int setup = self->setup;
    return setup == NOT_RUN ? NOT_RUN : setup + RESTART * (self->restarts & 0xFFFF);
}

static int setup_for(const ss_plugin *self, const ss_controls *controls) {
    const int known = controls->sources >= 0 && controls->sources < self->layout.channels;
    return (known ? controls->sources : self->layout.channels) + (controls->close ? SS_CLOSE : 0) +
           (controls->dereverberate ? SS_DEREVERBERATE : 0) + (controls->offline ? SS_OFFLINE : 0) +
           controls->loudspeakers * SS_LOUDSPEAKER;
}

static void set_state(ss_plugin *self, void *state, int64_t size) {
    free(self->state);
    self->state = state, self->state_size = state ? size : 0;
}

/* A helper that has learned nothing yet leaves the earlier state standing. */
static void collect_state(ss_plugin *self, int waits) {
    ss_link *link = self->newest->link;
    if (self->restored) return;
    if (waits) ss_link_refresh(link, FRESH_SECONDS);
    for (int64_t size; (size = ss_link_get(link, SS_STATE, NULL, 0));) {
        void *state = malloc(size);
        if (!state) return;
        if (ss_link_get(link, SS_STATE, state, size) == size) return set_state(self, state, size);
        free(state);
    }
}

static void replace_stream(ss_plugin *self, int setup) {
    ss_stream *next =
        ss_stream_create(self->layout, setup % RESTART, self->command, self->command_size);
    self->unbuildable = !next;
    if (!next) return;
    next->setup = setup;
    ss_lock(&self->lock);
    const int forget = atomic_exchange(&self->forgetting, 0);
    if (forget)
        set_state(self, NULL, 0);
    else
        collect_state(self, 1);
    /* An export waits for the state's own filters, so that it is the same each time. */
    if (!forget && !self->restored && !(setup & SS_OFFLINE))
        ss_link_inherit(next->link, self->newest->link);
    ss_link_put(next->link, SS_LOADED, self->state, self->state_size);
    self->newest = next, self->restored = 0;
    ss_unlock(&self->lock);
    ss_stream_freeze(next, self->frozen);
    ss_link_start(next->link);
    ss_stream_destroy(atomic_exchange(&self->offered, next));
}

/* After an export the stream goes on with its filters, and only its helper is changed. */
static void return_to_real_time(ss_plugin *self, int setup) {
    ss_lock(&self->lock);
    ss_link_refresh(self->newest->link, FRESH_SECONDS);
    ss_link_stop(self->newest->link, 0);
    ss_stream_greet(self->newest, setup % RESTART);
    ss_link_start(self->newest->link);
    self->newest->setup = setup;
    ss_unlock(&self->lock);
}

static void build(void *plugin) {
    ss_plugin *self = plugin;
    for (int frozen = 0; !self->closing; ss_sleep(POLL_MS)) {
        const int setup = wanted(self), built = self->built;
        if (setup != built && built != NOT_RUN && setup == (built & ~SS_OFFLINE))
            return_to_real_time(self, setup);
        else if (setup != built)
            replace_stream(self, setup);
        ss_stream_destroy(atomic_exchange(&self->retired, NULL));
        self->built = setup;
        if (frozen != self->frozen) ss_stream_freeze(self->newest, frozen = self->frozen);
    }
}

ss_plugin *ss_plugin_create(double rate, int channels, int loudspeakers, const char *helper) {
    const int fits = rate >= 8000 && rate <= 192000 && channels >= 2 &&
                     channels <= SS_MAX_CHANNELS && loudspeakers >= 0 &&
                     loudspeakers <= SS_MAX_PLAYBACK;
    ss_plugin *self = fits ? ss_resident_zeros(1, sizeof *self) : NULL;
    if (!self) return NULL;
    self->layout = (ss_layout){(int)(rate + 0.5), channels};
    self->loudspeakers = loudspeakers;
    self->clearing = 1;
    self->setup = NOT_RUN;
    self->built = NOT_RUN;
    self->was_resetting = 1;
    self->stalled_at = -1;
    self->command_size = (int)ss_read_file(helper, self->command, sizeof self->command);
    self->newest = self->stream =
        ss_stream_create(self->layout, channels + loudspeakers * SS_LOUDSPEAKER, "", 0);
    if (!self->stream) return ss_plugin_destroy(self), NULL;
    self->stream->setup = NOT_RUN;
    return (self->builder = ss_thread_start(build, self)) ? self : (ss_plugin_destroy(self), NULL);
}

void ss_plugin_destroy(ss_plugin *self) {
    if (!self) return;
    self->closing = 1;
    ss_thread_join(self->builder);
    ss_stream *streams[] = {self->offered, self->retired, self->stream};
    for (int s = 0; s < 3; s++) ss_stream_destroy(streams[s]);
    free(self->state);
    ss_free(self);
}

int ss_plugin_latency(double rate) { return ss_stream_latency((int)(rate + 0.5)); }

static int is_ready(ss_plugin *self) {
    if (self->built != wanted(self)) return 0;
    ss_link_status status;
    ss_lock(&self->lock);
    ss_link_read_status(self->newest->link, &status);
    const int needs_helper = self->state && !ss_link_get(self->newest->link, SS_FILTERS, NULL, 0);
    ss_unlock(&self->lock);
    return status.due || status.failures || self->unbuildable || (!needs_helper && !status.alive);
}

void ss_plugin_clear(ss_plugin *self) { self->clearing = 1; }

void ss_plugin_prepare(ss_plugin *self, const ss_controls *controls) {
    ss_lock(&self->lock);
    const int saved =
        self->restored ? ss_setup_of(self->state, self->state_size, self->layout.channels) : -1;
    const int idle = self->setup == NOT_RUN && !self->state;
    ss_unlock(&self->lock);
    self->unused_state = 0;
    if (idle) return;
    if (controls) self->frozen = controls->freeze;
    if (controls || saved >= 0)
        self->setup =
            controls ? setup_for(self, controls) : saved + self->loudspeakers * SS_LOUDSPEAKER;
    self->restarts++;
    for (const double end = ss_seconds() + READY_SECONDS; !is_ready(self) && ss_seconds() < end;)
        ss_sleep(1);
}

void ss_plugin_resume(ss_plugin *self, const ss_controls *controls) {
    if (!atomic_exchange(&self->unused_state, 0)) return;
    self->frozen = controls->freeze;
    self->setup = setup_for(self, controls);
    self->restarts++;
}

void *ss_plugin_save(ss_plugin *self, int64_t *size, int waits) {
    ss_lock(&self->lock);
    collect_state(self, waits);
    void *state = self->state && !self->forgetting ? malloc(self->state_size) : NULL;
    *size = state ? self->state_size : 0;
    if (state) memcpy(state, self->state, *size);
    ss_unlock(&self->lock);
    return state;
}

ss_result ss_plugin_restore(ss_plugin *self, const void *saved, int64_t size) {
    void *state = size ? malloc(size) : NULL;
    if (size && !state) return SS_NO_MEMORY;
    ss_lock(&self->lock);
    set_state(self, state ? memcpy(state, saved, size) : NULL, size);
    self->restored = 1;
    self->unused_state = size || self->setup != NOT_RUN;
    self->forgetting = 0;
    self->was_resetting = 1;
    ss_unlock(&self->lock);
    return SS_OK;
}

static void obey(ss_plugin *self, const ss_controls *controls) {
    const int setup = setup_for(self, controls), before = self->setup;
    const int was_offline = before != NOT_RUN && before & SS_OFFLINE;
    const int resets = !atomic_exchange(&self->was_resetting, controls->reset) && controls->reset;
    if (resets) self->forgetting = 1;
    if (resets || (controls->offline && !was_offline)) self->restarts++;
    if (atomic_exchange(&self->clearing, 0) || (was_offline && !controls->offline)) {
        const ss_layout layout = self->layout;
        ss_engine_clear(self->stream->engine);
        ss_bypass_restart(&self->bypass, layout.rate, layout.channels,
                          ss_stream_latency(layout.rate));
    }
    self->frozen = controls->freeze;
    self->setup = setup;
}

static void take_offer(ss_plugin *self) {
    if (!self->offered || self->retired) return;
    ss_stream *next = atomic_exchange(&self->offered, NULL);
    if (!next) return;
    self->retired = self->stream;
    self->stream = next, self->stalled_at = -1;
}

/* Waits for the learner, and returns how many frames may pass before its next step. One that fails
 * or stalls is not waited for. */
static int64_t await_learner(ss_plugin *self) {
    for (const double end = ss_seconds() + PATIENCE_SECONDS; !self->unbuildable; ss_sleep(1)) {
        take_offer(self);
        ss_link_status status;
        ss_link_read_status(self->stream->link, &status);
        const int64_t due = status.due & INT32_MAX;
        const int64_t ahead =
            due * self->stream->block + self->stream->echo_lag - self->stream->frames;
        if (self->stream->setup == wanted(self)) {
            if (ahead > 0) return ahead;
            if (due == self->stalled_at || (status.failures > 1 && !status.alive)) break;
        }
        if (ss_seconds() < end) continue;
        self->stalled_at = due;
        break;
    }
    return CHUNK;
}

static void route(ss_plugin *self, int solo, int count) {
    const int used = self->stream->outputs;
    const float step = self->stream->frames ? 1 / (SOLO_SECONDS * (float)self->layout.rate) : 1;
    for (int s = 0; s < count; s++) {
        const float *talkers = self->separated + s * used;
        float alone = 0;
        for (int n = 0; n <= self->layout.channels; n++) {
            const float share = self->solo[n] + (n == solo ? step : -step);
            self->solo[n] = share < 0 ? 0 : share > 1 ? 1 : share;
            if (n && n <= used) alone += self->solo[n] * talkers[n - 1];
        }
        for (int n = 0; n < self->layout.channels; n++)
            self->out[s * self->layout.channels + n] =
                alone + (n < used ? self->solo[0] * talkers[n] : 0);
    }
}

ss_readings ss_plugin_run(ss_plugin *self, const ss_controls *controls, const float *const *inputs,
                          float *const *outputs, int64_t frames) {
    const int channels = self->layout.channels;
    if (frames) take_offer(self), obey(self, controls);
    for (int64_t done = 0, count; done < frames; done += count) {
        count = controls->offline ? await_learner(self) : CHUNK;
        count = count < CHUNK ? count : CHUNK;
        count = count < frames - done ? count : frames - done;
        ss_engine *engine = self->stream->engine;
        const int width = self->stream->inputs;
        ss_engine_set_bypass(engine, controls->bypass);
        ss_engine_set_linear(engine, controls->freeze);
        for (int m = 0; m < width; m++)
            for (int s = 0; s < count; s++)
                self->in[s * width + m] = inputs[m] ? inputs[m][done + s] : 0;
        ss_engine_process(engine, self->in, self->separated, count);
        route(self, controls->solo, (int)count);
        ss_bypass_apply(&self->bypass, controls->true_bypass, self->in, width, self->out,
                        (int)count);
        for (int n = 0; n < channels; n++)
            for (int s = 0; outputs[n] && s < count; s++)
                outputs[n][done + s] = self->out[s * channels + n];
        self->stream->frames += count;
    }
    ss_link_status status;
    ss_link_read_status(self->stream->link, &status);
    return (ss_readings){status.talkers, status.alive};
}
