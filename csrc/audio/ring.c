#include "ring.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "resident.h"

struct ss_ring {
    int packets;
    size_t packet_floats;
    int64_t *stamps;
    float *data;
    _Atomic int64_t written, taken;
};

ss_ring *ss_ring_create(int packets, int packet_floats) {
    ss_ring *ring = packets > 0 && packet_floats > 0 ? ss_resident_zeros(1, sizeof *ring) : NULL;
    if (!ring) return NULL;
    ring->packets = packets;
    ring->packet_floats = packet_floats;
    ring->stamps = ss_resident_zeros(packets, sizeof(int64_t));
    ring->data = ss_resident_zeros(packets, sizeof(float) * packet_floats);
    if (ring->stamps && ring->data) return ring;
    ss_ring_destroy(ring);
    return NULL;
}

void ss_ring_destroy(ss_ring *ring) {
    if (!ring) return;
    ss_free(ring->stamps);
    ss_free(ring->data);
    ss_free(ring);
}

int ss_ring_waiting(ss_ring *ring) { return (int)(ring->written - ring->taken); }

float *ss_ring_reserve(ss_ring *ring) {
    if (ss_ring_waiting(ring) == ring->packets) return NULL;
    return ring->data + ring->written % ring->packets * ring->packet_floats;
}

void ss_ring_commit(ss_ring *ring, int64_t stamp) {
    ring->stamps[ring->written % ring->packets] = stamp;
    ring->written++;
}

const float *ss_ring_peek(ss_ring *ring, int64_t *stamp) {
    if (!ss_ring_waiting(ring)) return NULL;
    *stamp = ring->stamps[ring->taken % ring->packets];
    return ring->data + ring->taken % ring->packets * ring->packet_floats;
}

void ss_ring_pop(ss_ring *ring) { ring->taken++; }

int ss_ring_write(ss_ring *ring, const int64_t *stamps, const float *packets, int count) {
    int done = 0;
    for (float *packet; done < count && (packet = ss_ring_reserve(ring)); done++) {
        memcpy(packet, packets + done * ring->packet_floats, sizeof(float) * ring->packet_floats);
        ss_ring_commit(ring, stamps[done]);
    }
    return done;
}

int ss_ring_read(ss_ring *ring, int64_t *stamps, float *packets, int count) {
    int done = 0;
    for (const float *packet; done < count && (packet = ss_ring_peek(ring, stamps + done));
         done++) {
        memcpy(packets + done * ring->packet_floats, packet, sizeof(float) * ring->packet_floats);
        ss_ring_pop(ring);
    }
    return done;
}
