/* Chooses the kernels at run time. */
#include "kernels.h"
#include "processor.h"

ss_level ss_best_level(void) { return ss_processor_level(); }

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

const ss_routines *ss_routines_for(ss_level level) {
    if (!ss_kernels_for(level)) return NULL;
#ifdef __x86_64__
    if (level == SS_AVX512) return &ss_routines_avx512;
    if (level == SS_AVX2) return &ss_routines_avx2;
#endif
    return &ss_routines_baseline;
}
