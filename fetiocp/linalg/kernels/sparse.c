/* Sparse matrix formats. */
#include "internal.h"

/* Turn block rows into plain rows without their zeros. With no room for the result, only count. */
int64_t unblock(int32_t rows, int32_t height, int32_t width, const int64_t *starts,
                const int32_t *columns, const double *values, int32_t *new_starts,
                int32_t *new_columns, double *new_values) {
    int64_t count = 0;
    if (!new_starts) {
        for (int64_t k = 0; k < starts[rows] * height * width; k++) count += values[k] != 0;
        return count;
    }
    for (int64_t row = 0; row < rows; row++)
        for (int i = 0; i < height; i++) {
            *new_starts++ = count;
            for (int64_t k = starts[row]; k < starts[row + 1]; k++)
                for (int j = 0; j < width; j++) { /* may write one past the end */
                    double value = new_values[count] = values[(k * height + i) * width + j];
                    new_columns[count] = columns[k] * width + j;
                    count += value != 0;
                }
        }
    return *new_starts = count;
}

/* y += |A| x, or the same with the entries squared or with the transpose. */
void add_magnitudes(const Sparse *A, int32_t power, int32_t transposed, const double *x,
                    double *y) {
    for (int32_t i = 0; i < A->rows; i++) {
        double sum = 0;
        for (int32_t k = A->starts[i]; k < A->starts[i + 1]; k++) {
            double size = power == 1 ? fabs(A->values[k]) : A->values[k] * A->values[k];
            if (transposed)
                y[A->columns[k]] += size * x[i];
            else
                sum += size * x[A->columns[k]];
        }
        if (!transposed) y[i] += sum;
    }
}
