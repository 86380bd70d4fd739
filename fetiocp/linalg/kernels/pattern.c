/* Finds the sparsity pattern of a form, and where each cell's entries go in it. */
#include "internal.h"

/* A row node's part in the `entity`-th cell that the form's terms visit. */
typedef struct {
    int32_t entity, cell, node;
} Visit;

/* Sort the visits by their row nodes. Those of node i end at `ends[i]`. */
static Visit *visits_by_node(const Form *form, int32_t node_count, int64_t *ends) {
    Dofs rows = form->rows;
    Visit *visits = NULL;
    for (int fill = 0; fill < 2; fill++) {
        int32_t entity = 0;
        FOR_TERMS(form)
            for (int64_t e = 0; e < term->count; e++, entity++)
                for (int32_t a = 0; a < rows.count; a++) {
                    int32_t node = rows.nodes[(int64_t)term->cells[e] * rows.count + a];
                    if (fill)
                        visits[ends[node]++] = (Visit){entity, term->cells[e], a};
                    else
                        ends[node + 1]++;
                }
        if (fill) break;
        for (int32_t i = 0; i < node_count; i++) ends[i + 1] += ends[i];
        if (!(visits = malloc((ends[node_count] + 1) * sizeof(Visit)))) break;
    }
    return visits;
}

/* Put distinct numbers in order, by counting for each the smaller ones, which needs no branch. */
static void sort_distinct(const int32_t *from, int count, int32_t *to) {
    for (int k = 0; k < count; k++) {
        int rank = 0;
        for (int l = 0; l < count; l++) rank += from[l] < from[k];
        to[rank] = from[k];
    }
}

/* Fill `starts`, `columns` and `places`, of which the last two have room for all kept entries. */
int find_pattern(const Form *form, Pattern *pattern) {
    Dofs rows = form->rows, columns = form->columns;
    int kept_count = pattern->kept_count;
    int64_t *ends = calloc(pattern->row_nodes + 1, sizeof(int64_t));
    int32_t *first = calloc(rows.count + 1 + (size_t)kept_count, sizeof(int32_t));
    int32_t *place = calloc(2 * (size_t)pattern->column_nodes + 1, sizeof(int32_t));
    Visit *visits = ends && first && place ? visits_by_node(form, pattern->row_nodes, ends) : NULL;
    if (!visits) return free(ends), free(first), free(place), -1;

    /* A cell's node a has the kept entries from `first[a]` on, each with another `node`. */
    int32_t *node = first + rows.count + 1, *found = place + pattern->column_nodes;
    for (int k = 0; k < kept_count; k++)
        first[pattern->kept[k] / columns.count + 1]++, node[k] = pattern->kept[k] % columns.count;
    for (int a = 0; a < rows.count; a++) first[a + 1] += first[a];

#define FOR_ENTRIES_OF_THE_ROW                                                       \
    for (const Visit *v = visits + (i ? ends[i - 1] : 0); v < visits + ends[i]; v++) \
        for (int k = first[v->node], end = first[v->node + 1]; k < end; k++)
#define COLUMN columns.nodes[(int64_t)v->cell * columns.count + node[k]]
    pattern->starts[0] = 0;
    for (int32_t i = 0; i < pattern->row_nodes; i++) {
        int32_t count = 0, *sorted = pattern->columns + pattern->starts[i];
        FOR_ENTRIES_OF_THE_ROW {
            int32_t j = found[count] = COLUMN;
            count += !place[j], place[j] = 1;
        }
        sort_distinct(found, count, sorted);
        for (int k = 0; k < count; k++) place[sorted[k]] = k;
        FOR_ENTRIES_OF_THE_ROW pattern->places[(int64_t)v->entity * kept_count + k] = place[COLUMN];
        for (int k = 0; k < count; k++) place[sorted[k]] = 0;
        pattern->starts[i + 1] = pattern->starts[i] + count;
    }
#undef COLUMN
#undef FOR_ENTRIES_OF_THE_ROW
    return free(visits), free(ends), free(first), free(place), 0;
}

/* The CSR pattern of the dofs, for those `values` that are not zero, which it moves together. */
void unroll_pattern(const Form *form, const Pattern *pattern, int32_t *starts, int32_t *columns,
                    double *values) {
    int width = form->columns.width;
    int32_t count = 0;
    const double *next = values;
    for (int32_t i = 0; i < pattern->row_nodes; i++)
        for (int c = 0, first = 0, end; c < form->rows.width; c++, first = end) {
            end = end_of_row(pattern, first, c, width);
            *starts++ = count;
            for (int64_t k = pattern->starts[i]; k < pattern->starts[i + 1]; k++)
                for (int p = first; p < end; p++) {
                    double value = values[count] = *next++;
                    columns[count] = (pattern->columns[k] - c) * width + pattern->pairs[p];
                    count += value != 0;
                }
        }
    *starts = count;
}
