#include <math.h>
#include <string.h>

#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 8
#define TABLE ss_kernels_avx2
#define ROUTINES ss_routines_avx2
#include "kernels/all.h"
#include "routines/all.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
