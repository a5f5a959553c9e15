/* Vectorwise coordinate descent on Q, in double precision, half a tile at a time.
 *
 * The covariances are those of y = Q x, so the new Q is sought as T Q, with T starting at the
 * identity. In these coordinates the paper's D becomes Q D Q^H and its q_hat becomes Q q_hat;
 * the equations keep their form. With no prior the step is iterative projection. */

enum { HALF = LANES / 2 };
typedef double dvec __attribute__((vector_size(4 * LANES)));
typedef float hvec __attribute__((vector_size(2 * LANES), aligned(4), may_alias));
typedef struct {
    dvec re, im;
} zvec;
typedef zvec zmatrix[MAX_M][MAX_M];

INLINE dvec widen(const vec *a, int half) {
    return __builtin_convertvector(((const hvec *)a)[half], dvec);
}
INLINE zvec widen_complex(const cvec *a, int half) {
    return (zvec){widen(&a->re, half), widen(&a->im, half)};
}
INLINE dvec double_root(dvec a) {
    for (int lane = 0; lane < HALF; lane++) a[lane] = __builtin_sqrt(a[lane]);
    return a;
}
INLINE zvec conjugate(zvec a) { return (zvec){a.re, -a.im}; }
INLINE zvec scaled(zvec a, dvec b) { return (zvec){a.re * b, a.im * b}; }
INLINE zvec plus(zvec sum, zvec a, zvec b) {
    return (zvec){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
INLINE zvec minus(zvec sum, zvec a, zvec b) {
    return (zvec){sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}

/* a^H b */
INLINE zvec inner(int M, const zvec *a, const zvec *b) {
    zvec sum = {0};
    for (int c = 0; c < M; c++) sum = plus(sum, conjugate(a[c]), b[c]);
    return sum;
}

/* D = L L^H, in place in the lower triangle, with the diagonal inverted. */
INLINE void factorize(int M, zmatrix d) {
    for (int a = 0; a < M; a++)
        for (int b = 0; b <= a; b++) {
            zvec rest = d[a][b];
            for (int c = 0; c < b; c++) rest = minus(rest, d[a][c], conjugate(d[b][c]));
            if (b < a)
                d[a][b] = scaled(rest, d[b][b].re);
            else
                d[a][a].re = 1.0 / double_root(rest.re);
        }
}

/* solution = D^-1 right */
INLINE void solve(int M, zmatrix factor, const zvec *right, zvec *solution) {
    for (int a = 0; a < M; a++) {
        zvec rest = right[a];
        for (int c = 0; c < a; c++) rest = minus(rest, factor[a][c], solution[c]);
        solution[a] = scaled(rest, factor[a][a].re);
    }
    for (int a = M - 1; a >= 0; a--) {
        zvec rest = solution[a];
        for (int c = a + 1; c < M; c++) rest = minus(rest, conjugate(factor[c][a]), solution[c]);
        solution[a] = scaled(rest, factor[a][a].re);
    }
}

/* The best row, given D, b = T^-1 e_m and pull = lambda q_hat (NULL with no prior). */
INLINE void best_row(int M, zmatrix d, const zvec *b, const zvec *pull, zvec *row) {
    zvec u[MAX_M];
    factorize(M, d);
    solve(M, d, b, u);          /* u = (Q D)^-1 e_m */
    dvec r = inner(M, b, u).re; /* r = u^H D u */
    if (!pull) {
        dvec scale = 1.0 / double_root(r);
        for (int c = 0; c < M; c++) row[c] = scaled(u[c], scale);
        return;
    }
    solve(M, d, pull, row);        /* u_hat = lambda D^-1 q_hat */
    zvec r_hat = inner(M, b, row); /* r_hat = u^H D u_hat */
    r_hat.re += 1e-150;            /* gives zero the phase 1, the paper's special case */
    dvec square = r_hat.re * r_hat.re + r_hat.im * r_hat.im, size = double_root(square);
    /* The paper's r_hat / 2r (sqrt(1 + 4r / |r_hat|^2) - 1), without its cancellation. */
    zvec step = scaled(r_hat, 2.0 / (size * (size + double_root(square + 4.0 * r))));
    for (int c = 0; c < M; c++) row[c] = plus(row[c], step, u[c]);
}

/* Keeps the columns of T^-1 that are still needed current, once row m of T is row^H. */
INLINE void replace_row(int M, int m, const zvec *row, zmatrix columns) {
    zvec pivot = inner(M, row, columns[m]);
    zvec inverse = scaled(conjugate(pivot), 1.0 / (pivot.re * pivot.re + pivot.im * pivot.im));
    for (int later = m + 1; later < M; later++) {
        zvec amount = plus((zvec){0}, inner(M, row, columns[later]), inverse);
        for (int c = 0; c < M; c++)
            columns[later][c] = minus(columns[later][c], amount, columns[m][c]);
    }
}

/* A bin whose covariance was not positive definite keeps the matrix that it had. */
INLINE void store_finite(int M, tile *self, int half, zmatrix q) {
    dvec size = {0};
    for (int m = 0; m < M; m++) size += inner(M, q[m], q[m]).re;
    for (int lane = 0; lane < HALF; lane++) {
        if (!(size[lane] < 1e30)) continue;
        int bin = half * HALF + lane;
        float *stored = matrices_of(self, self->model->q, M * M) + 2 * bin * M * M;
        for (int m = 0; m < M; m++)
            for (int c = 0; c < M; c++) {
                *stored++ = self->q[m][c].re[bin] = (float)q[m][c].re[lane];
                *stored++ = self->q[m][c].im[bin] = (float)q[m][c].im[lane];
            }
    }
}

INLINE void descend(int M, tile *self, int half, const covariances *sums, cvec prior[MAX_M][MAX_M],
                    double lambda) {
    const dvec zero = {0}, per_frame = zero + 1.0 / sums->frames;
    zmatrix q, gram, columns, next;
    for (int a = 0; a < M; a++) {
        for (int b = 0; b < M; b++) {
            q[a][b] = widen_complex(&self->q[a][b], half);
            columns[a][b] = (zvec){zero + (double)(a == b), zero};
        }
        for (int b = 0; b <= a; b++) gram[a][b] = inner(M, q[b], q[a]); /* Q Q^H */
    }
    for (int m = 0; m < M; m++) {
        /* D = 1/J sum_j x x^H / R + lambda E */
        dvec loading =
            lambda + widen(&self->noise_floor, half) * widen(&sums->precision[m], half) * per_frame;
        zmatrix d;
        for (int a = 0; a < M; a++)
            for (int b = 0; b <= a; b++) {
                d[a][b] = scaled(widen_complex(&sums->outer[a][b][m], half), per_frame);
                d[a][b].re += loading * gram[a][b].re;
                d[a][b].im += loading * gram[a][b].im;
            }
        zvec pull[MAX_M], row[MAX_M];
        if (lambda > 0) {
            for (int c = 0; c < M; c++) row[c] = widen_complex(&prior[m][c], half);
            for (int a = 0; a < M; a++) pull[a] = scaled(inner(M, row, q[a]), zero + lambda);
        }
        best_row(M, d, columns[m], lambda > 0 ? pull : NULL, row);
        replace_row(M, m, row, columns);
        for (int c = 0; c < M; c++) {
            next[m][c] = (zvec){0};
            for (int a = 0; a < M; a++) next[m][c] = plus(next[m][c], conjugate(row[a]), q[a][c]);
        }
    }
    store_finite(M, self, half, next);
}

static void update_q(tile *self, double lambda) {
    covariances sums;
    cvec prior[MAX_M][MAX_M];
    WITH_CONSTANT_SIZE(self->model->channels, find_covariances, self, &sums)
    if (lambda > 0) load_matrix(self, self->model->prior, prior);
    for (int half = 0; half < 2; half++)
        if (self->model->channels == 2) /* the commonest size, unrolled */
            descend(2, self, half, &sums, prior, lambda);
        else
            descend(self->model->channels, self, half, &sums, prior, lambda);
}
