/* What the LV2 and the VST3 plugin share, which is all but their hosts' conventions. */
#ifndef SS_PLUGIN_H
#define SS_PLUGIN_H

#include "streamsep.h"

#ifdef _WIN32
#define SS_EXPORT __declspec(dllexport)
#else
#define SS_EXPORT __attribute__((visibility("default")))
#endif

typedef struct ss_plugin ss_plugin;

enum { SS_PLUGIN_INPUTS = SS_MAX_CHANNELS + SS_MAX_PLAYBACK };

typedef struct {
    int sources; /* 0 to find them; no more than the channels are used */
    int close, dereverberate, freeze;
    int bypass;       /* share the mixture out */
    int true_bypass;  /* copy each input to its output */
    int reset;        /* acts when it turns on, but not if it was on to begin with */
    int offline;      /* wait for the learner */
    int loudspeakers; /* that have an input each, after the channels */
    int solo;         /* the talker, from 1, who is put on all outputs; or 0 */
} ss_controls;

typedef struct {
    int talkers, alive;
} ss_readings;

/* The host's own threads. It has so many `loudspeakers` until the controls say otherwise. `helper`
 * names the file that holds the helper's command. No helper starts until there is audio or a state,
 * so scanning starts no Python. NULL if it fails. */
ss_plugin *ss_plugin_create(double rate, int channels, int loudspeakers, const char *helper);
void ss_plugin_destroy(ss_plugin *plugin);

/* Any thread. In frames. */
int ss_plugin_latency(double rate);

/* Begins a new stream, and waits until what was learned is ready to separate its first block.
 * `controls` may be NULL where they are not known before the audio comes. */
void ss_plugin_prepare(ss_plugin *plugin, const ss_controls *controls);

/* Any thread, and it never waits. Puts a restored state to use, as soon as its helper is ready. */
void ss_plugin_resume(ss_plugin *plugin, const ss_controls *controls);

/* Any thread. The next block begins as after silence. What was learned stays. */
void ss_plugin_clear(ss_plugin *plugin);

/* What was learned, for the caller to free, or NULL. Unless it `waits` for the helper, that may
 * lack the last second or two. */
void *ss_plugin_save(ss_plugin *plugin, int64_t *size, int waits);

/* Takes a copy, which the next ss_plugin_prepare or ss_plugin_resume puts to use. */
ss_result ss_plugin_restore(ss_plugin *plugin, const void *state, int64_t size);

/* Audio thread. A buffer for each input and output; any may be NULL, and outputs may be inputs. It
 * waits only if `offline` says so. */
ss_readings ss_plugin_run(ss_plugin *plugin, const ss_controls *controls,
                          const float *const *inputs, float *const *outputs, int64_t frames);

#endif
