/* The one kernel source. Each level_*.c defines LANES and TABLE, and includes it. */

/* clang-format off */
#include "simd.h"
#include "tile.h"
#include "nmf.h"
#include "covariance.h"
#include "vcd.h"
#include "wiener.h"
#include "shares.h"
#include "unmix.h"
#include "cluster.h"
#include "wpe.h"
/* clang-format on */

/* All updates of a tile run back to back, while it is in the cache. */
static void update_tile(const ss_task *task, int index, void *scratch, float *totals) {
    const int M = task->model->channels;
    const int updates = task->updates;
    tile self;
    load_tile(&self, task->model, index, scratch);
    find_variances(&self);
    if (updates & SS_UPDATE_Q) update_q(&self, task->prior_weight);
    if (updates == SS_UPDATE_Q) return;
    find_power(&self);
    if (updates & SS_UPDATE_G) WITH_CONSTANT_SIZE(M, update_g, &self)
    if (updates & SS_UPDATE_T) update_t(&self);
    if (updates & SS_UPDATE_T && updates & (SS_UPDATE_V | SS_UPDATE_Z)) find_variances(&self);
    if (updates & SS_UPDATE_V) add_v_totals(&self, totals);
    if (updates & SS_UPDATE_Z) add_z_totals(&self, totals);
}

static void wiener_tile(const ss_task *task, int index, void *scratch, float *totals) {
    tile self;
    load_tile(&self, task->model, index, scratch);
    apply_wiener(&self, task, totals);
}

static void shares_tile(const ss_task *task, int index, void *scratch, float *totals) {
    (void)totals;
    tile self;
    load_tile(&self, task->model, index, scratch);
    find_shares(&self, task->share_gain, task->shares);
}

const ss_kernels TABLE = {LANES,           update_tile,     wiener_tile, shares_tile,
                          cluster_tile,    first_variances, unmix_tile,  pool_variances,
                          add_covariances, add_wpe,         solve_wpe};
