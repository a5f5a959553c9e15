#include <math.h>
#include <string.h>

#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))),             \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#endif

#define LANES 16
#define TABLE ss_kernels_avx512
#define ROUTINES ss_routines_avx512
#include "kernels/all.h"
#include "routines/all.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
