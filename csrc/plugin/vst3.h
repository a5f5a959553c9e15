/* The part of VST 3's binary interface that the plugin uses, so that building needs no SDK.
 * An object is a pointer to a table of functions, each of which takes the object first. */
#ifndef SS_VST3_H
#define SS_VST3_H

#include <stdint.h>
#include <string.h>

typedef uint8_t vst_id[16];
typedef uint16_t vst_text[128]; /* UTF-16 */

static inline int vst_is(const vst_id id, const vst_id other) {
    return !memcmp(id, other, sizeof(vst_id));
}

#define VST_BIG(n) ((n) >> 24 & 255), ((n) >> 16 & 255), ((n) >> 8 & 255), ((n)&255)
#ifdef _WIN32 /* as COM has them */
#define VST_LITTLE(n) ((n)&255), ((n) >> 8 & 255)
#define VST_ID(a, b, c, d)                                                                         \
    {                                                                                              \
        VST_LITTLE(a), VST_LITTLE((a) >> 16), VST_LITTLE((b) >> 16), VST_LITTLE(b), VST_BIG(c),    \
            VST_BIG(d)                                                                             \
    }
enum { VST_NO_INTERFACE = -0x7FFFBFFE, VST_INVALID = -0x7FF8FFA9, VST_UNSUPPORTED = -0x7FFFBFFF };
#else
#define VST_ID(a, b, c, d)                                                                         \
    { VST_BIG(a), VST_BIG(b), VST_BIG(c), VST_BIG(d) }
enum { VST_NO_INTERFACE = -1, VST_INVALID = 2, VST_UNSUPPORTED = 3 };
#endif
enum { VST_OK, VST_FALSE };

#define VST_UNKNOWN_ID VST_ID(0, 0, 0xC0000000, 0x46)
#define VST_BASE_ID VST_ID(0x22888DDB, 0x156E45AE, 0x8358B348, 0x08190625)
#define VST_FACTORY_ID VST_ID(0x7A4D811C, 0x52114A1F, 0xAED9D2EE, 0x0B43BF9F)
#define VST_FACTORY2_ID VST_ID(0x0007B650, 0xF24B4C0B, 0xA464EDB9, 0xF00B2ABB)
#define VST_COMPONENT_ID VST_ID(0xE831FF31, 0xF2D54301, 0x928EBBEE, 0x25697802)
#define VST_PROCESSOR_ID VST_ID(0x42043F99, 0xB7DA453C, 0xA569E79D, 0x9AAEC33D)
#define VST_CONTROLLER_ID VST_ID(0xDCD7BBE3, 0x7742448D, 0xA874AACC, 0x979C759E)

enum { VST_AUDIO = 0, VST_INPUT = 0, VST_DEFAULT_ACTIVE = 1, VST_FLOAT = 0, VST_OFFLINE = 2 };
enum { VST_STEREO = 3, VST_QUADRO = 0x33, VST_5_1 = 0x3F, VST_7_1 = 0x63F }; /* arrangements */
enum { VST_MAIN = 0, VST_AUXILIARY = 1 };                                    /* types of bus */
enum { VST_AUTOMATED = 1, VST_READ_ONLY = 2, VST_LIST = 8, VST_IS_BYPASS = 1 << 16 };
enum { VST_MANY_INSTANCES = 0x7FFFFFFF };

typedef struct {
    int32_t (*query)(void *, const vst_id, void **);
    uint32_t (*retain)(void *);
    uint32_t (*release)(void *);
} vst_unknown;

typedef const struct {
    vst_unknown unknown;
    int32_t (*read)(void *, void *data, int32_t size, int32_t *done);
    int32_t (*write)(void *, const void *data, int32_t size, int32_t *done);
} * vst_stream;

typedef const struct {
    vst_unknown unknown;
    uint32_t (*parameter)(void *);
    int32_t (*count)(void *);
    int32_t (*get)(void *, int32_t index, int32_t *frame, double *value);
    int32_t (*add)(void *, int32_t frame, double value, int32_t *index);
} * vst_points;

typedef const struct {
    vst_unknown unknown;
    int32_t (*count)(void *);
    vst_points *(*get)(void *, int32_t index);
    vst_points *(*add)(void *, const uint32_t *parameter, int32_t *index);
} * vst_changes;

typedef struct {
    int32_t media, direction, channels;
    vst_text name;
    int32_t type;
    uint32_t flags;
} vst_bus;

typedef struct {
    vst_unknown unknown;
    int32_t (*initialize)(void *, void *host);
    int32_t (*terminate)(void *);
    int32_t (*controller_class)(void *, vst_id);
    int32_t (*set_io_mode)(void *, int32_t);
    int32_t (*count_buses)(void *, int32_t media, int32_t direction);
    int32_t (*describe_bus)(void *, int32_t media, int32_t direction, int32_t index, vst_bus *);
    int32_t (*routing)(void *, void *, void *);
    int32_t (*activate_bus)(void *, int32_t media, int32_t direction, int32_t index, uint8_t on);
    int32_t (*set_active)(void *, uint8_t on);
    int32_t (*set_state)(void *, vst_stream *);
    int32_t (*get_state)(void *, vst_stream *);
} vst_component;

typedef struct {
    int32_t mode, sample_type, most_frames;
    double rate;
} vst_setup;

typedef struct {
    int32_t channels;
    uint64_t silent; /* a bit a channel */
    float **samples;
} vst_buffers;

typedef struct {
    int32_t mode, sample_type, frames, input_count, output_count;
    vst_buffers *inputs, *outputs;
    vst_changes *changes, *reports;
} vst_block;

typedef struct {
    vst_unknown unknown;
    /* An arrangement has a bit for each loudspeaker. */
    int32_t (*arrange)(void *, uint64_t *inputs, int32_t, uint64_t *outputs, int32_t);
    int32_t (*arrangement)(void *, int32_t direction, int32_t index, uint64_t *);
    int32_t (*takes_samples)(void *, int32_t type);
    uint32_t (*latency)(void *);
    int32_t (*set_up)(void *, vst_setup *);
    int32_t (*set_processing)(void *, uint8_t on);
    int32_t (*process)(void *, vst_block *);
    uint32_t (*tail)(void *);
} vst_processor;

typedef struct {
    uint32_t id;
    vst_text title, short_title, units;
    int32_t steps;
    double initial; /* all values are from 0 to 1, unless called plain */
    int32_t unit, flags;
} vst_parameter;

typedef struct {
    vst_unknown unknown;
    int32_t (*initialize)(void *, void *host);
    int32_t (*terminate)(void *);
    int32_t (*set_component_state)(void *, vst_stream *);
    int32_t (*set_state)(void *, vst_stream *);
    int32_t (*get_state)(void *, vst_stream *);
    int32_t (*count)(void *);
    int32_t (*describe)(void *, int32_t index, vst_parameter *);
    int32_t (*to_text)(void *, uint32_t id, double value, vst_text);
    int32_t (*from_text)(void *, uint32_t id, const uint16_t *text, double *value);
    double (*to_plain)(void *, uint32_t id, double value);
    double (*from_plain)(void *, uint32_t id, double plain);
    double (*get)(void *, uint32_t id);
    int32_t (*set)(void *, uint32_t id, double value);
    int32_t (*set_handler)(void *, void *handler);
    void *(*create_view)(void *, const char *name);
} vst_controller;

typedef struct {
    char vendor[64], url[256], email[128];
    int32_t flags;
} vst_maker;

typedef struct {
    vst_id id;
    int32_t instances;
    char category[32], name[64];
} vst_class;

typedef struct {
    vst_class basics;
    uint32_t flags;
    char kinds[128], vendor[64], version[64], sdk[64];
} vst_class_in_full;

typedef struct {
    vst_unknown unknown;
    int32_t (*describe)(void *, vst_maker *);
    int32_t (*count)(void *);
    int32_t (*describe_class)(void *, int32_t index, vst_class *);
    int32_t (*create)(void *, const vst_id kind, const vst_id interface_id, void **);
    int32_t (*describe_in_full)(void *, int32_t index, vst_class_in_full *);
} vst_factory;

#endif
