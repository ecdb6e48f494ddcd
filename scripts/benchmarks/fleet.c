/* A maintained fleet as a scalar loop: stages of three wearing parts of which two must work, one crew, renewal by age.
   Reads: parts, crew, cost of an hour down, years, stories; then for each part the fields of `Kind`, in hours.
   Prints the CPU seconds, the mean cost a year and its standard error. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

enum { MOST_PARTS = 256 };
enum State { WILL_FAIL, WILL_BE_VISITED, VISITED, WAITING, IN_REPAIR };
typedef struct { double shape, scale, repair, repair_cost, every, duration, visit_cost; } Kind;

static Kind kinds[MOST_PARTS];
static enum State states[MOST_PARTS];
static double clocks[MOST_PARTS];
static uint64_t stream;

static inline double exponential(void) {
    uint64_t x = stream += 0x9E3779B97F4A7C15u;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9u;
    x = (x ^ x >> 27) * 0x94D049BB133111EBu;
    return -log((((x ^ x >> 31) >> 12) + 0.5) * 0x1p-52);
}

/* One clock serves both the life and the interval, since only the lesser matters. */
static inline void renew(int part, double now) {
    const Kind *kind = &kinds[part];
    double life = kind->scale * pow(exponential(), 1 / kind->shape);
    states[part] = life <= kind->every ? WILL_FAIL : WILL_BE_VISITED;
    clocks[part] = now + (life <= kind->every ? life : kind->every);
}

static double story(int parts, int crew, double price, double end) {
    int queue[MOST_PARTS], head = 0, tail = 0, busy = 0, out[MOST_PARTS / 3 + 1] = {0}, stages_down = 0;
    double now = 0, cost = 0;
    for (int part = 0; part < parts; part++) renew(part, 0);
    for (;;) {
        int part = 0;
        double next = clocks[0];
        for (int other = 1; other < parts; other++)
            if (clocks[other] < next) next = clocks[part = other];
        if (stages_down) cost += price * ((next < end ? next : end) - now);
        if ((now = next) >= end) return cost;
        if (states[part] == WILL_FAIL) {
            stages_down += ++out[part / 3] == 2, cost += kinds[part].repair_cost;
            states[part] = WAITING, clocks[part] = INFINITY, queue[tail++ % MOST_PARTS] = part;
        } else if (states[part] == WILL_BE_VISITED) {
            stages_down += ++out[part / 3] == 2, cost += kinds[part].visit_cost;
            states[part] = VISITED, clocks[part] = now + kinds[part].duration;
        } else {
            stages_down -= out[part / 3]-- == 2, busy -= states[part] == IN_REPAIR;
            renew(part, now);
        }
        if (busy < crew && head != tail) {
            int first = queue[head++ % MOST_PARTS];
            busy++, states[first] = IN_REPAIR, clocks[first] = now + kinds[first].repair * exponential();
        }
    }
}

int main(void) {
    int parts, crew, stories;
    double price, years, sum = 0, squares = 0;
    if (scanf("%d %d %lf %lf %d", &parts, &crew, &price, &years, &stories) != 5 || parts > MOST_PARTS) return 1;
    for (Kind *k = kinds; k < kinds + parts; k++)
        if (scanf("%lf %lf %lf %lf %lf %lf %lf", &k->shape, &k->scale, &k->repair, &k->repair_cost, &k->every,
                  &k->duration, &k->visit_cost) != 7) return 1;
    for (int number = 0; number < stories; number++) {
        double cost = story(parts, crew, price, years * 8760) / years;
        sum += cost, squares += cost * cost;
    }
    double mean = sum / stories;
    printf("%g %.10g %g\n", (double)clock() / CLOCKS_PER_SEC, mean, sqrt((squares / stories - mean * mean) / stories));
}
