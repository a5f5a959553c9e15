/* The helper shares no memory with the host. Whatever it sends is checked here, off the audio
 * thread, and a message that makes no sense ends it. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "audio/ring.h"
#include "lock.h"

enum { POLL_MS = 4, PACKETS_AT_ONCE = 64, MOST_BYTES = 1 << 28, KINDS = SS_EVENTS + 1 };
static const double SILENT_SECONDS = 3, STEADY_SECONDS = 10;
static const float LARGEST_TAP = 1e4f;

typedef struct {
    ss_message header;
    void *data;
} message;

struct ss_link {
    ss_engine *engine;
    const ss_engine_config *config;
    char *command;
    ss_thread *keeper;

    atomic_int lock; /* over `kept` and `child` */
    message kept[KINDS];
    ss_child *child;

    atomic_int stopping, sending, new_controls, talkers, failures, has_answered, states;
    _Atomic int64_t due, next_stamp;
    _Atomic double heard_at;
};

ss_link *ss_link_create(ss_engine *engine, const char *command, int size) {
    ss_link *self = size >= 0 ? calloc(1, sizeof *self) : NULL;
    if (!self) return NULL;
    self->engine = engine, self->config = ss_engine_configuration(engine);
    if (!(self->command = calloc(1, (size_t)size + 2))) return free(self), NULL;
    memcpy(self->command, command, size);
    return self;
}

static void keep(ss_link *self, message latest) {
    ss_lock(&self->lock);
    free(self->kept[latest.header.kind].data);
    self->kept[latest.header.kind] = latest;
    ss_unlock(&self->lock);
}

static void *copy_of(const void *data, size_t size) {
    void *copy = malloc(size + 1);
    return copy && size ? memcpy(copy, data, size) : copy;
}

ss_result ss_link_put(ss_link *self, int kind, const void *data, int64_t size) {
    if (kind < 0 || kind >= SS_KEPT || size < 0 || size > MOST_BYTES) return SS_BAD_ARGUMENT;
    message latest = {{kind, (uint32_t)size, 0}, copy_of(data, size)};
    if (!latest.data) return SS_NO_MEMORY;
    keep(self, latest);
    self->new_controls = 1;
    return SS_OK;
}

int64_t ss_link_get(ss_link *self, int kind, void *data, int64_t most) {
    if (kind < 0 || kind >= KINDS) return 0;
    ss_lock(&self->lock);
    const int64_t size = self->kept[kind].header.size;
    if (size && size <= most) memcpy(data, self->kept[kind].data, size);
    ss_unlock(&self->lock);
    return size;
}

void ss_link_read_status(ss_link *self, ss_link_status *status) {
    status->due = self->due, status->talkers = self->talkers, status->failures = self->failures;
    status->alive = self->has_answered;
}

static int send_message(ss_link *self, ss_message header, const void *data) {
    return ss_child_write(self->child, &header, sizeof header) &&
           ss_child_write(self->child, data, header.size);
}

static int send_kept(ss_link *self, int kind) {
    ss_lock(&self->lock);
    ss_message header = {kind, self->kept[kind].header.size, self->kept[kind].header.stamp};
    void *data = copy_of(self->kept[kind].data, header.size);
    ss_unlock(&self->lock);
    if (kind == SS_HELLO) header.stamp = self->next_stamp;
    int sent = data && send_message(self, header, data);
    free(data);
    return sent;
}

/* Sends the packets that are waiting, as runs of consecutive ones. */
static int send_audio(ss_link *self, char *run, size_t packet_bytes) {
    ss_ring *ring = self->config->to_learner;
    for (int64_t first, stamp; ss_ring_peek(ring, &first);) {
        int count = 0;
        for (const float *packet; count < PACKETS_AT_ONCE &&
                                  (packet = ss_ring_peek(ring, &stamp)) && stamp == first + count;
             ss_ring_pop(ring))
            memcpy(run + count++ * packet_bytes, packet, packet_bytes);
        self->next_stamp = first + count;
        if (!send_message(self, (ss_message){SS_AUDIO, (uint32_t)(count * packet_bytes), first},
                          run))
            return 0;
    }
    return 1;
}

static void send_all(void *link) {
    ss_link *self = link;
    const ss_engine_config *c = self->config;
    const size_t packet_bytes = sizeof(float) * c->block * (c->channels + !!c->loudspeakers);
    char *run = malloc(PACKETS_AT_ONCE * packet_bytes);
    int working = run != NULL;
    for (int kind = SS_HELLO; kind <= SS_STATE; kind++) working = working && send_kept(self, kind);
    working = working && send_kept(self, SS_TURNS);
    for (int last = 0; working && self->sending && !last; ss_sleep(POLL_MS)) {
        last = self->stopping;
        if (atomic_exchange(&self->new_controls, 0)) working = send_kept(self, SS_CONTROLS);
        working = working && send_audio(self, run, packet_bytes);
        if (ss_seconds() > self->heard_at + SILENT_SECONDS) self->has_answered = 0;
    }
    if (working) send_message(self, (ss_message){SS_BYE, 0, 0}, NULL);
    free(run);
}

static int are_modest(const float *values, size_t bytes, float most) {
    for (size_t e = 0; e < bytes / sizeof(float); e++)
        if (!(fabsf(values[e]) <= most)) return 0;
    return 1;
}

static int obey(ss_link *self, ss_message header, const void *data) {
    const ss_engine_config *c = self->config;
    const size_t outputs = (size_t)c->sources * c->images, size = header.size;
    const size_t packet_bytes = sizeof(float) * c->block * outputs;
    switch (header.kind) {
    case SS_FILTERS:
        if (size != sizeof(float) * c->taps * outputs * c->channels ||
            !are_modest(data, size, LARGEST_TAP))
            return 0;
        ss_engine_set_filters(self->engine, data, header.stamp);
        return 1;
    case SS_AUDIO:
        if (!c->from_learner || size % packet_bytes || header.stamp < 0 ||
            header.stamp > INT64_MAX / 2)
            return 0;
        for (size_t done = 0; done < size; done += packet_bytes, header.stamp++)
            ss_ring_write(c->from_learner, &header.stamp,
                          (const float *)data + done / sizeof(float), 1);
        return 1;
    case SS_GATE_MODEL:
        if (size == sizeof(ss_gate_model))
            ss_engine_set_gate_model(self->engine, data, header.stamp);
        return size == sizeof(ss_gate_model);
    case SS_STEREO: ss_engine_set_stereo(self->engine, data, header.size, header.stamp); return 1;
    case SS_LEAKS:
        if (size != sizeof(float) * c->channels * (c->channels + 1) ||
            !are_modest(data, size, 1e30f))
            return 0;
        ss_engine_set_leaks(self->engine, data, (const float *)data + c->channels * c->channels);
        return 1;
    case SS_SHARERS: ss_engine_set_sharers(self->engine, (int)(header.stamp & 0xffff)); return 1;
    case SS_TALKERS: self->talkers = (int)(header.stamp & 255); return 1;
    case SS_EVENTS: return 1;
    case SS_DUE: self->due = header.stamp; return 1;
    default: return header.kind >= SS_STATE && header.kind < SS_KEPT;
    }
}

static void receive_all(ss_link *self) {
    for (message next; ss_child_read(self->child, &next.header, sizeof next.header);) {
        next.data = next.header.size <= MOST_BYTES ? malloc((size_t)next.header.size + 1) : NULL;
        int sound = next.data && ss_child_read(self->child, next.data, next.header.size) &&
                    obey(self, next.header, next.data);
        if (sound && next.header.kind != SS_AUDIO)
            keep(self, next);
        else
            free(next.data);
        if (!sound) return;
        self->states += next.header.kind == SS_STATE;
        self->heard_at = ss_seconds();
        self->has_answered = 1;
    }
}

/* The helper answers each SS_CONTROLS with its state, and the first may have been on its way. */
void ss_link_refresh(ss_link *self, double seconds) {
    const double end = ss_seconds() + seconds;
    for (int round = 0; round < 2; round++) {
        const int before = self->states;
        self->new_controls = 1;
        while (self->has_answered && self->states == before && ss_seconds() < end) ss_sleep(1);
    }
}

void ss_link_inherit(ss_link *self, ss_link *other) {
    const ss_engine_config *c = self->config, *theirs = other->config;
    if (c->sources != theirs->sources || c->close != theirs->close) return;
    const int kinds[] = {SS_FILTERS, SS_GATE_MODEL, SS_STEREO, SS_LEAKS, SS_SHARERS};
    ss_lock(&other->lock);
    for (size_t k = 0; k < sizeof kinds / sizeof *kinds; k++) {
        const message known = other->kept[kinds[k]];
        message copy = {known.header, NULL};
        /* Dereverberation changes the filters' length. */
        if (kinds[k] == SS_FILTERS)
            copy.header.size = sizeof(float) * c->taps * c->sources * c->images * c->channels;
        if (!known.data || !(copy.data = calloc(1, copy.header.size + 1))) continue;
        memcpy(copy.data, known.data,
               known.header.size < copy.header.size ? known.header.size : copy.header.size);
        obey(self, copy.header, copy.data);
        keep(self, copy);
    }
    ss_unlock(&other->lock);
}

static void hand_over(ss_link *self, ss_child *child) {
    ss_lock(&self->lock);
    self->child = child;
    ss_unlock(&self->lock);
}

/* Each failure in a row doubles the pause, so a helper that is missing costs next to nothing. */
static void keep_helper(void *link) {
    ss_link *self = link;
    while (self->stopping != 2) {
        const double began = ss_seconds();
        ss_child *child = ss_child_start(self->command);
        hand_over(self, child);
        self->sending = 1;
        ss_thread *sender = child && self->stopping != 2 ? ss_thread_start(send_all, self) : NULL;
        if (sender) receive_all(self);
        self->sending = self->has_answered = 0;
        if (child) ss_child_kill(child);
        ss_thread_join(sender);
        hand_over(self, NULL);
        ss_child_destroy(child);
        self->failures = ss_seconds() > began + STEADY_SECONDS ? 1 : self->failures + 1;
        const double resume = ss_seconds() + 0.1 * (1 << (self->failures < 7 ? self->failures : 7));
        while (!self->stopping && ss_seconds() < resume) ss_sleep(POLL_MS);
        if (self->stopping) self->stopping = 2;
    }
}

ss_result ss_link_start(ss_link *self) {
    if (self->keeper) return SS_OK;
    self->stopping = self->failures = 0;
    self->keeper = ss_thread_start(keep_helper, self);
    return self->keeper ? SS_OK : SS_NO_MEMORY;
}

/* `stopping` is 1 while the helper may finish, and 2 once it may not. */
void ss_link_stop(ss_link *self, double seconds) {
    if (!self->keeper) return;
    self->stopping = 1;
    for (double end = ss_seconds() + seconds; self->stopping == 1 && ss_seconds() < end;)
        ss_sleep(1);
    self->stopping = 2;
    ss_lock(&self->lock);
    if (self->child) ss_child_kill(self->child);
    ss_unlock(&self->lock);
    ss_thread_join(self->keeper);
    self->keeper = NULL;
}

void ss_link_destroy(ss_link *self) {
    if (!self) return;
    ss_link_stop(self, 0);
    for (int kind = 0; kind < KINDS; kind++) free(self->kept[kind].data);
    free(self->command);
    free(self);
}
