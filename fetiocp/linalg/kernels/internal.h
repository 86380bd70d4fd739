/* What the kernels share. They are compiled as one unit. Functions that return int give 0, or
   -1 when memory ran out. */
#ifndef FETIOCP_INTERNAL_H
#define FETIOCP_INTERNAL_H

#include <math.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "api.h"

#if defined(LANES) /* a test of a width that the processor lacks */
#elif defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

#ifndef WORTH_THREADS
#define WORTH_THREADS (4 << 20) /* bytes of factors. A cell to assemble takes as long as 512 */
#endif

#define INLINE static inline __attribute__((always_inline))

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8)));
typedef double Pair __attribute__((vector_size(16), aligned(8)));
typedef double Quad __attribute__((vector_size(32), aligned(8)));

typedef enum { DOUBLE, SINGLE, FIXED } Precision; /* the last has 16 bits, in steps of a unit */

/* A symmetric matrix: its lower triangle by columns, padded to whole vectors. */
typedef struct {
    int n;
    size_t ld;
    double *a;
} Dense;

/* A stored part of such a matrix. `values` is NULL when memory ran out. */
typedef struct {
    void *values;
    double unit;
    int rows;
    Precision kind;
    const void *next; /* what a product is to fetch meanwhile, if not what lies behind `values` */
} Tiles;

/* A subdomain's rows on the interface, in the interior's columns. */
typedef struct {
    int32_t *starts, *columns;
    void *values;
    Precision kind;
} Couplings;

/* A swept front: `pivots` tiled columns, whose rows are the pivots and then `border`. Its rows on
   the interface are not kept, as the sparse `couplings` do their work. */
typedef struct {
    int first, pivots, border_size;
    int32_t *border;
    Tiles columns;
} Front;

typedef struct {
    int interior, interface, dual, front_count, glob_count;
    int64_t first_dual, first_primal;
    int32_t *unknowns; /* in the order of elimination, the interface last */
    Front *fronts;
    Couplings couplings;
    int32_t *glob_dual; /* the number of dual unknowns in each glob */
    Tiles *schur;       /* the dual block of the Schur complement: each glob's columns */
    Tiles swept;        /* the Schur complement, swept on the dual unknowns */
    Pivots pivots;
} Subdomain;

/* For deluxe scaling, one for each glob on this rank. */
typedef struct {
    int size;
    int64_t first;
    double smallest_pivot;
    Tiles inverse;
} Sum;

typedef struct Chunk {
    struct Chunk *next;
    size_t size, used;
} Chunk;

typedef struct {
    Factors *factors;
    char *next;
    size_t left;
    char apart[104]; /* from the next thread's cache lines */
} Slab;

enum { WORK_VECTORS = 4 };

struct Factors {
    int count, sum_count, threads;
    Subdomain *subdomains;
    Sum *sums;
    double *work; /* for each thread, padded vectors of the largest subdomain's size */
    size_t work_size, bytes, small_pages;
    Chunk *chunks;
    pthread_mutex_t lock; /* on the chunks */
    Slab slabs[];
};

/* Where a subdomain's part of the globs' arrays starts, and that of the coarse matrix. */
typedef struct {
    const int32_t *interface;
    const double *reflectors;
    int64_t coarse;
} Place;

/* One pass over the subdomains. `position` is that of each unknown in its subdomain. */
typedef struct {
    Factors *factors;
    const Torn *matrix;
    const Globs *globs;
    Precision kind;
    const int32_t *stale;
    double *coarse;
    Place *places;
    int32_t *position;
} Job;

typedef int Task(void *context, int item, int thread);

#define NO_PIVOTS ((Pivots){0, INFINITY})

INLINE void merge(Pivots *record, Pivots other) {
    record->negative += other.negative, record->smallest = fmin(record->smallest, other.smallest);
}

/* A small pivot makes an inverse so large that single precision would lose the rest of it. */
INLINE Precision safe(Precision wanted, Pivots pivots) {
    return pivots.smallest < 1e-3 ? DOUBLE : wanted;
}

#define FOR_TERMS(form) \
    for (const Term *term = form->terms; term < form->terms + form->term_count; term++)

INLINE int size_of(Dofs dofs) { return dofs.count * dofs.width; }

/* Where the pairs of components that have row c end, given where they start. */
INLINE int end_of_row(const Pattern *pattern, int first, int c, int width) {
    while (first < pattern->pair_count && pattern->pairs[first] < (c + 1) * width) first++;
    return first;
}

static int in_parallel(int threads, int count, Task *task, void *context);

static void *keep(Slab *slab, size_t bytes);
static void forget(Factors *factors);

static Dense dense_zero(int n);
static int sweep(Dense m, int pivots, const char *tied, Pivots *record);
static Tiles tile(Slab *slab, Dense m, int first, int rows, int columns, Precision kind);
static void tiled_product(Tiles tiles, int rows, int columns, int skip, const double *x, double *y);
static double largest_entry(Dense m, int first, int rows, int columns);
static void add_packed(Tiles tiles, int n, double *packed);

static int run_job(Job *job, Task *task);
static Dense condense(const Job *job, int index, Slab *slab);

#endif
