/* Storage for the factors: large chunks on huge pages, reused by the next factorization, because
   touching fresh memory costs as much as the arithmetic that fills it. */
#include <sys/mman.h>

#include "internal.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

enum { HEADER = 64, FIRST_CHUNK = 2 << 20, LARGEST_CHUNK = 64 << 20 };

static void *keep(Factors *factors, size_t bytes) {
    bytes = (bytes + 63) & ~(size_t)63;
    size_t size = FIRST_CHUNK;
    Chunk **link = &factors->chunks;
    for (; *link && (*link)->used + bytes > (*link)->size; link = &(*link)->next)
        size = size < LARGEST_CHUNK ? 2 * size : size;
    if (!*link) {
        size = size < bytes + HEADER ? bytes + HEADER : size;
        Chunk *chunk = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
        if (chunk == MAP_FAILED) return NULL;
#ifdef MADV_HUGEPAGE
        madvise(chunk, size, MADV_HUGEPAGE);
#endif
        *chunk = (Chunk){NULL, size, HEADER};
        *link = chunk;
    }
    (*link)->used += bytes;
    return (char *)*link + (*link)->used - bytes;
}

static void forget(Factors *factors) {
    factors->count = 0;
#ifdef __GLIBC__
    malloc_trim(0); /* what assembly has freed would otherwise add to the peak */
#endif
    for (Chunk *chunk = factors->chunks; chunk; chunk = chunk->next) chunk->used = HEADER;
}

Factors *factors_create(void) { return calloc(1, sizeof(Factors)); }

void factors_destroy(Factors *factors) {
    for (Chunk *chunk = factors->chunks, *next; chunk; chunk = next) {
        next = chunk->next;
        munmap(chunk, chunk->size);
    }
    free(factors);
}
