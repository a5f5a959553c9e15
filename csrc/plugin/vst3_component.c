#include "vst3_component.h"

#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "platform.h"
#include "vst3_controls.h"

enum { MOST_STATE = 1 << 28 };
enum { MICROPHONES, SOURCES_OUT, PLAYBACK, BUSES };

/* docs/formats.md gives the layout. Version 2 says no more than that the true bypass is on. */
typedef struct {
    char magic[7], version;
    int32_t values[RESET], size;
} state_header;
static const char MAGIC[7] = "ssvst3";

typedef struct {
    const vst_component *component;
    const vst_processor *processor;
    ss_panel panel;
    atomic_uint references;

    uint64_t arrangements[BUSES];
    vst_setup setup;
    ss_plugin *core; /* for the rate and the channels of the last activation */
    double core_rate;
    int core_channels, loudspeakers, active, has_playback;
    void *state; /* what was learned, while there is no core to hold it */
    int64_t state_size;
} plugin;

static plugin *of_processor(void *processor) {
    return (plugin *)((char *)processor - offsetof(plugin, processor));
}

static uint32_t retain(void *self) { return ++((plugin *)self)->references; }

static void save_core(plugin *self, int waits) {
    if (!self->core) return;
    free(self->state);
    self->state = ss_plugin_save(self->core, &self->state_size, waits);
}

static void drop_core(plugin *self, int waits) {
    save_core(self, waits);
    ss_plugin_destroy(self->core);
    self->core = NULL;
}

static uint32_t release(void *instance) {
    plugin *self = instance;
    const uint32_t left = --self->references;
    if (!left) ss_plugin_destroy(self->core), free(self->state), free(self);
    return left;
}

static int32_t query(void *instance, const vst_id id, void **found) {
    plugin *self = instance;
    const int first = vst_is(id, (vst_id)VST_UNKNOWN_ID) || vst_is(id, (vst_id)VST_BASE_ID);
    *found = first || vst_is(id, (vst_id)VST_COMPONENT_ID) ? instance : NULL;
    if (vst_is(id, (vst_id)VST_PROCESSOR_ID)) *found = &self->processor;
    if (vst_is(id, (vst_id)VST_CONTROLLER_ID)) *found = &self->panel;
    return *found ? (retain(self), VST_OK) : VST_NO_INTERFACE;
}

static int channels_in(uint64_t arrangement) { return __builtin_popcountll(arrangement); }

/* ---- The component ---- */

static int32_t initialize(void *self, void *host) { return (void)self, (void)host, VST_OK; }
static int32_t terminate(void *self) { return (void)self, VST_OK; }
static int32_t no_other_class(void *self, vst_id id) { return (void)self, (void)id, VST_FALSE; }
static int32_t set_io_mode(void *self, int32_t mode) { return (void)self, (void)mode, VST_OK; }

static int32_t routing(void *self, void *in, void *out) {
    return (void)self, (void)in, (void)out, VST_UNSUPPORTED;
}

static int32_t count_buses(void *self, int32_t media, int32_t direction) {
    return (void)self, media != VST_AUDIO ? 0 : direction == VST_INPUT ? 2 : 1;
}

/* Or BUSES, if there is none such. */
static int bus_at(int32_t media, int32_t direction, int32_t index) {
    if (index < 0 || index >= count_buses(NULL, media, direction)) return BUSES;
    return direction != VST_INPUT ? SOURCES_OUT : index ? PLAYBACK : MICROPHONES;
}

static int32_t activate_bus(void *self, int32_t media, int32_t direction, int32_t index,
                            uint8_t on) {
    const int bus = bus_at(media, direction, index);
    if (bus == PLAYBACK) ((plugin *)self)->has_playback = on;
    return bus == BUSES ? VST_INVALID : VST_OK;
}

static int32_t describe_bus(void *self, int32_t media, int32_t direction, int32_t index,
                            vst_bus *about) {
    static const char *const NAMES[BUSES] = {"Microphones", "Sources", "Playback"};
    const int bus = bus_at(media, direction, index);
    if (bus == BUSES) return VST_INVALID;
    const int channels = channels_in(((plugin *)self)->arrangements[bus]);
    *about = (vst_bus){media, direction, channels, {0}, VST_MAIN, VST_DEFAULT_ACTIVE};
    if (bus == PLAYBACK) about->type = VST_AUXILIARY, about->flags = 0;
    ss_write_text(about->name, NAMES[bus]);
    return VST_OK;
}

static ss_controls controls_of(plugin *self, int32_t mode) {
    ss_controls controls = ss_panel_read(&self->panel);
    controls.offline |= mode == VST_OFFLINE;
    controls.loudspeakers = self->loudspeakers;
    return controls;
}

/* Ardour calls it on its audio thread when the side chain's pins change. So in real time it waits
 * for nothing, and the core's own thread builds the stream that the new side chain needs. */
static int32_t set_active(void *instance, uint8_t on) {
    plugin *self = instance;
    const int channels = channels_in(self->arrangements[MICROPHONES]);
    self->loudspeakers = self->has_playback ? channels_in(self->arrangements[PLAYBACK]) : 0;
    const ss_controls controls = controls_of(self, self->setup.mode);
    if (on &&
        !(self->core && self->core_rate == self->setup.rate && self->core_channels == channels)) {
        drop_core(self, controls.offline);
        char folder[4096] = "", helper[4200];
        ss_library_folder(folder, sizeof folder);
        snprintf(helper, sizeof helper, "%s/../Resources/helper", folder);
        if (!(self->core =
                  ss_plugin_create(self->setup.rate, channels, self->loudspeakers, helper)))
            return VST_FALSE;
        self->core_rate = self->setup.rate, self->core_channels = channels;
        ss_plugin_restore(self->core, self->state, self->state_size);
    }
    self->active = on;
    if (self->core) ss_plugin_clear(self->core);
    if (on) (controls.offline ? ss_plugin_prepare : ss_plugin_resume)(self->core, &controls);
    return VST_OK;
}

static int read_whole(vst_stream *stream, void *data, int32_t size) {
    for (int32_t done = 0; size > 0; size -= done, data = (char *)data + done)
        if ((*stream)->read(stream, data, size, &done) != VST_OK || done <= 0) return 0;
    return 1;
}

static int32_t set_state(void *instance, vst_stream *stream) {
    plugin *self = instance;
    state_header header;
    if (!stream || !read_whole(stream, &header, sizeof header) ||
        memcmp(header.magic, MAGIC, sizeof MAGIC) || header.version < 1 || header.version > 2 ||
        header.size < 0 || header.size > MOST_STATE)
        return VST_FALSE;
    void *state = malloc((size_t)header.size + 1);
    if (!state || !read_whole(stream, state, header.size)) return free(state), VST_FALSE;
    for (uint32_t id = 0; id < RESET; id++) ss_panel_set(&self->panel, id, header.values[id]);
    ss_panel_set(&self->panel, TRUE_BYPASS, header.version == 2);
    free(self->state);
    self->state = state, self->state_size = header.size;
    if (self->core) ss_plugin_restore(self->core, state, header.size);
    const ss_controls controls = controls_of(self, self->setup.mode);
    if (self->core && self->active) ss_plugin_prepare(self->core, &controls);
    return VST_OK;
}

static int32_t get_state(void *instance, vst_stream *stream) {
    plugin *self = instance;
    if (!stream) return VST_INVALID;
    save_core(self, 1);
    state_header header = {.version = (char)(1 + ss_panel_saved(&self->panel, TRUE_BYPASS)),
                           .size = (int32_t)self->state_size};
    memcpy(header.magic, MAGIC, sizeof MAGIC);
    for (int id = 0; id < RESET; id++) header.values[id] = ss_panel_saved(&self->panel, id);
    int32_t done;
    const int32_t result = (*stream)->write(stream, &header, sizeof header, &done);
    return result || !header.size ? result
                                  : (*stream)->write(stream, self->state, header.size, &done);
}

/* ---- The processor ---- */

static int32_t query_processor(void *processor, const vst_id id, void **found) {
    return query(of_processor(processor), id, found);
}

static uint32_t retain_processor(void *processor) { return retain(of_processor(processor)); }
static uint32_t release_processor(void *processor) { return release(of_processor(processor)); }

/* A host that is refused asks for the nearest arrangement that would do. */
static int32_t arrange(void *processor, uint64_t *inputs, int32_t ins, uint64_t *outputs,
                       int32_t outs) {
    plugin *self = of_processor(processor);
    if (ins < 1 || ins > 2 || outs != 1) return VST_FALSE;
    const int channels = channels_in(*inputs), even = channels_in(*outputs) == channels;
    if (channels < 2 || channels > SS_MAX_CHANNELS) return VST_FALSE;
    self->arrangements[MICROPHONES] = *inputs,
    self->arrangements[SOURCES_OUT] = even ? *outputs : *inputs;
    const int playable = ins == 1 || channels_in(inputs[1]) <= SS_MAX_PLAYBACK;
    if (ins == 2) self->arrangements[PLAYBACK] = playable ? inputs[1] : VST_STEREO;
    return even && playable ? VST_OK : VST_FALSE;
}

static int32_t arrangement(void *processor, int32_t direction, int32_t index, uint64_t *found) {
    const int bus = bus_at(VST_AUDIO, direction, index);
    if (bus == BUSES) return VST_INVALID;
    *found = of_processor(processor)->arrangements[bus];
    return VST_OK;
}

static int32_t takes_samples(void *processor, int32_t type) {
    return (void)processor, type == VST_FLOAT ? VST_OK : VST_FALSE;
}

static uint32_t latency(void *processor) {
    return (uint32_t)ss_plugin_latency(of_processor(processor)->setup.rate);
}

static int32_t set_up(void *processor, vst_setup *setup) {
    if (setup->sample_type != VST_FLOAT || !(setup->rate >= 8000 && setup->rate <= 192000))
        return VST_FALSE;
    of_processor(processor)->setup = *setup;
    return VST_OK;
}

static int32_t set_processing(void *processor, uint8_t on) {
    plugin *self = of_processor(processor);
    if (self->core && !on) ss_plugin_clear(self->core);
    return VST_OK;
}

/* NULL if the host has given none. */
static float *buffer_of(const vst_buffers *bus, int channel) {
    return bus->samples && channel < bus->channels ? bus->samples[channel] : NULL;
}

static int32_t process(void *processor, vst_block *block) {
    plugin *self = of_processor(processor);
    ss_panel_take(&self->panel, block->changes);
    const ss_controls controls = controls_of(self, block->mode);
    if (block->frames <= 0 || block->input_count < 1 || block->output_count < 1) return VST_OK;
    if (!self->core || block->sample_type != VST_FLOAT) return VST_FALSE;
    self->panel.reset_pressed = 0;
    const float *inputs[SS_PLUGIN_INPUTS] = {0};
    float *outputs[SS_MAX_CHANNELS] = {0};
    for (int m = 0; m < self->core_channels; m++)
        inputs[m] = buffer_of(block->inputs, m), outputs[m] = buffer_of(block->outputs, m);
    for (int l = 0; block->input_count > 1 && l < self->loudspeakers; l++)
        inputs[self->core_channels + l] = buffer_of(&block->inputs[1], l);
    block->outputs->silent = 0;
    ss_panel_report(&self->panel, block->reports,
                    ss_plugin_run(self->core, &controls, inputs, outputs, block->frames));
    return VST_OK;
}

/* The filters ring for less than a second. */
static uint32_t tail(void *processor) { return (uint32_t)of_processor(processor)->setup.rate; }

int32_t ss_component_create(uint64_t width, const vst_id wanted, void **made) {
    static const vst_component component = {{query, retain, release},
                                            initialize,
                                            terminate,
                                            no_other_class,
                                            set_io_mode,
                                            count_buses,
                                            describe_bus,
                                            routing,
                                            activate_bus,
                                            set_active,
                                            set_state,
                                            get_state};
    static const vst_processor processor = {{query_processor, retain_processor, release_processor},
                                            arrange,
                                            arrangement,
                                            takes_samples,
                                            latency,
                                            set_up,
                                            set_processing,
                                            process,
                                            tail};
    plugin *self = calloc(1, sizeof *self);
    if (!self) return *made = NULL, VST_NO_INTERFACE;
    self->component = &component, self->processor = &processor, self->references = 1;
    self->arrangements[MICROPHONES] = self->arrangements[SOURCES_OUT] = width;
    self->arrangements[PLAYBACK] = VST_STEREO, self->setup.rate = 48000;
    ss_panel_init(&self->panel, (const vst_unknown **)self);
    const int32_t result = query(self, wanted, made);
    return release(self), result;
}
