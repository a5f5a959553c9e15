/* What the processor can run. The compilers' own test needs a library that Windows builds lack. */
#ifndef SS_PROCESSOR_H
#define SS_PROCESSOR_H

#include <stdatomic.h>

#include "streamsep.h"

#ifdef __x86_64__
#include <cpuid.h>

static inline ss_level ss_ask_processor(void) {
    unsigned a, b, c, d, saved;
    const unsigned basics = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned wide = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basics) != basics) return SS_BASELINE;
    __asm__ volatile("xgetbv"
                     : "=a"(saved), "=d"(d)
                     : "c"(0)); /* the registers that the system keeps */
    if ((saved & 0x6) != 0x6 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return SS_BASELINE;
    return (b & wide) == wide && (saved & 0xE0) == 0xE0 ? SS_AVX512 : SS_AVX2;
}
#else
static inline ss_level ss_ask_processor(void) { return SS_BASELINE; }
#endif

/* Asking is slow in a virtual machine, so it is done once. */
static inline ss_level ss_processor_level(void) {
    static atomic_int known;
    if (!known) known = 1 + (int)ss_ask_processor();
    return (ss_level)(known - 1);
}

static inline int ss_has_avx2(void) { return ss_processor_level() >= SS_AVX2; }

/* Compiles a function, and those of its file that it calls, for AVX2. */
#ifdef __x86_64__
#define SS_FOR_AVX2 __attribute__((flatten, target("avx2,fma")))
#else
#define SS_FOR_AVX2
#endif

/* Heads the body of `void name parameters`, which then runs as AVX2 where the processor has it. */
#define SS_CLONED(name, parameters, arguments)                                                     \
    static void name##_plain parameters;                                                           \
    SS_FOR_AVX2 static void name##_wide parameters { name##_plain arguments; }                     \
    void name parameters { (ss_has_avx2() ? name##_wide : name##_plain) arguments; }               \
    static void name##_plain parameters

#endif
