/* benchmark.yaml as a scalar loop written for that one model. Prints seconds, mean unavailability and its error. */
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { PARTS = 28 };
static const double END = 40 * 8760.0;

static inline double exponential(uint64_t *state) {
    uint64_t x = *state += 0x9E3779B97F4A7C15u;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9u;
    x = (x ^ x >> 27) * 0x94D049BB133111EBu;
    return -log((((x ^ x >> 31) >> 12) + 0.5) * 0x1p-52);
}

/* A stage is eight bits: two bays of three parts, then two buses. The last four parts are in series. */
static inline int is_down(uint32_t failed) {
    for (int stage = 0; stage < 3; stage++, failed >>= 8)
        if ((failed & 7 && failed & 56) || (failed & 192) == 192) return 1;
    return failed != 0;
}

int main(int count, char **arguments) {
    long stories = count > 1 ? atol(arguments[1]) : 1000000;
    const double rates[] = {.0096, .015, .0096, .0096, .015, .0096, .002, .002, .002, .5, .5, .1};
    const double repairs[] = {8, 1200, 8, 8, 1200, 8, 24, 24, 24, 100, 100, 24};
    double means[2][PARTS], sum = 0, squares = 0, start = omp_get_wtime();
    for (int part = 0; part < PARTS; part++) {
        int kind = part < 24 ? part % 8 : part - 16;
        means[0][part] = 8760 / rates[kind], means[1][part] = repairs[kind];
    }
#pragma omp parallel for reduction(+ : sum, squares)
    for (long story = 0; story < stories; story++) {
        uint64_t state = (uint64_t)story * 0x9E3779B97F4A7C15u << 20;
        uint32_t failed = 0;
        double clocks[PARTS], now = 0, down = 0;
        for (int part = 0; part < PARTS; part++) clocks[part] = means[0][part] * exponential(&state);
        while (now < END) {
            int first = 0;
            double next = clocks[0];
            for (int part = 1; part < PARTS; part++)
                if (clocks[part] < next) next = clocks[first = part];
            next = next < END ? next : END;
            if (is_down(failed)) down += next - now;
            now = next, failed ^= 1u << first;
            clocks[first] = now + means[failed >> first & 1][first] * exponential(&state);
        }
        sum += down / END, squares += down * down / (END * END);
    }
    double mean = sum / stories;
    printf("%g %.10g %g\n", omp_get_wtime() - start, mean, sqrt((squares / stories - mean * mean) / stories));
}
