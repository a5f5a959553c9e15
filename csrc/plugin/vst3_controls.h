/* The VST3 plugin's parameters. Projects refer to them by these numbers. */
#ifndef SS_VST3_CONTROLS_H
#define SS_VST3_CONTROLS_H

#include <stdatomic.h>

#include "plugin.h"
#include "vst3.h"

/* Those before RESET are saved, and so is the last. */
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
    TRUE_BYPASS,
    PARAMETERS
};

/* The plugin's controller, and the processor's values. Any thread. A host may show old automation
 * at any time, so what is shown never reaches the audio. */
typedef struct {
    const vst_controller *table;
    const vst_unknown **owner; /* which answers for it, and counts its references */
    atomic_int shown[PARAMETERS], values[PARAMETERS], reset_pressed;
    atomic_uint unsent; /* a bit for each that has been shown anew since the last block */
} ss_panel;

void ss_panel_init(ss_panel *panel, const vst_unknown **owner);
void ss_panel_set(ss_panel *panel, uint32_t id, int plain); /* for both */
int ss_panel_saved(ss_panel *panel, uint32_t id);
ss_controls ss_panel_read(ss_panel *panel);
void ss_write_text(vst_text text, const char *ascii);

/* Audio thread. Takes the host's `changes`, if any, and hands it `reports` likewise. */
void ss_panel_take(ss_panel *panel, vst_changes *changes);
void ss_panel_report(ss_panel *panel, vst_changes *reports, ss_readings readings);

#endif
