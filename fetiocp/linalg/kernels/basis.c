/* Products with all vectors of a Krylov basis, in one pass over the other vector. PETSc's take BLAS
   for vectors that happen to lie evenly spaced, so their last digits differ from run to run. */
#include "internal.h"

enum { STRETCH = 1024 }; /* entries that stay in the cache while the basis passes */

/* Add the product of each vector with x to `sums`. */
void add_dots(int32_t count, double *const *vectors, int64_t size, const double *x, double *sums) {
    for (int64_t first = 0; first < size; first += STRETCH)
        for (int j = 0; j < count; j++) {
            int64_t k = first, end = first + STRETCH < size ? first + STRETCH : size;
            Vector parts = {0};
            for (; k + LANES <= end; k += LANES)
                parts += *(const Vector *)(vectors[j] + k) * *(const Vector *)(x + k);
            for (; k < end; k++) parts[0] += vectors[j][k] * x[k];
            double sum = 0;
            for (int lane = 0; lane < LANES; lane++) sum += parts[lane];
            sums[j] += sum;
        }
}

/* Add each vector, times its weight, to x. */
void add_multiples(int32_t count, double *const *vectors, int64_t size, const double *weights,
                   double *restrict x) {
    for (int64_t first = 0; first < size; first += STRETCH)
        for (int j = 0; j < count; j++) {
            int64_t end = first + STRETCH < size ? first + STRETCH : size;
            for (int64_t k = first; k < end; k++) x[k] += weights[j] * vectors[j][k];
        }
}
