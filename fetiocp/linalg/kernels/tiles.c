/* Stored factors. The lower trapezoid L of a symmetric matrix L + L' is cut into tiles of
   LANES x LANES, laid down in the order in which a product reads them. Products run at the speed of
   memory, so they may be stored with fewer bits. The arithmetic is in double.

   Some products need only the triangle on top, or only the rows below it. So in a wide trapezoid
   these are two bands, of which each lies in one piece. */
#include "internal.h"

#ifdef __AVX__
#include <immintrin.h>
#endif

typedef float Singles __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t Integers __attribute__((vector_size(4 * LANES)));
typedef int16_t Shorts __attribute__((vector_size(2 * LANES), aligned(2)));

INLINE size_t bytes_of(Precision kind) {
    return kind == DOUBLE ? sizeof(Vector) : kind == SINGLE ? sizeof(Singles) : sizeof(Shorts);
}

/* One column of a tile, in multiples of the unit. */
INLINE Vector load(Precision kind, const char *column) {
    if (kind == DOUBLE) return *(const Vector *)column;
#if defined(__AVX512F__) /* GCC would widen these one by one */
    if (kind == FIXED)
        return _mm512_cvtepi32_pd(_mm256_cvtepi16_epi32(_mm_loadu_si128((void *)column)));
    return _mm512_cvtps_pd(_mm256_loadu_ps((const float *)column));
#elif defined(__AVX__)
    if (kind == FIXED)
        return _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_loadl_epi64((void *)column)));
    return _mm256_cvtps_pd(_mm_loadu_ps((const float *)column));
#endif
    Vector part = {0};
    for (int i = 0; i < LANES; i++)
        part[i] = kind == SINGLE ? ((const float *)column)[i] : ((const int16_t *)column)[i];
    return part;
}

INLINE void store(Precision kind, Vector part, char *column) {
    if (kind == DOUBLE)
        *(Vector *)column = part;
    else if (kind == SINGLE)
        *(Singles *)column = __builtin_convertvector(part, Singles);
    else /* the shift makes a truncation round */
        *(Shorts *)column = __builtin_convertvector(
            __builtin_convertvector(part + 32768.5, Integers) - 32768, Shorts);
}

static double largest_entry(Dense m, int first, int rows, int columns) {
    double largest = 0;
    for (int j = 0; j < columns; j++) {
        const double *column = m.a + (first + j) * m.ld + first;
#pragma omp simd reduction(max : largest)
        for (int i = j; i < rows; i++)
            largest = largest > fabs(column[i]) ? largest : fabs(column[i]);
    }
    return largest;
}

enum { BANDED = 32 }; /* columns, from which on there are two bands */

/* The row at which the first band ends. */
INLINE int end_of_first_band(int rows, int columns) {
    int triangle = (columns + LANES - 1) / LANES * LANES;
    return columns >= BANDED && triangle < rows ? triangle : rows;
}

/* Lay down the rows `from` up to `to` of the trapezoid at `corner`, and return where they end. */
static char *tile_band(Tiles tiles, const double *corner, size_t ld, int from, int to, int columns,
                       char *next) {
    for (int left = 0; left < columns; left += LANES) {
        int right = left + LANES < columns ? left + LANES : columns;
        for (int top = left > from ? left : from; top < to; top += LANES)
            for (int j = left; j < right; j++, next += bytes_of(tiles.kind)) {
                const double *column = corner + j * ld;
                Vector part = {0};
                if (top > left && top + LANES <= to)
                    part = *(const Vector *)(column + top);
                else
                    for (int i = top; i < top + LANES; i++)
                        part[i - top] = i < j || i >= to ? 0 : column[i] * (i == j ? 0.5 : 1);
                store(tiles.kind, part * (1 / tiles.unit), next);
            }
    }
    return next;
}

/* Keep `rows` x `columns` of m, from its diagonal entry `first` on. */
static Tiles tile(Slab *slab, Dense m, int first, int rows, int columns, Precision kind) {
    size_t count = 0;
    for (int left = 0; left < columns; left += LANES)
        count += (size_t)(rows - left + LANES - 1) / LANES *
                 (columns - left < LANES ? columns - left : LANES);
    double unit = kind == FIXED ? largest_entry(m, first, rows, columns) / 32767 + 1e-300 : 1;
    Tiles tiles = {keep(slab, count * bytes_of(kind)), unit, rows, kind};
    if (!tiles.values) return tiles;
    const double *corner = m.a + first * m.ld + first;
    int split = end_of_first_band(rows, columns);
    char *next = tile_band(tiles, corner, m.ld, 0, split, columns, tiles.values);
    tile_band(tiles, corner, m.ld, split, rows, columns, next);
    return tiles;
}

/* Add the lower triangle of the first n rows, which are all columns, to one that is packed. */
static void add_packed(Tiles tiles, int n, double *packed) {
    const char *next = tiles.values;
    for (int left = 0; left < n; left += LANES)
        for (int top = left; top < end_of_first_band(tiles.rows, n); top += LANES)
            for (int j = left; j < left + LANES && j < n; j++, next += bytes_of(tiles.kind)) {
                if (top >= n) continue;
                double *column = packed + (size_t)j * (2 * n - j - 1) / 2;
                Vector part = load(tiles.kind, next) * tiles.unit;
                for (int i = top > j ? top : j; i < top + LANES && i < n; i++)
                    column[i] += part[i - top] * (i == j ? 2 : 1);
            }
}

#ifdef __AVX512F__
/* The sums of neighbouring pairs of lanes: those of a, and then those of b. */
INLINE Vector folded(Vector a, Vector b) {
    return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd);
}
#endif

/* The sums of the lanes of up to LANES vectors, added to y. */
INLINE void add_totals(int width, const Vector *sum, double *y) {
#if defined(__AVX512F__)
    Vector two[4], four[2]; /* each holds the partial sums of so many vectors */
    for (int j = 0; j < 4; j++)
        two[j] = _mm512_unpacklo_pd(sum[2 * j], sum[2 * j + 1]) +
                 _mm512_unpackhi_pd(sum[2 * j], sum[2 * j + 1]);
    for (int j = 0; j < 2; j++) four[j] = folded(two[2 * j], two[2 * j + 1]);
    *(Vector *)y += folded(four[0], four[1]);
    return;
#elif defined(__AVX__) && LANES == 4
    if (width == LANES) {
        Vector low = _mm256_hadd_pd(sum[0], sum[1]), high = _mm256_hadd_pd(sum[2], sum[3]);
        Vector crossed = _mm256_permute2f128_pd(low, high, 0x21);
        *(Vector *)y += crossed + _mm256_blend_pd(low, high, 0xc);
        return;
    }
#endif
    for (int j = 0; j < width; j++) {
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (int i = 0; i < LANES; i++) total += sum[j][i];
        y[j] += total;
    }
}

INLINE void panel_product(int width, Precision kind, const char *tiles, intptr_t ahead, int left,
                          int top, int rows, const double *restrict x, double *restrict y) {
    Vector sum[LANES];
#pragma GCC unroll 8 /* or it becomes a slow string instruction */
    for (int j = 0; j < LANES; j++) sum[j] = (Vector){0};
    for (; top < rows; top += LANES) {
        Vector given = *(const Vector *)(x + top), even = *(Vector *)(y + top), odd = {0};
        for (int j = 0; j < width; j++) {
            Vector part = load(kind, tiles);
            if (j * bytes_of(kind) % 64 == 0) __builtin_prefetch(tiles + ahead);
            tiles += bytes_of(kind);
            *(j % 2 ? &odd : &even) += part * x[left + j];
            sum[j] += part * given;
        }
        *(Vector *)(y + top) = even + odd;
    }
    add_totals(width, sum, y + left);
}

/* With those of the band's rows `from` up to `to` that are among the first `rows`. It returns
   where the band ends. */
INLINE const char *band_times(Precision kind, const char *tiles, intptr_t lead, int from, int to,
                              int rows, int columns, int skip, const double *x, double *y) {
    size_t bytes = bytes_of(kind);
    int end = rows < to ? rows : to;
    for (int left = 0; left < columns; left += LANES) {
        int width = columns - left < LANES ? columns - left : LANES;
        int first = left > from ? left : from, top = skip > first ? skip / LANES * LANES : first;
        const char *start = tiles + bytes * ((top - first) / LANES) * width;
        /* Where only a part of each panel is read, so is that of the next but one fetched. */
        intptr_t count = (to - first + LANES - 1) / LANES, ahead = lead;
        if (count > 3 && (top > first || end + LANES <= to))
            ahead = bytes * LANES * (2 * count - (skip ? 3 : 1));
        tiles += bytes * count * width;
        if (top >= end) continue;
        if (width == LANES)
            panel_product(LANES, kind, start, ahead, left, top, end, x, y);
        else if (width == LANES / 2)
            panel_product(LANES / 2, kind, start, ahead, left, top, end, x, y);
        else
            panel_product(width, kind, start, ahead, left, top, end, x, y);
    }
    return tiles;
}

INLINE void product_in(Precision kind, Tiles tiles, int rows, int columns, int skip,
                       const double *x, double *y) {
    const char *band = tiles.values;
    intptr_t lead = tiles.next ? (intptr_t)tiles.next - (intptr_t)band : 4096;
    int height = tiles.rows;
    for (int from = 0, to = end_of_first_band(height, columns); from < rows; from = to, to = height)
        band = band_times(kind, band, lead, from, to, rows, columns, skip, x, y);
}

/* y += (L + L') x / unit, with L's first `rows`. Both vectors are padded, and the first `skip`
   entries of x are zero. */
static void tiled_product(Tiles tiles, int rows, int columns, int skip, const double *x,
                          double *y) {
    if (tiles.kind == FIXED)
        product_in(FIXED, tiles, rows, columns, skip, x, y);
    else if (tiles.kind == SINGLE)
        product_in(SINGLE, tiles, rows, columns, skip, x, y);
    else
        product_in(DOUBLE, tiles, rows, columns, skip, x, y);
}
