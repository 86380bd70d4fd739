/* The one dense operation behind all local solves. Sweeping the leading block of

       [ A  B' ]     gives     [ -inv(A)       .          ]
       [ B  D  ]               [ B inv(A)  D - B inv(A) B' ].

   A state dof and its adjoint are `tied` into one 2 x 2 pivot [m a; a -c], whose determinant
   -(mc + aa) cannot cancel. So no pivot search is needed. LAPACK's symmetric indefinite routines
   search, and run far below the processor's peak at these sizes. */
#include "internal.h"

enum { PANEL = 32, WIDE = 40 };

static Dense dense_zero(int n) {
    size_t ld = (size_t)(n + LANES - 1) / LANES * LANES;
    ld += ld % 128 ? 0 : LANES; /* a power of two would map all columns to one cache set */
    Dense m = {n, ld, aligned_alloc(64, (ld * ld + 8) / 8 * 64)};
    for (size_t j = 0; m.a && j < ld; j++) {
        size_t top = j / LANES * LANES;
        memset(m.a + j * ld + top, 0, (ld - top) * sizeof(double));
    }
    return m;
}

static void note(Pivots *record, double magnitude, int negative) {
    if (!(magnitude >= record->smallest)) record->smallest = isnan(magnitude) ? 0 : magnitude;
    record->negative += negative;
}

INLINE double pivot_size(const double *kk, size_t ld, int is_pair) {
    return fabs(kk[0]) + (is_pair ? fabs(kk[1]) + fabs(kk[ld + 1]) : 0);
}

/* Make p minus the inverse of the n x n block at `corner`, and return n. Or else return the place
   of a pivot that has nearly cancelled, as that of a stiff body in a soft one does. An inverse with
   it would spread errors as large as the soft entries, so it has to start a panel of its own. */
static int sweep_panel(double p[WIDE][WIDE], const double *corner, size_t ld, int n,
                       const char *tied, Pivots *record) {
    int vectors = (n + LANES - 1) / LANES;
    memset(p, 0, n * sizeof p[0]);
    for (int k = 0; k < n; k++)
        for (int i = k; i < n; i++) p[k][i] = p[i][k] = corner[k * ld + i];
    for (int k = 0, l; k < n; k = l + 1) {
        l = k + (k + 1 < n && tied[k + 1]);
        if (pivot_size(&p[k][k], WIDE, l > k) < 1e-2 * pivot_size(corner + k * ld + k, ld, l > k))
            return k;
        double kk = 1 / p[k][k], kl = 0, ll = 0;
        if (l == k) {
            note(record, fabs(p[k][k]), p[k][k] < 0);
        } else {
            double det = p[k][k] * p[l][l] - p[k][l] * p[k][l];
            double size = fabs(p[k][k]) + fabs(p[l][l]) + fabs(p[k][l]);
            note(record, fabs(det) / size, det < 0 ? 1 : 2 * (p[k][k] < 0));
            kk = p[l][l] / det, kl = -p[k][l] / det, ll = p[k][k] / det;
        }
        Vector u[WIDE / LANES], v[WIDE / LANES];
        for (int i = 0; i < vectors; i++) {
            u[i] = kk * ((Vector *)p[k])[i] + kl * ((Vector *)p[l])[i];
            v[i] = kl * ((Vector *)p[k])[i] + ll * ((Vector *)p[l])[i];
        }
        for (int j = 0; j < n; j++) {
            double a = p[j][k], b = p[j][l];
            for (int i = 0; i < vectors; i++) ((Vector *)p[j])[i] -= a * u[i] + b * v[i];
        }
        for (int j = 0; j < n; j++) {
            p[j][l] = p[l][j] = v[j / LANES][j % LANES];
            p[j][k] = p[k][j] = u[j / LANES][j % LANES];
        }
        p[l][l] = -ll, p[k][l] = p[l][k] = -kl, p[k][k] = -kk;
    }
    return n;
}

#if defined(__AVX__) /* or GCC loads it again for each product, and waits for the loads */
#define KEEP_IN_A_REGISTER(vector) __asm__("" : "+v"(vector))
#else
#define KEEP_IN_A_REGISTER(vector) (void)0
#endif

/* Where a stack of tiles is: the steps, in numbers, to its next column and to its next tile. */
typedef struct {
    double *first;
    size_t column_step, tile_step;
} Stack;

/* out -= w c' on `tiles` stacked tiles of LANES x LANES. Entry (i, k) of a tile of w is w[k][i]. */
INLINE void subtract_tiles(int tiles, int depth, const Vector *w, const double *c, size_t c_step,
                           Stack out) {
    Vector sum[3][LANES] = {0};
    for (int k = 0; k < depth; k++) {
        Vector column[3];
#pragma GCC unroll 3
        for (int t = 0; t < tiles; t++) {
            Vector part = w[t * depth + k];
            KEEP_IN_A_REGISTER(part);
            column[t] = part;
        }
        for (int j = 0; j < LANES; j++)
            for (int t = 0; t < tiles; t++) sum[t][j] += column[t] * c[k * c_step + j];
    }
    for (int j = 0; j < LANES; j++)
        for (int t = 0; t < tiles; t++)
            *(Vector *)(out.first + j * out.column_step + t * out.tile_step) -= sum[t][j];
}

/* The same on any number of tiles, three at a time. */
INLINE void subtract_stack(int tiles, int depth, const Vector *w, const double *c, size_t c_step,
                           Stack out) {
    for (; tiles >= 3; tiles -= 3, w += 3 * depth, out.first += 3 * out.tile_step)
        subtract_tiles(3, depth, w, c, c_step, out);
    if (tiles == 2) subtract_tiles(2, depth, w, c, c_step, out);
    if (tiles == 1) subtract_tiles(1, depth, w, c, c_step, out);
}

/* m -= w c' in the lower triangle, in strips of rows that keep w in the cache. */
static void subtract_product(Dense m, int depth, const Vector *w, const Vector *c) {
    int tiles = (m.n + LANES - 1) / LANES, strip = 768 / LANES;
    for (int top = 0; top < tiles; top += strip) {
        int end = top + strip < tiles ? top + strip : tiles;
        for (int j = 0; j < end; j++) {
            int i = j > top ? j : top;
            Stack out = {m.a + j * LANES * m.ld + i * LANES, m.ld, LANES};
            const double *right = (const double *)(c + (size_t)j * depth);
            subtract_stack(end - i, depth, w + i * depth, right, LANES, out);
        }
    }
}

static int sweep(Dense m, int pivots, const char *tied, Pivots *record) {
    int tiles = (m.n + LANES - 1) / LANES;
    Vector *c = aligned_alloc(64, (2 * (size_t)tiles + 1) * WIDE * sizeof(Vector));
    if (!c) return -1;
    Vector *w = c + (size_t)tiles * WIDE;
    for (int first = 0, depth; first < pivots; first += depth) {
        depth = pivots - first < PANEL ? pivots - first : PANEL;
        depth += first + depth < pivots && tied[first + depth];
        double p[WIDE][WIDE] __attribute__((aligned(64)));
        double *panel = m.a + first * m.ld;
        Pivots before = *record;
        for (int n; (n = sweep_panel(p, panel + first, m.ld, depth, tied + first, record)) < depth;)
            depth = n, *record = before;

        /* c is the panel's whole columns, and w = c inv(pivot block) = -c p. */
        for (int t = 0; t < tiles; t++) {
            Vector *tile = c + t * depth;
            for (int k = 0; k < depth && (t + 1) * LANES > first; k++)
                tile[k] = ((Vector *)(panel + k * m.ld))[t];
            for (int i = t * LANES; i < (t + 1) * LANES && i < first + depth; i++)
                for (int k = 0; k < depth; k++)
                    tile[k][i % LANES] = i < first ? m.a[i * m.ld + first + k] : 0;
        }
        /* Columns beyond the depth reach into the next tile, but only take zero off it. */
        memset(w, 0, ((size_t)tiles * depth + LANES) * sizeof(Vector));
        for (int k = 0; k < depth; k += LANES) {
            Stack out = {(double *)(w + k), LANES, (size_t)depth * LANES};
            subtract_stack(tiles, depth, c, &p[0][k], WIDE, out);
        }
        subtract_product(m, depth, w, c);

        for (int t = first / LANES; t < tiles; t++)
            for (int k = 0; k < depth; k++) ((Vector *)(panel + k * m.ld))[t] = w[t * depth + k];
        for (int i = 0; i < first; i++)
            for (int k = 0; k < depth; k++)
                m.a[i * m.ld + first + k] = w[i / LANES * depth + k][i % LANES];
        for (int k = 0; k < depth; k++)
            memcpy(panel + k * m.ld + first + k, &p[k][k], (depth - k) * sizeof(double));
    }
    free(c);
    return 0;
}

