/* Chooses the kernels at run time. */
#include "kernels.h"

ss_level ss_best_level(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return SS_BASELINE;
    int wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
               __builtin_cpu_supports("avx512vl");
    return wide ? SS_AVX512 : SS_AVX2;
#else
    return SS_BASELINE;
#endif
}

const ss_kernels *ss_kernels_for(ss_level level) {
    if ((unsigned)level > (unsigned)ss_best_level()) return NULL;
#ifdef __x86_64__
    if (level == SS_AVX512) return &ss_kernels_avx512;
    if (level == SS_AVX2) return &ss_kernels_avx2;
#endif
    return &ss_kernels_baseline;
}

int ss_lanes(ss_level level) {
    const ss_kernels *kernels = ss_kernels_for(level);
    return kernels ? kernels->lanes : 0;
}
