/* Prints the billions of float multiply-adds a second that one core reaches from registers. */
#include <stdio.h>
#include <time.h>

#if defined(__AVX512F__)
enum { LANES = 16 };
#elif defined(__AVX2__)
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
enum { CHAINS = 12, ROUNDS = 100000000 };
typedef float vec __attribute__((vector_size(4 * LANES)));

int main(int argc, char **argv) {
    (void)argv;
    vec sums[CHAINS], factor = (vec){0} + 0.5f * (float)argc;
    for (int c = 0; c < CHAINS; c++) sums[c] = factor + (float)c;
    clock_t began = clock();
    for (int round = 0; round < ROUNDS; round++)
        for (int c = 0; c < CHAINS; c++) sums[c] = sums[c] * factor + factor;
    double seconds = (double)(clock() - began) / CLOCKS_PER_SEC, total = 0;
    for (int c = 0; c < CHAINS; c++) total += sums[c][0];
    printf("%f\n", 1e-9 * ROUNDS * CHAINS * LANES / seconds);
    return total == 0;
}
