/* The part of LV2's binary interface that the plugin uses, so that building needs no LV2 headers.
 * The layouts are those of the core, URID and state specifications at lv2plug.in. */
#ifndef SS_LV2_H
#define SS_LV2_H

#include <stddef.h>
#include <stdint.h>

#define LV2_URID_MAP "http://lv2plug.in/ns/ext/urid#map"
#define LV2_STATE_INTERFACE "http://lv2plug.in/ns/ext/state#interface"
#define LV2_ATOM_CHUNK "http://lv2plug.in/ns/ext/atom#Chunk"

enum { LV2_STATE_POD_AND_PORTABLE = 3 };
enum { LV2_STATE_SUCCESS = 0, LV2_STATE_ERROR = 1, LV2_STATE_NO_FEATURE = 4 };

typedef struct {
    const char *uri;
    void *data;
} lv2_feature;

typedef struct lv2_plugin {
    const char *uri;
    void *(*instantiate)(const struct lv2_plugin *, double rate, const char *bundle,
                         const lv2_feature *const *);
    void (*connect_port)(void *, uint32_t port, void *data);
    void (*activate)(void *);
    void (*run)(void *, uint32_t frames);
    void (*deactivate)(void *);
    void (*cleanup)(void *);
    const void *(*extension_data)(const char *uri);
} lv2_plugin;

typedef struct {
    void *handle;
    uint32_t (*map)(void *handle, const char *uri);
} lv2_urid_map;

typedef int lv2_store(void *state, uint32_t key, const void *value, size_t size, uint32_t type,
                      uint32_t flags);
typedef const void *lv2_retrieve(void *state, uint32_t key, size_t *size, uint32_t *type,
                                 uint32_t *flags);

typedef struct {
    int (*save)(void *, lv2_store *, void *state, uint32_t flags, const lv2_feature *const *);
    int (*restore)(void *, lv2_retrieve *, void *state, uint32_t flags, const lv2_feature *const *);
} lv2_state_interface;

#endif
