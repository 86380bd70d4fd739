/* Condenses one subdomain onto its interface, front by front in the order of the dissection. */
#include "internal.h"

typedef struct {
    int32_t row, column;
    double value;
} Entry;

/* What a swept front leaves to its parent: the trailing block of m, on the unknowns `border`. */
typedef struct {
    Dense m;
    int size;
    int32_t *border;
} Update;

/* The scaled lower triangle of a subdomain's matrix, and the fronts that wait to be added up. */
typedef struct {
    size_t *starts; /* of each front's entries */
    Entry *entries;
    int32_t *front_of, *slot, *border, *child, *sibling;
    char *tied;
    Update *pending;
} Elimination;

#define FOR_INTERIOR_UNKNOWNS(matrix, s)                                                         \
    for (const Group *group = matrix->groups; group < matrix->groups + matrix->group_count;      \
         group++)                                                                                \
        for (int node = group->first_node[s], width = group->components * group->channels;       \
             node < group->first_node[s + 1]; node++)                                            \
            for (int64_t k = 0, unknown = group->offset + (int64_t)node * width; k < width;      \
                 k++, unknown++)                                                                 \
                if (group->front[node] >= 0 && matrix->scale[unknown] != 0)

/* Number the interior by fronts, and then the interface. */
static int number(const Job *job, int index, Slab *slab, Elimination *e) {
    const Torn *matrix = job->matrix;
    Subdomain *s = job->factors->subdomains + index;
    s->interior = s->front_count = 0;
    FOR_INTERIOR_UNKNOWNS(matrix, index) {
        s->interior++;
        if (group->front[node] >= s->front_count) s->front_count = group->front[node] + 1;
    }
    size_t n = s->interior + s->interface, fronts = s->front_count;
    int32_t *unknowns = keep(slab, n * sizeof(int32_t));
    s->fronts = keep(slab, (fronts + 1) * sizeof(Front));
    e->front_of = malloc((3 * n + 2 * fronts + 2) * sizeof(int32_t));
    e->tied = malloc(n + 1);
    e->starts = calloc(fronts + 2, sizeof(size_t));
    e->pending = calloc(fronts + 1, sizeof(Update));
    if (!unknowns || !s->fronts || !e->front_of || !e->tied || !e->starts || !e->pending) return -1;
    e->slot = e->front_of + n, e->border = e->slot + n;
    e->child = e->border + n, e->sibling = e->child + fronts + 1;
    memset(e->slot, -1, (2 * n + 2 * fronts + 2) * sizeof(int32_t));

    memset(s->fronts, 0, (fronts + 1) * sizeof(Front));
    FOR_INTERIOR_UNKNOWNS(matrix, index) s->fronts[group->front[node] + 1].first++;
    for (size_t f = 0; f < fronts; f++) s->fronts[f + 1].first += s->fronts[f].first;
    FOR_INTERIOR_UNKNOWNS(matrix, index) {
        Front *front = s->fronts + group->front[node];
        int i = front->first + front->pivots++;
        unknowns[i] = unknown, e->front_of[i] = group->front[node];
        e->tied[i] = k % group->channels > 0;
    }
    s->fronts[fronts].pivots = s->interface;
    memcpy(unknowns + s->interior, job->places[index].interface, s->interface * sizeof(int32_t));
    s->unknowns = unknowns;
    for (size_t i = s->interior; i < n; i++) e->front_of[i] = fronts;
    for (size_t i = 0; i < n; i++) job->position[unknowns[i]] = i;
    return 0;
}

/* Count an entry for its front or, once there is room, enter it. */
INLINE void sort_entry(Elimination *e, int i, int j, double value) {
    int low = i < j ? i : j;
    size_t *start = e->starts + e->front_of[low];
    if (!e->entries)
        ++*start;
    else
        e->entries[--*start] = (Entry){i + j - low, low, value};
}

static void sort_elements(Elimination *e, int index, const Torn *matrix, const int32_t *position) {
    const Elements *elements = matrix->elements;
    for (int k = elements->first[index]; k < elements->first[index + 1]; k++) {
        const int32_t *unknowns = elements->unknowns + elements->first_unknown[k];
        const double *value = elements->values + elements->first_value[k];
        for (int j = 0; j < elements->size[k]; j++)
            for (int i = j; i < elements->size[k]; i++, value++) {
                double scale = matrix->scale[unknowns[i]] * matrix->scale[unknowns[j]];
                if (scale != 0)
                    sort_entry(e, position[unknowns[i]], position[unknowns[j]], *value * scale);
            }
    }
}

static void sort_entries(Elimination *e, int index, const Torn *matrix, const int32_t *position) {
    const double *scale = matrix->scale;
    if (matrix->elements) sort_elements(e, index, matrix, position);
    for (const Block *b = matrix->blocks; b < matrix->blocks + matrix->block_count; b++) {
        const Group *rows = matrix->groups + b->row_group;
        const Group *columns = matrix->groups + b->column_group;
        int diagonal = rows == columns && b->row_channel == b->column_channel;
        int64_t offset = columns->offset + b->column_channel, stride = columns->channels;
        for (int row = rows->first_node[index] * rows->components;
             row < rows->first_node[index + 1] * rows->components; row++) {
            int64_t left = rows->offset + (int64_t)row * rows->channels + b->row_channel;
            if (scale[left] == 0) continue;
            for (int k = b->starts[row], i = position[left]; k < b->starts[row + 1]; k++) {
                if (diagonal && b->columns[k] > row) continue;
                int64_t right = offset + b->columns[k] * stride;
                if (scale[right] != 0)
                    sort_entry(e, i, position[right], b->values[k] * scale[left] * scale[right]);
            }
        }
    }
}

static int keep_couplings(Slab *slab, Subdomain *s, const Elimination *e, Precision kind) {
    const Entry *end = e->entries + e->starts[s->front_count];
    int32_t *starts = keep(slab, (s->interface + 1) * sizeof(int32_t));
    if (!starts) return -1;
    memset(starts, 0, (s->interface + 1) * sizeof(int32_t));
    for (const Entry *k = e->entries; k < end; k++)
        if (k->row >= s->interior) starts[k->row - s->interior]++;
    for (int i = 0; i < s->interface; i++) starts[i + 1] += starts[i];
    size_t count = starts[s->interface], bytes = kind == SINGLE ? sizeof(float) : sizeof(double);
    Couplings c = {starts, keep(slab, count * sizeof(int32_t)), keep(slab, count * bytes), kind};
    if (!c.columns || !c.values) return -1;
    for (const Entry *k = e->entries; k < end; k++) {
        if (k->row < s->interior) continue;
        int32_t place = --starts[k->row - s->interior];
        c.columns[place] = k->column;
        if (kind == SINGLE)
            ((float *)c.values)[place] = k->value;
        else
            ((double *)c.values)[place] = k->value;
    }
    return s->couplings = c, 0;
}

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

/* Find the later unknowns that front f is coupled to, in ascending order. */
static int find_border(Slab *slab, Subdomain *s, int f, Elimination *e) {
    Front *front = s->fronts + f;
    int end = front->first + front->pivots, size = 0, mark = -2 - f, n = s->interior + s->interface;
    for (size_t k = e->starts[f]; k < e->starts[f + 1]; k++) {
        int i = e->entries[k].row;
        if (i >= end && e->slot[i] != mark) e->slot[e->border[size++] = i] = mark;
    }
    for (int c = e->child[f]; c >= 0; c = e->sibling[c])
        for (int k = 0; k < e->pending[c].size; k++) {
            int i = e->pending[c].border[k];
            if (i >= end && e->slot[i] != mark) e->slot[e->border[size++] = i] = mark;
        }
    if (n - end > 64 * size)
        qsort(e->border, size, sizeof(int32_t), ascending);
    else
        for (int i = end, k = 0; k < size; i++) e->border[k] = i, k += e->slot[i] == mark;
    for (front->border_size = size; front->border_size; front->border_size--)
        if (e->border[front->border_size - 1] < s->interior) break;
    e->pending[f] = (Update){.size = size, .border = malloc((size + 1) * sizeof(int32_t))};
    front->border = keep(slab, front->border_size * sizeof(int32_t));
    if (!e->pending[f].border || !front->border) return -1;
    memcpy(e->pending[f].border, e->border, size * sizeof(int32_t));
    memcpy(front->border, e->border, front->border_size * sizeof(int32_t));
    return 0;
}

/* Add up front f from the matrix and from what its children left. */
static Dense assemble_front(const Subdomain *s, int f, Elimination *e) {
    const Front *front = s->fronts + f;
    const Update *own = e->pending + f;
    Dense m = dense_zero(front->pivots + own->size);
    if (!m.a) return m;
    for (int i = 0; i < front->pivots; i++) e->slot[front->first + i] = i;
    for (int i = 0; i < own->size; i++) e->slot[own->border[i]] = front->pivots + i;
    for (const Entry *k = e->entries + e->starts[f]; k < e->entries + e->starts[f + 1]; k++)
        m.a[e->slot[k->column] * m.ld + e->slot[k->row]] += k->value;
    for (int c = e->child[f]; c >= 0; c = e->sibling[c]) {
        const Front *child = s->fronts + c;
        Dense *update = &e->pending[c].m;
        int32_t *restrict to = e->border;
        int size = e->pending[c].size;
        for (int i = 0; i < size; i++) to[i] = e->slot[e->pending[c].border[i]];
        for (int j = 0; j < size; j++) {
            const double *restrict from = update->a + (child->pivots + j) * update->ld;
            double *restrict column = m.a + to[j] * m.ld;
            from += child->pivots;
            int i = j;
            for (; i < size && (size - i) % 4; i++) column[to[i]] += from[i];
            for (; i < size; i += 4)
                if (to[i + 3] == to[i] + 3) {
                    double *restrict run = column + to[i];
                    for (int k = 0; k < 4; k++) run[k] += from[i + k];
                } else {
                    for (int k = i; k < i + 4; k++) column[to[k]] += from[k];
                }
        }
        free(update->a), update->a = NULL;
    }
    return m;
}

static int eliminate(Slab *slab, Subdomain *s, Elimination *e, Precision kind) {
    for (int f = 0; f < s->front_count; f++) {
        Front *front = s->fronts + f;
        if (find_border(slab, s, f, e)) return -1;
        Dense m = e->pending[f].m = assemble_front(s, f, e);
        Pivots own = NO_PIVOTS;
        if (!m.a || sweep(m, front->pivots, e->tied + front->first, &own)) return -1;
        merge(&s->pivots, own);
        int rows = front->pivots + front->border_size;
        front->columns = tile(slab, m, 0, rows, front->pivots, safe(kind, own));
        if (!front->columns.values) return -1;
        if (e->pending[f].size) {
            int parent = e->front_of[e->pending[f].border[0]];
            e->sibling[f] = e->child[parent], e->child[parent] = f;
        }
    }
    return 0;
}

/* Keep the factors of a subdomain's interior, and return its Schur complement. */
static Dense condense(const Job *job, int index, Slab *slab) {
    Subdomain *s = job->factors->subdomains + index;
    Elimination e = {0};
    Dense schur = {0};
    if (!number(job, index, slab, &e)) {
        sort_entries(&e, index, job->matrix, job->position);
        for (int f = 0; f <= s->front_count; f++) e.starts[f + 1] += e.starts[f];
        e.entries = malloc((e.starts[s->front_count + 1] + 1) * sizeof(Entry));
    }
    if (e.entries) {
        sort_entries(&e, index, job->matrix, job->position);
        if (!eliminate(slab, s, &e, job->kind) &&
            !keep_couplings(slab, s, &e, safe(job->kind, s->pivots)))
            schur = assemble_front(s, s->front_count, &e);
        for (int f = 0; f < s->front_count; f++) free(e.pending[f].m.a), free(e.pending[f].border);
    }
    free(e.starts), free(e.entries), free(e.front_of), free(e.tied), free(e.pending);
    return schur;
}
