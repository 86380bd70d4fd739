/* Factorizes every subdomain: interior, change of basis on the globs, dual unknowns. What is
   left is the subdomain's share of the coarse matrix. */
#include "internal.h"

/* Where one subdomain's globs are, in the arrays of Globs. */
typedef struct {
    int first, end;
    const double *reflectors;
} GlobRange;

/* m <- m Q, where column i of the matrix is stored as column order[i]. */
static void reflect_columns(Dense m, const Globs *globs, GlobRange range, const int32_t *order,
                            double *restrict sum) {
    int count = globs->reflector_count;
    const double *v = range.reflectors;
    for (int g = range.first; g < range.end; g++) {
        int size = globs->size[g], channels = globs->channels[g];
        for (int r = 0; r < count * channels && globs->primal[g] < size; r++) {
            memset(sum, 0, m.n * sizeof(double));
            for (int pass = 0; pass < 2; pass++)
                for (int dof = 0; dof < size; dof++) {
                    double factor = v[dof * count + r / channels];
                    double *restrict column = m.a + order[dof * channels + r % channels] * m.ld;
                    if (factor != 0 && pass == 0)
                        for (int i = 0; i < m.n; i++) sum[i] += factor * column[i];
                    if (factor != 0 && pass == 1)
                        for (int i = 0; i < m.n; i++) column[i] -= factor * sum[i];
                }
        }
        v += size * count, order += size * channels;
    }
}

void reflect(const Globs *globs, int32_t glob_count, int32_t back, double *x) {
    int count = globs->reflector_count;
    const double *v = globs->reflectors;
    const int32_t *unknowns = globs->unknowns;
    for (int g = 0; g < glob_count; g++) {
        int size = globs->size[g], channels = globs->channels[g];
        for (int turn = 0; turn < count * channels && globs->primal[g] < size; turn++) {
            const double *factor = v + (back ? count - 1 - turn / channels : turn / channels);
            const int32_t *own = unknowns + turn % channels;
            double sum = 0;
            for (int dof = 0; dof < size; dof++)
                sum += factor[dof * count] * x[own[dof * channels]];
            for (int dof = 0; dof < size && sum != 0; dof++)
                x[own[dof * channels]] -= factor[dof * count] * sum;
        }
        v += size * count, unknowns += size * channels;
    }
}

/* to[order[j], order[i]] = from[i, j], in the lower triangle of `from` or in all of it. */
static void transpose(Dense from, Dense to, const int32_t *order, int lower) {
    for (int left = 0; left < from.n; left += 8) {
        int right = left + 8 < from.n ? left + 8 : from.n;
        for (int i = lower ? left + 1 : 0; i < from.n; i++) {
            double *column = to.a + order[i] * to.ld;
            int end = lower && i < right ? i : right;
            for (int j = left; j < end; j++) column[order[j]] = from.a[j * from.ld + i];
        }
    }
}

/* Return Q' S Q with the dual unknowns first, and mark their 2 x 2 pivots. Spoils `schur`. */
static Dense change_basis(Dense schur, Subdomain *s, const Globs *globs, GlobRange range,
                          char *tied) {
    int n = schur.n;
    Dense m = dense_zero(n);
    double *sum = malloc((n + 1) * (sizeof(double) + 2 * sizeof(int32_t)));
    if (!m.a || !sum) return free(m.a), free(sum), (Dense){0};
    int32_t *same = (int32_t *)(sum + n), *order = same + n;
    for (int g = range.first, i = 0, dual = 0, primal = s->dual; g < range.end; g++)
        for (int k = 0, channels = globs->channels[g]; k < globs->size[g] * channels; k++, i++) {
            same[i] = i, order[i] = k < globs->primal[g] * channels ? primal++ : dual++;
            tied[order[i]] = k % channels > 0;
        }
    transpose(schur, schur, same, 1);
    reflect_columns(schur, globs, range, same, sum);
    transpose(schur, m, order, 0);
    reflect_columns(m, globs, range, order, sum);
    free(sum);
    return m;
}

/* Keep the dual block of the Schur complement, whose sweep had these pivots. It only preconditions,
   so if memory counts, 16 bits do for one that is well conditioned. */
static int keep_schur(Slab *slab, Dense m, Subdomain *s, Precision wanted, Pivots pivots) {
    int is_tame =
        wanted == SINGLE && pivots.smallest > 0.02 * largest_entry(m, 0, s->dual, s->dual);
    Precision kind = is_tame ? FIXED : safe(SINGLE, pivots);
    if (!(s->schur = keep(slab, s->glob_count * sizeof(Tiles)))) return -1;
    for (int g = 0, first = 0; g < s->glob_count; first += s->glob_dual[g++]) {
        int n = s->glob_dual[g];
        s->schur[g] = n ? tile(slab, m, first, s->dual - first, n, kind) : (Tiles){0};
        if (n && !s->schur[g].values) return -1;
    }
    return 0;
}

/* Condense a subdomain, eliminate its dual unknowns, and write its packed coarse block. */
static int factorize_subdomain(void *context, int index, int thread) {
    const Job *job = context;
    if (job->stale && !job->stale[index]) return 0;
    Subdomain *s = job->factors->subdomains + index;
    Slab *slab = job->factors->slabs + thread;
    const int32_t *first_glob = job->globs->first_glob + index;
    GlobRange range = {first_glob[0], first_glob[1], job->places[index].reflectors};
    Dense schur = condense(job, index, slab);
    char *tied = malloc(s->interface + 1);
    Dense m = schur.a && tied ? change_basis(schur, s, job->globs, range, tied) : (Dense){0};
    for (int j = 0; j < s->dual && m.a; j++) /* the sweep decides on this copy's precision */
        memcpy(schur.a + j * m.ld + j, m.a + j * m.ld + j, (s->dual - j) * sizeof(double));
    Pivots own = NO_PIVOTS;
    int failed = !m.a || sweep(m, s->dual, tied, &own) ||
                 keep_schur(slab, schur, s, job->kind, own) ||
                 !(s->swept = tile(slab, m, 0, m.n, s->dual, safe(job->kind, own))).values;
    merge(&s->pivots, own);
    double *coarse = job->coarse + job->places[index].coarse;
    for (int j = s->dual; j < m.n && !failed; coarse += m.n - j++)
        memcpy(coarse, m.a + j * m.ld + j, (m.n - j) * sizeof(double));
    free(schur.a), free(m.a), free(tied);
    return -failed;
}

/* Find each subdomain's sizes and places. */
static int lay_out(const Job *job) {
    const Globs *globs = job->globs;
    Place place = {globs->unknowns, globs->reflectors, 0};
    int64_t dual = 0, primal = 0;
    for (int index = 0; index < job->matrix->subdomain_count; index++) {
        int first = globs->first_glob[index], count = globs->first_glob[index + 1] - first;
        Subdomain *s = job->factors->subdomains + index;
        if (!job->stale || job->stale[index]) {
            *s = (Subdomain){.glob_count = count, .pivots = NO_PIVOTS};
            if (!(s->glob_dual = keep(job->factors->slabs, count * sizeof(int32_t)))) return -1;
            for (int k = 0, g = first; k < count; k++, g++) {
                s->interface += globs->size[g] * globs->channels[g];
                s->glob_dual[k] = (globs->size[g] - globs->primal[g]) * globs->channels[g];
                s->dual += s->glob_dual[k];
            }
        }
        job->places[index] = place, s->first_dual = dual, s->first_primal = primal;
        int64_t corners = s->interface - s->dual;
        dual += s->dual, primal += corners;
        place.interface += s->interface, place.coarse += corners * (corners + 1) / 2;
        for (int g = first; g < first + count; g++)
            place.reflectors += globs->size[g] * globs->reflector_count;
    }
    return 0;
}

/* Run a task on each subdomain. It gets the job, or a struct that starts with it. */
static int run_job(Job *job, Task *task) {
    Factors *factors = job->factors;
    int count = job->matrix->subdomain_count;
    if (!job->stale) {
        forget(factors);
        factors->subdomains = keep(factors->slabs, count * sizeof(Subdomain));
    }
    factors->count = 0;
    job->places = malloc((count + 1) * sizeof(Place));
    job->position = malloc((job->matrix->unknowns + 1) * sizeof(int32_t));
    int failed = !factors->subdomains || !job->places || !job->position || lay_out(job) ||
                 in_parallel(factors->threads, count, task, job);
    free(job->places), free(job->position);
    return -failed;
}

int factorize(Factors *factors, const Torn *matrix, const Globs *globs, int32_t single,
              const int32_t *stale, double *coarse, Pivots *pivots) {
    Job job = {factors, matrix, globs, single ? SINGLE : DOUBLE, stale, .coarse = coarse};
    if (run_job(&job, factorize_subdomain)) return -1;
    for (int index = 0; index < matrix->subdomain_count; index++) {
        const Subdomain *s = factors->subdomains + index;
        size_t size = (s->interior + s->interface) / 16 * 16 + 16;
        if (size > factors->work_size) factors->work_size = size;
        merge(pivots, s->pivots);
    }
    size_t vectors = WORK_VECTORS * (size_t)factors->threads;
    if (!(factors->work = keep(factors->slabs, vectors * factors->work_size * sizeof(double))))
        return -1;
    factors->count = matrix->subdomain_count;
    return 0;
}
