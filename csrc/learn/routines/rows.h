/* Sums along rows. The plain loops, here and in the other routines, are left to the vectorizer. */

INLINE loose_vec *vec_at(const float *values) { return (loose_vec *)values; }
INLINE float larger(float a, float b) { return a > b ? a : b; }
INLINE float smaller(float a, float b) { return a < b ? a : b; }
INLINE float power_at(const float *x, int i) {
    return x[2 * i] * x[2 * i] + x[2 * i + 1] * x[2 * i + 1];
}

static float dot(const float *a, const float *b, int count) {
    vec sums[4] = {{0}};
    int e = 0;
    for (; e + 4 * LANES <= count; e += 4 * LANES)
        UNROLLED (k, 0, 4) sums[k] += *vec_at(a + e + k * LANES) * *vec_at(b + e + k * LANES);
    for (; e + LANES <= count; e += LANES) sums[0] += *vec_at(a + e) * *vec_at(b + e);
    float sum = sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; e < count; e++) sum += a[e] * b[e];
    return sum;
}

static float total(const float *values, int count) {
    vec sums = {0};
    int e = 0;
    for (; e + LANES <= count; e += LANES) sums += *vec_at(values + e);
    float sum = sum_lanes(sums);
    for (; e < count; e++) sum += values[e];
    return sum;
}

static void mean_power(const float *restrict x, int count, int rows, int bins, int width,
                       float *restrict powers) {
    const float share = 1 / (float)rows;
    memset(powers, 0, sizeof(float) * count * bins);
    for (int j = 0; j < count; j++, powers += bins)
        for (int r = 0; r < rows; r++, x += 2 * width)
            for (int i = 0; i < bins; i++) powers[i] += share * power_at(x, i);
}

static void add_times(const float *restrict a, int real, const float *restrict b, int bins,
                      float *restrict sum) {
    for (int i = 0; real && i < bins; i++)
        sum[2 * i] += a[i] * b[2 * i], sum[2 * i + 1] += a[i] * b[2 * i + 1];
    for (int i = 0; !real && i < bins; i++) {
        sum[2 * i] += a[2 * i] * b[2 * i] - a[2 * i + 1] * b[2 * i + 1];
        sum[2 * i + 1] += a[2 * i] * b[2 * i + 1] + a[2 * i + 1] * b[2 * i];
    }
}

static void product(const float *left, int real, const float *right, int a, int b, int c, int bins,
                    float *out) {
    const size_t row = 2 * (size_t)bins, left_row = real ? row / 2 : row;
    for (int i = 0; i < a; i++)
        for (int k = 0; k < c; k++, out += row) {
            memset(out, 0, sizeof(float) * row);
            for (int j = 0; j < b; j++)
                add_times(left + (i * b + j) * left_row, real, right + (j * c + k) * row, bins,
                          out);
        }
}

INLINE int mirrored(int i, int length) {
    while (i < 0 || i >= length) i = i < 0 ? -1 - i : 2 * length - 1 - i;
    return i;
}

/* Each sum is made anew. A running one would leave a loud bin's rounding in the quiet ones. */
static void box(const float *restrict values, int count, int length, int width,
                float *restrict means) {
    const int before = width / 2, inner_end = length - (width - 1 - before);
    for (int j = 0; j < count; j++, values += length, means += length)
        for (int i = 0; i < length;) {
            const int inside = i >= before && i + LANES <= inner_end;
            vec sums = {0};
            float sum = 0;
            for (int k = 0; inside && k < width; k++) sums += *vec_at(values + i - before + k);
            for (int k = 0; !inside && k < width; k++)
                sum += values[mirrored(i - before + k, length)];
            if (inside)
                *vec_at(means + i) = sums / (float)width, i += LANES;
            else
                means[i++] = sum / (float)width;
        }
}

static void distances(const float *restrict columns, const float *shares, int size, int count,
                      float most, float *restrict out) {
    memset(out, 0, sizeof(float) * count * count);
    for (int a = 0; a < count; a++, out += count)
        for (int d = 0; d < size; d++) {
            const float *column = columns + d * count, own = column[a], share = shares[d];
            for (int b = 0; b < count; b++)
                out[b] += share * smaller((column[b] - own) * (column[b] - own), most);
        }
}

/* Magnitudes are in the order of their bits, with NaN above all. */
INLINE float peak_of(const float *values, int count) {
    typedef int32_t __attribute__((may_alias)) float_bits;
    int32_t most = 0;
    for (int e = 0; e < count; e++) {
        const int32_t size = ((const float_bits *)values)[e] & INT32_MAX;
        most = size > most ? size : most;
    }
    float peak;
    return memcpy(&peak, &most, sizeof peak), peak;
}
