/* Small complex inverses, by Gauss-Jordan elimination in double precision. */
#include <math.h>

#include "streamsep.h"

enum { WIDTH = 2 * SS_MAX_CHANNELS };

typedef struct {
    double re[WIDTH], im[WIDTH];
} row;

/* Turns [A | E] into [E | A^-1]. The rows are reached through pointers, which pivoting swaps. */
static inline void eliminate(const int size, row **rows) {
    for (int c = 0; c < size; c++) {
        double largest = 0;
        for (int r = c; r < size; r++) {
            row *candidate = rows[r];
            double square =
                candidate->re[c] * candidate->re[c] + candidate->im[c] * candidate->im[c];
            if (square > largest) largest = square, rows[r] = rows[c], rows[c] = candidate;
        }
        row *pivot = rows[c];
        double re = pivot->re[c] / largest, im = -pivot->im[c] / largest;
        for (int e = 0; e < 2 * size; e++) {
            double old = pivot->re[e];
            pivot->re[e] = old * re - pivot->im[e] * im;
            pivot->im[e] = old * im + pivot->im[e] * re;
        }
        for (int r = 0; r < size; r++) {
            if (r == c) continue;
            row *other = rows[r];
            re = other->re[c], im = other->im[c];
            for (int e = 0; e < 2 * size; e++) {
                other->re[e] -= re * pivot->re[e] - im * pivot->im[e];
                other->im[e] -= re * pivot->im[e] + im * pivot->re[e];
            }
        }
    }
}

static inline void invert(const int size, const float *matrix, float *inverse) {
    row storage[SS_MAX_CHANNELS], *rows[SS_MAX_CHANNELS];
    for (int r = 0; r < size; r++) {
        rows[r] = &storage[r];
        for (int c = 0; c < size; c++, matrix += 2) {
            rows[r]->re[c] = matrix[0], rows[r]->im[c] = matrix[1];
            rows[r]->re[size + c] = r == c, rows[r]->im[size + c] = 0;
        }
    }
    eliminate(size, rows);
    double total = 0;
    for (int r = 0; r < size; r++)
        for (int c = size; c < 2 * size; c++) total += fabs(rows[r]->re[c]) + fabs(rows[r]->im[c]);
    for (int r = 0; r < size; r++)
        for (int c = 0; c < size; c++) {
            *inverse++ = total < 1e18 ? (float)rows[r]->re[size + c] : r == c;
            *inverse++ = total < 1e18 ? (float)rows[r]->im[size + c] : 0;
        }
}

ss_result ss_invert(const float *matrices, float *inverses, int count, int size) {
    if (size < 1 || size > SS_MAX_CHANNELS) return SS_BAD_ARGUMENT;
    for (int i = 0; i < count; i++, matrices += 2 * size * size, inverses += 2 * size * size) {
        if (size == 2)
            invert(2, matrices, inverses); /* the commonest size, unrolled */
        else
            invert(size, matrices, inverses);
    }
    return SS_OK;
}
