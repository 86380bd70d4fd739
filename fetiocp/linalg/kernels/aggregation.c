/* Groups the nodes of a graph into aggregates, after Vanek, Mandel and Brezina, "Algebraic
   multigrid by smoothed aggregation for second and fourth order elliptic problems". */
#include "rows.h"

enum { UNSET = -1 };

/* The norms of the blocks between nodes of `width` dofs, once A is scaled from both sides. The
   columns beyond the last node are left out. */
int node_strengths(Output *out, const Sparse *A, int32_t width, const double *scale) {
    const Output S = *out;
    Rows row = rows_create(S.rows, 1);
    int status = row.places ? 0 : -1;
    S.starts[0] = 0;
    for (int32_t node = 0; node < S.rows && !status; node++) {
        for (int32_t i = node * width; i < (node + 1) * width; i++)
            for (int32_t k = A->starts[i]; k < A->starts[i + 1]; k++) {
                int32_t j = A->columns[k];
                if (j >= S.rows * width) continue;
                double value = A->values[k] * (scale[i] * scale[j]);
                *touch(&row, 1, width == 1 ? j : j / width) += value * value;
            }
        status = (S.starts[node + 1] = S.starts[node] + row.length) > S.room;
        for (int64_t k = 1, to = S.starts[node]; k <= row.length && !status; k++, to++)
            S.columns[to] = row.columns[k], S.values[to] = sqrt(row.sums[k]);
        clear(&row, 1);
    }
    rows_destroy(row);
    return status;
}

static double strongest(Sparse S, int32_t i) {
    double most = 0;
    for (int32_t k = S.starts[i]; k < S.starts[i + 1]; k++)
        if (S.columns[k] != i && S.values[k] > most) most = S.values[k];
    return most;
}

/* Label each node, and return the number of aggregates. An empty row gets a negative label.
   An edge is strong if it weighs over `threshold` times the heaviest of its row. */
int32_t aggregate(const Sparse *strength, double threshold, int32_t *labels) {
    Sparse S = *strength;
    int32_t count = 0;
    for (int32_t i = 0; i < S.rows; i++) labels[i] = UNSET;

    /* A node whose strong neighbours are all unset founds an aggregate with them. */
    for (int32_t i = 0; i < S.rows; i++) {
        if (labels[i] != UNSET || S.starts[i] == S.starts[i + 1]) continue;
        double least = threshold * strongest(S, i);
        int taken = 0;
        for (int32_t k = S.starts[i]; k < S.starts[i + 1]; k++)
            taken |= S.values[k] > least && labels[S.columns[k]] != UNSET;
        if (taken) continue;
        for (int32_t k = S.starts[i]; k < S.starts[i + 1]; k++)
            if (S.values[k] > least) labels[S.columns[k]] = count;
        labels[i] = count++;
    }

    /* Each other node joins the one that it is tied to most, or the first of several such.
       Meanwhile its label is -2 - that. */
    for (int32_t i = 0; i < S.rows; i++) {
        double most = 0;
        for (int32_t k = S.starts[i], best = -1; k < S.starts[i + 1] && labels[i] < 0; k++) {
            int32_t j = S.columns[k];
            if (labels[j] >= 0 && (S.values[k] > most || (S.values[k] == most && j < best)))
                most = S.values[k], best = j, labels[i] = -2 - labels[j];
        }
    }
    for (int32_t i = 0; i < S.rows; i++)
        if (labels[i] < UNSET) labels[i] = -2 - labels[i];
    return count;
}
