/* Who speaks in each short frame, from the evidence in the frames around it. */
#include <stdlib.h>
#include <string.h>

#include "routines.h"

void ss_summed(const float *values, int count, int width, int before, int after, float *sums) {
    for (int column = 0; column < width; column++) {
        double entered = 0, left = 0; /* apart, so that a run of zeros sums to zero */
        for (int j = -after; j < count; j++) {
            if (j + after < count) entered += values[(j + after) * width + column];
            if (j > before) left += values[(j - before - 1) * width + column];
            if (j >= 0) sums[j * width + column] = (float)(entered - left);
        }
    }
}

static int stands_out(const float *row, int width, int column, float least, float share) {
    float total = 0;
    if (!(row[column] > least)) return 0;
    for (int n = 0; n < width; n++) total += row[n];
    return row[column] > share * total;
}

ss_result ss_decide_activity(const ss_activity_rule *rule, const float *evidence, int count,
                             int width, uint8_t *active) {
    float *nearby = malloc(sizeof(float) * count * width + 1);
    if (!nearby) return SS_NO_MEMORY;
    ss_summed(evidence, count, width, rule->reach, rule->reach, nearby);
    memset(active, 0, (size_t)count * width);
    const float enough = rule->threshold * (float)(2 * rule->reach + 1);
    for (int n = 0; n < width; n++)
        for (int j = 0, last = -1, marked = 0; j < count; j++) {
            if (!stands_out(evidence + j * width, width, n, rule->instant_share * rule->threshold,
                            rule->share) ||
                !stands_out(nearby + j * width, width, n, enough, rule->share))
                continue;
            const int goes_on = last >= 0 && j - last - 1 <= rule->gap;
            if (!goes_on && marked < j - rule->lead) marked = j - rule->lead;
            for (last = j; marked <= j + rule->tail && marked < count; marked++)
                active[marked * width + n] = 1;
        }
    free(nearby);
    return SS_OK;
}
