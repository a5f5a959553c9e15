/* The LV2 plugins. A thread of their own builds a rig whenever the controls call for another, so
 * that they need no feature of the host. */
#include <stdio.h>
#include <string.h>

#include "helper/lock.h"
#include "lv2.h"
#include "resident.h"
#include "rig.h"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* The ports after the audio inputs and outputs, in the order of the bundle's description. */
enum {
    SOURCES,
    CLOSE,
    DEREVERBERATE,
    FREEZE,
    BYPASS,
    RESET,
    FREEWHEEL,
    LATENCY,
    TALKERS,
    ALIVE,
    CONTROLS
};
enum { CHUNK = 256, POLL_MS = 10, PATIENCE_SECONDS = 30, NOT_RUN = -1, RESTART = 256 };
static const char STATE_KEY[] = "urn:streamsep:state";

typedef struct {
    int rate, channels, command_size;
    char command[1 << 15];
    lv2_urid_map *map;
    ss_thread *builder;

    /* The audio thread asks for a setup, plus RESTART for each restart, and takes what is offered.
     */
    atomic_int wanted, restarts, resets, frozen, closing, unbuildable;
    _Atomic(ss_rig *) offered, retired;

    atomic_int lock; /* over these, which are not the audio thread's */
    ss_rig *newest;
    void *state;
    int64_t state_size;
    int restored; /* `state` is newer than what `newest` has learned */

    ss_rig *rig; /* the audio thread's */
    const float *inputs[SS_MAX_CHANNELS];
    float *outputs[SS_MAX_CHANNELS], *controls[CONTROLS];
    float in[CHUNK * SS_MAX_CHANNELS], out[CHUNK * SS_MAX_CHANNELS];
    int was_resetting;
    int64_t stalled_at;
} plugin;

static void set_state(plugin *self, void *state, int64_t size) {
    free(self->state);
    self->state = state, self->state_size = state ? size : 0;
}

/* A helper that has learned nothing yet leaves the earlier state standing. */
static void collect_state(plugin *self) {
    ss_link *link = self->newest->link;
    for (int64_t size; !self->restored && (size = ss_link_get(link, SS_STATE, NULL, 0));) {
        void *state = malloc(size);
        if (!state) return;
        if (ss_link_get(link, SS_STATE, state, size) == size) return set_state(self, state, size);
        free(state);
    }
}

static void replace_rig(plugin *self, int wanted, int forget) {
    ss_rig *rig = ss_rig_create(self->rate, self->channels, wanted % RESTART, self->command,
                                self->command_size);
    self->unbuildable = !rig;
    if (!rig) return;
    rig->setup = wanted;
    ss_lock(&self->lock);
    collect_state(self);
    if (forget) set_state(self, NULL, 0);
    ss_link_put(rig->link, SS_LOADED, self->state, self->state_size);
    self->newest = rig, self->restored = 0;
    ss_unlock(&self->lock);
    ss_rig_freeze(rig, self->frozen);
    ss_link_start(rig->link);
    ss_rig_destroy(atomic_exchange(&self->offered, rig));
}

static void build(void *instance) {
    plugin *self = instance;
    for (int built = NOT_RUN, frozen = 0, resets = 0; !self->closing; ss_sleep(POLL_MS)) {
        ss_rig_destroy(atomic_exchange(&self->retired, NULL));
        const int wanted = self->wanted, asked = self->resets;
        if (wanted != built) replace_rig(self, built = wanted, asked != resets), resets = asked;
        if (frozen != self->frozen) ss_rig_freeze(self->newest, frozen = self->frozen);
    }
}

static void cleanup(void *instance) {
    plugin *self = instance;
    self->closing = 1;
    ss_thread_join(self->builder);
    ss_rig_destroy(self->offered), ss_rig_destroy(self->retired), ss_rig_destroy(self->rig);
    free(self->state);
    ss_free(self);
}

/* No helper starts until the plugin has run, so scanning starts no Python. */
static void *instantiate(const lv2_plugin *kind, double rate, const char *bundle,
                         const lv2_feature *const *features) {
    plugin *self = rate >= 8000 && rate <= 192000 ? ss_resident_zeros(1, sizeof *self) : NULL;
    if (!self) return NULL;
    self->rate = (int)(rate + 0.5), self->channels = kind->uri[strlen(kind->uri) - 1] - '0';
    self->wanted = NOT_RUN;
    self->stalled_at = -1;
    for (; features && *features; features++)
        if (!strcmp((*features)->uri, LV2_URID_MAP)) self->map = (*features)->data;
    char path[4096];
    snprintf(path, sizeof path, "%s/helper", bundle);
    self->command_size = (int)ss_read_file(path, self->command, sizeof self->command);
    self->newest = self->rig = ss_rig_create(self->rate, self->channels, self->channels, "", 0);
    if (!self->rig || !(self->builder = ss_thread_start(build, self))) return cleanup(self), NULL;
    self->rig->setup = NOT_RUN;
    return self;
}

static void connect_port(void *instance, uint32_t port, void *data) {
    plugin *self = instance;
    const uint32_t channels = self->channels;
    if (port < channels)
        self->inputs[port] = data;
    else if (port < 2 * channels)
        self->outputs[port - channels] = data;
    else if (port < 2 * channels + CONTROLS)
        self->controls[port - 2 * channels] = data;
}

static void activate(void *instance) { ((plugin *)instance)->restarts++; }

static int is_on(const plugin *self, int control) {
    return self->controls[control] && *self->controls[control] > 0;
}

static void report(const plugin *self, int control, int value) {
    if (self->controls[control]) *self->controls[control] = (float)value;
}

static int read_controls(plugin *self) {
    const float asked = self->controls[SOURCES] ? *self->controls[SOURCES] : (float)self->channels;
    const int sources =
        asked >= 0 && asked < (float)self->channels ? (int)(asked + 0.5f) : self->channels;
    if (is_on(self, RESET) && !self->was_resetting) {
        self->resets++;
        self->restarts++;
    }
    self->was_resetting = is_on(self, RESET);
    self->frozen = is_on(self, FREEZE);
    return sources + SS_CLOSE * is_on(self, CLOSE) + SS_DEREVERBERATE * is_on(self, DEREVERBERATE) +
           SS_FREEWHEEL * is_on(self, FREEWHEEL) + RESTART * (self->restarts & 0xFFFF);
}

static void take_offer(plugin *self) {
    if (!self->offered || self->retired) return;
    ss_rig *next = atomic_exchange(&self->offered, NULL);
    if (!next) return;
    self->retired = self->rig;
    self->rig = next, self->stalled_at = -1;
}

/* While freewheeling: waits for the learner, and returns how many frames may pass before its next
 * step. One that fails or stalls is not waited for. */
static int64_t await_learner(plugin *self) {
    for (const double end = ss_seconds() + PATIENCE_SECONDS; !self->unbuildable; ss_sleep(1)) {
        take_offer(self);
        ss_link_status status;
        ss_link_read_status(self->rig->link, &status);
        const int64_t due = status.due & INT32_MAX,
                      ahead = due * self->rig->block - self->rig->frames;
        if (self->rig->setup == self->wanted) {
            if (ahead > 0) return ahead;
            if (due == self->stalled_at || (status.failures > 1 && !status.alive)) break;
        }
        if (ss_seconds() < end) continue;
        self->stalled_at = due;
        break;
    }
    return CHUNK;
}

static void run(void *instance, uint32_t frames) {
    plugin *self = instance;
    const int channels = self->channels, wanted = read_controls(self);
    if (frames) self->wanted = wanted;
    take_offer(self);
    for (int64_t done = 0, count; done < frames; done += count) {
        count = wanted & SS_FREEWHEEL ? await_learner(self) : CHUNK;
        count = count < CHUNK ? count : CHUNK,
        count = count < frames - done ? count : frames - done;
        ss_rig *rig = self->rig;
        ss_engine_set_bypass(rig->engine, is_on(self, BYPASS));
        ss_engine_set_linear(rig->engine, self->frozen);
        for (int m = 0; m < channels; m++)
            for (int s = 0; s < count; s++)
                self->in[s * channels + m] = self->inputs[m] ? self->inputs[m][done + s] : 0;
        ss_engine_process(rig->engine, self->in, self->out, count);
        rig->frames += count;
        for (int n = 0; n < channels; n++)
            for (int s = 0; self->outputs[n] && s < count; s++)
                self->outputs[n][done + s] = n < rig->outputs ? self->out[s * rig->outputs + n] : 0;
    }
    ss_link_status status;
    ss_link_read_status(self->rig->link, &status);
    report(self, LATENCY, self->rig->latency);
    report(self, TALKERS, status.talkers), report(self, ALIVE, status.alive);
}

static int save(void *instance, lv2_store *store, void *handle, uint32_t flags,
                const lv2_feature *const *features) {
    (void)flags, (void)features;
    plugin *self = instance;
    lv2_urid_map *map = self->map;
    if (!map) return LV2_STATE_NO_FEATURE;
    ss_lock(&self->lock);
    collect_state(self);
    int result = !self->state_size ? LV2_STATE_SUCCESS
                                   : store(handle, map->map(map->handle, STATE_KEY), self->state,
                                           self->state_size, map->map(map->handle, LV2_ATOM_CHUNK),
                                           LV2_STATE_POD_AND_PORTABLE);
    ss_unlock(&self->lock);
    return result;
}

static int restore(void *instance, lv2_retrieve *retrieve, void *handle, uint32_t flags,
                   const lv2_feature *const *features) {
    (void)features;
    plugin *self = instance;
    if (!self->map) return LV2_STATE_NO_FEATURE;
    size_t size = 0;
    uint32_t type;
    const void *saved =
        retrieve(handle, self->map->map(self->map->handle, STATE_KEY), &size, &type, &flags);
    void *state = saved && size ? malloc(size) : NULL;
    if (saved && size && !state) return LV2_STATE_ERROR;
    ss_lock(&self->lock);
    set_state(self, state ? memcpy(state, saved, size) : NULL, (int64_t)size);
    self->restored = 1;
    ss_unlock(&self->lock);
    self->restarts++;
    return LV2_STATE_SUCCESS;
}

static const void *extension_data(const char *uri) {
    static const lv2_state_interface state = {save, restore};
    return strcmp(uri, LV2_STATE_INTERFACE) ? NULL : &state;
}

#define SEPARATOR(channels)                                                                        \
    {                                                                                              \
        "urn:streamsep:separator" #channels, instantiate, connect_port, activate, run, NULL,       \
            cleanup, extension_data                                                                \
    }

EXPORT const lv2_plugin *lv2_descriptor(uint32_t index) {
    static const lv2_plugin plugins[] = {SEPARATOR(2), SEPARATOR(4), SEPARATOR(6), SEPARATOR(8)};
    return index < sizeof plugins / sizeof *plugins ? &plugins[index] : NULL;
}

/* The library is built as an extension module, which must have this, though none imports it. */
EXPORT void *PyInit__streamsep_lv2(void) { return NULL; }
