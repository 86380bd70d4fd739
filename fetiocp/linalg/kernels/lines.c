/* Products and sweeps for all time steps at once. Each dof has its values in time side by side, so
   the loops over time are vectorized. */
#include "internal.h"

enum { TOGETHER = 3 }; /* the most terms that share one reading of x */

typedef enum { WHOLE, LOWER, UPPER } Triangle; /* the last two without the diagonal */

typedef struct {
    int64_t first, end;
} Span;

/* The entries of row i in a triangle, for which the columns must ascend. */
INLINE Span span_of(Sparse A, int64_t i, Triangle triangle) {
    Span span = {A.starts[i], A.starts[i + 1]};
    while (triangle == LOWER && span.first < span.end && A.columns[span.end - 1] >= i) span.end--;
    while (triangle == UPPER && span.first < span.end && A.columns[span.first] <= i) span.first++;
    return span;
}

/* A row of `count` terms with one pattern, times x, in so many vectors of steps from step k on. */
INLINE void sum_steps(int vectors, int count, int varies, const TimeTerm *terms, Span row,
                      int64_t k, int64_t steps, int64_t stride, const double *x, double *sum) {
    Sparse A = terms->matrix;
    Vector sums[TOGETHER][4] = {0};
    for (int64_t e = row.first; e < row.end; e++)
        for (int v = 0; v < vectors; v++) {
            Vector line = ((const Vector *)(x + A.columns[e] * stride + k))[v];
            for (int n = 0; n < count; n++)
                sums[n][v] += varies ? ((const Vector *)(A.values + e * steps + k))[v] * line
                                     : terms[n].matrix.values[e] * line;
        }
    for (int n = 0; n < count; n++)
        for (int v = 0; v < vectors; v++) ((Vector *)(sum + n * steps + k))[v] = sums[n][v];
}

/* The same in all steps from k on. The last vector may overlap the one before. */
INLINE void sum_row(int count, int varies, const TimeTerm *terms, Span row, int k, int steps,
                    int64_t stride, const double *x, double *sum) {
    Sparse A = terms->matrix;
    if (steps - k < LANES) {
        memset(sum, 0, count * steps * sizeof(double));
        for (int n = 0; n < count; n++)
            for (int64_t e = row.first; e < row.end; e++)
                for (int t = k; t < steps; t++)
                    sum[n * steps + t] += terms[n].matrix.values[varies ? e * steps + t : e] *
                                          x[A.columns[e] * stride + t];
        return;
    }
    for (; k + 4 * LANES <= steps; k += 4 * LANES)
        sum_steps(4, count, varies, terms, row, k, steps, stride, x, sum);
    for (; k < steps; k += LANES)
        sum_steps(1, count, varies, terms, row, k + LANES > steps ? steps - LANES : k, steps,
                  stride, x, sum);
}

/* line[k] += sign weights[k] sum[k] */
INLINE void add_weighted(int64_t k, int steps, double sign, const double *weights,
                         const double *sum, double *line) {
    for (; k + LANES <= steps; k += LANES)
        *(Vector *)(line + k) += sign * *(const Vector *)(weights + k) * *(const Vector *)(sum + k);
    for (; k < steps; k++) line[k] += sign * weights[k] * sum[k];
}

/* Add `sign` times row i of K x to the lines `y` of that dof. */
static void add_row(const TimeTerms *K, int64_t i, Triangle triangle, double sign, const double *x,
                    double *y, double *sum) {
    int steps = K->steps, stride = K->channels * steps;
    for (const TimeTerm *terms = K->terms; terms < K->terms + K->count; terms += terms->together) {
        Span row = span_of(terms->matrix, i, triangle);
        if (row.first == row.end) continue;
        const double *from = x + terms->column_channel * steps;
        int lag = terms->varies ? terms->column_lag : 0; /* else the sums are shifted afterwards */
        if (terms->varies)
            sum_row(1, 1, terms, row, lag, steps, stride, from - lag, sum);
        else if (terms->together == 1)
            sum_row(1, 0, terms, row, 0, steps, stride, from, sum);
        else if (terms->together == 2)
            sum_row(2, 0, terms, row, 0, steps, stride, from, sum);
        else
            sum_row(TOGETHER, 0, terms, row, 0, steps, stride, from, sum);
        for (int n = 0; n < terms->together; n++) {
            const TimeTerm *term = terms + n;
            int first = term->row_lag > term->column_lag ? term->row_lag : term->column_lag;
            add_weighted(first, steps, sign, term->weights,
                         sum + n * steps + lag - term->column_lag,
                         y + term->row_channel * steps - term->row_lag);
        }
    }
}

/* y += sign K x, in the rows from `first` up to `end`. */
int add_time_product(const TimeTerms *K, int32_t first, int32_t end, double sign, const double *x,
                     double *y) {
    double *sum = malloc(TOGETHER * K->steps * sizeof(double));
    if (!sum) return -1;
    for (int64_t i = first; i < end; i++)
        add_row(K, i, WHOLE, sign, x, y + i * K->channels * K->steps, sum);
    return free(sum), 0;
}

/* A 2 x 2 block, row by row. */
typedef struct {
    double a, b, c, d;
} Square;

INLINE Square times(Square x, Square y) {
    return (Square){x.a * y.a + x.b * y.c, x.a * y.b + x.b * y.d, x.c * y.a + x.d * y.c,
                    x.c * y.b + x.d * y.d};
}

/* z - x y' */
INLINE Square less_product(Square z, Square x, Square y) {
    Square p = times(x, (Square){y.a, y.c, y.b, y.d});
    return (Square){z.a - p.a, z.b - p.b, z.c - p.c, z.d - p.d};
}

INLINE void keep_square(float *to, Square x, double factor) {
    to[0] = factor * x.a, to[1] = factor * x.b, to[2] = factor * x.c, to[3] = factor * x.d;
}

/* band[t][d] couples dof i at the time t with itself at t - d. `terms` hold diagonals. */
static void gather_band(const TimeTerms *terms, int64_t i, Square (*band)[3]) {
    int steps = terms->steps;
    memset(band, 0, steps * sizeof *band);
    for (const TimeTerm *term = terms->terms; term < terms->terms + terms->count; term++) {
        int d = term->column_lag - term->row_lag,
            slot = 2 * term->row_channel + term->column_channel;
        const double *values = term->matrix.values + (term->varies ? i * steps : i);
        for (int k = term->column_lag; k < steps && d >= 0; k++)
            ((double *)&band[k - term->row_lag][d])[slot] +=
                term->weights[k] * values[k * term->varies];
    }
}

/* L D L' of each dof's own equations in time. The pivots [m a; a -c] need no search. For each time,
   `factors` has the damped inverse of the pivot, and then the blocks of L. */
int factorize_lines(const TimeTerms *diagonals, int32_t rows, const double *damping,
                    float *factors) {
    int steps = diagonals->steps, depth = diagonals->depth;
    Square(*band)[3] = malloc(steps * sizeof *band);
    if (!band) return -1;
    for (int64_t i = 0; i < rows; i++) {
        gather_band(diagonals, i, band);
        Square inverse[3] = {0}, earlier = {0}; /* of the pivots at t - d, and L[t - 1][1] */
        for (int t = 0; t < steps; t++, factors += 4 * (depth + 1)) {
            Square pivot = band[t][0], near = band[t][1], far = band[t][2];
            if (depth == 2) {
                Square multiplier = times(far, inverse[2]);
                pivot = less_product(pivot, multiplier, far),
                near = less_product(near, far, earlier);
                keep_square(factors + 8, multiplier, 1);
            }
            earlier = times(near, inverse[1]), pivot = less_product(pivot, earlier, near);
            double determinant = pivot.a * pivot.d - pivot.b * pivot.c;
            double f = determinant && damping[i] ? 1 / determinant : 0;
            inverse[2] = inverse[1];
            inverse[1] = (Square){f * pivot.d, -f * pivot.b, -f * pivot.c, f * pivot.a};
            keep_square(factors, inverse[1], damping[i]), keep_square(factors + 4, earlier, 1);
        }
    }
    return free(band), 0;
}

typedef float Floats __attribute__((vector_size(16), aligned(4)));

/* The rows of a block of the factors. */
INLINE void rows_of(const float *block, Pair rows[2]) {
    Quad all = __builtin_convertvector(*(const Floats *)block, Quad);
    rows[0] = (Pair){all[0], all[1]}, rows[1] = (Pair){all[2], all[3]};
}

/* Add to the lines x the solution for the lines r. */
INLINE void solve_line(int depth, int steps, const float *f, const double *r, double *x, Pair *z) {
    Pair last = {0}, before = {0}, L[2], D[2];
    for (int t = 0; t < steps; t++, f += 4 * (depth + 1)) {
        Pair next = {r[t], r[steps + t]};
        if (depth == 2) {
            rows_of(f + 8, L);
            next -= (Pair){L[0][0], L[1][0]} * before[0] + (Pair){L[0][1], L[1][1]} * before[1];
        }
        rows_of(f + 4, L), rows_of(f, D);
        next = next - (Pair){L[0][0], L[1][0]} * last[0] - (Pair){L[0][1], L[1][1]} * last[1];
        z[t] = D[0] * next[0] + D[1] * next[1], before = last, last = next;
    }
    Pair now = z[steps - 1], far = {0}; /* what the time after next takes off */
    for (int t = steps - 1; t >= 0; t--) {
        f -= 4 * (depth + 1);
        x[t] += now[0], x[steps + t] += now[1];
        Pair next = z[t - (t > 0)] - far;
        if (depth == 2) rows_of(f + 8, L), far = L[0] * now[0] + L[1] * now[1];
        rows_of(f + 4, L);
        now = next - L[0] * now[0] - L[1] * now[1];
    }
}

INLINE void prefetch(const void *start, size_t bytes) {
    for (size_t k = 0; k < bytes; k += 64) __builtin_prefetch((const char *)start + k, 0, 2);
}

/* One sweep of Gauss-Seidel over the first dofs, each with its state and adjoint at all times.
   A forward one starts from x = 0. */
int relax_lines(const TimeTerms *K, int32_t rows, int32_t backward, const float *factors,
                const double *b, double *x) {
    int64_t steps = K->steps, size = steps * 4 * (K->depth + 1), step = backward ? -1 : 1;
    double *r = malloc((2 + TOGETHER) * steps * sizeof(double));
    if (!r) return -1;
    for (int64_t i = backward ? rows - 1 : 0; 0 <= i && i < rows; i += step) {
        const float *own = factors + i * size;
        if (!own[0] && !own[1] && !own[3]) continue; /* no unknown */
        memcpy(r, b + 2 * i * steps, 2 * steps * sizeof(double));
        add_row(K, i, backward ? WHOLE : LOWER, -1, x, r, r + 2 * steps);
        prefetch(own + step * size, size * sizeof(float));
        prefetch(b + 2 * (i + step) * steps, 2 * steps * sizeof(double));
        if (K->depth == 1)
            solve_line(1, steps, own, r, x + 2 * i * steps, (Pair *)(r + 2 * steps));
        else
            solve_line(2, steps, own, r, x + 2 * i * steps, (Pair *)(r + 2 * steps));
    }
    return free(r), 0;
}

/* Add P' (b - K x) to the `load`, after a forward sweep. In the rows that it has `solved`, only the
   later dofs have left a residual. */
int restrict_lines(const TimeTerms *K, const Sparse *P, const int32_t *solved, const double *b,
                   const double *x, double *load) {
    int64_t size = 2 * K->steps;
    double *restrict r = malloc((2 + TOGETHER) * K->steps * sizeof(double));
    if (!r) return -1;
    for (int64_t i = 0; i < P->rows; i++) {
        if (P->starts[i] == P->starts[i + 1]) continue;
        if (solved[i])
            memset(r, 0, size * sizeof(double));
        else
            memcpy(r, b + i * size, size * sizeof(double));
        add_row(K, i, solved[i] ? UPPER : WHOLE, -1, x, r, r + size);
        for (int32_t p = P->starts[i]; p < P->starts[i + 1]; p++) {
            double *restrict to = load + P->columns[p] * size, weight = P->values[p];
            for (int64_t k = 0; k < size; k++) to[k] += weight * r[k];
        }
    }
    return free(r), 0;
}

/* Add R K P, for a K that varies, to the `values` of a square `pattern` that has room for it. */
int galerkin_lines(const Sparse *R, const Sparse *K, const Sparse *P, const Sparse *pattern,
                   int32_t steps, double *values) {
    int64_t *place = malloc((pattern->rows + 1) * sizeof(int64_t));
    if (!place) return -1;
    for (int32_t i = 0; i < R->rows; i++) {
        for (int32_t e = pattern->starts[i]; e < pattern->starts[i + 1]; e++)
            place[pattern->columns[e]] = e;
        for (int32_t r = R->starts[i]; r < R->starts[i + 1]; r++)
            for (int64_t e = K->starts[R->columns[r]]; e < K->starts[R->columns[r] + 1]; e++)
                for (int32_t p = P->starts[K->columns[e]]; p < P->starts[K->columns[e] + 1]; p++) {
                    double *restrict to = values + place[P->columns[p]] * steps;
                    double weight = R->values[r] * P->values[p];
                    for (int k = 0; k < steps; k++) to[k] += weight * K->values[e * steps + k];
                }
    }
    return free(place), 0;
}
