/* Applies the factors. A front with pivot block A and border block B holds -inv(A) and
   W = B inv(A). Forward: x2 -= W x1, x1 = inv(A) x1. Backward: x1 -= W' x2. */
#include "internal.h"

static void forward(int pivots, int border, const double *columns, double *restrict x1,
                    double *restrict x2, double *restrict work) {
    memset(work, 0, pivots * sizeof(double));
    for (int j = 0; j < pivots; j++) {
        const double *restrict above = columns - j, *restrict below = columns + pivots - j;
        double factor = x1[j], sum = above[j] * factor;
#pragma omp simd reduction(+ : sum)
        for (int i = j + 1; i < pivots; i++) {
            work[i] += above[i] * factor;
            sum += above[i] * x1[i];
        }
        for (int i = 0; i < border; i++) x2[i] -= below[i] * factor;
        x1[j] = -work[j] - sum;
        columns = below + border;
    }
}

static void backward(int pivots, int border, const double *columns, double *restrict x1,
                     const double *restrict x2) {
    for (int j = 0; j < pivots; j++) {
        const double *restrict below = columns + pivots - j;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int i = 0; i < border; i++) sum += below[i] * x2[i];
        x1[j] -= sum;
        columns = below + border;
    }
}

#define FOR_SUBDOMAINS(s) \
    for (const Subdomain *s = factors->subdomains; s < factors->subdomains + factors->count; s++)

void interior_forward(const Factors *factors, double *x) {
    double *local = factors->work, *border = local + factors->work_size;
    FOR_SUBDOMAINS(s) {
        for (int i = 0; i < s->interior + s->interface; i++) local[i] = x[s->unknowns[i]];
        for (const Front *f = s->fronts; f < s->fronts + s->front_count; f++) {
            memset(border, 0, f->border_size * sizeof(double));
            forward(f->pivots, f->border_size, f->columns, local + f->first, border,
                    border + factors->work_size);
            for (int i = 0; i < f->border_size; i++) local[f->border[i]] += border[i];
        }
        for (int i = 0; i < s->interior + s->interface; i++) x[s->unknowns[i]] = local[i];
    }
}

void interior_backward(const Factors *factors, double *x) {
    double *local = factors->work, *border = local + factors->work_size;
    FOR_SUBDOMAINS(s) {
        for (int i = 0; i < s->interior + s->interface; i++) local[i] = x[s->unknowns[i]];
        for (int k = s->front_count - 1; k >= 0; k--) {
            const Front *f = s->fronts + k;
            for (int i = 0; i < f->border_size; i++) border[i] = local[f->border[i]];
            backward(f->pivots, f->border_size, f->columns, local + f->first, border);
        }
        for (int i = 0; i < s->interior; i++) x[s->unknowns[i]] = local[i];
    }
}

void dual_forward(const Factors *factors, double *dual, double *primal) {
    FOR_SUBDOMAINS(s) {
        forward(s->dual, s->interface - s->dual, s->swept, dual, primal, factors->work);
        dual += s->dual, primal += s->interface - s->dual;
    }
}

void dual_backward(const Factors *factors, double *dual, const double *primal) {
    FOR_SUBDOMAINS(s) {
        backward(s->dual, s->interface - s->dual, s->swept, dual, primal);
        dual += s->dual, primal += s->interface - s->dual;
    }
}

/* y += S x on the dual unknowns. */
void schur_product(const Factors *factors, const double *x, double *y) {
    FOR_SUBDOMAINS(s) {
        symmetric_product(s->dual, 0, s->schur, x, y);
        x += s->dual, y += s->dual;
    }
}

/* The same with only the globs' diagonal blocks of S. */
void glob_product(const Factors *factors, const double *x, double *y) {
    FOR_SUBDOMAINS(s) {
        const double *columns = s->schur;
        for (int g = 0, left = s->dual; g < s->glob_count; g++) {
            size_t n = s->glob_dual[g];
            left -= n;
            symmetric_product(n, left, columns, x, y);
            columns += n * (n + 1) / 2 + n * left, x += n, y += n;
        }
    }
}
