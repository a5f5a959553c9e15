/* The VST3 module: its classes, and the entry points that hosts look for. */
#include <string.h>

#include "plugin.h"
#include "vst3_component.h"

/* Each takes any width, but Ardour offers a plugin no more channels than it starts with. */
static const struct {
    vst_id id;
    uint64_t arrangement;
    const char *name;
} CLASSES[] = {
    {VST_ID(0x73747265, 0x616D7365, 0x70A35C41, 0x9D0E6B27), VST_STEREO, "streamsep"},
    {VST_ID(0x73747265, 0x616D7365, 0x70A35C41, 0x9D0E6B04), VST_QUADRO,
     "streamsep, 4 microphones"},
    {VST_ID(0x73747265, 0x616D7365, 0x70A35C41, 0x9D0E6B06), VST_5_1, "streamsep, 6 microphones"},
    {VST_ID(0x73747265, 0x616D7365, 0x70A35C41, 0x9D0E6B08), VST_7_1, "streamsep, 8 microphones"}};
enum { CLASS_COUNT = sizeof CLASSES / sizeof *CLASSES };

static int32_t create(void *factory, const vst_id kind, const vst_id wanted, void **made) {
    for (int c = 0; c < CLASS_COUNT; c++)
        if (vst_is(kind, CLASSES[c].id))
            return ss_component_create(CLASSES[c].arrangement, wanted, made);
    return (void)factory, *made = NULL, VST_NO_INTERFACE;
}

static int32_t query_factory(void *factory, const vst_id id, void **found) {
    const int known = vst_is(id, (vst_id)VST_FACTORY_ID) || vst_is(id, (vst_id)VST_FACTORY2_ID);
    *found = known || vst_is(id, (vst_id)VST_UNKNOWN_ID) ? factory : NULL;
    return *found ? VST_OK : VST_NO_INTERFACE;
}

static uint32_t lasts(void *factory) { return (void)factory, 1; }
static int32_t count_classes(void *factory) { return (void)factory, CLASS_COUNT; }

static int32_t describe_maker(void *factory, vst_maker *maker) {
    *maker = (vst_maker){.vendor = "streamsep"};
    return (void)factory, VST_OK;
}

/* JUCE lists one class for each of these short names. It needs no other than the first, and
 * pedalboard opens a bundle by its path alone only if it finds no other. */
static int32_t describe_class(void *factory, int32_t index, vst_class *kind) {
    if (index < 0 || index >= CLASS_COUNT) return VST_INVALID;
    *kind = (vst_class){{0}, VST_MANY_INSTANCES, "Audio Module Class", "streamsep"};
    memcpy(kind->id, CLASSES[index].id, sizeof(vst_id));
    return (void)factory, VST_OK;
}

static int32_t describe_in_full(void *factory, int32_t index, vst_class_in_full *kind) {
    *kind = (vst_class_in_full){
        .kinds = "Fx|Restoration", .vendor = "streamsep", .version = "1.1.0", .sdk = "VST 3.6.0"};
    if (describe_class(factory, index, &kind->basics)) return VST_INVALID;
    strcpy(kind->basics.name, CLASSES[index].name);
    return VST_OK;
}

SS_EXPORT void *GetPluginFactory(void) {
    static const vst_factory table = {{query_factory, lasts, lasts},
                                      describe_maker,
                                      count_classes,
                                      describe_class,
                                      create,
                                      describe_in_full};
    static const vst_factory *factory = &table;
    return &factory;
}

#if defined(_WIN32)
SS_EXPORT _Bool InitDll(void) { return 1; }
SS_EXPORT _Bool ExitDll(void) { return 1; }
#elif defined(__APPLE__)
SS_EXPORT _Bool bundleEntry(void *bundle) { return (void)bundle, 1; }
SS_EXPORT _Bool bundleExit(void) { return 1; }
#else
SS_EXPORT _Bool ModuleEntry(void *library) { return (void)library, 1; }
SS_EXPORT _Bool ModuleExit(void) { return 1; }
#endif
