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

/* One call. Each of its `parts` takes a range of the rows' nodes, and goes through all cells for
   them. So every entry is summed in the same order, whatever the number of threads. */
typedef struct {
    const Form *form;
    const Pattern *pattern;
    const struct Slot *slots;
    double *values;
    int32_t *seen;
    int parts;
} Assembly;

typedef struct {
    uint32_t first, count;
} Range;

INLINE int is_within(Range range, int32_t node) { return node - range.first < range.count; }

INLINE int meets(Range range, const int32_t *nodes, int count) {
    for (int k = 0; k < count; k++)
        if (is_within(range, nodes[k])) return 1;
    return 0;
}

static Range range_of(const Assembly *job, int64_t part) {
    int64_t nodes = job->form->row_nodes, first = nodes * part / job->parts;
    return (Range){first, nodes * (part + 1) / job->parts - first};
}

static int threads_for(const Form *form) {
    int64_t cells = 0;
    FOR_TERMS(form) cells += term->count;
    return cells * 512 > WORTH_THREADS ? form->threads : 1;
}

static int add_vector_rows(void *context, int part, int thread) {
    const Assembly *job = context;
    const Form *form = job->form;
    double *tensor = workspace(form), *values = job->values;
    if (!tensor) return -1;
    Dofs rows = form->rows;
    Range range = range_of(job, part);
    FOR_TERMS(form)
        for (int64_t e = 0; e < term->count; e++) {
            const int32_t *nodes = rows.nodes + (int64_t)term->cells[e] * rows.count;
            if (!meets(range, nodes, rows.count)) continue;
            tabulate(form, term, e, tensor);
            for (int k = 0; k < rows.count; k++)
                if (is_within(range, nodes[k]))
                    for (int c = 0; c < rows.width; c++)
                        values[(int64_t)nodes[k] * rows.width + c] += tensor[k * rows.width + c];
        }
    return free(tensor), 0;
}

/* Add to `values`. */
int assemble_vector(const Form *form, double *values) {
    Assembly job = {form, .values = values, .parts = threads_for(form)};
    return in_parallel(job.parts, job.parts, add_vector_rows, &job);
}

enum { SHARES = 64 }; /* of the cells, which a functional sums by themselves */

static int sum_share(void *context, int share, int thread) {
    const Assembly *job = context;
    double *tensor = workspace(job->form), sum = 0;
    if (!tensor) return -1;
    FOR_TERMS(job->form)
        for (int64_t e = term->count * share / SHARES; e < term->count * (share + 1) / SHARES; e++)
            tabulate(job->form, term, e, tensor), sum += *tensor;
    job->values[share] = sum;
    return free(tensor), 0;
}

/* Add to the `value`. */
int assemble_scalar(const Form *form, double *value) {
    double sums[SHARES] = {0};
    Assembly job = {form, .values = sums};
    int status = in_parallel(threads_for(form), SHARES, sum_share, &job);
    for (int share = 0; share < SHARES; share++) *value += sums[share];
    return status;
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
typedef struct Slot {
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

static int add_matrix_rows(void *context, int part, int thread) {
    const Assembly *job = context;
    const Form *form = job->form;
    const Pattern *pattern = job->pattern;
    Dofs rows = form->rows;
    Range range = range_of(job, part);
    int size = size_of(rows) * size_of(form->columns);
    int pairs = pattern->pair_count, count = pattern->kept_count * pairs;
    double *tensor = workspace(form);
    int32_t *seen = calloc(size, sizeof(int32_t));
    if (!tensor || !seen) return free(tensor), free(seen), -1;
    const uint16_t *places = pattern->places;
    FOR_TERMS(form)
        for (int64_t e = 0; e < term->count; e++, places += pattern->kept_count) {
            const int32_t *nodes = rows.nodes + (int64_t)term->cells[e] * rows.count;
            if (!meets(range, nodes, rows.count)) continue;
            tabulate(form, term, e, tensor);
            const Slot *s = job->slots, *end = s + count;
            for (int a = 0; a < rows.count; a++) {
                const int64_t *start = pattern->starts + nodes[a];
                double *row = job->values + start[0] * pairs;
                int is_mine = is_within(range, nodes[a]);
                for (int32_t length = start[1] - start[0]; s < end && s->node == a; s++) {
                    if (is_mine)
                        row[length * s->before + places[s->kept] * s->stride + s->rank] +=
                            tensor[s->entry];
                    tensor[s->entry] = 0;
                }
            }
            if (count < size)
                for (int k = 0; k < size; k++) seen[k] |= tensor[k] != 0;
        }
    for (int k = 0; k < size; k++)
        if (seen[k]) __atomic_store_n(job->seen + k, 1, __ATOMIC_RELAXED);
    return free(tensor), free(seen), 0;
}

/* Add the kept entries to `values`, and mark as `seen` all others that are not zero. */
int assemble_matrix(const Form *form, const Pattern *pattern, double *values, int32_t *seen) {
    Slot *slots = malloc((pattern->kept_count * pattern->pair_count + 1) * sizeof(Slot));
    if (!slots) return -1;
    list_slots(form, pattern, slots);
    Assembly job = {form, pattern, slots, values, seen, threads_for(form)};
    int status = in_parallel(job.parts, job.parts, add_matrix_rows, &job);
    return free(slots), status;
}
