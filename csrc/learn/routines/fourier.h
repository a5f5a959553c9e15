/* The transform of 2 n real samples, as that of n complex ones. Lane l holds every LANES-th of
 * those from l on, so that the lanes are transformed side by side, and then turned and joined. */

typedef struct {
    int n, vectors;
    const float *roots, *lane_roots; /* complex [vectors] and [LANES] */
    const float *turns;              /* [vectors][real, imaginary][LANES] */
    const float *cosines, *sines;    /* [n + 1], of pi k / n */
    float *re, *im;                  /* [n + LANES] each */
    cvec *work[2];
} fourier;

static fourier layout(int size, const float *tables) {
    fourier self = {.n = size / 2, .vectors = size / 2 / LANES, .turns = tables};
    self.roots = self.turns + size;
    self.cosines = self.roots + 2 * self.vectors;
    self.sines = self.cosines + self.n + 1;
    self.lane_roots = self.sines + self.n + 1;
    return self;
}

static void set_root(const float *re, const float *im, int turn, int of) {
    const double angle = -2 * acos(-1.0) * turn / of;
    *(float *)re = (float)cos(angle), *(float *)im = (float)sin(angle);
}

static void prepare(int size, float *tables) {
    const fourier self = layout(size, tables);
    for (int k = 0; k < self.vectors; k++) {
        const float *turn = self.turns + 2 * k * LANES;
        set_root(self.roots + 2 * k, self.roots + 2 * k + 1, k, self.vectors);
        for (int l = 0; l < LANES; l++) set_root(turn + l, turn + LANES + l, k * l, self.n);
    }
    for (int l = 0; l < LANES; l++)
        set_root(self.lane_roots + 2 * l, self.lane_roots + 2 * l + 1, l, LANES);
    for (int k = 0; k <= self.n; k++) set_root(self.cosines + k, self.sines + k, -k, size);
}

/* Returns room for `extra` floats, or NULL. It all goes back through ss_free(self->work[0]). */
static float *open_fourier(fourier *self, const ss_fourier *plan, size_t extra) {
    *self = layout(plan->size, plan->tables);
    const size_t room = self->vectors + LANES;
    if (!(self->work[0] = ss_aligned(sizeof(cvec) * 3 * room + sizeof(float) * extra))) return NULL;
    self->work[1] = self->work[0] + room;
    self->re = (float *)(self->work[1] + room), self->im = self->re + room * LANES;
    return self->im + room * LANES;
}

INLINE cvec sum_of(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec difference(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec times(cvec a, float b) { return (cvec){a.re * b, a.im * b}; }
INLINE cvec times_minus_i(cvec a) { return (cvec){a.im, -a.re}; }
INLINE cvec turned(cvec a, vec re, vec im) {
    return (cvec){a.re * re - a.im * im, a.re * im + a.im * re};
}
INLINE void cross_over(cvec *sum, cvec *rest, cvec a, cvec b) {
    *sum = sum_of(a, b), *rest = difference(a, b);
}

/* The transform of 2 to 5 points, in place. */
INLINE void butterfly(const int radix, cvec *x) {
    cvec a, b, c, d;
    if (radix == 2) cross_over(&x[0], &x[1], x[0], x[1]);
    if (radix == 3) {
        cross_over(&a, &b, x[1], x[2]);
        cross_over(&x[1], &x[2], difference(x[0], times(a, 0.5f)),
                   times_minus_i(times(b, 0.8660254038f)));
        x[0] = sum_of(x[0], a);
    }
    if (radix == 4) {
        cross_over(&a, &b, x[0], x[2]), cross_over(&c, &d, x[1], x[3]);
        cross_over(&x[0], &x[2], a, c), cross_over(&x[1], &x[3], b, times_minus_i(d));
    }
    if (radix == 5) {
        const float cos1 = 0.3090169944f, sin1 = 0.9510565163f;
        const float cos2 = -0.8090169944f, sin2 = 0.5877852523f;
        cross_over(&a, &b, x[1], x[4]), cross_over(&c, &d, x[2], x[3]);
        cross_over(&x[1], &x[4], sum_of(x[0], sum_of(times(a, cos1), times(c, cos2))),
                   times_minus_i(sum_of(times(b, sin1), times(d, sin2))));
        cross_over(&x[2], &x[3], sum_of(x[0], sum_of(times(a, cos2), times(c, cos1))),
                   times_minus_i(difference(times(b, sin2), times(d, sin1))));
        x[0] = sum_of(x[0], sum_of(a, c));
    }
}

/* Splits each of `stride` interleaved transforms into `radix` shorter ones. The roots of this
 * length lie `step` apart. */
INLINE void split(const int radix, int length, int stride, const float *roots, int step,
                  const cvec *from, cvec *to) {
    const int part = length / radix;
    for (int p = 0; p < part; p++) {
        vec re[5], im[5];
        UNROLLED (r, 1, radix)
            re[r] = splat(roots[2 * p * r * step]), im[r] = splat(roots[2 * p * r * step + 1]);
        for (int s = 0; s < stride; s++) {
            cvec x[5];
            UNROLLED (r, 0, radix) x[r] = from[(p + r * part) * stride + s];
            butterfly(radix, x);
            UNROLLED (r, 0, radix)
                to[(radix * p + r) * stride + s] = r && p ? turned(x[r], re[r], im[r]) : x[r];
        }
    }
}

/* Stockham's algorithm, which needs no reordering. Returns the one of the two with the result. */
static cvec *transform_lanes(int length, int stride, const float *roots, cvec *from, cvec *to) {
    for (int step = 1, radix; length > 1; length /= radix, stride *= radix, step *= radix) {
        if (length % 4 == 0)
            split(radix = 4, length, stride, roots, step, from, to);
        else if (length % 2 == 0)
            split(radix = 2, length, stride, roots, step, from, to);
        else if (length % 3 == 0)
            split(radix = 3, length, stride, roots, step, from, to);
        else
            split(radix = 5, length, stride, roots, step, from, to);
        cvec *done = to;
        to = from, from = done;
    }
    return from;
}

/* From the first work space to `re` and `im`. With the real and the imaginary parts exchanged on
 * both sides, it is the inverse. */
static void transform(const fourier *self) {
    const int vectors = self->vectors, squares = (vectors + LANES - 1) / LANES;
    cvec *from = transform_lanes(vectors, 1, self->roots, self->work[0], self->work[1]);
    cvec *to = self->work[from == self->work[0]];
    for (int square = 0; square < squares; square++) {
        vec parts[2][LANES];
        UNROLLED (row, 0, LANES) {
            const int k = square * LANES + row < vectors ? square * LANES + row : 0;
            const float *turn = self->turns + 2 * k * LANES;
            const cvec value = turned(from[k], *vec_at(turn), *vec_at(turn + LANES));
            parts[0][row] = value.re, parts[1][row] = value.im;
        }
        transpose(parts[0]), transpose(parts[1]);
        UNROLLED (l, 0, LANES) to[l * squares + square] = (cvec){parts[0][l], parts[1][l]};
    }
    from = transform_lanes(LANES, squares, self->lane_roots, to, from);
    /* What the last square of a row has too much is overwritten by the next row. */
    for (int l = 0; l < LANES; l++)
        for (int at = l * vectors; at < (l + 1) * vectors; at += LANES, from++)
            *vec_at(self->re + at) = from->re, *vec_at(self->im + at) = from->im;
}

/* The even samples are the real parts in the first work space, and the odd ones the imaginary. */
static void to_spectrum(const fourier *self, int first, int bins, float *restrict spectrum) {
    transform(self);
    self->re[self->n] = self->re[0], self->im[self->n] = self->im[0];
    const float *re = self->re + first, *back_re = self->re + self->n - first;
    const float *im = self->im + first, *back_im = self->im + self->n - first;
    const float *cosines = self->cosines + first, *sines = self->sines + first;
    for (ptrdiff_t k = 0; k < bins; k++) {
        const float odd_re = im[k] + back_im[-k], odd_im = back_re[-k] - re[k];
        spectrum[2 * k] = 0.5f * (re[k] + back_re[-k] + cosines[k] * odd_re + sines[k] * odd_im);
        spectrum[2 * k + 1] =
            0.5f * (im[k] - back_im[-k] + cosines[k] * odd_im - sines[k] * odd_re);
    }
}

INLINE vec backwards(const float *last) {
    const vec values = *vec_at(last - (LANES - 1));
    return SHUFFLE(values, values, BACKWARDS);
}

/* The reverse. The samples are left in order, in the work space. */
static float *to_samples(const fourier *self, int first, int bins, const float *restrict spectrum) {
    const int n = self->n;
    float *re = self->re, *im = self->im, *samples = (float *)self->work[0];
    if (bins <= n) memset(re, 0, sizeof(float) * (n + 1)), memset(im, 0, sizeof(float) * (n + 1));
    for (int k = 0; k < bins; k++)
        re[first + k] = spectrum[2 * k], im[first + k] = spectrum[2 * k + 1];
    im[0] = im[n] = 0;
    for (int k = 0; k < n; k += LANES) {
        cvec even, odd;
        cross_over(&even, &odd, (cvec){*vec_at(re + k), *vec_at(im + k)},
                   (cvec){backwards(re + n - k), -backwards(im + n - k)});
        odd = turned(odd, *vec_at(self->cosines + k), *vec_at(self->sines + k));
        self->work[0][k / LANES] =
            times((cvec){even.im + odd.re, even.re - odd.im}, 0.5f / (float)n);
    }
    transform(self);
    for (int k = 0; k < n; k += LANES)
        scatter(samples + 2 * k, (cvec){*vec_at(im + k), *vec_at(re + k)});
    return samples;
}
