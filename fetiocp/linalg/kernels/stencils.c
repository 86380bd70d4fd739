/* Makes stencils, from the blocks of a system or from a finer stencil, and unfolds them. */
#include "rows.h"

enum { BAND = 6 }; /* the most rows that are summed together */

INLINE void add_scaled(int size, double *to, double factor, const double *from) {
    if (size == 1)
        *to += factor * *from;
    else
        *(Quad *)to += factor * *(const Quad *)from;
}

/* Write row i of `out`, whose entries are at `offset` in the stretches. Returns 1 for no room. */
INLINE int append(const Rows *rows, int stretch, int offset, int size, int32_t i, Stencil out) {
    int64_t start = out.starts[i], diagonal = rows->places[i];
    if ((out.starts[i + 1] = start + rows->length) > out.room) return 1;
    for (int64_t k = 1; k <= rows->length; k++) {
        int64_t from = k == 1 ? diagonal : k == diagonal ? 1 : k, to = start + k - 1;
        out.columns[to] = rows->columns[from];
        memcpy(out.values + to * size, rows->sums + from * stretch + offset, size * sizeof(double));
    }
    return 0;
}

INLINE int sum_layers(int size, Stencil out, int32_t count, const Layer *layers) {
    Rows row = rows_create(out.rows, size);
    int status = row.places ? 0 : -1;
    out.starts[0] = 0;
    for (int32_t i = 0; i < out.rows && !status; i++) {
        touch(&row, size, i);
        for (int32_t n = 0; n < count; n++) {
            const Layer layer = layers[n];
            if (layer.row_of[i] < 0) continue;
            const int32_t *span = layer.matrix.starts + layer.row_of[i];
            for (int32_t k = span[0], end = span[1]; k < end; k++) {
                int32_t j = layer.column_to[layer.matrix.columns[k]];
                if (j >= 0 && j <= i)
                    touch(&row, size, j)[layer.slot] += layer.factor * layer.matrix.values[k];
            }
        }
        status = append(&row, size, 0, size, i, out);
        clear(&row, size);
    }
    rows_destroy(row);
    return status;
}

int stack_layers(Stencil *out, int32_t count, const Layer *layers) {
    if (out->channels == 1) return sum_layers(1, *out, count, layers);
    return sum_layers(4, *out, count, layers);
}

INLINE int is_zero_row(int size, Stencil K, int32_t i) {
    static const double zero[4];
    return K.starts[i + 1] == K.starts[i] + 1 &&
           !memcmp(K.values + K.starts[i] * size, zero, size * sizeof(double));
}

/* K += change, in place. An entry that K lacks leaves it half done. */
int add_stencil(Stencil *K, const Stencil *change) {
    int size = K->channels * K->channels;
    for (int32_t i = 0; i < K->rows; i++)
        for (int64_t k = change->starts[i]; k < change->starts[i + 1]; k++) {
            int64_t place = K->starts[i];
            while (K->columns[place] != change->columns[k])
                if (++place == K->starts[i + 1]) return 1;
            add_scaled(size, K->values + place * size, 1, change->values + k * size);
        }
    return 0;
}

/* `count` rows of R H P, from row `first` on, in stretches for `band` rows. */
INLINE int band_product(int size, int band, int32_t first, int count, Stencil out, Sparse R,
                        Stencil K, Sparse P, const Rows *work) {
    Rows left = work[0], RK = work[1], RKP = work[2];
    int stretch = band * size, status = 0, sparse = K.starts[K.rows] < 2 * (int64_t)K.rows;
    for (int b = 0; b < count; b++) {
        touch(&RKP, stretch, first + b);
        for (int32_t r = R.starts[first + b]; r < R.starts[first + b + 1]; r++)
            if (!sparse || !is_zero_row(size, K, R.columns[r]))
                touch(&left, band, R.columns[r])[b] = R.values[r];
    }
    for (int64_t r = 1; r <= left.length; r++) {
        double weights[BAND], entry[4];
        memcpy(weights, left.sums + r * band, band * sizeof(double));
        for (int64_t k = K.starts[left.columns[r]], end = K.starts[left.columns[r] + 1]; k < end;
             k++) {
            double *sums = touch(&RK, stretch, K.columns[k]);
            double share = k == K.starts[left.columns[r]] ? 0.5 : 1;
            for (int s = 0; s < size; s++) entry[s] = share * K.values[k * size + s];
            for (int b = 0; b < band; b++) add_scaled(size, sums + b * size, weights[b], entry);
        }
    }
    for (int64_t k = 1; k <= RK.length; k++) {
        double entries[BAND * 4];
        memcpy(entries, RK.sums + k * stretch, stretch * sizeof(double));
        for (int32_t p = P.starts[RK.columns[k]], end = P.starts[RK.columns[k] + 1]; p < end; p++) {
            double *sums = touch(&RKP, stretch, P.columns[p]), weight = P.values[p];
            for (int b = 0; b < band; b++)
                add_scaled(size, sums + b * size, weight, entries + b * size);
        }
    }
    for (int b = 0; b < count && !status; b++)
        status = append(&RKP, stretch, b * size, size, first + b, out);
    clear(&left, band), clear(&RK, stretch), clear(&RKP, stretch);
    return status;
}

/* All of R H P, where K = H + H' and H is lower triangular. Rows of R H are formed, multiplied by P
   and dropped, so that takes no memory. The rows of one node go together, having one pattern. */
int galerkin(Stencil *out, const Sparse *R, const Stencil *K, const Sparse *P,
             const double *nodes) {
    Rows work[] = {rows_create(K->rows, BAND), rows_create(K->rows, BAND * 4),
                   rows_create(out->rows, BAND * 4)};
    int status = work[0].places && work[1].places && work[2].places ? 0 : -1;
    out->starts[0] = 0;
    for (int32_t i = 0, count; i < out->rows && !status; i += count) {
        for (count = 1; count < BAND && i + count < out->rows && nodes[i + count] == nodes[i];)
            count++;
#define PRODUCT(band)                                                                              \
    (K->channels == 1 ? band_product(1, band, i, count, *out, *R, *K, *P, work)                    \
                      : band_product(4, band, i, count, *out, *R, *K, *P, work))
        status = count == 1 ? PRODUCT(1) : count <= 3 ? PRODUCT(3) : PRODUCT(BAND);
#undef PRODUCT
    }
    for (int k = 0; k < 3; k++) rows_destroy(work[k]);
    return status;
}

typedef struct {
    int64_t entry;
    int32_t row;
} Mirror;

INLINE int add_transpose(int channels, Stencil out, Stencil H, const int64_t *ends,
                         const Mirror *mirrors) {
    int size = channels * channels;
    Rows row = rows_create(out.rows, size);
    int status = row.places ? 0 : -1;
    out.starts[0] = 0;
    for (int32_t i = 0; i < out.rows && !status; i++) {
        for (int64_t k = H.starts[i]; k < H.starts[i + 1]; k++)
            if (H.columns[k] <= i)
                add_scaled(size, touch(&row, size, H.columns[k]), 1, H.values + k * size);
        for (const Mirror *m = mirrors + (i ? ends[i - 1] : 0); m < mirrors + ends[i]; m++) {
            double *sums = touch(&row, size, m->row);
            for (int s = 0; s < size; s++)
                sums[s] += H.values[m->entry * size + s % channels * channels + s / channels];
        }
        status = append(&row, size, 0, size, i, out);
        clear(&row, size);
    }
    rows_destroy(row);
    return status;
}

/* The stencil of H + H', where `half` holds all of H. */
int fold(Stencil *out, const Stencil *half) {
    Stencil H = *half;
    int64_t *ends = calloc(H.rows + 1, sizeof(int64_t));
    Mirror *mirrors = malloc((H.starts[H.rows] + 1) * sizeof(Mirror));
    int status = -1;
    if (ends && mirrors) {
        for (int32_t i = 0; i < H.rows; i++)
            for (int64_t k = H.starts[i]; k < H.starts[i + 1]; k++)
                ends[H.columns[k] + 1] += H.columns[k] >= i;
        for (int32_t i = 0; i < H.rows; i++) ends[i + 1] += ends[i];
        for (int32_t i = 0; i < H.rows; i++)
            for (int64_t k = H.starts[i]; k < H.starts[i + 1]; k++)
                if (H.columns[k] >= i) mirrors[ends[H.columns[k]]++] = (Mirror){k, i};
        status = H.channels == 1 ? add_transpose(1, *out, H, ends, mirrors)
                                 : add_transpose(2, *out, H, ends, mirrors);
    }
    return free(ends), free(mirrors), status;
}

INLINE double weighted_sum(int size, const double *block, const double *weights) {
    if (size == 1) return *block * *weights;
    Quad terms = *(const Quad *)block * *(const Quad *)weights;
    return (terms[0] + terms[2]) + (terms[1] + terms[3]);
}

INLINE int unfold_blocks(int size, Output A, Stencil K, const double *weights) {
    memset(A.starts, 0, (K.rows + (size_t)1) * sizeof(int64_t));
    for (int32_t i = 0; i < K.rows; i++) {
        int64_t count = weighted_sum(size, K.values + K.starts[i] * size, weights) != 0;
        for (int64_t k = K.starts[i] + 1, end = K.starts[i + 1]; k < end; k++) {
            int is_kept = weighted_sum(size, K.values + k * size, weights) != 0;
            count += is_kept, A.starts[K.columns[k]] += is_kept;
        }
        A.starts[i] = count; /* only later rows add to it */
    }
    for (int32_t i = 0; i < K.rows; i++) A.starts[i + 1] += A.starts[i];
    if (A.starts[K.rows] > A.room) return 1;

    /* Each row is filled from its end, which leaves its start. */
    for (int32_t i = K.rows - 1; i >= 0; i--) {
        int64_t own = A.starts[i];
        for (int64_t k = K.starts[i], end = K.starts[i + 1]; k < end; k++) {
            double value = weighted_sum(size, K.values + k * size, weights);
            int32_t j = K.columns[k];
            if (value == 0) continue;
            A.columns[--own] = j, A.values[own] = value;
            if (j == i) continue;
            int64_t mirror = --A.starts[j];
            A.columns[mirror] = i, A.values[mirror] = value;
        }
        A.starts[i] = own;
    }
    return 0;
}

/* Both triangles of the matrix of each block's sum with these symmetric weights, without zeros. */
int unfold(Output *out, const Stencil *K, const double *weights) {
    if (K->channels == 1) return unfold_blocks(1, *out, *K, weights);
    return unfold_blocks(4, *out, *K, weights);
}
