/* The best assignment of items to slots, by shortest augmenting paths: O(N^3), not O(N!). */
#include <math.h>

#include "streamsep.h"

enum { MOST = SS_MAX_SOURCES, FREE = -1 };

typedef struct {
    const float *scores;
    int items, count, owner[MOST], held[MOST];
    double slot_price[MOST], item_price[MOST];
} assignment;

/* Never negative once `slot` is assigned, and zero for the item that it holds. */
static double reduced_cost(const assignment *self, int slot, int item) {
    float score = self->scores[(slot * self->items + item) * self->count];
    return (isfinite(score) ? -score : 0) - self->slot_price[slot] - self->item_price[item];
}

/* Dijkstra from `added` to the nearest free item, then everyone on the path moves up. */
static void augment(assignment *self, int added) {
    double distance[MOST], reached = 0;
    int via[MOST], settled[MOST] = {0}, nearest = 0;
    for (int item = 0; item < self->items; item++) distance[item] = INFINITY, via[item] = added;
    for (int slot = added; slot != FREE; slot = self->owner[nearest]) {
        nearest = FREE;
        for (int item = 0; item < self->items; item++) {
            if (settled[item]) continue;
            double through = reached + reduced_cost(self, slot, item);
            if (through < distance[item]) distance[item] = through, via[item] = slot;
            if (nearest == FREE || distance[item] < distance[nearest]) nearest = item;
        }
        settled[nearest] = 1;
        reached = distance[nearest];
    }
    self->slot_price[added] += reached;
    for (int item = 0; item < self->items; item++)
        if (settled[item] && item != nearest) {
            self->slot_price[self->owner[item]] += reached - distance[item];
            self->item_price[item] -= reached - distance[item];
        }
    for (int item = nearest; item != FREE;) {
        int slot = via[item], released = self->held[slot];
        self->owner[item] = slot, self->held[slot] = item;
        item = released;
    }
}

/* Mostly no two slots want the same item. Returns whether each has got its favourite. */
static int assign_favourites(assignment *self, int slots) {
    for (int slot = 0; slot < slots; slot++) {
        const float *row = self->scores + slot * self->items * self->count;
        int best = 0;
        float most = *row;
        for (int item = 1; item < self->items; item++) {
            const float score = row[item * self->count];
            best = score > most ? item : best, most = score > most ? score : most;
        }
        if (self->owner[best] != FREE || !isfinite(most)) return 0;
        self->owner[best] = slot, self->held[slot] = best;
    }
    return 1;
}

static void clear(assignment *self) {
    for (int e = 0; e < self->items; e++)
        self->owner[e] = self->held[e] = FREE, self->slot_price[e] = self->item_price[e] = 0;
}

/* The commonest size. */
static void assign_two(const float *scores, int32_t *orders, int count) {
    for (int i = 0; i < count; i++) {
        const int swapped =
            scores[count + i] + scores[2 * count + i] > scores[i] + scores[3 * count + i];
        orders[2 * i] = swapped, orders[2 * i + 1] = !swapped;
    }
}

ss_result ss_assign(const float *scores, int32_t *orders, int count, int slots, int items) {
    if (slots < 1 || slots > items || items > MOST) return SS_BAD_ARGUMENT;
    if (slots == 2 && items == 2) return assign_two(scores, orders, count), SS_OK;
    assignment self = {.scores = scores, .items = items, .count = count};
    for (int i = 0; i < count; i++, self.scores++) {
        clear(&self);
        if (!assign_favourites(&self, slots)) {
            clear(&self);
            for (int slot = 0; slot < slots; slot++) augment(&self, slot);
        }
        for (int slot = 0; slot < slots; slot++) *orders++ = self.held[slot];
        for (int item = 0; item < items; item++)
            if (self.owner[item] == FREE) *orders++ = item;
    }
    return SS_OK;
}
