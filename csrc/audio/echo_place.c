/* A place is the principal axis of the echo's covariance in each bin. A sound's distance is the
 * share of its power that lies off that axis. */
#include "echo_place.h"

#include <math.h>
#include <string.h>

#include "resident.h"

static const float MEMORY_SECONDS = 2, HOLD_SECONDS = 0.06f;
/* A frame is the loudspeaker's within the first share of the way from the echo's usual distance to
 * the talkers', and theirs beyond the second. */
static const float NEAR = 0.25f, FAR = 0.5f;
static const float PRIOR_WEIGHT = 1; /* low bins tell little, and then the last frames decide */
static const float MOST_DISTORTION = 0.3f; /* of the echo's power */

typedef struct {
    float echo, talk; /* their usual distances */
    float heard;      /* of the echo, as a share of the memory */
} distances;

struct ss_echo_place {
    int microphones, groups, bins, stride;
    float rate, hold;
    ss_bin *axes; /* [bins][groups] */
    distances *usual;
    float held_echo;
    float way, whole_way, left, echo; /* the frame's sums */
};

ss_echo_place *ss_echo_place_create(int microphones, int bins, int stride, float hop_seconds) {
    ss_echo_place *self = ss_resident_zeros(1, sizeof *self);
    if (!self) return NULL;
    self->microphones = microphones, self->bins = bins, self->stride = stride;
    self->groups = (microphones + SS_FFT_BATCH - 1) / SS_FFT_BATCH;
    self->rate = hop_seconds / MEMORY_SECONDS, self->hold = 1 - hop_seconds / HOLD_SECONDS;
    if ((self->axes = ss_resident_zeros(bins * self->groups, sizeof(ss_bin))) &&
        (self->usual = ss_resident_zeros(bins, sizeof(distances))))
        return self;
    ss_echo_place_destroy(self);
    return NULL;
}

void ss_echo_place_destroy(ss_echo_place *self) {
    if (self) ss_free(self->axes), ss_free(self->usual);
    ss_free(self);
}

/* Until somebody has spoken, they are taken to be as far as a diffuse sound in a small array. */
void ss_echo_place_restart(ss_echo_place *self) {
    const float most = 1 - 1 / (float)self->microphones;
    memset(self->axes, 0, sizeof(ss_bin) * self->bins * self->groups);
    for (int i = 0; i < self->bins; i++)
        self->usual[i] = (distances){0, most * fminf(1, 2 * (float)(i + 1) / (float)self->bins), 0};
    self->held_echo = 0;
}

/* Given a `rate`, the axis also moves towards x, by a step of the power method. */
static float distance(ss_echo_place *self, ss_bin *axis, const ss_bin *x, float power, float rate) {
    float re = 0, im = 0, length = 0;
    for (int g = 0; g < self->groups; g++) {
        const ss_bin a = axis[g], b = x[g * self->stride];
        re += ss_lane_sum(a.re * b.re + a.im * b.im), im += ss_lane_sum(a.re * b.im - a.im * b.re);
        length += ss_lane_sum(ss_power(a));
    }
    const float unit = 1 / sqrtf(power + 1e-20f), scale = unit / sqrtf(length + 1e-20f);
    re = length > 0 ? re * scale : 1, im *= scale;
    for (int g = 0; rate > 0 && g < self->groups; g++) {
        const ss_bin b = x[g * self->stride];
        axis[g].re += rate * (unit * (b.re * re + b.im * im) - axis[g].re);
        axis[g].im += rate * (unit * (b.im * re - b.re * im) - axis[g].im);
    }
    return 1 - (re * re + im * im);
}

void ss_echo_place_add(ss_echo_place *self, int bin, ss_echo_point x) {
    ss_bin *axis = self->axes + bin * self->groups;
    distances *usual = &self->usual[bin];
    const float rate = self->rate * x.echo_power / (x.echo_power + x.noise_power + 1e-20f);
    const float of_echo = distance(self, axis, x.echo, x.echo_power, rate);
    const float of_left = distance(self, axis, x.left, x.left_power, 0);
    usual->heard += rate * (1 - usual->heard);
    usual->echo += rate / (usual->heard + 1e-9f) * (of_echo - usual->echo);
    if (x.left_power > x.echo_power) usual->talk += self->rate * (of_left - usual->talk);
    const float apart = fmaxf(usual->talk - usual->echo, 0);
    self->way += x.weight * apart * (of_left - usual->echo);
    self->whole_way += x.weight * apart * apart;
    self->left += x.left_power, self->echo += x.echo_power;
}

float ss_echo_place_judge(ss_echo_place *self, float talk) {
    self->held_echo = fmaxf(self->echo, self->hold * self->held_echo);
    const int loud = self->left > MOST_DISTORTION * self->held_echo;
    const float share = (self->way + PRIOR_WEIGHT * talk) / (self->whole_way + PRIOR_WEIGHT);
    self->way = self->whole_way = self->left = self->echo = 0;
    return loud ? 1 : fmaxf(0, fminf(1, (share - NEAR) / (FAR - NEAR)));
}
