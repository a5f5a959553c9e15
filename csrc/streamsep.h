/* The C core of streamsep. This one header serves C programs and cffi.
 *
 * Each function's comment names the thread that may call it. Those marked "audio thread" never
 * allocate, lock, print or wait. Equations are those of Kamo et al., ICASSP 2020; i counts bins,
 * j frames, m channels, n sources and k bases.
 *
 * Programs may rely on the ss_fir functions. The rest serves the Python package and changes
 * with it. */
#ifndef STREAMSEP_H
#define STREAMSEP_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* cffi: begin */

enum { SS_MAX_CHANNELS = 8, SS_MAX_SOURCES = 9, SS_MAX_OUTPUTS = 72, SS_MAX_THREADS = 8 };
typedef enum { SS_OK, SS_NO_MEMORY, SS_BAD_ARGUMENT } ss_result;

/* ---- FIR renderer: a matrix of filters, run by partitioned convolution ---- */

typedef struct ss_fir ss_fir;

/* Any thread. `block` is a power of two from 4 to 4096; a change of filters is cross-faded within
 * `fade_blocks` blocks. The output is silent until filters are set. Returns NULL when an argument
 * is out of range or memory is short. */
ss_fir *ss_fir_create(int inputs, int outputs, int taps, int block, int fade_blocks);

/* Any thread, once no other uses `fir`. */
void ss_fir_destroy(ss_fir *fir);

/* One control thread at a time; never waits for the audio thread. `filters` is
 * [taps][outputs][inputs], the frame order of an exported WAV file, and is copied. */
void ss_fir_set(ss_fir *fir, const float *filters);

/* Audio thread. Turns in[block][inputs] into out[block][outputs], adding no delay of its own. */
void ss_fir_process(ss_fir *fir, const float *in, float *out);

/* ---- Ring: stamped packets, from one writing thread to one reading thread, lock-free ---- */

typedef struct ss_ring ss_ring;

/* Any thread. Returns NULL when memory is short. */
ss_ring *ss_ring_create(int packets, int packet_floats);

/* Any thread, once no other uses `ring`. */
void ss_ring_destroy(ss_ring *ring);

/* The writing thread. Returns how many of the `count` packets fitted. */
int ss_ring_write(ss_ring *ring, const int64_t *stamps, const float *packets, int count);

/* The reading thread. Returns how many packets it took, at most `count`. */
int ss_ring_read(ss_ring *ring, int64_t *stamps, float *packets, int count);

/* ---- Engine: all that the audio thread does for a separator ---- */

typedef struct ss_engine ss_engine;

/* A stamp is (resets so far << SS_EPOCH_SHIFT) + blocks since the last reset. */
enum { SS_EPOCH_SHIFT = 40 };

typedef struct {
    int rate, channels;
    int sources; /* outputs are [sources][images] */
    int talkers; /* the first sources, which share what is not separated; the rest is residual */
    int images;  /* 1: as heard at `reference`; `channels`: at every microphone */
    int reference;
    int block;             /* frames a packet */
    int delay;             /* frames; the latency is delay + block */
    int taps;              /* 0 for no FIR renderer */
    int lookahead;         /* frames of the delay that the FIR filters contain */
    float ceiling;         /* samples beyond it, like NaN, are taken as zero */
    ss_ring *to_learner;   /* receives every block of input */
    ss_ring *from_learner; /* optional: rendered blocks, which take precedence over the FIR */
} ss_engine_config;

typedef struct {
    int64_t epoch, dropouts;
    float input_level[SS_MAX_CHANNELS], output_level[SS_MAX_SOURCES]; /* recent RMS */
} ss_engine_status;

/* Any thread. The rings must outlive the engine. Returns NULL as ss_fir_create does. */
ss_engine *ss_engine_create(const ss_engine_config *config);

/* Any thread, once no other uses `engine`. */
void ss_engine_destroy(ss_engine *engine);

/* Audio thread. in[frames][channels] to out[frames][sources][images], for any `frames`. */
void ss_engine_process(ss_engine *engine, const float *in, float *out, int64_t frames);

/* The learner's thread. As ss_fir_set; filters learned before the last reset are ignored. */
void ss_engine_set_filters(ss_engine *engine, const float *filters, int64_t epoch);

/* Any thread. These take effect at the next call of ss_engine_process. */
void ss_engine_reset(ss_engine *engine);
void ss_engine_set_bypass(ss_engine *engine, int on);
void ss_engine_set_guard(ss_engine *engine, int on);

/* Any thread. */
void ss_engine_read_status(ss_engine *engine, ss_engine_status *status);

/* ---- Device: PortAudio callbacks that feed an engine ---- */

typedef struct ss_device ss_device;

typedef struct {
    ss_engine *engine;
    int channels, outputs; /* the engine's */
    int device_inputs, channel_map[SS_MAX_CHANNELS];
    int speakers;         /* 0 for no playback */
    int playback_backlog; /* frames held between capture and playback */
    int block;            /* frames a packet of `to_recorder` */
    ss_ring *to_recorder; /* optional: [block][channels + outputs], stamped 0, 1, 2... */
} ss_device_config;

typedef struct {
    int64_t frames, dropouts;
} ss_device_status;

/* Any thread. Returns NULL as ss_fir_create does. */
ss_device *ss_device_create(const ss_device_config *config);

/* Any thread, once the streams are closed. */
void ss_device_destroy(ss_device *device);

/* Any thread. gains[speakers][outputs]. */
void ss_device_route(ss_device *device, const float *gains);

/* Any thread. */
void ss_device_read_status(ss_device *device, ss_device_status *status);

/* Audio threads, one each. Both are PaStreamCallbacks for interleaved float32. */
int ss_device_capture(const void *in, void *out, unsigned long frames, const void *time,
                      unsigned long flags, void *device);
int ss_device_play(const void *in, void *out, unsigned long frames, const void *time,
                   unsigned long flags, void *device);

/* ---- Learner kernels: any thread but the audio thread, one call a model at a time ---- */

typedef enum { SS_BASELINE, SS_AVX2, SS_AVX512 } ss_level;

/* The widest level that this processor runs. */
ss_level ss_best_level(void);

/* Bins a vector. A tile is that many neighbouring bins. */
int ss_lanes(ss_level level);

enum { SS_ALIGN = 16 }; /* `bins`, `frames` and `capacity` are multiples of it */

/* The caller owns the arrays. Complex values are (real, imaginary) pairs, except in x. */
typedef struct {
    ss_level level;
    int threads;
    int bins, frames, capacity, channels, sources, bases;
    int shared_bases; /* 1: every source draws on all bases through z; 0: each owns a share */
    int rank_one;     /* ILRMA: row m of Q has the variance of source min(m, sources - 1) */
    const float *x;   /* [tile][capacity][channels][real, imaginary][lane], on 64 bytes */
    const float *frame_weight; /* [capacity]; 0 leaves a frame out */
    const float *bin_weight;   /* [bins]: each bin's say in v and z */
    const float *noise_floor;  /* [bins]: x x^H stands for x x^H + noise_floor E */
    float *q;                  /* complex [bins][channels][channels], rows q^H */
    const float *prior;        /* as q; read when the weight is positive */
    float *t;                  /* [bases][bins] */
    float *v;                  /* [bases][capacity] */
    float *z;                  /* [sources][bases], with shared bases */
    float *g;                  /* [sources][channels][bins], unless rank_one */
} ss_model;

enum { SS_UPDATE_Q = 1, SS_UPDATE_G = 2, SS_UPDATE_T = 4, SS_UPDATE_V = 8, SS_UPDATE_Z = 16 };

/* One iteration for each of `prior_weights`, making the chosen updates in the order above. The
 * result does not depend on `threads`. */
ss_result ss_iterate(const ss_model *model, int updates, const double *prior_weights, int count);

/* The multichannel Wiener filter's estimates s at one microphone, whose row of Q^-1 is the
 * complex mixing[bins][channels]. Either result may be NULL: the complex
 * images[frames][sources][bins], and energy[sources][frames], the sum of bin_weight |s|^2. */
ss_result ss_wiener(const ss_model *model, const float *mixing, float *images, float *energy);

/* Each row's share of the power gain[bins][channels] |q^H x|^2 over time, centred and scaled to
 * unit length under the frame weights: shares[bins / SS_ALIGN][frames][channels][SS_ALIGN].
 * Multiplies each gain by the mean of its |q^H x|^2. */
ss_result ss_shares(const ss_model *model, float *gain, float *shares);

typedef struct {
    const float *shares; /* from ss_shares */
    int bands, frames, rows, sources;
} ss_envelopes;

/* weights[bands][sources][rows][SS_ALIGN] to the weighted sums centroids[bands][sources][frames].
 */
void ss_centroids(const ss_envelopes *size, const float *weights, float *centroids);

/* The reverse: templates[bands][sources][frames] to scores[bands][sources][rows][SS_ALIGN]. */
void ss_correlations(const ss_envelopes *size, const float *templates, float *scores);

/* Inverts `count` complex size x size matrices. A singular one gives the identity. */
ss_result ss_invert(const float *matrices, float *inverses, int count, int size);

/* For each of scores[count][slots][items], slots <= items, the order[items] of the items whose
 * first `slots` have the highest total. Items left over keep their order. */
ss_result ss_assign(const float *scores, int32_t *orders, int count, int slots, int items);

/* cffi: end */

#ifdef __cplusplus
}
#endif
#endif
