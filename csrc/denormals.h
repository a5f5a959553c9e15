/* Denormal numbers slow a processor a hundredfold, and decaying signals are full of them. */
#ifndef SS_DENORMALS_H
#define SS_DENORMALS_H

#include <stdint.h>

#if defined(__x86_64__)
#include <xmmintrin.h>
enum { SS_FLUSH_BITS = 0x8040 };
static inline uint64_t ss_float_mode(void) { return _mm_getcsr(); }
static inline void ss_set_float_mode(uint64_t mode) { _mm_setcsr((unsigned)mode); }
#elif defined(__aarch64__)
enum { SS_FLUSH_BITS = 1 << 24 };
static inline uint64_t ss_float_mode(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static inline void ss_set_float_mode(uint64_t mode) {
    __asm__ volatile("msr fpcr, %0" : : "r"(mode));
}
#else
enum { SS_FLUSH_BITS = 0 };
static inline uint64_t ss_float_mode(void) { return 0; }
static inline void ss_set_float_mode(uint64_t mode) { (void)mode; }
#endif

/* Returns the caller's mode, for ss_set_float_mode to restore. */
static inline uint64_t ss_flush_denormals(void) {
    uint64_t mode = ss_float_mode();
    ss_set_float_mode(mode | SS_FLUSH_BITS);
    return mode;
}

#endif
