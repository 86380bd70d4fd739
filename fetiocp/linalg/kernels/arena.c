/* Storage for the factors: large chunks, reused by the next factorization, because touching fresh
   memory costs as much as the arithmetic that fills it. Each thread fills a slab of its own. */
#include <sys/mman.h>

#include "internal.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes) (void)0
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes) (void)0
#endif

enum { HEADER = 64, FIRST_CHUNK = 2 << 20, LARGEST_CHUNK = 64 << 20, LEAST_SLAB = 64 << 10 };

static void *from_chunks(Factors *factors, size_t bytes) {
    size_t size = FIRST_CHUNK;
    Chunk **link = &factors->chunks;
    for (; *link && (*link)->used + bytes > (*link)->size; link = &(*link)->next)
        size = size < LARGEST_CHUNK ? 2 * size : size;
    if (!*link) {
        size = size < bytes + HEADER ? bytes + HEADER : size;
        Chunk *chunk = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
        if (chunk == MAP_FAILED) return NULL;
#ifdef MADV_HUGEPAGE
        if (factors->bytes >= factors->small_pages) madvise(chunk, size, MADV_HUGEPAGE);
#endif
        *chunk = (Chunk){NULL, size, HEADER};
        *link = chunk;
    }
    char *start = (char *)*link + (*link)->used;
    (*link)->used += bytes, factors->bytes += bytes;
    ASAN_POISON_MEMORY_REGION(start, bytes);
    return start;
}

/* One call for all pages is faster than a fault for each. */
static void populate(char *start, size_t bytes) {
#ifdef MADV_POPULATE_WRITE
    size_t offset = (uintptr_t)start % 4096;
    if (bytes > 4 * 4096) madvise(start - offset, bytes + offset, MADV_POPULATE_WRITE);
#endif
}

static void *keep(Slab *slab, size_t bytes) {
    size_t padded = (bytes + 64) & ~(size_t)63;
    if (padded > slab->left) {
        Factors *factors = slab->factors;
        pthread_mutex_lock(&factors->lock);
        size_t size = factors->bytes / 64 / factors->threads / 64 * 64 + LEAST_SLAB;
        size = size < FIRST_CHUNK ? size : FIRST_CHUNK - HEADER;
        int is_large = padded > size / 64; /* it would leave much of a slab unused */
        char *start = from_chunks(factors, is_large ? padded : size);
        pthread_mutex_unlock(&factors->lock);
        if (!start) return NULL;
        populate(start, is_large ? padded : size);
        if (is_large) return ASAN_UNPOISON_MEMORY_REGION(start, bytes), start;
        slab->next = start, slab->left = size;
    }
    slab->next += padded, slab->left -= padded;
    return ASAN_UNPOISON_MEMORY_REGION(slab->next - padded, bytes), slab->next - padded;
}

static void forget(Factors *factors) {
    factors->count = factors->sum_count = 0, factors->bytes = factors->work_size = 0;
#ifdef __GLIBC__
    malloc_trim(0); /* what assembly has freed would otherwise add to the peak */
#endif
    for (Chunk *chunk = factors->chunks; chunk; chunk = chunk->next) chunk->used = HEADER;
    for (int t = 0; t < factors->threads; t++) factors->slabs[t] = (Slab){.factors = factors};
}

Factors *factors_create(int32_t threads, int64_t small_pages) {
    Factors *factors = calloc(1, sizeof(Factors) + threads * sizeof(Slab));
    if (!factors) return NULL;
    factors->threads = threads, factors->small_pages = small_pages;
    pthread_mutex_init(&factors->lock, NULL);
    return factors;
}

void factors_destroy(Factors *factors) {
    for (Chunk *chunk = factors->chunks, *next; chunk; chunk = next) {
        next = chunk->next;
        ASAN_UNPOISON_MEMORY_REGION(chunk, chunk->size);
        munmap(chunk, chunk->size);
    }
    pthread_mutex_destroy(&factors->lock);
    free(factors);
}
