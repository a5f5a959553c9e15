#include "vst3_controls.h"

#include <string.h>

static const struct {
    const char *title, *zero; /* a list names its first choice */
    int steps, initial, flags;
} KINDS[PARAMETERS] = {
    [SOURCES] = {"Sources", "auto", SS_MAX_CHANNELS, 0, VST_AUTOMATED + VST_LIST},
    [CLOSE] = {"Close microphones", NULL, 1, 0, VST_AUTOMATED},
    [DEREVERBERATE] = {"Dereverberate", NULL, 1, 0, VST_AUTOMATED},
    [FREEZE] = {"Freeze", NULL, 1, 0, VST_AUTOMATED},
    [BYPASS] = {"Bypass", NULL, 1, 0, VST_AUTOMATED},
    [OFFLINE] = {"Offline", NULL, 1, 0, VST_AUTOMATED},
    [SOLO] = {"Solo", "all", SS_MAX_CHANNELS, 0, VST_AUTOMATED + VST_LIST},
    [RESET] = {"Reset", NULL, 1, 0, VST_AUTOMATED},
    [TALKERS] = {"Talkers", NULL, SS_MAX_CHANNELS, 0, VST_READ_ONLY},
    [ALIVE] = {"Learner alive", NULL, 1, 0, VST_READ_ONLY},
    [TRUE_BYPASS] = {"True bypass", NULL, 1, 0, VST_AUTOMATED + VST_IS_BYPASS},
};

void ss_write_text(vst_text text, const char *ascii) {
    while ((*text++ = (uint16_t)*ascii++)) continue;
}

static int32_t query(void *panel, const vst_id id, void **found) {
    const vst_unknown **owner = ((ss_panel *)panel)->owner;
    return (*owner)->query(owner, id, found);
}

static uint32_t retain(void *panel) {
    const vst_unknown **owner = ((ss_panel *)panel)->owner;
    return (*owner)->retain(owner);
}

static uint32_t release(void *panel) {
    const vst_unknown **owner = ((ss_panel *)panel)->owner;
    return (*owner)->release(owner);
}

static double to_plain(void *panel, uint32_t id, double value) {
    (void)panel;
    if (id >= PARAMETERS || !(value > 0)) return 0;
    return value < 1 ? (int)(value * (KINDS[id].steps + 1)) : KINDS[id].steps;
}

static double from_plain(void *panel, uint32_t id, double plain) {
    (void)panel;
    return id >= PARAMETERS || !(plain > 0) ? 0
           : plain < KINDS[id].steps        ? plain / KINDS[id].steps
                                            : 1;
}

void ss_panel_set(ss_panel *self, uint32_t id, int plain) {
    plain = plain < 0 ? 0 : plain < KINDS[id].steps ? plain : KINDS[id].steps;
    self->values[id] = self->shown[id] = plain;
}

/* A host that is stopped may save an edit before it has a block to send it with. */
int ss_panel_saved(ss_panel *self, uint32_t id) {
    return self->unsent >> id & 1 ? self->shown[id] : self->values[id];
}

static void take(ss_panel *self, uint32_t id, double value) {
    if (id >= PARAMETERS) return;
    ss_panel_set(self, id, (int)to_plain(self, id, value));
    if (id == RESET && self->values[RESET]) self->reset_pressed = 1; /* however briefly */
}

static int32_t show(void *panel, uint32_t id, double value) {
    if (id >= PARAMETERS) return VST_INVALID;
    ss_panel *self = panel;
    self->shown[id] = (int)to_plain(self, id, value);
    self->unsent |= 1u << id;
    return VST_OK;
}

static double get(void *panel, uint32_t id) {
    return id < PARAMETERS ? from_plain(panel, id, ((ss_panel *)panel)->shown[id]) : 0;
}

static int32_t count(void *panel) { return (void)panel, PARAMETERS; }

static int32_t describe(void *panel, int32_t id, vst_parameter *parameter) {
    if (id < 0 || id >= PARAMETERS) return VST_INVALID;
    *parameter = (vst_parameter){.id = (uint32_t)id,
                                 .steps = KINDS[id].steps,
                                 .initial = from_plain(panel, id, KINDS[id].initial),
                                 .flags = KINDS[id].flags};
    ss_write_text(parameter->title, KINDS[id].title);
    ss_write_text(parameter->short_title, KINDS[id].title);
    return VST_OK;
}

static int32_t to_text(void *panel, uint32_t id, double value, vst_text text) {
    if (id >= PARAMETERS) return VST_INVALID;
    const int plain = (int)to_plain(panel, id, value);
    const char digit[] = {(char)('0' + plain), 0};
    if (KINDS[id].steps == 1)
        ss_write_text(text, plain ? "On" : "Off");
    else
        ss_write_text(text, !plain && KINDS[id].zero ? KINDS[id].zero : digit);
    return VST_OK;
}

static int32_t from_text(void *panel, uint32_t id, const uint16_t *text, double *value) {
    for (int plain = 0; id < PARAMETERS && plain <= KINDS[id].steps; plain++) {
        vst_text name;
        to_text(panel, id, *value = from_plain(panel, id, plain), name);
        int at = 0;
        while (name[at] && (name[at] | 32) == (text[at] | 32) && text[at]) at++;
        if (!(name[at] | text[at]) || (text[0] == '0' + plain && !text[1])) return VST_OK;
    }
    return VST_FALSE;
}

/* The component holds all the state, and there is no window. */
static int32_t agree(void *panel) { return (void)panel, VST_OK; }
static int32_t accept(void *panel, void *thing) { return (void)panel, (void)thing, VST_OK; }
static int32_t skip(void *panel, vst_stream *state) { return accept(panel, state); }
static void *no_view(void *panel, const char *name) { return (void)panel, (void)name, NULL; }

void ss_panel_init(ss_panel *self, const vst_unknown **owner) {
    static const vst_controller table = {{query, retain, release},
                                         accept,
                                         agree,
                                         skip,
                                         skip,
                                         skip,
                                         count,
                                         describe,
                                         to_text,
                                         from_text,
                                         to_plain,
                                         from_plain,
                                         get,
                                         show,
                                         accept,
                                         no_view};
    self->table = &table, self->owner = owner;
    for (int id = 0; id < PARAMETERS; id++) ss_panel_set(self, id, KINDS[id].initial);
}

void ss_panel_take(ss_panel *self, vst_changes *changes) {
    self->unsent = 0;
    for (int32_t c = 0; changes && c < (*changes)->count(changes); c++) {
        vst_points *points = (*changes)->get(changes, c);
        double value;
        for (int32_t p = 0, frame; points && p < (*points)->count(points); p++)
            if ((*points)->get(points, p, &frame, &value) == VST_OK)
                take(self, (*points)->parameter(points), value);
    }
}

ss_controls ss_panel_read(ss_panel *self) {
    return (ss_controls){.sources = self->values[SOURCES],
                         .close = self->values[CLOSE],
                         .dereverberate = self->values[DEREVERBERATE],
                         .freeze = self->values[FREEZE],
                         .bypass = self->values[BYPASS],
                         .true_bypass = self->values[TRUE_BYPASS],
                         .reset = self->values[RESET] || self->reset_pressed,
                         .offline = self->values[OFFLINE],
                         .solo = self->values[SOLO]};
}

void ss_panel_report(ss_panel *self, vst_changes *reports, ss_readings readings) {
    for (uint32_t id = TALKERS; id <= ALIVE; id++) {
        const int plain = id == TALKERS ? readings.talkers : readings.alive;
        int32_t index;
        self->shown[id] = plain;
        if (atomic_exchange(&self->values[id], plain) == plain || !reports) continue;
        vst_points *points = (*reports)->add(reports, &id, &index);
        if (points) (*points)->add(points, 0, from_plain(self, id, plain), &index);
    }
}
