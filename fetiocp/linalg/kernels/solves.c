/* Applies the factors. A front with pivot block A and border block B holds -inv(A) and
   W = B inv(A). Forward: x2 -= W x1, x1 = inv(A) x1. Backward: x1 -= W' x2. */
#include "internal.h"

/* The vectors of a call, and a thread's own room. */
typedef struct {
    const Factors *factors;
    const double *in;
    double *out, *primal;
} Call;

INLINE double *work_vector(const Call *call, int thread, int k) {
    return call->factors->work + (WORK_VECTORS * (size_t)thread + k) * call->factors->work_size;
}

/* The product with the front's symmetric matrix, of x1 and x2, either of which may be NULL. */
static const double *product(const Call *call, int thread, Tiles tiles, int pivots, int border,
                             const double *x1, const double *x2) {
    double *x = work_vector(call, thread, 0), *y = work_vector(call, thread, 1);
    size_t padded = (pivots + border + LANES - 1) / LANES * LANES;
    memset(x, 0, padded * sizeof(double)), memset(y, 0, padded * sizeof(double));
    if (x1) memcpy(x, x1, pivots * sizeof(double));
    if (x2) memcpy(x + pivots, x2, border * sizeof(double));
    tiled_product(tiles, pivots + border, pivots, x1 ? 0 : pivots, x, y);
    return y;
}

/* Solve with a subdomain's interior block, in place. */
static void solve_interior(const Call *call, int thread, const Subdomain *s, double *local) {
    for (const Front *f = s->fronts; f < s->fronts + s->front_count; f++) {
        double *x1 = local + f->first;
        const double *y = product(call, thread, f->columns, f->pivots, f->border_size, x1, NULL);
        for (int i = 0; i < f->pivots; i++) x1[i] = -y[i];
        for (int i = 0; i < f->border_size; i++) local[f->border[i]] -= y[f->pivots + i];
    }
    double *x2 = work_vector(call, thread, 2);
    for (int k = s->front_count - 1; k >= 0; k--) {
        const Front *f = s->fronts + k;
        if (!f->border_size) continue;
        for (int i = 0; i < f->border_size; i++) x2[i] = local[f->border[i]];
        const double *y = product(call, thread, f->columns, f->pivots, f->border_size, NULL, x2);
        for (int i = 0; i < f->pivots; i++) local[f->first + i] -= y[i];
    }
}

#define SUBDOMAIN_TASK(name)                                        \
    INLINE void name##_on(const Call *, const Subdomain *, int);    \
    static int name(void *context, int item, int thread) {          \
        const Call *call = context;                                 \
        name##_on(call, call->factors->subdomains + item, thread);  \
        return 0;                                                   \
    }                                                               \
    INLINE void name##_on(const Call *call, const Subdomain *s, int thread)

INLINE double coupling(Couplings c, int32_t k) {
    return c.kind == SINGLE ? ((const float *)c.values)[k] : ((const double *)c.values)[k];
}

#define FOR_COUPLINGS(i, k)                \
    for (int i = 0; i < s->interface; i++) \
        for (int32_t k = s->couplings.starts[i]; k < s->couplings.starts[i + 1]; k++)

SUBDOMAIN_TASK(condense_load) {
    double *local = work_vector(call, thread, 3), *x = call->out;
    if (!s->interface) return;
    for (int i = 0; i < s->interior; i++) local[i] = x[s->unknowns[i]];
    solve_interior(call, thread, s, local);
    FOR_COUPLINGS(i, k)
        x[s->unknowns[s->interior + i]] -=
            coupling(s->couplings, k) * local[s->couplings.columns[k]];
}

SUBDOMAIN_TASK(extend_inwards) {
    double *local = work_vector(call, thread, 3), *x = call->out;
    for (int i = 0; i < s->interior; i++) local[i] = x[s->unknowns[i]];
    FOR_COUPLINGS(i, k)
        local[s->couplings.columns[k]] -=
            coupling(s->couplings, k) * x[s->unknowns[s->interior + i]];
    solve_interior(call, thread, s, local);
    for (int i = 0; i < s->interior; i++) x[s->unknowns[i]] = local[i];
}

SUBDOMAIN_TASK(sweep_forward) {
    double *dual = call->out + s->first_dual, *primal = call->primal + s->first_primal;
    int border = s->interface - s->dual;
    const double *y = product(call, thread, s->swept, s->dual, border, dual, NULL);
    for (int i = 0; i < s->dual; i++) dual[i] = -y[i];
    for (int i = 0; i < border; i++) primal[i] -= y[s->dual + i];
}

SUBDOMAIN_TASK(sweep_backward) {
    const double *primal = call->in + s->first_primal;
    int border = s->interface - s->dual;
    const double *y = product(call, thread, s->swept, s->dual, border, NULL, primal);
    for (int i = 0; i < s->dual; i++) call->out[s->first_dual + i] -= y[i];
}

/* The product with the first n rows and columns, on the entries from `first` on. */
static void multiply(const Call *call, int thread, Tiles tiles, int n, int64_t first) {
    const double *y = product(call, thread, tiles, n, 0, call->in + first, NULL);
    for (int i = 0; i < n; i++) call->out[first + i] = tiles.unit * y[i];
}

SUBDOMAIN_TASK(times_schur) {
    const double *x = call->in + s->first_dual;
    double *sum = memset(call->out + s->first_dual, 0, s->dual * sizeof(double));
    for (int g = 0, rest = s->dual; g < s->glob_count; g++) {
        int n = s->glob_dual[g];
        if (!n) continue;
        const double *y = product(call, thread, s->schur[g], n, rest - n, x, x + n);
        for (int i = 0; i < rest; i++) sum[i] += s->schur[g].unit * y[i];
        x += n, sum += n, rest -= n;
    }
}

/* The tiles of the first glob with dual unknowns, from glob g of s on. */
static const void *next_glob(const Factors *factors, const Subdomain *s, int g) {
    for (; s < factors->subdomains + factors->count; s++, g = 0)
        for (; g < s->glob_count; g++)
            if (s->glob_dual[g]) return s->schur[g].values;
    return NULL;
}

enum { SMALL_GLOB = 128 }; /* dual unknowns. Its block has ended before fetching ahead in it pays */

SUBDOMAIN_TASK(times_glob_blocks) {
    for (int64_t g = 0, first = s->first_dual; g < s->glob_count; first += s->glob_dual[g++]) {
        if (!s->glob_dual[g]) continue;
        Tiles tiles = s->schur[g];
        if (s->glob_dual[g] <= SMALL_GLOB) tiles.next = next_glob(call->factors, s, g + 1);
        multiply(call, thread, tiles, s->glob_dual[g], first);
    }
}

static int times_inverse_sum(void *context, int item, int thread) {
    const Sum *sum = ((const Call *)context)->factors->sums + item;
    if (sum->size) multiply(context, thread, sum->inverse, sum->size, sum->first);
    return 0;
}

static void run(Task *task, int count, Call call) {
    int threads = call.factors->bytes > WORTH_THREADS ? call.factors->threads : 1;
    in_parallel(threads, count, task, &call);
}

void interior_forward(const Factors *factors, double *x) {
    run(condense_load, factors->count, (Call){factors, .out = x});
}

void interior_backward(const Factors *factors, double *x) {
    run(extend_inwards, factors->count, (Call){factors, .out = x});
}

void dual_forward(const Factors *factors, double *dual, double *primal) {
    run(sweep_forward, factors->count, (Call){factors, .out = dual, .primal = primal});
}

void dual_backward(const Factors *factors, double *dual, const double *primal) {
    run(sweep_backward, factors->count, (Call){factors, .in = primal, .out = dual});
}

void schur_product(const Factors *factors, const double *x, double *y) {
    run(times_schur, factors->count, (Call){factors, .in = x, .out = y});
}

void glob_product(const Factors *factors, const double *x, double *y) {
    run(times_glob_blocks, factors->count, (Call){factors, .in = x, .out = y});
}

void inverse_sum_product(const Factors *factors, const double *x, double *y) {
    run(times_inverse_sum, factors->sum_count, (Call){factors, .in = x, .out = y});
}
