/* Vectors of LANES neighbouring bins, in the vector extension that GCC and clang share.
 * With one bin a lane, sums over frames and the M x M solves need no horizontal operation. */

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef float loose_vec __attribute__((vector_size(4 * LANES), aligned(4))); /* at any address */
typedef int32_t ivec __attribute__((vector_size(4 * LANES)));

#define INLINE static inline __attribute__((always_inline))
/* A loop that the compiler writes out, so that what it indexes can stay in registers. */
#define UNROLLED(i, first, end) _Pragma("GCC unroll 16") for (int i = first; i < (end); i++)

/* Calls function(size, ...) with a constant size, so that its loops over channels unroll. */
#define WITH_CONSTANT_SIZE(size, function, ...)                                                    \
    switch (size) {                                                                                \
    case 2: function(2, __VA_ARGS__); break;                                                       \
    case 3: function(3, __VA_ARGS__); break;                                                       \
    case 4: function(4, __VA_ARGS__); break;                                                       \
    case 5: function(5, __VA_ARGS__); break;                                                       \
    case 6: function(6, __VA_ARGS__); break;                                                       \
    case 7: function(7, __VA_ARGS__); break;                                                       \
    default: function(8, __VA_ARGS__); break;                                                      \
    }

typedef struct {
    vec re, im;
} cvec;

INLINE vec splat(float value) { return value - (vec){0}; }

/* An estimate and one Newton step cost a quarter of a wide division. */
INLINE vec reciprocal(vec a) {
#if LANES == 16
    vec estimate = (vec)_mm512_rcp14_ps((__m512)a);
    return estimate * (2.0f - a * estimate);
#elif LANES == 8
    vec estimate = (vec)_mm256_rcp_ps((__m256)a);
    return estimate * (2.0f - a * estimate);
#else
    return 1.0f / a;
#endif
}

INLINE vec root(vec a) {
    for (int lane = 0; lane < LANES; lane++) a[lane] = __builtin_sqrtf(a[lane]);
    return a;
}

/* NaN gives `least` too. */
INLINE vec at_least(vec a, float least) {
#if LANES == 16
    return (vec)_mm512_max_ps((__m512)a, (__m512)splat(least));
#elif LANES == 8
    return (vec)_mm256_max_ps((__m256)a, (__m256)splat(least));
#else
    ivec above = a > least;
    return (vec)((above & (ivec)a) | (~above & (ivec)splat(least)));
#endif
}

INLINE int is_zero(vec a) { return !memcmp(&a, &(vec){0}, sizeof a); }

INLINE float sum_lanes(vec a) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += a[lane];
    return sum;
}

INLINE vec squared_magnitude(cvec a) { return a.re * a.re + a.im * a.im; }

/* sum += a b */
INLINE void add_product(cvec *sum, cvec a, cvec b) {
    sum->re = sum->re + a.re * b.re - a.im * b.im;
    sum->im = sum->im + a.re * b.im + a.im * b.re;
}

/* Complex values lie `stride` apart in the caller's arrays, one for each bin. */
INLINE cvec gather(const float *values, size_t stride) {
    float re[LANES], im[LANES];
    for (int lane = 0; lane < LANES; lane++, values += 2 * stride)
        re[lane] = values[0], im[lane] = values[1];
    return (cvec){*(loose_vec *)re, *(loose_vec *)im};
}

#if LANES == 16
#define ZIP_LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define ZIP_HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#define BACKWARDS 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0
#define EVEN 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30
#define ODD 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31
#elif LANES == 8
#define EVEN 0, 2, 4, 6, 8, 10, 12, 14
#define ODD 1, 3, 5, 7, 9, 11, 13, 15
#define BACKWARDS 7, 6, 5, 4, 3, 2, 1, 0
#define ZIP_LOW 0, 8, 1, 9, 2, 10, 3, 11
#define ZIP_HIGH 4, 12, 5, 13, 6, 14, 7, 15
#else
#define EVEN 0, 2, 4, 6
#define ODD 1, 3, 5, 7
#define BACKWARDS 3, 2, 1, 0
#define ZIP_LOW 0, 4, 1, 5
#define ZIP_HIGH 2, 6, 3, 7
#endif
#ifdef __clang__
#define SHUFFLE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (ivec){order})
#endif

/* From and to complex values that lie side by side. */
INLINE cvec unzip(const float *values) {
    const vec low = *(const loose_vec *)values, high = *(const loose_vec *)(values + LANES);
    return (cvec){SHUFFLE(low, high, EVEN), SHUFFLE(low, high, ODD)};
}

INLINE void scatter(float *values, cvec a) {
    *(loose_vec *)values = SHUFFLE(a.re, a.im, ZIP_LOW);
    *(loose_vec *)(values + LANES) = SHUFFLE(a.re, a.im, ZIP_HIGH);
}

/* Interleaving the two halves log2(LANES) times transposes a square. */
INLINE void transpose(vec square[LANES]) {
    vec rows[LANES], next[LANES];
    UNROLLED (r, 0, LANES) rows[r] = square[r];
    UNROLLED (stage, 0, __builtin_ctz(LANES)) {
        UNROLLED (r, 0, LANES / 2) {
            next[2 * r] = SHUFFLE(rows[r], rows[r + LANES / 2], ZIP_LOW);
            next[2 * r + 1] = SHUFFLE(rows[r], rows[r + LANES / 2], ZIP_HIGH);
        }
        UNROLLED (r, 0, LANES) rows[r] = next[r];
    }
    UNROLLED (r, 0, LANES) square[r] = rows[r];
}
