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

/* Marks the columns of the rows whose weights differ, or all if there are no `earlier` ones. */
static char *stale_columns(Sparse A, const double *weights, const double *earlier, int32_t width) {
    char *stale = malloc(width + (size_t)1);
    if (stale) memset(stale, !earlier, width);
    for (int32_t i = 0; i < A.rows && earlier && stale; i++)
        if (weights[i] != earlier[i])
            for (int32_t k = A.starts[i]; k < A.starts[i + 1]; k++) stale[A.columns[k]] = 1;
    return stale;
}

/* The entries in the rows that have a weight, by stale columns. Those of column j end at
   `ends[j]`. */
static Source *by_columns(Sparse A, const double *weights, const char *stale, int32_t width,
                          int32_t *ends) {
#define FOR_WANTED_ENTRIES                                                             \
    for (int32_t i = 0; i < A.rows; i++)                                               \
        if (weights[i] != 0)                                                           \
            for (int32_t k = A.starts[i], end = A.starts[i + 1]; k < end; k++)         \
                if (stale[A.columns[k]])
    FOR_WANTED_ENTRIES ends[A.columns[k] + 1]++;
    for (int32_t j = 0; j < width; j++) ends[j + 1] += ends[j];
    Source *sources = malloc((ends[width] + (size_t)1) * sizeof(Source));
    if (sources) FOR_WANTED_ENTRIES sources[ends[A.columns[k]]++] = (Source){i, k};
#undef FOR_WANTED_ENTRIES
    return sources;
}

/* Returns 1 for no room. */
INLINE int copy_row(Output out, Sparse from, int32_t i) {
    int64_t start = out.starts[i], length = from.starts[i + 1] - from.starts[i];
    if ((out.starts[i + 1] = start + length) > out.room) return 1;
    for (int64_t k = 0, first = from.starts[i]; k < length; k++) {
        out.columns[start + k] = from.columns[first + k];
        out.values[start + k] = from.values[first + k];
    }
    return 0;
}

/* `left' diag(weights) right` without its zeros, where `right` has `width` columns. Unless they
   are NULL, the `earlier` product gives the rows that no change from its weights touches. */
int weighted_product(Output *out, const Sparse *left, const double *weights, const Sparse *right,
                     int32_t width, const Sparse *earlier, const double *earlier_weights) {
    const Sparse L = *left, R = *right;
    const Output P = *out;
    Rows row = rows_create(width, 1);
    int32_t *ends = calloc(P.rows + (size_t)1, sizeof(int32_t));
    char *stale = stale_columns(L, weights, earlier_weights, P.rows);
    Source *sources =
        ends && stale && row.places ? by_columns(L, weights, stale, P.rows, ends) : NULL;
    int status = sources ? 0 : -1;
    P.starts[0] = 0;
    for (int32_t i = 0; i < P.rows && !status; i++) {
        if (!stale[i]) {
            status = copy_row(P, *earlier, i);
            continue;
        }
        for (const Source *s = sources + (i ? ends[i - 1] : 0); s < sources + ends[i]; s++) {
            double factor = L.values[s->entry] * weights[s->row];
            for (int32_t k = R.starts[s->row], end = R.starts[s->row + 1]; k < end; k++)
                *touch(&row, 1, R.columns[k]) += factor * R.values[k];
        }
        int64_t count = P.starts[i];
        status = count + row.length > P.room;
        for (int32_t k = 1; k <= row.length && !status; k++) {
            P.columns[count] = row.columns[k], P.values[count] = row.sums[k];
            count += row.sums[k] != 0;
        }
        P.starts[i + 1] = count;
        clear(&row, 1);
    }
    rows_destroy(row);
    return free(ends), free(stale), free(sources), status;
}

/* Lists the entries of a block as coordinates in a whole matrix, where the block starts at `top`
   and `left`, and returns their count. Rows and columns with negative `numbers` are left out. An
   entry below the diagonal of those numbers is mirrored or left out, or stays, as `below` says. */
int64_t list_entries(const Sparse *A, int32_t top, int32_t left, const int64_t *numbers,
                     const double *heights, const double *widths, enum Below below, int32_t *rows,
                     int32_t *columns, double *values) {
    const Sparse S = *A;
    int64_t count = 0;
    for (int32_t i = 0, row = top; i < S.rows; i++, row++) {
        if (numbers[row] < 0) continue;
        for (int32_t k = S.starts[i], end = S.starts[i + 1]; k < end; k++) {
            int32_t column = left + S.columns[k];
            int is_below = numbers[column] < numbers[row];
            int is_mirrored = is_below & (below == MIRRORED);
            rows[count] = is_mirrored ? column : row, columns[count] = is_mirrored ? row : column;
            values[count] = S.values[k] * heights[row] * widths[column];
            count += (numbers[column] >= 0) & !(is_below & (below == LEFT_OUT));
        }
    }
    return count;
}

/* Stored zeros wherever any of these matrices, with `width` columns, has an entry. */
int unite(Output *out, int32_t count, const Sparse *matrices, int32_t width) {
    const Output P = *out;
    Rows row = rows_create(width, 1);
    int status = row.places ? 0 : -1;
    P.starts[0] = 0;
    for (int32_t i = 0; i < P.rows && !status; i++) {
        for (const Sparse *A = matrices; A < matrices + count; A++)
            for (int32_t k = A->starts[i]; k < A->starts[i + 1]; k++) touch(&row, 1, A->columns[k]);
        int64_t start = P.starts[i];
        status = (P.starts[i + 1] = start + row.length) > P.room;
        for (int32_t k = 0; k < row.length && !status; k++)
            P.columns[start + k] = row.columns[k + 1], P.values[start + k] = 0;
        clear(&row, 1);
    }
    rows_destroy(row);
    return status;
}
