/* Memory for the audio thread, which must not be the first to touch a page: that is a fault. */
#ifndef SS_RESIDENT_H
#define SS_RESIDENT_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* As calloc, but written to, and starting on a cache line. */
static inline void *ss_resident_zeros(size_t count, size_t size) {
    enum { LINE = 64 };
    if (size && count > (SIZE_MAX - LINE) / size) return NULL;
    size_t bytes = (count * size / LINE + 1) * LINE;
    void *memory = aligned_alloc(LINE, bytes);
    return memory ? memset(memory, 0, bytes) : NULL;
}

#endif
