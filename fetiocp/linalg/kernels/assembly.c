/* Runs FFCx's kernels over cells and facets. Coefficients are read where they lie, and a matrix
   has only those entries of a cell's that are not always zero. */
#include "internal.h"

typedef void Tabulate(double *, const double *, const double *, const double *, const int32_t *,
                      const uint8_t *, void *);

typedef struct {
    uint32_t first, count;
} Range;

#define ALL_NODES ((Range){0, UINT32_MAX})

INLINE int is_within(Range range, int32_t node) { return node - range.first < range.count; }

INLINE int meets(Range range, const int32_t *nodes, int count) {
    for (int k = 0; k < count; k++)
        if (is_within(range, nodes[k])) return 1;
    return 0;
}

enum { BATCH = 32, BATCH_ENTRIES = 2048 };

/* Some of a term's entities, which go through each stage together. A kernel that read what was
   only just gathered, or a sum what it had only just written, would wait for those stores. */
typedef struct {
    int count, room, size, stride; /* the last two of a tensor, and of an entity's inputs */
    int64_t entities[BATCH], cells[BATCH];
    double *tensors, *inputs; /* NULL when memory ran out. The corners lead the inputs */
} Batch;

static Batch batch_create(const Form *form) {
    Batch batch = {.size = size_of(form->rows) * size_of(form->columns)};
    batch.stride = size_of(form->geometry.dofs);
    for (int k = 0; k < form->coefficient_count; k++)
        batch.stride += size_of(form->coefficients[k].dofs);
    batch.room = 1 + BATCH_ENTRIES / (batch.size + batch.stride);
    batch.room = batch.room < BATCH ? batch.room : BATCH;
    batch.tensors = calloc(batch.room * (size_t)(batch.size + batch.stride), sizeof(double));
    batch.inputs = batch.tensors ? batch.tensors + batch.room * batch.size : NULL;
    return batch;
}

/* Call `action(count, width, ...)`, with constants for the commonest layouts of dofs. */
#define FOR_LAYOUT(dofs, action, ...)                                      \
    ((dofs).width == 1   ? ((dofs).count == 1   ? action(1, 1, __VA_ARGS__) \
                            : (dofs).count == 3 ? action(3, 1, __VA_ARGS__) \
                            : (dofs).count == 4 ? action(4, 1, __VA_ARGS__) \
                                                : action((dofs).count, 1, __VA_ARGS__)) \
     : (dofs).width == 2 ? action((dofs).count, 2, __VA_ARGS__)            \
     : (dofs).width == 3 ? action((dofs).count, 3, __VA_ARGS__)            \
                         : action((dofs).count, (dofs).width, __VA_ARGS__))

INLINE void gather_as(int count, int width, Coefficient from, const Batch *batch, double *to) {
    for (int b = 0; b < batch->count; b++, to += batch->stride) {
        const int32_t *nodes = from.dofs.nodes + batch->cells[b] * count;
        for (int k = 0; k < count; k++)
            memcpy(to + k * width, from.values + (int64_t)nodes[k] * width, width * sizeof(double));
    }
}

static void gather(Coefficient from, const Batch *batch, double *to) {
    FOR_LAYOUT(from.dofs, gather_as, from, batch, to);
}

/* Fill the batch with the entities from `*next` on, up to `end`, that have a row's node in the
   range, and with their tensors. Return their number. */
static int tabulate(const Form *form, const Term *term, int64_t *next, int64_t end, Range range,
                    Batch *batch) {
    static const uint8_t unpermuted[2];
    Dofs rows = form->rows;
    int count = 0, is_whole = range.count >= (uint32_t)form->row_nodes;
    for (; *next < end && count < batch->room; ++*next) {
        int64_t cell = batch->cells[count] = term->cells[batch->entities[count] = *next];
        count += is_whole || meets(range, rows.nodes + cell * rows.count, rows.count);
    }
    batch->count = count;
    memset(batch->tensors, 0, (size_t)count * batch->size * sizeof(double));
    gather(form->geometry, batch, batch->inputs);
    int corners = size_of(form->geometry.dofs);
    for (int k = 0, offset = corners; k < form->coefficient_count; k++) {
        if (term->enabled[k]) gather(form->coefficients[k], batch, batch->inputs + offset);
        offset += size_of(form->coefficients[k].dofs);
    }
    for (int b = 0; b < count; b++) {
        const double *inputs = batch->inputs + b * batch->stride;
        const int32_t *facet = term->facets ? term->facets + batch->entities[b] : NULL;
        ((Tabulate *)term->kernel)(batch->tensors + b * batch->size, inputs + corners,
                                   form->constants, inputs, facet, unpermuted, NULL);
    }
    return count;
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

static Range range_of(const Assembly *job, int64_t part) {
    int64_t nodes = job->form->row_nodes, first = nodes * part / job->parts;
    return (Range){first, nodes * (part + 1) / job->parts - first};
}

static int threads_for(const Form *form) {
    int64_t cells = 0;
    FOR_TERMS(form) cells += term->count;
    return cells * 512 > WORTH_THREADS ? form->threads : 1;
}

INLINE void scatter_as(int count, int width, const int32_t *all_nodes, Range range,
                       const Batch *batch, double *values) {
    for (int b = 0; b < batch->count; b++) {
        const int32_t *nodes = all_nodes + batch->cells[b] * count;
        const double *tensor = batch->tensors + b * batch->size;
        for (int k = 0; k < count; k++)
            if (is_within(range, nodes[k]))
                for (int c = 0; c < width; c++)
                    values[(int64_t)nodes[k] * width + c] += tensor[k * width + c];
    }
}

static int add_vector_rows(void *context, int part, int thread) {
    const Assembly *job = context;
    const Form *form = job->form;
    Batch batch = batch_create(form);
    if (!batch.tensors) return -1;
    Range range = range_of(job, part);
    FOR_TERMS(form)
        for (int64_t e = 0; tabulate(form, term, &e, term->count, range, &batch);)
            FOR_LAYOUT(form->rows, scatter_as, form->rows.nodes, range, &batch, job->values);
    return free(batch.tensors), 0;
}

/* Add to `values`. */
int assemble_vector(const Form *form, double *values) {
    Assembly job = {form, .values = values, .parts = threads_for(form)};
    return in_parallel(job.parts, job.parts, add_vector_rows, &job);
}

enum { SHARES = 64 }; /* of the cells, which a functional sums by themselves */

static int sum_share(void *context, int share, int thread) {
    const Assembly *job = context;
    Batch batch = batch_create(job->form);
    if (!batch.tensors) return -1;
    double sum = 0;
    FOR_TERMS(job->form) {
        int64_t e = term->count * share / SHARES, end = term->count * (share + 1) / SHARES;
        while (tabulate(job->form, term, &e, end, ALL_NODES, &batch))
            for (int b = 0; b < batch.count; b++) sum += batch.tensors[b];
    }
    job->values[share] = sum;
    return free(batch.tensors), 0;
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
    Batch batch = batch_create(form);
    if (!batch.tensors) return -1;
    FOR_TERMS(form)
        for (int64_t e = 0; e < term->count; e += (e - 1) % 2 * 2 * (term->count / count)) {
            tabulate(form, term, &e, e + 1, ALL_NODES, &batch);
            for (int k = 0; k < batch.size; k++) seen[k] |= batch.tensors[k] != 0;
        }
    return free(batch.tensors), 0;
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

/* Move a cell's kept entries from its `tensor` into the rows that are in the range. */
INLINE void move_entries(const Assembly *job, Range range, const int32_t *nodes,
                         const uint16_t *places, double *tensor) {
    const Pattern *pattern = job->pattern;
    const Slot *s = job->slots, *end = s + pattern->kept_count * pattern->pair_count;
    for (int a = 0, count = job->form->rows.count; a < count; a++) {
        const int64_t *start = pattern->starts + nodes[a];
        double *row = job->values + start[0] * pattern->pair_count;
        int is_mine = is_within(range, nodes[a]);
        for (int32_t length = start[1] - start[0]; s < end && s->node == a; s++) {
            if (is_mine)
                row[length * s->before + places[s->kept] * s->stride + s->rank] += tensor[s->entry];
            tensor[s->entry] = 0;
        }
    }
}

static int add_matrix_rows(void *context, int part, int thread) {
    const Assembly *job = context;
    const Form *form = job->form;
    Range range = range_of(job, part);
    Batch batch = batch_create(form);
    int size = batch.size, kept = job->pattern->kept_count;
    int32_t *seen = calloc(size, sizeof(int32_t));
    if (!batch.tensors || !seen) return free(batch.tensors), free(seen), -1;
    const uint16_t *places = job->pattern->places;
    FOR_TERMS(form) {
        for (int64_t e = 0; tabulate(form, term, &e, term->count, range, &batch);) {
            for (int b = 0; b < batch.count; b++)
                move_entries(job, range, form->rows.nodes + batch.cells[b] * form->rows.count,
                             places + batch.entities[b] * kept, batch.tensors + b * size);
            for (int b = 0; b < batch.count && kept * job->pattern->pair_count < size; b++)
                for (int k = 0; k < size; k++) seen[k] |= batch.tensors[b * size + k] != 0;
        }
        places += term->count * kept;
    }
    for (int k = 0; k < size; k++)
        if (seen[k]) __atomic_store_n(job->seen + k, 1, __ATOMIC_RELAXED);
    return free(batch.tensors), free(seen), 0;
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
