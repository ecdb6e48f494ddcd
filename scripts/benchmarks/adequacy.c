/* Generating units, a wind farm and one store against a load, hour by hour. A unit's state is read as each hour begins.
   Reads: units, hours, stories, the store's size, rate and efficiency; for each unit its firm capacity, its wind
   capacity, and its mean times up and down; for each hour the load and the wind's share.
   Prints the CPU seconds, the mean energy not served in a story and its standard error. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

enum { MOST_UNITS = 256, MOST_HOURS = 8784 };
static double firm[MOST_UNITS], wind[MOST_UNITS], means[MOST_UNITS][2], load[MOST_HOURS], share[MOST_HOURS];
static uint64_t stream;

static inline double uniform(void) {
    uint64_t x = stream += 0x9E3779B97F4A7C15u;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9u;
    x = (x ^ x >> 27) * 0x94D049BB133111EBu;
    return (((x ^ x >> 31) >> 12) + 0.5) * 0x1p-52;
}

static double story(int units, int hours, double size, double rate, double efficiency) {
    double changes[MOST_UNITS], firm_up = 0, wind_up = 0, charge = size, unserved = 0;
    int is_down[MOST_UNITS];
    for (int unit = 0; unit < units; unit++) {
        is_down[unit] = uniform() < means[unit][1] / (means[unit][0] + means[unit][1]);
        changes[unit] = -means[unit][is_down[unit]] * log(uniform());
        if (!is_down[unit]) firm_up += firm[unit], wind_up += wind[unit];
    }
    for (int hour = 0; hour < hours; hour++) {
        for (int unit = 0; unit < units; unit++)
            while (changes[unit] <= hour) {
                double sign = (is_down[unit] ^= 1) ? -1 : 1;
                firm_up += sign * firm[unit], wind_up += sign * wind[unit];
                changes[unit] -= means[unit][is_down[unit]] * log(uniform());
            }
        double margin = firm_up + wind_up * share[hour] - load[hour];
        if (margin >= 0) {
            if (charge < size) charge = fmin(size, charge + efficiency * fmin(margin, rate));
        } else {
            double given = fmin(fmin(-margin, rate), charge);
            charge -= given, unserved += -margin - given;
        }
    }
    return unserved;
}

int main(void) {
    int units, hours, stories;
    double size, rate, efficiency, sum = 0, squares = 0;
    if (scanf("%d %d %d %lf %lf %lf", &units, &hours, &stories, &size, &rate, &efficiency) != 6) return 1;
    if (units > MOST_UNITS || hours > MOST_HOURS) return 1;
    for (int unit = 0; unit < units; unit++)
        if (scanf("%lf %lf %lf %lf", firm + unit, wind + unit, means[unit], means[unit] + 1) != 4) return 1;
    for (int hour = 0; hour < hours; hour++)
        if (scanf("%lf %lf", load + hour, share + hour) != 2) return 1;
    for (int number = 0; number < stories; number++) {
        double unserved = story(units, hours, size, rate, efficiency);
        sum += unserved, squares += unserved * unserved;
    }
    double mean = sum / stories;
    printf("%g %.10g %g\n", (double)clock() / CLOCKS_PER_SEC, mean, sqrt((squares / stories - mean * mean) / stories));
}
