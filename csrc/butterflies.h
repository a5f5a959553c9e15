/* One pass of the FFT. fft.c includes it for each width of vector: WIDTH is the neighbouring
 * batches in one, and NAMED tells the copies apart. */
#define vector NAMED(vector)
#define number NAMED(number)
#define split NAMED(split)
#define join NAMED(join)

typedef float vector __attribute__((vector_size(4 * SS_FFT_BATCH * WIDTH), aligned(4), may_alias));

typedef struct {
    vector re, im;
} number;

static inline void split(number *a, number *b, const float *w) {
    const vector re = b->re * w[0] - b->im * w[1], im = b->re * w[1] + b->im * w[0];
    b->re = a->re - re, b->im = a->im - im;
    a->re += re, a->im += im;
}

static inline void join(number *a, number *b, const float *w) {
    const vector re = a->re - b->re, im = a->im - b->im;
    a->re += b->re, a->im += b->im;
    b->re = re * w[0] + im * w[1], b->im = im * w[0] - re * w[1];
}

/* The nodes of one level and their children, in one pass over the data. */
static inline void NAMED(pass)(const float *twiddles, int size, ss_batch *data, int half,
                               int forward) {
    const int quarter = half / 2 / WIDTH;
    for (int start = 0, node = size / (2 * half); start < size; start += 2 * half, node++) {
        const float w[] = {twiddles[2 * node], twiddles[2 * node + 1]};
        const float *own = twiddles + 4 * node, children[] = {own[0], own[1], own[2], own[3]};
        vector *re = (vector *)(data + start), *im = (vector *)(data + size + start);
        for (int a = 0; a < quarter; a++) {
            number x[4];
            for (int k = 0; k < 4; k++)
                x[k].re = re[a + k * quarter], x[k].im = im[a + k * quarter];
            if (forward) {
                split(x, x + 2, w), split(x + 1, x + 3, w);
                split(x, x + 1, children), split(x + 2, x + 3, children + 2);
            } else {
                join(x, x + 1, children), join(x + 2, x + 3, children + 2);
                join(x, x + 2, w), join(x + 1, x + 3, w);
            }
            for (int k = 0; k < 4; k++)
                re[a + k * quarter] = x[k].re, im[a + k * quarter] = x[k].im;
        }
    }
}

#undef vector
#undef number
#undef split
#undef join
#undef WIDTH
#undef NAMED
