/* Applies the factors. A front with pivot block A and border block B holds -inv(A) and
   W = B inv(A). Forward: x2 -= W x1, x1 = inv(A) x1. Backward: x1 -= W' x2. */
#include "internal.h"

/* The product with the front's symmetric matrix, of x1 alone or of x2 alone. */
static const double *product(const Factors *factors, const void *tiles, Precision kind, int pivots,
                             int border, const double *x1, const double *x2) {
    double *x = factors->work + factors->work_size, *y = x + factors->work_size;
    size_t padded = (pivots + border + LANES - 1) / LANES * LANES;
    memset(x, 0, padded * sizeof(double)), memset(y, 0, padded * sizeof(double));
    if (x1) memcpy(x, x1, pivots * sizeof(double));
    if (x2) memcpy(x + pivots, x2, border * sizeof(double));
    tiled_product(tiles, kind, pivots + border, pivots, x1 ? 0 : pivots, x, y);
    return y;
}

#define FOR_SUBDOMAINS(s) \
    for (const Subdomain *s = factors->subdomains; s < factors->subdomains + factors->count; s++)

void interior_forward(const Factors *factors, double *x) {
    double *local = factors->work;
    FOR_SUBDOMAINS(s) {
        for (int i = 0; i < s->interior + s->interface; i++) local[i] = x[s->unknowns[i]];
        for (const Front *f = s->fronts; f < s->fronts + s->front_count; f++) {
            double *x1 = local + f->first;
            const double *y =
                product(factors, f->columns, DOUBLE, f->pivots, f->border_size, x1, NULL);
            for (int i = 0; i < f->pivots; i++) x1[i] = -y[i];
            for (int i = 0; i < f->border_size; i++) local[f->border[i]] -= y[f->pivots + i];
        }
        for (int i = 0; i < s->interior + s->interface; i++) x[s->unknowns[i]] = local[i];
    }
}

void interior_backward(const Factors *factors, double *x) {
    double *local = factors->work;
    FOR_SUBDOMAINS(s) {
        double *x2 = local + 3 * factors->work_size;
        for (int i = 0; i < s->interior + s->interface; i++) local[i] = x[s->unknowns[i]];
        for (int k = s->front_count - 1; k >= 0; k--) {
            const Front *f = s->fronts + k;
            for (int i = 0; i < f->border_size; i++) x2[i] = local[f->border[i]];
            const double *y =
                product(factors, f->columns, DOUBLE, f->pivots, f->border_size, NULL, x2);
            for (int i = 0; i < f->pivots; i++) local[f->first + i] -= y[i];
        }
        for (int i = 0; i < s->interior; i++) x[s->unknowns[i]] = local[i];
    }
}

void dual_forward(const Factors *factors, double *dual, double *primal) {
    FOR_SUBDOMAINS(s) {
        int border = s->interface - s->dual;
        const double *y = product(factors, s->swept, DOUBLE, s->dual, border, dual, NULL);
        for (int i = 0; i < s->dual; i++) *dual++ = -y[i];
        for (int i = 0; i < border; i++) *primal++ -= y[s->dual + i];
    }
}

void dual_backward(const Factors *factors, double *dual, const double *primal) {
    FOR_SUBDOMAINS(s) {
        int border = s->interface - s->dual;
        const double *y = product(factors, s->swept, DOUBLE, s->dual, border, NULL, primal);
        for (int i = 0; i < s->dual; i++) *dual++ -= y[i];
        primal += border;
    }
}

/* y = A x for one of a run of symmetric matrices. Both pointers move on to the next. */
static void multiply(const Factors *factors, const void *tiles, int n, const double **x,
                     double **y) {
    memcpy(*y, product(factors, tiles, SINGLE, n, 0, *x, NULL), n * sizeof(double));
    *x += n, *y += n;
}

void schur_product(const Factors *factors, const double *x, double *y) {
    FOR_SUBDOMAINS(s) multiply(factors, s->schur, s->dual, &x, &y);
}

void glob_product(const Factors *factors, const double *x, double *y) {
    FOR_SUBDOMAINS(s)
        for (int g = 0; g < s->glob_count; g++)
            multiply(factors, s->glob_schur[g], s->glob_dual[g], &x, &y);
}

void inverse_sum_product(const Factors *factors, const double *x, double *y) {
    for (int g = 0; g < factors->sum_count; g++)
        multiply(factors, factors->inverse_sums[g], factors->sum_size[g], &x, &y);
}
