/* Stored factors. The lower trapezoid L of a symmetric matrix L + L' is cut into tiles of
   LANES x LANES, laid down in the order in which a product reads them. */
#include "internal.h"

/* Keep `rows` x `columns` of m, from its diagonal entry `first` on. */
static Vector *tile(Factors *factors, Dense m, int first, int rows, int columns) {
    size_t count = 0;
    for (int left = 0; left < columns; left += LANES)
        count += (size_t)(rows - left + LANES - 1) / LANES *
                 (columns - left < LANES ? columns - left : LANES);
    Vector *tiles = keep(factors, count * sizeof(Vector)), *next = tiles;
    for (int left = 0; left < columns && tiles; left += LANES) {
        int right = left + LANES < columns ? left + LANES : columns;
        for (int top = left; top < rows; top += LANES)
            for (int j = left; j < right; j++, next++) {
                const double *column = m.a + (first + j) * m.ld + first;
                if (top > left && top + LANES <= rows) {
                    *next = *(const Vector *)(column + top);
                    continue;
                }
                for (int i = top; i < top + LANES; i++)
                    (*next)[i - top] = i < j || i >= rows ? 0 : column[i] * (i == j ? 0.5 : 1);
            }
    }
    return tiles;
}

static inline __attribute__((always_inline)) void
panel_product(int width, const Vector *tiles, int left, int top, int rows, const double *x,
              double *y) {
    Vector sum[LANES] = {0};
    for (; top < rows; top += LANES, tiles += width) {
        Vector given = *(const Vector *)(x + top), even = *(Vector *)(y + top), odd = {0};
        for (int j = 0; j < width; j++) {
            __builtin_prefetch(tiles + j + 4096 / sizeof(Vector));
            *(j % 2 ? &odd : &even) += tiles[j] * x[left + j];
            sum[j] += tiles[j] * given;
        }
        *(Vector *)(y + top) = even + odd;
    }
    for (int j = 0; j < width; j++) {
        double total = 0;
        for (int i = 0; i < LANES; i++) total += sum[j][i];
        y[left + j] += total;
    }
}

/* y += (L + L') x, for padded x and y whose first `skip` entries of x are zero. */
static void tiled_product(const Vector *tiles, int rows, int columns, int skip, const double *x,
                          double *y) {
    for (int left = 0; left < columns; left += LANES) {
        int width = columns - left < LANES ? columns - left : LANES;
        int top = skip > left ? skip / LANES * LANES : left;
        const Vector *start = tiles + (size_t)(top - left) / LANES * width;
        if (width == LANES)
            panel_product(LANES, start, left, top, rows, x, y);
        else if (width == LANES / 2)
            panel_product(LANES / 2, start, left, top, rows, x, y);
        else
            panel_product(width, start, left, top, rows, x, y);
        tiles += (size_t)(rows - left + LANES - 1) / LANES * width;
    }
}
