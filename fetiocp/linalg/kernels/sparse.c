/* Formats and products of plain sparse matrices. */
#include "rows.h"

/* Turn block rows into plain rows without their zeros. With no room for the result, only count. */
int64_t unblock(int32_t rows, int32_t height, int32_t width, const int64_t *starts,
                const int32_t *columns, const double *values, int32_t *new_starts,
                int32_t *new_columns, double *new_values) {
    int64_t count = 0;
    if (!new_starts) {
        for (int64_t k = 0; k < starts[rows] * height * width; k++) count += values[k] != 0;
        return count;
    }
    for (int64_t row = 0; row < rows; row++)
        for (int i = 0; i < height; i++) {
            *new_starts++ = count;
            for (int64_t k = starts[row]; k < starts[row + 1]; k++)
                for (int j = 0; j < width; j++) { /* may write one past the end */
                    double value = new_values[count] = values[(k * height + i) * width + j];
                    new_columns[count] = columns[k] * width + j;
                    count += value != 0;
                }
        }
    return *new_starts = count;
}

/* y += A x and v += A' u, in one pass over the entries. */
void add_both_products(const Sparse *A, const double *restrict x, double *restrict y,
                       const double *restrict u, double *restrict v) {
    const Sparse S = *A;
    for (int32_t i = 0; i < S.rows; i++) {
        double sum = 0, factor = u[i];
        for (int32_t k = S.starts[i], end = S.starts[i + 1]; k < end; k++) {
            int32_t j = S.columns[k];
            double value = S.values[k];
            sum += value * x[j], v[j] += value * factor;
        }
        y[i] += sum;
    }
}

/* y += |A| x, or the same with the entries squared or with the transpose. */
void add_magnitudes(const Sparse *A, int32_t power, int32_t transposed, const double *x,
                    double *y) {
    for (int32_t i = 0; i < A->rows; i++) {
        double sum = 0;
        for (int32_t k = A->starts[i]; k < A->starts[i + 1]; k++) {
            double size = power == 1 ? fabs(A->values[k]) : A->values[k] * A->values[k];
            if (transposed)
                y[A->columns[k]] += size * x[i];
            else
                sum += size * x[A->columns[k]];
        }
        if (!transposed) y[i] += sum;
    }
}

typedef struct {
    int32_t row, entry;
} Source;

/* The entries in the rows that have a weight, by columns. Those of column j end at `ends[j]`. */
static Source *by_columns(Sparse A, const double *weights, int32_t width, int32_t *ends) {
#define FOR_WEIGHTED_ENTRIES                                                     \
    for (int32_t i = 0; i < A.rows; i++)                                         \
        for (int32_t k = A.starts[i]; k < A.starts[i + 1] && weights[i] != 0; k++)
    FOR_WEIGHTED_ENTRIES ends[A.columns[k] + 1]++;
    for (int32_t j = 0; j < width; j++) ends[j + 1] += ends[j];
    Source *sources = malloc((ends[width] + (size_t)1) * sizeof(Source));
    if (sources) FOR_WEIGHTED_ENTRIES sources[ends[A.columns[k]]++] = (Source){i, k};
#undef FOR_WEIGHTED_ENTRIES
    return sources;
}

/* `left' diag(weights) right` without its zeros, where `right` has `width` columns. */
int weighted_product(Output *out, const Sparse *left, const double *weights, const Sparse *right,
                     int32_t width) {
    const Sparse L = *left, R = *right;
    const Output P = *out;
    Rows row = rows_create(width, 1);
    int32_t *ends = calloc(P.rows + (size_t)1, sizeof(int32_t));
    Source *sources = ends && row.places ? by_columns(L, weights, P.rows, ends) : NULL;
    int status = sources ? 0 : -1;
    int64_t count = P.starts[0] = 0;
    for (int32_t i = 0; i < P.rows && !status; i++) {
        for (const Source *s = sources + (i ? ends[i - 1] : 0); s < sources + ends[i]; s++) {
            double factor = L.values[s->entry] * weights[s->row];
            for (int32_t k = R.starts[s->row], end = R.starts[s->row + 1]; k < end; k++)
                *touch(&row, 1, R.columns[k]) += factor * R.values[k];
        }
        status = count + row.length > P.room;
        for (int32_t k = 1; k <= row.length && !status; k++) {
            P.columns[count] = row.columns[k], P.values[count] = row.sums[k];
            count += row.sums[k] != 0;
        }
        P.starts[i + 1] = count;
        clear(&row, 1);
    }
    rows_destroy(row);
    return free(ends), free(sources), status;
}
