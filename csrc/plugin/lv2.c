/* The LV2 plugins, two for each number of microphones: with a side chain, and without. */
#include "lv2.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "plugin.h"

/* The ports after the audio inputs and outputs, in the order of the bundle's description. A side
 * chain's come last. */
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
    OFFLINE,
    SOLO,
    ENABLED,
    CONTROLS
};
static const char STATE_KEY[] = "urn:streamsep:state";

typedef struct {
    ss_plugin *core;
    lv2_urid_map *map;
    int channels, loudspeakers, latency, active;
    const float *inputs[SS_PLUGIN_INPUTS];
    float *outputs[SS_MAX_CHANNELS], *controls[CONTROLS];
} plugin;

static void cleanup(void *instance) {
    ss_plugin_destroy(((plugin *)instance)->core);
    free(instance);
}

static void *instantiate(const lv2_plugin *kind, double rate, const char *bundle,
                         const lv2_feature *const *features) {
    plugin *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    self->channels = kind->uri[strlen(kind->uri) - 1] - '0';
    self->loudspeakers = strstr(kind->uri, "playback") ? SS_MAX_PLAYBACK : 0;
    for (; features && *features; features++)
        if (!strcmp((*features)->uri, LV2_URID_MAP)) self->map = (*features)->data;
    char helper[4096];
    snprintf(helper, sizeof helper, "%s/helper", bundle);
    self->core = ss_plugin_create(rate, self->channels, self->loudspeakers, helper);
    if (!self->core) return cleanup(self), NULL;
    self->latency = ss_plugin_latency(rate);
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
    else if (port < 2 * channels + CONTROLS + self->loudspeakers)
        self->inputs[port - channels - CONTROLS] = data;
}

static void activate(void *instance) {
    plugin *self = instance;
    self->active = 1;
    ss_plugin_clear(self->core);
    ss_plugin_prepare(self->core, NULL);
}

static void deactivate(void *instance) { ((plugin *)instance)->active = 0; }

static int is_on(const plugin *self, int control) {
    return self->controls[control] && *self->controls[control] > 0;
}

static void report(const plugin *self, int control, int value) {
    if (self->controls[control]) *self->controls[control] = (float)value;
}

static int count(const plugin *self, int control) {
    const float value = self->controls[control] ? *self->controls[control] : -1;
    return value >= 0 && value <= (float)self->channels ? (int)(value + 0.5f) : 0;
}

static void run(void *instance, uint32_t frames) {
    plugin *self = instance;
    const ss_controls controls = {.sources = count(self, SOURCES),
                                  .loudspeakers = (int)self->loudspeakers,
                                  .close = is_on(self, CLOSE),
                                  .dereverberate = is_on(self, DEREVERBERATE),
                                  .freeze = is_on(self, FREEZE),
                                  .bypass = is_on(self, BYPASS),
                                  .true_bypass = self->controls[ENABLED] && !is_on(self, ENABLED),
                                  .reset = is_on(self, RESET),
                                  .offline = is_on(self, FREEWHEEL) || is_on(self, OFFLINE),
                                  .solo = count(self, SOLO)};
    const ss_readings readings =
        ss_plugin_run(self->core, &controls, self->inputs, self->outputs, frames);
    report(self, LATENCY, self->latency);
    report(self, TALKERS, readings.talkers), report(self, ALIVE, readings.alive);
}

static int save(void *instance, lv2_store *store, void *handle, uint32_t flags,
                const lv2_feature *const *features) {
    (void)flags, (void)features;
    plugin *self = instance;
    lv2_urid_map *map = self->map;
    if (!map) return LV2_STATE_NO_FEATURE;
    int64_t size;
    void *state = ss_plugin_save(self->core, &size, 1);
    if (!state) return LV2_STATE_SUCCESS;
    const int result = store(handle, map->map(map->handle, STATE_KEY), state, (size_t)size,
                             map->map(map->handle, LV2_ATOM_CHUNK), LV2_STATE_POD_AND_PORTABLE);
    free(state);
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
    if (ss_plugin_restore(self->core, saved, saved ? (int64_t)size : 0)) return LV2_STATE_ERROR;
    if (self->active) ss_plugin_prepare(self->core, NULL);
    return LV2_STATE_SUCCESS;
}

static const void *extension_data(const char *uri) {
    static const lv2_state_interface state = {save, restore};
    return strcmp(uri, LV2_STATE_INTERFACE) ? NULL : &state;
}

#define PLUGIN(name)                                                                               \
    {                                                                                              \
        "urn:streamsep:" #name, instantiate, connect_port, activate, run, deactivate, cleanup,     \
            extension_data                                                                         \
    }

SS_EXPORT const lv2_plugin *lv2_descriptor(uint32_t index) {
    static const lv2_plugin plugins[] = {PLUGIN(separator2), PLUGIN(separator4), PLUGIN(separator6),
                                         PLUGIN(separator8), PLUGIN(playback2),  PLUGIN(playback4),
                                         PLUGIN(playback6),  PLUGIN(playback8)};
    return index < sizeof plugins / sizeof *plugins ? &plugins[index] : NULL;
}

/* The library is built as an extension module, which must have this, though none imports it. */
SS_EXPORT void *PyInit__streamsep_lv2(void) { return NULL; }
