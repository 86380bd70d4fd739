/* Sums sparse rows. */
#ifndef FETIOCP_ROWS_H
#define FETIOCP_ROWS_H

#include "internal.h"

/* Sparse rows with one pattern, while they are summed. Column `columns[k]` has the k-th stretch
   of `sums`, and `places` is the way back. Between uses, `places` and `sums` are zero. */
typedef struct {
    double *sums;
    int32_t *columns, *places, length;
} Rows;

static Rows rows_create(size_t width, int stretch) {
    Rows rows = {calloc(width + 2, stretch * sizeof(double)), calloc(2 * width + 2, 4), NULL, 0};
    rows.places = rows.sums && rows.columns ? rows.columns + width + 2 : NULL;
    return rows;
}

static void rows_destroy(Rows rows) { free(rows.sums), free(rows.columns); }

/* A column's stretch, counted from one. A branch here would be mispredicted half the time. */
INLINE double *touch(Rows *rows, int stretch, int32_t column) {
    int32_t place = rows->places[column], fresh = !place;
    rows->columns[rows->length + 1] = column;
    rows->length += fresh;
    rows->places[column] = place |= rows->length & -fresh;
    return rows->sums + (int64_t)place * stretch;
}

INLINE void clear(Rows *rows, int stretch) {
    for (int32_t k = 1; k <= rows->length; k++) rows->places[rows->columns[k]] = 0;
    memset(rows->sums + stretch, 0, (size_t)rows->length * stretch * sizeof(double));
    rows->length = 0;
}

#endif
