/* Stored factors. The lower trapezoid L of a symmetric matrix L + L' is cut into tiles of
   LANES x LANES, laid down in the order in which a product reads them. Products run at the speed of
   memory, so they may be stored in single precision. The arithmetic is in double. */
#include "internal.h"

typedef float Short __attribute__((vector_size(4 * LANES)));

/* Keep `rows` x `columns` of m, from its diagonal entry `first` on. */
static Tiles tile(Slab *slab, Dense m, int first, int rows, int columns, Precision kind) {
    size_t count = 0, next = 0;
    for (int left = 0; left < columns; left += LANES)
        count += (size_t)(rows - left + LANES - 1) / LANES *
                 (columns - left < LANES ? columns - left : LANES);
    void *tiles = keep(slab, count * (kind == SINGLE ? sizeof(Short) : sizeof(Vector)));
    for (int left = 0; left < columns && tiles; left += LANES) {
        int right = left + LANES < columns ? left + LANES : columns;
        for (int top = left; top < rows; top += LANES)
            for (int j = left; j < right; j++) {
                const double *column = m.a + (first + j) * m.ld + first;
                Vector part = {0};
                if (top > left && top + LANES <= rows)
                    part = *(const Vector *)(column + top);
                else
                    for (int i = top; i < top + LANES; i++)
                        part[i - top] = i < j || i >= rows ? 0 : column[i] * (i == j ? 0.5 : 1);
                if (kind == SINGLE)
                    ((Short *)tiles)[next++] = __builtin_convertvector(part, Short);
                else
                    ((Vector *)tiles)[next++] = part;
            }
    }
    return (Tiles){tiles, kind};
}

/* Add a square's lower triangle to one that is packed by columns. */
static void add_packed(Tiles tiles, int n, double *packed) {
    size_t next = 0;
    for (int left = 0; left < n; left += LANES)
        for (int top = left; top < n; top += LANES)
            for (int j = left; j < left + LANES && j < n; j++, next += LANES) {
                double *column = packed + (size_t)j * (2 * n - j - 1) / 2;
                for (int i = top > j ? top : j; i < top + LANES && i < n; i++) {
                    size_t k = next + i - top;
                    double value = tiles.kind == SINGLE ? ((float *)tiles.values)[k]
                                                        : ((double *)tiles.values)[k];
                    column[i] += i == j ? 2 * value : value;
                }
            }
}

/* The sums of the lanes of up to LANES vectors, added to y. */
INLINE void add_totals(int width, const Vector *sum, double *y) {
    for (int j = 0; j < width; j++) {
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (int i = 0; i < LANES; i++) total += sum[j][i];
        y[j] += total;
    }
}

INLINE void panel_product(int width, Precision kind, const char *tiles, int left, int top, int rows,
                          const double *restrict x, double *restrict y) {
    Vector sum[LANES] = {0};
    for (; top < rows; top += LANES) {
        Vector given = *(const Vector *)(x + top), even = *(Vector *)(y + top), odd = {0};
        for (int j = 0; j < width; j++) {
            Vector part = {0};
            if (kind == SINGLE)
                for (int i = 0; i < LANES; i++) part[i] = ((const float *)tiles)[i];
            else
                part = *(const Vector *)tiles;
            if (kind == DOUBLE || j % 2 == 0) __builtin_prefetch(tiles + 4096);
            tiles += kind == SINGLE ? sizeof(Short) : sizeof(Vector);
            *(j % 2 ? &odd : &even) += part * x[left + j];
            sum[j] += part * given;
        }
        *(Vector *)(y + top) = even + odd;
    }
    add_totals(width, sum, y + left);
}

INLINE void product_in(Precision kind, const char *tiles, int rows, int columns, int skip,
                       const double *x, double *y) {
    size_t bytes = kind == SINGLE ? sizeof(Short) : sizeof(Vector);
    for (int left = 0; left < columns; left += LANES) {
        int width = columns - left < LANES ? columns - left : LANES;
        int top = skip > left ? skip / LANES * LANES : left;
        const char *start = tiles + bytes * ((top - left) / LANES) * width;
        if (width == LANES)
            panel_product(LANES, kind, start, left, top, rows, x, y);
        else if (width == LANES / 2)
            panel_product(LANES / 2, kind, start, left, top, rows, x, y);
        else
            panel_product(width, kind, start, left, top, rows, x, y);
        tiles += bytes * ((rows - left + LANES - 1) / LANES) * width;
    }
}

/* y += (L + L') x, for padded x and y whose first `skip` entries of x are zero. */
static void tiled_product(Tiles tiles, int rows, int columns, int skip, const double *x, double *y) {
    if (tiles.kind == SINGLE)
        product_in(SINGLE, tiles.values, rows, columns, skip, x, y);
    else
        product_in(DOUBLE, tiles.values, rows, columns, skip, x, y);
}
