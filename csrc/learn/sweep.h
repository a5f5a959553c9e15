/* Runs a kernel over all tiles, on several threads, with a result that ignores their number. */
#ifndef SS_SWEEP_H
#define SS_SWEEP_H

#include "kernels.h"

typedef struct ss_pool ss_pool;

/* Starts threads - 1 helpers, with `scratch` vectors each and `totals` sums over bins. The helpers
 * live for one call of the public interface, so a fork finds no pool to inherit. NULL: no memory.
 */
ss_pool *ss_pool_create(ss_level level, int threads, int bins, size_t scratch, size_t totals);
void ss_pool_destroy(ss_pool *pool);

/* Returns the first `totals` sums over all tiles, valid until the next sweep. */
const float *ss_sweep(ss_pool *pool, ss_kernel *kernel, const ss_task *task, size_t totals);

#endif
