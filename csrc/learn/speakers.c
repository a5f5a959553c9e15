/* Weighs whether groups of stints are one person, and joins those that are.
 *
 * Three witnesses each give the logarithm of a likelihood ratio. The path: a head drifts, seldom
 * jumps, and is never in two places. The voice. And the room's echoes. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "routines.h"

static const double ONE_FEWER = 1.8; /* what it is worth to need one person less */

/* The path. Variances are in squared steps of a bearing: at once, added after a long rest, and
 * added for one sighting. */
static const double STEADY = 1, LEANING = 2.5, BLUR = 1.5, LEANING_SECONDS = 6;
/* How much likelier the same spot is for the same person than for anybody. */
static const double SEATS = 5;
/* The chances of any bearing: after a pause, and without one. */
static const double JUMP = 0.005, TWO_PLACES = 0.0005;
static const double LEADING = 0.9, FLEETING = 2;
/* The most that a path can prove, since two may sit in one direction. */
static const double SAME_SEAT = 2.5;
/* The distance of two groups, against the spread within them. */
static const double OTHER_SEAT[] = {0.6, 1.6};
/* One who walks leaves a stint where the next begins: the seconds between the two, and the distance
 * of their ends against that of their middles. */
static const double UNBROKEN[] = {-0.5, 0.8}, WALKED[] = {0.3, 0.6};
static const double ONE_LABEL = 0.7; /* saved wherever the two would take turns */

/* The voice. Variances: between people; within one, from place and mood; and of one glimpse. */
static const double TIMBRE[] = {0.11, 0.035, 2.7}, PITCH[] = {0.04, 0.006, 0.1};

/* The echoes. Their likeness is a cosine. */
static const double REVERB_SLOPE = 8, REVERB_KEPT = 0.6, REVERB_CHANGE = 0.4, REVERB_MOST = 8;
static const double REVERB_WORTH = 4, REVERB_EVEN = 0.65, REVERB_SIGHTINGS = 5;
/* Laughing or shouting changes a voice, so it parts two groups only as far as their places differ.
 */
static const double SAME_PLACE[] = {0.65, 0.85};

typedef struct {
    double start, end, weight, chance;
} tracklet;

typedef struct {
    double embedding[SS_EMBEDDING_SIZE], weight, chance;
    int latest;        /* stint */
    int best, renamed; /* groups: the one that is most like it, and its own next number */
} group;

/* Sums over the stints of one group, and those of another. */
typedef struct {
    double reverbs, distance, handovers, walks, tdoa_gain, reverb_gain;
} couple;

typedef struct {
    const ss_tracklets *given;
    const tracklet *tracklets;
    int count, group_count;
    int32_t *members; /* each stint's group */
    double *say, *sizes;
    float *walked; /* [count][count]; negative unless one stint begins as the other ends */
    group *groups;
    couple *couples;
} scorer;

static double clamped(double value, double least, double most) {
    return value > least ? (value < most ? value : most) : least;
}

static double ramp(double value, const double ends[2]) {
    return clamped((value - ends[0]) / (ends[1] - ends[0]), 0, 1);
}

/* The length of an echo pattern, without the part that any glimpses would have. */
static double reverb_size(double square, double chance) {
    return sqrt(fmax(square - chance, chance / 2) + 1e-9);
}

/* Shortens the distance from a stint to the next, as far as somebody walked between them. */
static float walk(const ss_tracklets *given, int earlier, int later) {
    const float *from = given->tips + (2 * earlier + 1) * given->size;
    const float *to = given->tips + 2 * later * given->size;
    float *distance = given->distances + earlier * given->count + later, gap = 0;
    for (int d = 0; d < given->size; d++)
        gap += given->shares[d] * fminf((from[d] - to[d]) * (from[d] - to[d]), given->most);
    const float walked = 1 - (float)ramp(gap / (*distance + 1e-9), WALKED);
    *distance -= walked * (*distance - gap);
    return walked;
}

static void meet(scorer *self, double *leads) {
    const int count = self->count;
    for (int a = 0; a < count; a++) {
        const tracklet *one = self->tracklets + a;
        double sighted = 0;
        for (int b = 0; b < count; b++) {
            const tracklet *other = self->tracklets + b;
            const double rest = (other->start - one->end - 1) * self->given->step_seconds;
            const int follows = b > a && rest > UNBROKEN[0] && rest < UNBROKEN[1];
            self->walked[a * count + b] = follows ? walk(self->given, a, b) : -1;
            if (other->start > one->end || one->start > other->end) continue;
            const double common = fmin(one->end, other->end) + 1 - fmax(one->start, other->start);
            sighted += common * other->weight / (other->end + 1 - other->start);
        }
        leads[a] = one->weight / sighted; /* an echo never has much */
        const double lead = fmin(1, leads[a] / LEADING);
        self->say[a] = lead * lead * one->weight / (one->weight + FLEETING);
        self->sizes[a] = reverb_size(self->given->reverbs[a * count + a], one->chance);
    }
}

typedef struct {
    double tdoa, reverbs;
} step;

/* For one person to be at one stint, and next at another. */
static step weigh_step(const scorer *self, int earlier, int later) {
    const tracklet *from = self->tracklets + earlier, *to = self->tracklets + later;
    const int at = earlier * self->count + later;
    const double rest = (to->start - from->end) * self->given->step_seconds;
    const double moved = 1 - exp(-fmax(rest + 1, 0) / LEANING_SECONDS);
    const double blur = 1 / from->weight + 1 / to->weight;
    const double variance = STEADY + LEANING * moved + BLUR * blur;
    /* Student's t with five degrees of freedom: a lean is now and then a large one. */
    const double tail = 1 + self->given->distances[at] / variance / 5;
    const double drift = 1 / (tail * tail * tail * sqrt(tail * variance));
    const double likeness = self->given->reverbs[at] / (self->sizes[earlier] * self->sizes[later]);
    const double kept =
        exp(REVERB_SLOPE * (clamped(likeness, 0, 1) - REVERB_KEPT) / (1 + 2 * blur));
    const double changed = 0.1 + REVERB_CHANGE * moved;
    return (step){log(SEATS * drift + (rest < 0 ? TWO_PLACES : JUMP)),
                  log(changed + (1 - changed) * kept)};
}

/* What the steps gain if a stint follows another group's, where that is the later. */
static void add_steps(scorer *self, int later) {
    const int own = self->members[later], before = self->groups[own].latest;
    const step kept = before < 0 ? (step){0, 0} : weigh_step(self, before, later);
    for (int other = 0; other < self->group_count; other++) {
        const int earlier = self->groups[other].latest;
        if (earlier <= before) continue;
        const step taken = weigh_step(self, earlier, later);
        const double say = fmin(self->say[earlier], self->say[later]);
        couple *both = self->couples + other * self->group_count + own;
        both->tdoa_gain += say * (taken.tdoa + ONE_LABEL - kept.tdoa);
        both->reverb_gain += say * (taken.reverbs - kept.reverbs);
    }
    self->groups[own].latest = later;
}

static void sum_groups(scorer *self) {
    const int count = self->count, groups = self->group_count;
    memset(self->couples, 0, sizeof(couple) * groups * groups);
    for (int g = 0; g < groups; g++) self->groups[g] = (group){.latest = -1};
    for (int a = 0; a < count; a++) {
        const tracklet *one = self->tracklets + a;
        group *own = self->groups + self->members[a];
        own->weight += one->weight, own->chance += one->chance;
        for (int e = 0; e < SS_EMBEDDING_SIZE; e++)
            own->embedding[e] += self->given->embeddings[a * SS_EMBEDDING_SIZE + e];
        add_steps(self, a);
        for (int b = 0, at = a * count; b < count; b++, at++) {
            couple *both = self->couples + self->members[a] * groups + self->members[b];
            both->reverbs += self->given->reverbs[at];
            both->distance += one->weight * self->tracklets[b].weight * self->given->distances[at];
            if (self->walked[at] >= 0) both->handovers++, both->walks += self->walked[at];
        }
    }
}

/* For two means, each of `size` sums and their count: one true value, against two that were drawn
 * apart. Nobody knows the mean of all voices in this room, so only the difference counts. */
static double alike(const double *a, const double *b, int size, const double variances[3]) {
    const double for_a = 1 / (a[size] + 1e-9), for_b = 1 / (b[size] + 1e-9);
    const double same = 2 * variances[1] + variances[2] * (for_a + for_b);
    const double other = same + 2 * variances[0];
    double apart = 0;
    for (int e = 0; e < size; e++) apart += pow(a[e] * for_a - b[e] * for_b, 2);
    return (size * log(other / same) - apart * (1 / same - 1 / other)) / 2;
}

static const couple *couple_of(const scorer *self, int a, int b) {
    return self->couples + a * self->group_count + b;
}

static double mean_distance(const scorer *self, int a, int b) {
    return couple_of(self, a, b)->distance / (self->groups[a].weight * self->groups[b].weight);
}

/* From 0 to 1: how surely two groups sit in different places. A walker sits in none. */
static double have_moved(const scorer *self, int a, int b) {
    const couple *forth = couple_of(self, a, b), *back = couple_of(self, b, a);
    const double within = mean_distance(self, a, a) + mean_distance(self, b, b);
    const double seats = ramp(mean_distance(self, a, b) / (within + STEADY + LEANING), OTHER_SEAT);
    return seats * (1 - (forth->walks + back->walks) / fmax(forth->handovers + back->handovers, 1));
}

static double weigh_groups(const scorer *self, int a, int b, double moved) {
    const couple *forth = couple_of(self, a, b), *back = couple_of(self, b, a);
    const group *one = self->groups + a, *other = self->groups + b;
    const double sizes = reverb_size(couple_of(self, a, a)->reverbs, one->chance) *
                         reverb_size(couple_of(self, b, b)->reverbs, other->chance);
    const double likeness = fmin(forth->reverbs / sizes, 1);
    const double sure = 1 / (1 + REVERB_SIGHTINGS / fmin(one->weight, other->weight));
    const double path = fmin(forth->tdoa_gain + back->tdoa_gain, SAME_SEAT) +
                        clamped(forth->reverb_gain + back->reverb_gain, -REVERB_MOST, SAME_SEAT);
    double embedding = alike(one->embedding, other->embedding, SS_CEPSTRA, TIMBRE);
    embedding += fmax(
        alike(one->embedding + SS_CEPSTRA + 1, other->embedding + SS_CEPSTRA + 1, 1, PITCH), -6);
    if (embedding < 0) embedding *= 1 - ramp(likeness, SAME_PLACE);
    return ONE_FEWER + path + embedding +
           sure * (REVERB_WORTH * fmax(likeness - REVERB_EVEN, 0) - self->given->doubt * moved);
}

/* Those that favour each other, but only the clearer half, since each joining changes the rest.
 * Returns whether there were any. */
static int join_clearest(scorer *self, const double *evidence) {
    const int count = self->group_count;
    double most = 0;
    for (int a = 0; a < count; a++) {
        const double *row = evidence + a * count;
        int best = 0;
        for (int b = 1; b < count; b++) best = row[b] > row[best] ? b : best;
        self->groups[a].best = best, most = fmax(most, row[best]);
    }
    self->group_count = 0;
    for (int a = 0; a < count; a++) {
        group *own = self->groups + a, *best = self->groups + own->best;
        const int joins =
            own->best < a && best->best == a && evidence[a * count + own->best] > most / 2;
        own->renamed = joins ? best->renamed : self->group_count++;
    }
    for (int s = 0; s < self->count; s++) self->members[s] = self->groups[self->members[s]].renamed;
    return self->group_count < count;
}

static void settle(scorer *self, const int32_t *apart, int pairs, double *evidence, double *moved) {
    do {
        const int count = self->group_count;
        sum_groups(self);
        for (int a = 0, at = 0; a < count; a++)
            for (int b = 0; b < count; b++, at++) {
                moved[at] = have_moved(self, a, b);
                evidence[at] = a == b ? -INFINITY : weigh_groups(self, a, b, moved[at]);
            }
        for (int e = 0; e < 2 * pairs; e++)
            evidence[self->members[apart[e]] * count + self->members[apart[e ^ 1]]] = -1e6;
    } while (join_clearest(self, evidence));
}

ss_result ss_cluster_speakers(const ss_tracklets *tracklets, int32_t *groups, const int32_t *apart,
                              int pairs, double *leads, double *evidence, double *moved) {
    const int count = tracklets->count;
    scorer self = {.given = tracklets, .count = count, .members = groups};
    self.tracklets = (const tracklet *)tracklets->numbers;
    for (int s = 0; s < count; s++) {
        if (groups[s] < 0 || groups[s] >= count) return SS_BAD_ARGUMENT;
        if (groups[s] >= self.group_count) self.group_count = groups[s] + 1;
    }
    for (int e = 0; e < 2 * pairs; e++)
        if (apart[e] < 0 || apart[e] >= count) return SS_BAD_ARGUMENT;
    if (!count) return SS_BAD_ARGUMENT;
    const int whole = (self.say = malloc(sizeof(double) * 2 * count)) &&
                      (self.walked = malloc(sizeof(float) * count * count)) &&
                      (self.groups = malloc(sizeof(group) * self.group_count)) &&
                      (self.couples = malloc(sizeof(couple) * self.group_count * self.group_count));
    if (whole) {
        self.sizes = self.say + count;
        meet(&self, leads);
        settle(&self, apart, pairs, evidence, moved);
    }
    free(self.say), free(self.walked), free(self.groups), free(self.couples);
    return whole ? SS_OK : SS_NO_MEMORY;
}
