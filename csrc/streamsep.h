/* The C core of streamsep. This header serves C programs and cffi.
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
enum { SS_MAX_TRACKS = 16 }; /* channels with close microphones, and inputs of an ss_fir */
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

/* ---- Onsets: the points in time and frequency at which a sound begins ----
 *
 * Reflections have not yet arrived there, and two talkers seldom share one, so an onset says where
 * its talker is. Frames last 16 ms and overlap by half. Bin i lies at (i + 3.5) * 62.5 Hz at any
 * rate.
 */

enum { SS_ONSET_BINS = 93 };

/* Any thread. The frames from one onset frame to the next. */
int ss_onset_hop(int rate);

/* Any thread. For each point of the complex spectra[count][bins][channels], the traceless part of
 * y y^H / |y|^2, where y = whitening[bins][channels][channels] x. It is packed into
 * features[count][bins][channels^2], with the length weights[count][bins]. */
void ss_features(const float *spectra, const float *weights, const float *whitening, int count,
                 int bins, int channels, float *features);

/* ---- Canceller: takes the echo of known playback off the microphones ---- */

typedef struct ss_canceller ss_canceller;

enum { SS_MAX_PLAYBACK = 2, SS_MAX_INPUTS = 18 };

typedef struct {
    int rate, microphones, loudspeakers;
    int columns[SS_MAX_INPUTS]; /* in the input: the microphones', and then the loudspeakers' */
    int block;                  /* a power of two of 1 to 3 ms, up to 512 */
    int lag; /* frames by which the output trails, to suppress what the linear filter leaves: an odd
                number of blocks under 16, or 0 for that filter alone */
    float ceiling; /* samples beyond it, like NaN, teach nothing, and are passed on */
} ss_canceller_config;

/* Any thread. Returns NULL as ss_fir_create does. */
ss_canceller *ss_canceller_create(const ss_canceller_config *config);

/* Any thread, once no other uses `canceller`. */
void ss_canceller_destroy(ss_canceller *canceller);

/* Audio thread. in[blocks][block][microphones + loudspeakers] to
 * out[blocks][block][microphones + 1]. The last column is the power of the echo on all of them. */
void ss_canceller_process(ss_canceller *canceller, const float *in, float *out, int blocks);

/* Audio thread. The playback has skipped so many frames, or if less than zero, repeated them. */
void ss_canceller_shift(ss_canceller *canceller, int64_t frames);

/* Any thread. Whether it has ever left playback alone for being a copy of a microphone. */
int ss_canceller_has_met_copy(const ss_canceller *canceller);

/* Audio thread. Forgets the sound. If it `keeps` the echo's path, the same sound may come again. */
void ss_canceller_restart(ss_canceller *canceller, int keeps);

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
    int block;       /* frames a packet */
    int delay;       /* frames; the latency is delay + block + echo_lag */
    int taps;        /* 0 for no FIR renderer */
    int lookahead;   /* frames of the delay that the FIR filters contain */
    int keeps_noise; /* what no talker owns is left to the residual, or to nobody */
    int close;       /* talker n is heard at channel n, and `reference` serves only the residual */
    int sharers;     /* the first talkers, which share the mixture until there is a model */
    float ceiling;   /* samples beyond it, like NaN, are taken as zero */
    /* The input has a further column for each loudspeaker, whose echo is cancelled first. These
     * three are as in ss_canceller_config. Stamps count the blocks of the canceller's output. */
    int loudspeakers, columns[SS_MAX_INPUTS], echo_lag;
    ss_ring *to_learner;   /* receives every block of input, or of the canceller's output */
    ss_ring *from_learner; /* optional: rendered blocks, which take precedence over the FIR */
} ss_engine_config;

typedef struct {
    int64_t epoch, dropouts;
    int64_t blocks;      /* since the last reset */
    int64_t changes;     /* in who speaks, ever; see ss_engine_read_changes */
    int copied_playback; /* see ss_canceller_has_met_copy */
    float input_level[SS_MAX_INPUTS], output_level[SS_MAX_TRACKS + 1]; /* recent RMS */
} ss_engine_status;

/* Any thread. The rings must outlive the engine. Returns NULL as ss_fir_create does. */
ss_engine *ss_engine_create(const ss_engine_config *config);

/* Any thread, once no other uses `engine`. */
void ss_engine_destroy(ss_engine *engine);

/* Any thread. */
const ss_engine_config *ss_engine_configuration(const ss_engine *engine);

/* Any thread. NULL without loudspeakers. It may hear the sound before the engine first runs. */
ss_canceller *ss_engine_canceller(ss_engine *engine);

/* Audio thread. in[frames][channels + loudspeakers] to out[frames][sources][images], for any
 * `frames`. */
void ss_engine_process(ss_engine *engine, const float *in, float *out, int64_t frames);

/* Audio thread. Forgets the sound that it holds, but keeps its filters and its place in time. */
void ss_engine_clear(ss_engine *engine);

/* The learner's thread. As ss_fir_set; filters learned before the last reset are ignored. */
void ss_engine_set_filters(ss_engine *engine, const float *filters, int64_t epoch);

/* The place that each talker speaks from. A signature is the mean of a place's ss_features. */
typedef struct {
    int places; /* -1 turns the gate off; with 0, the first sound opens the first output */
    int owners[SS_MAX_SOURCES]; /* the talker at each place */
    float whitening[SS_ONSET_BINS * SS_MAX_CHANNELS * SS_MAX_CHANNELS];
    /* [places][bins][channels^2], with no gaps */
    float signatures[SS_MAX_SOURCES * SS_ONSET_BINS * SS_MAX_CHANNELS * SS_MAX_CHANNELS];
    int channels, microphones[SS_MAX_CHANNELS]; /* those that the signatures cover */
} ss_gate_model;

/* The learner's thread; never waits. From then on, the gate moves what the FIR filters leave on
 * silent talkers' outputs to those who speak. */
void ss_engine_set_gate_model(ss_engine *engine, const ss_gate_model *gate_model, int64_t epoch);

/* Any thread. The samples in a frame of the stereo filter. Bin i lies at i + 1/2 cycles a frame. */
int ss_stereo_frame(int rate);

enum { SS_STEREO_BINS = 2048 };

/* Behind it lie the packed covariances[sources][2][2][bins], with a mean of one on the diagonal.
 * The sources are the talkers, or a lone talker and the noise. */
typedef struct {
    int bins;    /* a multiple of 4, up to half a frame and to SS_STEREO_BINS */
    float trust; /* at 0, the outputs are even shares of the mixture */
} ss_stereo_model;

/* The learner's thread; never waits. From then on, an engine with two channels and a short delay
 * mixes its FIR filters' output with that of a Wiener filter which follows the sound. `size` bytes
 * that are no such model turn that off. */
void ss_engine_set_stereo(ss_engine *engine, const ss_stereo_model *model, int64_t size,
                          int64_t epoch);

/* Any thread. With close microphones, output n is turned down while its power is no more than
 * floors[n], plus leaks[n][k] of each other output's. */
void ss_engine_set_leaks(ss_engine *engine, const float *leaks, const float *floors);

/* Any thread. These take effect at the next call of ss_engine_process. */
void ss_engine_reset(ss_engine *engine);
void ss_engine_set_bypass(ss_engine *engine, int on);
void ss_engine_set_linear(ss_engine *engine, int on); /* the FIR filters alone */
void ss_engine_set_sharers(ss_engine *engine, int sharers);
/* Added to the sharers: the first where an output may exceed the reference, and with it the second
 * shifted left by n, if the gate is to leave output n as it is. */
enum { SS_UNGUARDED = 128, SS_UNGATED = 256 };

/* Any thread. */
void ss_engine_read_status(ss_engine *engine, ss_engine_status *status);

enum { SS_KEPT_CHANGES = 4096, SS_TALKER_BITS = 8 };

/* Any thread. Copies `count` changes from the `first` on, of which the engine keeps the latest.
 * Each is a stamp, shifted left over a bit for each talker whom the gate finds to speak from then
 * on. */
void ss_engine_read_changes(ss_engine *engine, int64_t first, int count, uint64_t *changes);

/* ---- Link: serves an engine from a learner in a helper process. Any thread but the audio
 * thread, unless noted. Its own threads carry the messages, and start the helper again. ---- */

typedef struct ss_link ss_link;

/* A message is this header and `size` bytes. */
typedef struct {
    uint32_t kind, size;
    int64_t stamp;
} ss_message;

enum {
    SS_HELLO,    /* to the helper: its settings in JSON, and the stamp of the next audio */
    SS_LOADED,   /* to the helper: the state to start from, and to return to after a reset */
    SS_CONTROLS, /* to the helper: JSON */
    SS_STATE,    /* both ways: what has been learned in the stamp's epoch */
    SS_FILTERS,  /* from the helper, as all up to SS_KEPT; the link keeps the latest of these */
    SS_REPORT,   /* JSON */
    SS_TURNS,    /* JSON, both ways: those of the stamp's epoch */
    SS_KEPT,
    SS_AUDIO = SS_KEPT, /* both ways: packets from the stamp on */
    SS_GATE_MODEL,
    SS_LEAKS,
    SS_SHARERS, /* in the stamp */
    SS_TALKERS, /* in the stamp */
    SS_DUE,     /* the stamp of the first block that the learner's next step does not need */
    SS_BYE,
    /* These only if the hello asks for them: an installed plugin may be older than its helper. */
    SS_STEREO,
    SS_EVENTS /* JSON */
};

typedef struct {
    int64_t due;
    int talkers, alive, failures; /* in a row */
} ss_link_status;

/* `command` is as for ss_child_start, of `size` bytes. Nothing runs until ss_link_start. The
 * engine must outlive the link, which takes the learner's place at its rings. */
ss_link *ss_link_create(ss_engine *engine, const char *command, int size);
ss_result ss_link_start(ss_link *link);

/* Gives the helper up to `seconds` to send what it has, and ends it. */
void ss_link_stop(ss_link *link, double seconds);
void ss_link_destroy(ss_link *link);

/* Sets the kept message of a kind. The helper gets it at its start, and SS_CONTROLS at once. */
ss_result ss_link_put(ss_link *link, int kind, const void *data, int64_t size);

/* Returns the size of the kept message of a kind, and copies it if that is no more than `most`. */
int64_t ss_link_get(ss_link *link, int kind, void *data, int64_t most);

/* Gives a running helper up to `seconds` to send its state as it is now. */
void ss_link_refresh(ss_link *link, double seconds);

/* Before ss_link_start. Sets the engine up as the other's is, if their outputs are alike. */
void ss_link_inherit(ss_link *link, ss_link *other);

/* The audio thread too. */
void ss_link_read_status(ss_link *link, ss_link_status *status);

/* ---- Device: PortAudio callbacks that feed an engine ---- */

typedef struct ss_device ss_device;

typedef struct {
    ss_engine *engine;
    int channels, outputs; /* the engine's, with the columns of its loudspeakers */
    int device_inputs, channel_map[SS_MAX_INPUTS];
    int second_inputs; /* so many of the last channels come through ss_device_listen instead */
    int held_frames;   /* by which the others are then delayed, as the playback must come first */
    int speakers;      /* 0 for no playback */
    int one_device;    /* whether capture and playback are two streams of the same one */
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

/* Any thread. While the second input is muted, it gives silence. */
void ss_device_mute_second(ss_device *device, int muted);

/* Any thread. */
void ss_device_read_status(ss_device *device, ss_device_status *status);

/* Audio threads, one each. All are PaStreamCallbacks for interleaved float32. */
int ss_device_capture(const void *in, void *out, unsigned long frames, const void *time,
                      unsigned long flags, void *device);
int ss_device_listen(const void *in, void *out, unsigned long frames, const void *time,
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
    const float *bin_weight;   /* [bins]: each bin's weight in v and z */
    const float *noise_floor;  /* [bins]: x x^H stands for x x^H + noise_floor E */
    float *q;                  /* complex [bins][channels][channels], rows q^H */
    const float *prior;        /* as q; read when the weight is positive */
    float *t;                  /* [bases][bins] */
    float *v;                  /* [bases][capacity] */
    float *z;                  /* [sources][bases], with shared bases */
    float *g;                  /* [sources][channels][bins], unless rank_one */
    int resting; /* so many of the highest bins are left out of ss_iterate; a multiple of SS_ALIGN
                  */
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

/* Sources of known, full-rank covariance R_n, in steady noise: x ~ N(0, sum_n sigma_n R_n + R_0).
 * A Hermitian matrix is packed as [channels][channels][bins], with the real parts on and below
 * the diagonal, and the imaginary part of entry (a, b < a) at (b, a). */
typedef struct {
    ss_level level;
    int threads;
    int bins, frames, channels, sources; /* `bins` is a multiple of SS_ALIGN */
    int width;
    const float *x;           /* the lowest bins of the complex [frames][channels][width] */
    const float *covariances; /* [sources + 1] packed; the noise's is last */
    const float *activity;    /* [frames][sources], from 0 (silent) to 1 */
} ss_scene;

/* Fits variances[frames][sources][bins] in `iterations` steps. Unless NULL, the complex
 * images[frames][sources][count][bins] get the Wiener estimates at microphones[sources][count]. */
ss_result ss_unmix(const ss_scene *scene, int iterations, float *variances,
                   const int32_t *microphones, int count, float *images);

/* Adds x x^H under weights[frames][bins] to the packed `sums`. Only x is read from the scene. */
ss_result ss_add_covariances(const ss_scene *scene, const float *weights, float *sums);

/* One step of expectation-maximization, for a model's frames and sources, under which each point
 * belongs to one source with the angular Gaussian of its packed covariances[sources]. Unless NULL,
 * shares[bins / SS_ALIGN][frames][sources][SS_ALIGN] get the normalized likelihoods. With
 * priors[bins / SS_ALIGN][frames][sources], the packed sums[sources] get the next covariances, at
 * any scale. If `loud`, those are for filters: sums over the loud points that a source dominates.
 */
ss_result ss_cluster(const ss_model *model, const float *covariances, float *shares,
                     const float *priors, int loud, float *sums);

/* Late reverberation, as what the frames from `delay` to `delay + taps - 1` before predict of each
 * frame. The order is K = taps * channels, with the channels of the nearest frame first. */
typedef struct {
    ss_level level;
    int threads;
    int bins, channels, delay, taps; /* `bins` is a multiple of SS_ALIGN */
    float *filters;                  /* complex [K][channels][bins] */
    float *sums; /* ss_wpe_sums floats on 64 bytes, in a layout that depends on the level */
} ss_wpe;

enum { SS_MAX_ORDER = 64 };

/* The floats that `sums` needs. */
int64_t ss_wpe_sums(const ss_wpe *wpe);

/* Multiplies the sums by `kept`, and adds the last `frames` of the complex
 * x[delay + taps - 1 + frames][channels][bins]. Each point is weighted by weights[frames] over its
 * variance: the power that the filters leave, plus noise[bins], plus `least` of its own power.
 * powers[3][bins] gain the sums of its power, of what is left, and of what was predicted. */
ss_result ss_wpe_add(const ss_wpe *wpe, const float *x, const float *weights, int frames,
                     const float *noise, float least, float kept, float *powers);

/* Sets the filters to the least-squares solution, with `ridge` times the diagonal added to it. */
ss_result ss_wpe_solve(const ss_wpe *wpe, float ridge);

/* Inverts `count` complex size x size matrices. A singular one gives the identity. */
ss_result ss_invert(const float *matrices, float *inverses, int count, int size);

/* For each of the `count` tables in scores[slots][items][count], slots <= items, the
 * orders[count][items] of the items whose first `slots` have the highest total. Items left over
 * keep their order. */
ss_result ss_assign(const float *scores, int32_t *orders, int count, int slots, int items);

/* cffi: end */

#ifdef __cplusplus
}
#endif
#endif
