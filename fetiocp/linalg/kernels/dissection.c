/* Nested dissection of each subdomain's interior nodes, by cuts across the coordinate axes. The
   result only steers the fill: the factorization is right for any numbering of the fronts. */
#include "internal.h"

enum { LEAF_UNKNOWNS = 16 };
enum { OUTSIDE, LEFT, RIGHT, SEPARATOR };

typedef struct {
    const double *point;
    int32_t *front;
    int unknowns;
} Node;

typedef struct {
    Node *nodes;
    int *starts, *neighbours, *spare;
    char *side;
    double *keys;
    int fronts;
} Graph;

static double kth_smallest(double *keys, int n, int k) {
    for (int low = 0, high = n - 1; low < high;) {
        double pivot = keys[k], swap;
        int i = low, j = high;
        while (i <= j) {
            while (keys[i] < pivot) i++;
            while (keys[j] > pivot) j--;
            if (i <= j) swap = keys[i], keys[i++] = keys[j], keys[j--] = swap;
        }
        if (j < k) low = i;
        if (k < i) high = j;
    }
    return keys[k];
}

static int touches(const Graph *g, int v, char side) {
    for (int e = g->starts[v]; e < g->starts[v + 1]; e++)
        if (g->side[g->neighbours[e]] == side) return 1;
    return 0;
}

/* Label the nodes for a cut at the median along `axis`, and return the cut's cost. */
static double cut(Graph *g, const int *set, int n, int axis) {
    double low = INFINITY, high = -INFINITY;
    for (int i = 0; i < n; i++) {
        double key = g->keys[i] = g->nodes[set[i]].point[axis];
        low = key < low ? key : low, high = key > high ? key : high;
    }
    double median = kth_smallest(g->keys, n, (n - 1) / 2) + 1e-8 * (high - low);
    if (median >= high) median = high - 1e-8 * (high - low);
    for (int i = 0; i < n; i++)
        g->side[set[i]] = g->nodes[set[i]].point[axis] <= median ? LEFT : RIGHT;
    if (high == low) return INFINITY;
    for (int i = 0; i < n; i++)
        if (g->side[set[i]] == LEFT && touches(g, set[i], RIGHT)) g->side[set[i]] = SEPARATOR;
    int count[4] = {0};
    for (int i = 0; i < n; i++) count[(int)g->side[set[i]]]++;
    /* Above degree 1 that separator is a whole cell thick. Its far side is enough. */
    for (int i = 0; i < n && count[LEFT]; i++)
        if (g->side[set[i]] == SEPARATOR && !touches(g, set[i], LEFT))
            g->side[set[i]] = RIGHT, count[SEPARATOR]--, count[RIGHT]++;
    return (count[SEPARATOR] + 1.0) / (count[LEFT] + 0.5) / (count[RIGHT] + 0.5);
}

static void split(Graph *g, int *set, int n) {
    int unknowns = 0, best = -1, ends[2] = {0, 0};
    for (int i = 0; i < n; i++) unknowns += g->nodes[set[i]].unknowns;
    double cheapest = INFINITY;
    for (int axis = 0; axis < 3 && unknowns > LEAF_UNKNOWNS; axis++) {
        double cost = cut(g, set, n, axis);
        if (cost < cheapest) cheapest = cost, best = axis;
    }
    if (best >= 0) {
        cut(g, set, n, best);
        for (int side = LEFT, next = 0; side <= SEPARATOR; side++) {
            for (int i = 0; i < n; i++)
                if (g->side[set[i]] == side) g->spare[next++] = set[i];
            if (side != SEPARATOR) ends[side - LEFT] = next;
        }
        memcpy(set, g->spare, n * sizeof(int));
    }
    for (int i = 0; i < n; i++) g->side[set[i]] = OUTSIDE;
    if (ends[0] == n || !ends[0]) ends[0] = ends[1] = 0;
    if (ends[0]) split(g, set, ends[0]), split(g, set + ends[0], ends[1] - ends[0]);
    for (int i = ends[1]; i < n; i++) *g->nodes[set[i]].front = g->fronts;
    g->fronts += ends[1] < n;
}

/* Count an edge into g->starts or, once there is room, enter it. */
INLINE void link_to(Graph *g, int v, int w) {
    if (!g->neighbours)
        g->starts[v]++;
    else
        g->neighbours[--g->starts[v]] = w;
}

/* The graph's node for the first unknown of a node, and -1 for its others. */
static int node_of(const Torn *matrix, const int *base, int32_t unknown) {
    int k = matrix->group_count - 1;
    while (unknown < matrix->groups[k].offset) k--;
    int width = matrix->groups[k].components * matrix->groups[k].channels;
    int place = unknown - matrix->groups[k].offset;
    return place % width ? -1 : base[k] + place / width;
}

static void link_elements(Graph *g, const Torn *matrix, int s, const int *base) {
    const Elements *elements = matrix->elements;
    for (int k = elements->first[s]; k < elements->first[s + 1]; k++) {
        int count = 0, *nodes = g->spare;
        for (int i = 0; i < elements->size[k]; i++) {
            nodes[count] =
                node_of(matrix, base, elements->unknowns[elements->first_unknown[k] + i]);
            count += nodes[count] >= 0;
        }
        for (int i = 0; i < count; i++)
            for (int j = 0; j < count; j++)
                if (i != j) link_to(g, nodes[i], nodes[j]);
    }
}

static void link_nodes(Graph *g, const Torn *matrix, int s, const int *base) {
    if (matrix->elements) link_elements(g, matrix, s, base);
    for (const Block *b = matrix->blocks; b < matrix->blocks + matrix->block_count; b++) {
        const Group *rows = matrix->groups + b->row_group;
        uint32_t width = matrix->groups[b->column_group].components;
        for (int node = rows->first_node[s]; node < rows->first_node[s + 1]; node++) {
            int row = node * rows->components, v = base[b->row_group] + node;
            for (int e = b->starts[row], last = -1; e < b->starts[row + 1]; e++) {
                int w = base[b->column_group] + (int)((uint32_t)b->columns[e] / width);
                if (w == last || w == v) continue;
                last = w;
                link_to(g, v, w);
                if (b->row_group != b->column_group) link_to(g, w, v);
            }
        }
    }
}

static void drop_repeated_edges(Graph *g, int n) {
    int kept = 0, *seen = g->spare;
    memset(seen, -1, n * sizeof(int));
    for (int v = 0, e = 0; v < n; v++) {
        for (g->starts[v] = kept; e < g->starts[v + 1]; e++)
            if (seen[g->neighbours[e]] != v) seen[g->neighbours[kept++] = g->neighbours[e]] = v;
    }
    g->starts[n] = kept;
}

static int dissect_subdomain(void *context, int s, int thread) {
    const Torn *matrix = context;
    int base[matrix->group_count];
    int n = 0, interior = 0;
    for (int k = 0; k < matrix->group_count; k++) {
        base[k] = n - matrix->groups[k].first_node[s];
        n = base[k] + matrix->groups[k].first_node[s + 1];
    }
    int *set = malloc((n + 1) * sizeof(int));
    Graph g = {malloc((n + 1) * sizeof(Node)), calloc(n + 1, sizeof(int)), NULL,
               malloc((n + 1) * sizeof(int)), calloc(n + 1, 1),
               malloc((n + 1) * sizeof(double)), 0};
    if (set && g.nodes && g.starts && g.spare && g.side && g.keys) {
        for (int k = 0; k < matrix->group_count; k++) {
            const Group *group = matrix->groups + k;
            for (int i = group->first_node[s]; i < group->first_node[s + 1]; i++) {
                g.nodes[base[k] + i] = (Node){group->points + 3 * (size_t)i, group->front + i,
                                              group->components * group->channels};
                if (group->front[i] >= 0) set[interior++] = base[k] + i;
            }
        }
        link_nodes(&g, matrix, s, base);
        for (int v = 0; v < n; v++) g.starts[v + 1] += g.starts[v];
        g.neighbours = malloc((g.starts[n] + 1) * sizeof(int));
    }
    int failed = !g.neighbours;
    if (!failed) {
        link_nodes(&g, matrix, s, base);
        drop_repeated_edges(&g, n);
        split(&g, set, interior);
    }
    free(set), free(g.nodes), free(g.starts), free(g.neighbours);
    free(g.spare), free(g.side), free(g.keys);
    return -failed;
}

int dissect(const Torn *matrix, int32_t threads) {
    return in_parallel(threads, matrix->subdomain_count, dissect_subdomain, (void *)matrix);
}
