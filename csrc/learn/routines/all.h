/* The one source of the routines, which follows that of the kernels. */

/* clang-format off */
#include "rows.h"
#include "fourier.h"
#include "frames.h"
#include "onsets.h"
#include "faults.h"
#include "envelopes.h"
/* clang-format on */

const ss_routines ROUTINES = {prepare,     analyze,      synthesize, find_peaks,   store,
                              mean_power,  product,      box,        distances,    follow_floor,
                              find_onsets, find_faults,  centroids,  correlations, standardize,
                              smooth,      follow_slopes};
