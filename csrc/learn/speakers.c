/* Agglomerative clustering of tracklets into speakers.
 *
 * The score of two clusters is the log likelihood ratio that they are one speaker. It sums three
 * cues: the path of their TDOAs (a head drifts, seldom jumps, and is never in two places), their
 * speaker embeddings, and their reverberation signatures. learn/_config.py holds the values. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "routines.h"

enum { COARSE_TRIES = 8 }; /* on either side, in each round of the search for a move of the array */

/* A row of ss_tracklets.numbers. */
typedef struct {
    double start, end, weight, self_products;
} tracklet;

typedef struct {
    double embedding[SS_EMBEDDING_SIZE], weight, self_products;
    int latest;           /* tracklet */
    int best, renumbered; /* clusters: the one that scores highest with it, and its next number */
} cluster;

/* Sums over the tracklets of one cluster and those of another. */
typedef struct {
    double reverb_products, distance;
    double handovers, walks;       /* where one tracklet begins as the other ends */
    double concurrent;             /* observations that show both to speak at once */
    double tdoa_nats, reverb_nats; /* what the transitions gain if the clusters are merged */
} cluster_pair;

typedef struct {
    const ss_speaker_model *model;
    const ss_tracklets *given;
    const tracklet *tracklets;
    int count, cluster_count;
    int32_t *members;            /* each tracklet's cluster */
    int32_t *unsplit, *names;    /* [count] each, for `split_clusters` */
    double *reliability, *norms; /* of each tracklet, and of its reverberation signature */
    float *walked; /* [count][count]; negative unless one tracklet begins as the other ends */
    cluster *clusters;
    cluster_pair *pairs;
} clustering;

static double clamped(double value, double least, double most) {
    return value > least ? (value < most ? value : most) : least;
}

static double ramp(double value, const double ends[2]) {
    return clamped((value - ends[0]) / (ends[1] - ends[0]), 0, 1);
}

/* The norm of a sum of features, without the products of each with itself, which noise has too. */
static double reverb_norm(double square, double self_products) {
    return sqrt(fmax(square - self_products, self_products / 2) + 1e-9);
}

/* Returns how surely somebody walked from one tracklet to the next, and shortens their distance by
 * as much. */
static float walk(const clustering *self, int earlier, int later) {
    const ss_tracklets *given = self->given;
    const float *from = given->ends + (2 * earlier + 1) * given->size;
    const float *to = given->ends + 2 * later * given->size;
    float *distance = given->distances + earlier * given->count + later, gap = 0;
    for (int d = 0; d < given->size; d++)
        gap +=
            given->weights[d] * fminf((from[d] - to[d]) * (from[d] - to[d]), given->most_distance);
    const float walked = 1 - (float)ramp(gap / (*distance + 1e-9), self->model->walked_ramp);
    *distance -= walked * (*distance - gap);
    return walked;
}

/* Works out all that does not depend on the clusters. */
static void prepare_tracklets(clustering *self, double *dominance) {
    const ss_speaker_model *model = self->model;
    const int count = self->count;
    for (int a = 0; a < count; a++) {
        const tracklet *one = self->tracklets + a;
        double observed = 0;
        for (int b = 0; b < count; b++) {
            const tracklet *other = self->tracklets + b;
            const double rest = (other->start - one->end - 1) * self->given->step_seconds;
            const int follows =
                b > a && rest > model->unbroken_seconds[0] && rest < model->unbroken_seconds[1];
            self->walked[a * count + b] = follows ? walk(self, a, b) : -1;
            if (other->start > one->end || one->start > other->end) continue;
            const double common = fmin(one->end, other->end) + 1 - fmax(one->start, other->start);
            observed += common * other->weight / (other->end + 1 - other->start);
        }
        dominance[a] = one->weight / observed;
        const double lead = fmin(1, dominance[a] / model->leading_share);
        self->reliability[a] =
            lead * lead * one->weight / (one->weight + model->fleeting_observations);
        self->norms[a] =
            reverb_norm(self->given->reverb_products[a * count + a], one->self_products);
    }
}

typedef struct {
    double tdoa_nats, reverb_nats;
} transition;

/* The log likelihood ratios for one speaker to be at one tracklet, and next at another. */
static transition score_transition(const clustering *self, int earlier, int later) {
    const ss_speaker_model *model = self->model;
    const tracklet *from = self->tracklets + earlier, *to = self->tracklets + later;
    const int at = earlier * self->count + later;
    const double rest = (to->start - from->end) * self->given->step_seconds;
    const double moved = 1 - exp(-fmax(rest + 1, 0) / model->lean_seconds);
    const double noise = 1 / from->weight + 1 / to->weight;
    const double variance =
        model->steady_variance + model->lean_variance * moved + model->observation_variance * noise;
    /* Student's t with five degrees of freedom, since a lean is now and then a large one. */
    const double tail = 1 + self->given->distances[at] / variance / 5;
    const double drift = 1 / (tail * tail * tail * sqrt(tail * variance));
    const double outlier = rest < 0 ? model->two_places_chance : model->jump_chance;
    const double cosine =
        self->given->reverb_products[at] / (self->norms[earlier] * self->norms[later]);
    const double excess = clamped(cosine, 0, 1) - model->reverb_kept_cosine;
    const double kept = exp(model->reverb_slope_nats * excess / (1 + 2 * noise));
    const double changed = model->reverb_change_chance + model->reverb_rest_chance * moved;
    return (transition){log(model->seats * drift + outlier), log(changed + (1 - changed) * kept)};
}

/* For each other cluster that spoke after this tracklet's own last did: what is gained if the
 * tracklet follows that cluster's instead. */
static void add_transitions(clustering *self, int later) {
    const int own = self->members[later], before = self->clusters[own].latest;
    const transition kept = before < 0 ? (transition){0, 0} : score_transition(self, before, later);
    for (int other = 0; other < self->cluster_count; other++) {
        const int earlier = self->clusters[other].latest;
        if (earlier <= before) continue;
        const transition taken = score_transition(self, earlier, later);
        const double weight = fmin(self->reliability[earlier], self->reliability[later]);
        cluster_pair *both = self->pairs + other * self->cluster_count + own;
        both->tdoa_nats += weight * (taken.tdoa_nats + self->model->turn_nats - kept.tdoa_nats);
        both->reverb_nats += weight * (taken.reverb_nats - kept.reverb_nats);
    }
    self->clusters[own].latest = later;
}

/* The observations that the weaker of two tracklets has while both go on, in different places. */
static double concurrent(const clustering *self, int a, int b) {
    const tracklet *one = self->tracklets + a, *other = self->tracklets + b;
    const double common = fmin(one->end, other->end) + 1 - fmax(one->start, other->start);
    if (common <= 0) return 0;
    const double rate = fmin(one->weight / (one->end + 1 - one->start),
                             other->weight / (other->end + 1 - other->start));
    return fmax(common * rate - self->model->stray_observations, 0) *
           ramp(self->given->distances[a * self->count + b], self->model->concurrent_ramp);
}

static void sum_clusters(clustering *self) {
    const int count = self->count, clusters = self->cluster_count;
    memset(self->pairs, 0, sizeof(cluster_pair) * clusters * clusters);
    for (int c = 0; c < clusters; c++) self->clusters[c] = (cluster){.latest = -1};
    for (int a = 0; a < count; a++) {
        const tracklet *one = self->tracklets + a;
        cluster *own = self->clusters + self->members[a];
        own->weight += one->weight, own->self_products += one->self_products;
        for (int e = 0; e < SS_EMBEDDING_SIZE; e++)
            own->embedding[e] += self->given->embeddings[a * SS_EMBEDDING_SIZE + e];
        add_transitions(self, a);
        for (int b = 0, at = a * count; b < count; b++, at++) {
            cluster_pair *both = self->pairs + self->members[a] * clusters + self->members[b];
            both->reverb_products += self->given->reverb_products[at];
            both->distance += one->weight * self->tracklets[b].weight * self->given->distances[at];
            both->concurrent += concurrent(self, a, b);
            if (self->walked[at] >= 0) both->handovers++, both->walks += self->walked[at];
        }
    }
}

/* The two-covariance score of two means, each given as `size` sums and their weight: one true value
 * against two. The mean of all voices in this room is unknown, so only the difference counts. */
static double score_means(const double *a, const double *b, int size, const double variances[3]) {
    const double for_a = 1 / (a[size] + 1e-9), for_b = 1 / (b[size] + 1e-9);
    const double same = 2 * variances[1] + variances[2] * (for_a + for_b);
    const double other = same + 2 * variances[0];
    double apart = 0;
    for (int e = 0; e < size; e++) apart += pow(a[e] * for_a - b[e] * for_b, 2);
    return (size * log(other / same) - apart * (1 / same - 1 / other)) / 2;
}

static double score_embeddings(const ss_speaker_model *model, const double *a, const double *b) {
    const double pitch =
        score_means(a + SS_CEPSTRA + 1, b + SS_CEPSTRA + 1, 1, model->pitch_variances);
    return score_means(a, b, SS_CEPSTRA, model->cepstrum_variances) +
           fmax(pitch, -model->pitch_nats);
}

static const cluster_pair *pair_of(const clustering *self, int a, int b) {
    return self->pairs + a * self->cluster_count + b;
}

static double mean_distance(const clustering *self, int a, int b) {
    return pair_of(self, a, b)->distance / (self->clusters[a].weight * self->clusters[b].weight);
}

/* From 0 to 1: how surely two clusters sit in different places. Somebody who walks sits in none. */
static double have_moved(const clustering *self, int a, int b) {
    const ss_speaker_model *model = self->model;
    const cluster_pair *forth = pair_of(self, a, b), *back = pair_of(self, b, a);
    const double within = mean_distance(self, a, a) + mean_distance(self, b, b);
    const double spread = within + model->steady_variance + model->lean_variance;
    const double seats = ramp(mean_distance(self, a, b) / spread, model->other_seat_ramp);
    return seats * (1 - (forth->walks + back->walks) / fmax(forth->handovers + back->handovers, 1));
}

static double score_clusters(const clustering *self, int a, int b, double moved) {
    const ss_speaker_model *model = self->model;
    const cluster_pair *forth = pair_of(self, a, b), *back = pair_of(self, b, a);
    const cluster *one = self->clusters + a, *other = self->clusters + b;
    const double norms = reverb_norm(pair_of(self, a, a)->reverb_products, one->self_products) *
                         reverb_norm(pair_of(self, b, b)->reverb_products, other->self_products);
    const double cosine = fmin(forth->reverb_products / norms, 1);
    const double reliability =
        1 / (1 + model->reverb_observations / fmin(one->weight, other->weight));
    const double path = fmin(forth->tdoa_nats + back->tdoa_nats, model->same_seat_nats) +
                        clamped(forth->reverb_nats + back->reverb_nats, -model->reverb_most_nats,
                                model->same_seat_nats);
    double voice = score_embeddings(model, one->embedding, other->embedding);
    /* A few words, mostly under other voices, can be like anybody's. */
    const int doubted = fmin(one->weight, other->weight) >= model->doubted_observations;
    const double doubt = doubted ? moved * (1 - reliability) : 0;
    voice *= 1 - (voice < 0 ? ramp(cosine, model->same_place_ramp) : doubt);
    const double place = model->reverb_worth_nats * fmax(cosine - model->reverb_even_cosine, 0);
    const double at_once = model->concurrent_nats * (forth->concurrent + back->concurrent) / 2;
    return model->prior_nats + path + voice - at_once +
           reliability * (place - self->given->move_nats * moved);
}

/* Merges the clusters that are each other's best, but only those with over half the top score,
 * since each merge changes the other scores. Returns whether there were any. */
static int merge_best(clustering *self, const double *scores) {
    const int count = self->cluster_count;
    double most = 0;
    for (int a = 0; a < count; a++) {
        const double *row = scores + a * count;
        int best = 0;
        for (int b = 1; b < count; b++) best = row[b] > row[best] ? b : best;
        self->clusters[a].best = best, most = fmax(most, row[best]);
    }
    self->cluster_count = 0;
    for (int a = 0; a < count; a++) {
        cluster *own = self->clusters + a, *best = self->clusters + own->best;
        const int merges =
            own->best < a && best->best == a && scores[a * count + own->best] > most / 2;
        own->renumbered = merges ? best->renumbered : self->cluster_count++;
    }
    for (int t = 0; t < self->count; t++)
        self->members[t] = self->clusters[self->members[t]].renumbered;
    return self->cluster_count < count;
}

static void agglomerate(clustering *self, const int32_t *apart, int pairs, int merges,
                        double *scores, double *moved) {
    do {
        const int count = self->cluster_count;
        sum_clusters(self);
        for (int a = 0, at = 0; a < count; a++)
            for (int b = 0; b < count; b++, at++) {
                moved[at] = have_moved(self, a, b);
                scores[at] = a == b ? -INFINITY : score_clusters(self, a, b, moved[at]);
            }
        for (int e = 0; e < 2 * pairs; e++)
            scores[self->members[apart[e]] * count + self->members[apart[e ^ 1]]] = -1e6;
    } while (merges && merge_best(self, scores));
}

/* The tracklets from `first` on get clusters of their own. Returns how many the earlier ones have,
 * which take the lowest numbers. */
static int split_clusters(clustering *self, int first) {
    int earlier = 0;
    self->cluster_count = 0;
    for (int t = 0; t < self->count; t++) {
        if (t == 0 || t == first) memset(self->names, -1, sizeof(int32_t) * self->count);
        int32_t *name = self->names + self->unsplit[t];
        if (*name < 0) *name = self->cluster_count++;
        self->members[t] = *name;
        if (t < first) earlier = self->cluster_count;
    }
    return earlier;
}

typedef struct {
    double total, top; /* of the matched pairs' scores */
} matching;

/* Matches the `earlier` clusters with the others, greedily. */
static matching match_clusters(const clustering *self, int earlier, int by_voice, double *scores) {
    const int later = self->cluster_count - earlier;
    for (int a = 0, at = 0; a < earlier; a++)
        for (int b = earlier; b < self->cluster_count; b++, at++) {
            const cluster *one = self->clusters + a, *other = self->clusters + b;
            if (fmin(one->weight, other->weight) < self->model->matched_observations)
                scores[at] = 0;
            else if (by_voice)
                scores[at] = score_embeddings(self->model, one->embedding, other->embedding);
            else
                scores[at] = score_clusters(self, a, b, have_moved(self, a, b));
        }
    for (matching found = {0};;) {
        int best = 0;
        for (int at = 1; at < earlier * later; at++) best = scores[at] > scores[best] ? at : best;
        if (!(scores[best] > 0)) return found;
        found.total += scores[best], found.top = fmax(found.top, scores[best]);
        for (int a = 0; a < earlier; a++) scores[a * later + best % later] = 0;
        for (int b = 0; b < later; b++) scores[best / later * later + b] = 0;
    }
}

/* If the array was moved, everybody changed place at once, and one may have taken another's. So it
 * looks for the tracklet across which the voices alone match much better than voices and places do.
 * If there is one, it splits the clusters there, and lets no distance count across it. */
static void split_at_array_move(clustering *self, double *scratch) {
    const int count = self->count, clusters = self->cluster_count;
    memcpy(self->unsplit, self->members, sizeof(int32_t) * count);
    int best = count / 2;
    double most = -INFINITY;
    /* Each try sums all the clusters, so the search goes from coarse to fine. */
    for (int reach = count / 2; reach > 0; reach /= COARSE_TRIES) {
        const int middle = best, stride = 1 + reach / COARSE_TRIES;
        for (int first = middle - reach; first <= middle + reach; first += stride) {
            if (first < 1 || first >= count) continue;
            const int earlier = split_clusters(self, first);
            sum_clusters(self);
            const matching voices = match_clusters(self, earlier, 1, scratch);
            const matching placed = match_clusters(self, earlier, 0, scratch);
            const double gain = voices.total - placed.total;
            /* One pair of like voices may be two people, so the others must prove it too. */
            if (voices.total - voices.top <= self->model->array_move_nats) continue;
            if (gain > most) most = gain, best = first;
        }
    }
    if (most <= self->model->array_move_nats) {
        memcpy(self->members, self->unsplit, sizeof(int32_t) * count);
        self->cluster_count = clusters;
        return;
    }
    split_clusters(self, best);
    for (int a = 0; a < best; a++)
        for (int b = best; b < count; b++)
            self->given->distances[a * count + b] = self->given->distances[b * count + a] = 0;
}

ss_result ss_cluster_speakers(const ss_speaker_model *model, const ss_tracklets *tracklets,
                              int32_t *clusters, const int32_t *apart, int pairs, int merges,
                              double *dominance, double *scores, double *moved) {
    const int count = tracklets->count;
    clustering self = {.model = model, .given = tracklets, .count = count, .members = clusters};
    self.tracklets = (const tracklet *)tracklets->numbers;
    for (int t = 0; t < count; t++) {
        if (clusters[t] < 0 || clusters[t] >= count) return SS_BAD_ARGUMENT;
        if (clusters[t] >= self.cluster_count) self.cluster_count = clusters[t] + 1;
    }
    for (int e = 0; e < 2 * pairs; e++)
        if (apart[e] < 0 || apart[e] >= count) return SS_BAD_ARGUMENT;
    if (!count) return SS_BAD_ARGUMENT;
    const int searches = merges && isfinite(model->array_move_nats);
    const int most = searches ? count : self.cluster_count;
    const int whole = (self.reliability = malloc(sizeof(double) * 2 * count)) &&
                      (self.unsplit = malloc(sizeof(int32_t) * 2 * count)) &&
                      (self.walked = malloc(sizeof(float) * count * count)) &&
                      (self.clusters = malloc(sizeof(cluster) * most)) &&
                      (self.pairs = malloc(sizeof(cluster_pair) * most * most));
    if (whole) {
        self.norms = self.reliability + count, self.names = self.unsplit + count;
        prepare_tracklets(&self, dominance);
        agglomerate(&self, apart, pairs, merges, scores, moved);
        if (searches) {
            split_at_array_move(&self, scores);
            agglomerate(&self, apart, pairs, merges, scores, moved);
        }
    }
    free(self.reliability), free(self.unsplit);
    free(self.walked), free(self.clusters), free(self.pairs);
    return whole ? SS_OK : SS_NO_MEMORY;
}
