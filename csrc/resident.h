/* Memory for the audio thread, which must not be the first to touch a page: that is a fault. */
#ifndef SS_RESIDENT_H
#define SS_RESIDENT_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Memory that starts on a cache line. Windows has no aligned_alloc, and fir.c must build alone. */
static inline void *ss_aligned(size_t bytes) {
    enum { LINE = 64 };
    char *block = bytes < SIZE_MAX - 2 * LINE ? malloc(bytes + LINE) : NULL;
    if (!block) return NULL;
    char *start = block + LINE - (uintptr_t)block % LINE;
    start[-1] = (char)(start - block);
    return start;
}

static inline void ss_free(void *memory) {
    if (memory) free((char *)memory - ((char *)memory)[-1]);
}

/* As calloc, but written to. It goes back through ss_free. */
static inline void *ss_resident_zeros(size_t count, size_t size) {
    void *memory = size && count > SIZE_MAX / size ? NULL : ss_aligned(count * size);
    return memory ? memset(memory, 0, count * size) : NULL;
}

#endif
