/* The sums over each glob's copies of their Schur complements' blocks, and their inverses. */
#include "internal.h"

void add_glob_blocks(const Factors *factors, const int64_t *sum_offset, double *sums) {
    for (const Subdomain *s = factors->subdomains; s < factors->subdomains + factors->count; s++)
        for (int g = 0; g < s->glob_count; g++)
            add_packed(s->schur[g], s->glob_dual[g], sums + *sum_offset++);
}

typedef struct {
    Factors *factors;
    const int32_t *channels;
    const double *packed;
    const int64_t *offsets;
} Inversion;

static int invert_sum(void *context, int g, int thread) {
    const Inversion *job = context;
    Sum *sum = job->factors->sums + g;
    int n = sum->size;
    if (!n) return 0;
    const double *packed = job->packed + job->offsets[g];
    Dense m = dense_zero(n);
    char *tied = malloc(n);
    for (int j = 0; j < n && m.a && tied; j++) {
        tied[j] = j % job->channels[g] > 0;
        for (int i = j; i < n; i++) m.a[j * m.ld + i] = -*packed++; /* a sweep negates */
    }
    Pivots record = NO_PIVOTS;
    if (m.a && tied && !sweep(m, n, tied, &record))
        sum->inverse = tile(job->factors->slabs + thread, m, 0, n, n, safe(SINGLE, record));
    sum->smallest_pivot = record.smallest;
    free(m.a), free(tied);
    return sum->inverse.values ? 0 : -1;
}

int invert_sums(Factors *factors, int32_t count, const int32_t *size, const int32_t *channels,
                const int64_t *offsets, const double *sums, Pivots *pivots) {
    factors->sum_count = 0;
    if (!(factors->sums = keep(factors->slabs, count * sizeof(Sum)))) return -1;
    for (int64_t g = 0, first = 0; g < count; first += size[g++])
        factors->sums[g] = (Sum){.size = size[g], .first = first, .smallest_pivot = INFINITY};
    Inversion job = {factors, channels, sums, offsets};
    if (in_parallel(factors->threads, count, invert_sum, &job)) return -1;
    for (int g = 0; g < count; g++) merge(pivots, (Pivots){0, factors->sums[g].smallest_pivot});
    factors->sum_count = count;
    return 0;
}
