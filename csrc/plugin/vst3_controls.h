/* The VST3 plugin's parameters. Projects refer to them by these numbers. */
#ifndef SS_VST3_CONTROLS_H
#define SS_VST3_CONTROLS_H

#include <stdatomic.h>

#include "plugin.h"
#include "vst3.h"

/* Those before RESET are saved. */
enum {
    SOURCES,
    CLOSE,
    DEREVERBERATE,
    FREEZE,
    BYPASS,
    OFFLINE,
    SOLO,
    RESET,
    TALKERS,
    ALIVE,
    PARAMETERS
};

/* The plugin's controller. Any thread. */
typedef struct {
    const vst_controller *table;
    const vst_unknown **owner; /* which answers for it, and counts its references */
    atomic_int values[PARAMETERS], reset_pressed;
} ss_panel;

void ss_panel_init(ss_panel *panel, const vst_unknown **owner);
void ss_panel_set(ss_panel *panel, uint32_t id, int plain);
void ss_write_text(vst_text text, const char *ascii);

/* Audio thread. Takes the host's `changes`, if any, and hands it `reports` likewise. */
ss_controls ss_panel_read(ss_panel *panel, vst_changes *changes);
void ss_panel_report(ss_panel *panel, vst_changes *reports, ss_readings readings);

#endif
