/* 128-bit vectors: SSE2 on x86-64, NEON on 64-bit ARM. */
#include <math.h>
#include <string.h>

#include "kernels.h"

#define LANES 4
#define TABLE ss_kernels_baseline
#define ROUTINES ss_routines_baseline
#include "kernels/all.h"
#include "routines/all.h"
