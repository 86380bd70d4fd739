/* Runs FFCx's kernels over cells and facets. Coefficients are read where they lie, and a matrix
   has only those entries of a cell's that are not always zero. */
#include "internal.h"

typedef void Tabulate(double *, const double *, const double *, const double *, const int32_t *,
                      const uint8_t *, void *);

INLINE void gather(Coefficient from, int64_t cell, double *to) {
    const int32_t *nodes = from.dofs.nodes + cell * from.dofs.count;
    int width = from.dofs.width;
    if (width == 1)
        for (int k = 0; k < from.dofs.count; k++) to[k] = from.values[nodes[k]];
    else if (width == 3)
        for (int k = 0; k < from.dofs.count; k++)
            memcpy(to + 3 * k, from.values + 3 * (int64_t)nodes[k], 24);
    else
        for (int k = 0; k < from.dofs.count; k++)
            for (int c = 0; c < width; c++) *to++ = from.values[(int64_t)nodes[k] * width + c];
}

/* Room for a cell's tensor, then its corners, then its coefficients. */
static double *workspace(const Form *form) {
    size_t size = size_of(form->rows) * size_of(form->columns) + size_of(form->geometry.dofs);
    for (int k = 0; k < form->coefficient_count; k++) size += size_of(form->coefficients[k].dofs);
    return calloc(size, sizeof(double));
}

INLINE void tabulate(const Form *form, const Term *term, int64_t e, double *tensor) {
    static const uint8_t unpermuted[2];
    int size = size_of(form->rows) * size_of(form->columns);
    double *corners = tensor + size, *coefficients = corners + size_of(form->geometry.dofs);
    memset(tensor, 0, size * sizeof(double));
    gather(form->geometry, term->cells[e], corners);
    for (int k = 0, offset = 0; k < form->coefficient_count; k++) {
        if (term->enabled[k]) gather(form->coefficients[k], term->cells[e], coefficients + offset);
        offset += size_of(form->coefficients[k].dofs);
    }
    ((Tabulate *)term->kernel)(tensor, coefficients, form->constants, corners,
                               term->facets ? term->facets + e : NULL, unpermuted, NULL);
}

/* Add to `values`. A functional is a vector with one entry. */
int assemble_vector(const Form *form, double *values) {
    double *tensor = workspace(form);
    if (!tensor) return -1;
    Dofs rows = form->rows;
    FOR_TERMS(form)
        for (int64_t e = 0; e < term->count; e++) {
            tabulate(form, term, e, tensor);
            for (int k = 0; k < rows.count; k++) {
                int64_t node =
                    rows.nodes ? rows.nodes[(int64_t)term->cells[e] * rows.count + k] : 0;
                for (int c = 0; c < rows.width; c++)
                    values[node * rows.width + c] += tensor[k * rows.width + c];
            }
        }
    return free(tensor), 0;
}

/* Mark the entries that are not zero, on about `count` cells of each term. */
int sample_entries(const Form *form, int64_t count, int32_t *seen) {
    double *tensor = workspace(form);
    if (!tensor) return -1;
    FOR_TERMS(form)
        for (int64_t e = 0; e < term->count; e += 1 + e % 2 * 2 * (term->count / count)) {
            tabulate(form, term, e, tensor);
            for (int k = 0; k < size_of(form->rows) * size_of(form->columns); k++)
                seen[k] |= tensor[k] != 0;
        }
    return free(tensor), 0;
}

/* An entry of a cell's matrix. In its row node's rows it has the place
   `length * before + place * stride + rank`, for a row of the graph with that length. */
typedef struct {
    int32_t entry, node, kept, before, stride, rank;
} Slot;

static void list_slots(const Form *form, const Pattern *pattern, Slot *slots) {
    Dofs rows = form->rows, columns = form->columns;
    for (int k = 0; k < pattern->kept_count; k++)
        for (int c = 0, first = 0, end; c < rows.width; c++, first = end) {
            int a = pattern->kept[k] / columns.count, b = pattern->kept[k] % columns.count;
            int corner = (a * rows.width + c) * size_of(columns) + (b - c) * columns.width;
            end = end_of_row(pattern, first, c, columns.width);
            for (int p = first; p < end; p++)
                *slots++ = (Slot){corner + pattern->pairs[p], a, k, first, end - first, p - first};
        }
}

/* Add the kept entries to `values`, and mark as `seen` all others that are not zero. */
int assemble_matrix(const Form *form, const Pattern *pattern, double *values, int32_t *seen) {
    Dofs rows = form->rows;
    int size = size_of(rows) * size_of(form->columns);
    int pairs = pattern->pair_count, count = pattern->kept_count * pairs;
    double *tensor = workspace(form);
    Slot *slots = malloc((count + 1) * sizeof(Slot));
    if (!tensor || !slots) return free(tensor), free(slots), -1;
    list_slots(form, pattern, slots);
    const uint16_t *places = pattern->places;
    FOR_TERMS(form)
        for (int64_t e = 0; e < term->count; e++, places += pattern->kept_count) {
            tabulate(form, term, e, tensor);
            const int32_t *nodes = rows.nodes + (int64_t)term->cells[e] * rows.count;
            const Slot *s = slots;
            for (int a = 0; a < rows.count; a++) {
                const int64_t *start = pattern->starts + nodes[a];
                double *row = values + start[0] * pairs;
                for (int32_t length = start[1] - start[0]; s < slots + count && s->node == a; s++) {
                    row[length * s->before + places[s->kept] * s->stride + s->rank] +=
                        tensor[s->entry];
                    tensor[s->entry] = 0;
                }
            }
            if (count < size)
                for (int k = 0; k < size; k++) seen[k] |= tensor[k] != 0;
        }
    return free(tensor), free(slots), 0;
}
