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

/* Keep each glob's diagonal block, and add its packed lower triangle to the glob's sum. */
static int keep_glob_blocks(Factors *factors, Dense m, Subdomain *s, const Globs *globs,
                            int first_glob) {
    if (!(s->glob_schur = keep(factors, s->glob_count * sizeof(void *)))) return -1;
    for (int g = 0, first = 0; g < s->glob_count; first += s->glob_dual[g++]) {
        int n = s->glob_dual[g];
        double *restrict sum = globs->sums + globs->sum_offset[first_glob + g];
        for (int j = first; j < first + n; j++)
            for (int i = j; i < first + n; i++) *sum++ += m.a[j * m.ld + i];
        if (!(s->glob_schur[g] = tile(factors, m, first, n, n, SINGLE))) return -1;
    }
    return 0;
}

/* Eliminate the dual unknowns, and append the packed coarse block to *coarse. */
static int eliminate_dual(Factors *factors, Subdomain *s, Dense schur, const Globs *globs,
                          GlobRange range, double **coarse, Pivots *record) {
    char *tied = malloc(schur.n + 1);
    Dense m = tied ? change_basis(schur, s, globs, range, tied) : (Dense){0};
    free(schur.a);
    int failed = !m.a || !(s->schur = tile(factors, m, 0, s->dual, s->dual, SINGLE));
    failed = failed || (globs->sums && keep_glob_blocks(factors, m, s, globs, range.first));
    failed = failed || sweep(m, s->dual, tied, record);
    failed = failed || !(s->swept = tile(factors, m, 0, m.n, s->dual, DOUBLE));
    for (int j = s->dual; j < m.n && !failed; *coarse += m.n - j++)
        memcpy(*coarse, m.a + j * m.ld + j, (m.n - j) * sizeof(double));
    free(m.a), free(tied);
    return failed;
}

int factorize(Factors *factors, const Torn *matrix, const double *scale, int64_t unknowns,
              const Globs *globs, double *coarse, Pivots *pivots) {
    forget(factors);
    factors->subdomains = keep(factors, matrix->subdomain_count * sizeof(Subdomain));
    factors->work_size = 0;
    int32_t *position = malloc((unknowns + 1) * sizeof(int32_t));
    int failed = !factors->subdomains || !position;
    const int32_t *interface = globs->unknowns;
    const double *reflectors = globs->reflectors;
    for (int index = 0; index < matrix->subdomain_count && !failed; index++) {
        GlobRange range = {globs->first_glob[index], globs->first_glob[index + 1], reflectors};
        Subdomain *s = factors->subdomains + index;
        *s = (Subdomain){.glob_count = range.end - range.first, .unknowns = (int32_t *)interface};
        if ((failed = !(s->glob_dual = keep(factors, s->glob_count * sizeof(int32_t))))) break;
        for (int g = range.first; g < range.end; g++) {
            s->interface += globs->size[g] * globs->channels[g];
            s->glob_dual[g - range.first] = (globs->size[g] - globs->primal[g]) * globs->channels[g];
            s->dual += s->glob_dual[g - range.first];
            reflectors += globs->size[g] * globs->reflector_count;
        }
        interface += s->interface;
        Dense schur;
        failed = condense(factors, s, index, matrix, scale, position, &schur, pivots) ||
                 eliminate_dual(factors, s, schur, globs, range, &coarse, pivots);
        size_t size = (s->interior + s->interface) / 8 * 8 + 8;
        if (size > factors->work_size) factors->work_size = size;
    }
    free(position);
    if (failed || !(factors->work = keep(factors, 4 * factors->work_size * sizeof(double))))
        return -1;
    factors->count = matrix->subdomain_count;
    return 0;
}

int invert_sums(Factors *factors, int32_t count, const int32_t *size, const int32_t *channels,
                const double *sums, Pivots *pivots) {
    factors->sum_count = 0;
    factors->sum_size = keep(factors, count * sizeof(int32_t));
    factors->inverse_sums = keep(factors, count * sizeof(void *));
    int failed = !factors->sum_size || !factors->inverse_sums;
    for (int g = 0; g < count && !failed; g++) {
        int n = factors->sum_size[g] = size[g];
        Dense m = dense_zero(n);
        char *tied = malloc(n + 1);
        for (int j = 0; j < n && m.a && tied; j++) {
            tied[j] = j % channels[g] > 0;
            for (int i = j; i < n; i++) m.a[j * m.ld + i] = -*sums++; /* a sweep negates */
        }
        failed = !m.a || !tied || sweep(m, n, tied, pivots) ||
                 !(factors->inverse_sums[g] = tile(factors, m, 0, n, n, SINGLE));
        free(m.a), free(tied);
    }
    factors->sum_count = failed ? 0 : count;
    return -failed;
}
