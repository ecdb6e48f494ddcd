"""Random models of repair queues, standby groups and kinks, whose long runs have closed forms.

Usage: python tests/simulation/queues_and_kinks.py [FIRST STOP [STORIES]]    By default, the seeds 0 to 100.

It counts how often the simulation's 95 % intervals hold the true values and derivatives. Models of one shape differ
only in their numbers, so they share their compiled programs.
"""

import functools
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import jaxrel

DOWN, COST = "steady.unavailability", "steady.cost_rate"
CREW = {"fitter": {"size": 1, "serves": "all"}}


class Case(NamedTuple):
    model: jaxrel.Model
    measure: str
    numbers: dict[str, float]  # By path, in the order of the arguments of `truth`.
    truth: Callable[..., float]

    @property
    def value(self):
        return self.truth(*self.numbers.values())

    def derivative(self, path):
        point = np.array(list(self.numbers.values()))
        step = 1e-6 * point * [each == path for each in self.numbers]
        return (self.truth(*(point + step)) - self.truth(*(point - step))) / (2 * step.sum())


def case(base, measure, numbers, truth, **others):
    return Case(base.set(numbers | others), measure, numbers, truth)


def log_uniform(draw, low, high):
    return float(np.exp(draw.uniform(np.log(low), np.log(high))))


def repair_for_rare_outages(draw, unavailability, life):
    """The repair time at which the system is down from 0.02 % to 5 % of the time."""
    wanted = log_uniform(draw, 2e-4, 5e-2)
    return optimize.brentq(lambda repair: unavailability(repair) - wanted, life / 1000, 3 * life)


def beside(draw, kink):
    """From 0.3 % to 25 % away."""
    return kink * (1 + draw.choice([-1, 1]) * log_uniform(draw, 0.003, 0.25))


def birth_and_death(failures, repairs):
    weights = np.cumprod([1, *(failures / repairs)])
    return weights / weights.sum()


def all_down(arrivals, load):
    """Of an M/G/1 queue with room for as many as `arrivals` gives probabilities, of 0, 1, ... during one service."""
    more_than, left_behind = 1 - np.cumsum(arrivals), [1.0]
    for count in range(1, len(arrivals)):
        upward = left_behind[0] * more_than[count - 1] + left_behind[1:] @ more_than[1:count][::-1]
        left_behind.append(upward / arrivals[0])
    return 1 - 1 / (1 / sum(left_behind) + load)


FLEET = jaxrel.Model(
    components={"p": {"count": 30, "failure": "1000 h", "repair": "45 h"}},
    system={"k_of_n": {"k": 10, "of": ["p"]}},
    crews=CREW,
)


def fleet_down(life, repair):
    return birth_and_death(np.arange(30, 0, -1) / life, 1 / repair)[21:].sum()


def fleet(draw):
    life = log_uniform(draw, 100, 10_000)
    repair = repair_for_rare_outages(draw, functools.partial(fleet_down, life), life)
    return case(FLEET, DOWN, {"components.p.failure": life, "components.p.repair": repair}, fleet_down)


WARM_STANDBY = jaxrel.Model(
    components={"p": {"count": 16, "failure": "100 h", "repair": "75 h"}},
    system={"standby": {"of": ["p"], "dormant": 0.05}},
    crews={"fitters": {"size": 2, "serves": "all"}},
)


def warm_standby_down(dormant, repair):
    down = np.arange(16)
    return birth_and_death((1 + dormant * (15 - down)) / 100, np.minimum(down + 1, 2) / repair)[-1]


def warm_standby(draw):
    dormant = log_uniform(draw, 0.01, 0.2)
    repair = repair_for_rare_outages(draw, functools.partial(warm_standby_down, dormant), 100)
    numbers = {"system.standby.dormant": dormant, "components.p.repair": repair}
    return case(WARM_STANDBY, DOWN, numbers, warm_standby_down)


COLD_STANDBY = jaxrel.Model(
    components={"p": {"count": 12, "failure": "100 h", "repair": {"fixed": "75 h"}}},
    system={"standby": {"of": ["p"]}},
    crews=CREW,
)


def cold_standby_down(life, repair):
    return all_down(stats.poisson.pmf(np.arange(12), repair / life), repair / life)


def cold_standby(draw):
    life = log_uniform(draw, 50, 5000)
    repair = repair_for_rare_outages(draw, functools.partial(cold_standby_down, life), life)
    numbers = {"components.p.failure": life, "components.p.repair.fixed": repair}
    return case(COLD_STANDBY, DOWN, numbers, cold_standby_down)


# It charges in a few milliseconds, so it is as good as full at every failure.
STORE = jaxrel.Model(
    components={"g": {"capacity": "1e7 MW", "failure": "1000 h", "repair": {"fixed": "10 h"}, "repair_cost": 500}},
    system="g",
    demand="1 MW",
    storage={"b": {"size": "9.7 MWh", "rate": "9e6 MW", "holding_cost": 300}},
    costs={"downtime": "100 /h"},
)


def store_cost(size, repair, life=1000):
    return 300 * size + (500 + 100 * max(repair - size, 0)) * 8760 / (life + repair)


def store(draw):
    life, repair = log_uniform(draw, 200, 20_000), log_uniform(draw, 2, 100)
    numbers = {"storage.b.size": beside(draw, repair), "components.g.repair.fixed": repair}
    return case(STORE, COST, numbers, functools.partial(store_cost, life=life), **{"components.g.failure": life})


BEARING = {
    "repair_cost": 50_000,
    "states": [{"up": 1}, {"noisy": 1}, {"down": 0}],
    "transitions": [
        {"from": "up", "to": "noisy", "rate": "0.5 /yr"},
        {"from": "noisy", "to": "down", "time": {"fixed": "60 d"}},
        {"from": "down", "to": "up", "time": {"fixed": "0 h"}},
    ],
}
ROUNDS = jaxrel.Model(
    components={"b": BEARING},
    system="b",
    maintenance={"look": {"of": "b", "every": "30 d", "when": ["noisy"], "inspection_cost": 200}},
)
EVERY, WARNING = "maintenance.look.every", "components.b.transitions.2.time.fixed"


def rounds_cost(every, warning, rate=0.5, price=50_000):
    """Each round leaves the bearing as new. Its n-th failure after that takes n defects and n times the warning."""
    counts = np.arange(1, 10)
    failures = stats.gamma.cdf(every - counts * warning, counts, scale=365 / rate).sum()
    return (200 + price * failures) * 365 / every


def rounds(draw):
    warning, rate, price = log_uniform(draw, 20, 200), log_uniform(draw, 0.2, 2), log_uniform(draw, 1000, 100_000)
    others = {"components.b.transitions.1.rate": rate, "components.b.repair_cost": price}
    truth = functools.partial(rounds_cost, rate=rate, price=price)
    return case(ROUNDS, COST, {EVERY: beside(draw, warning), WARNING: warning}, truth, **others)


SHAPES = fleet, warm_standby, cold_standby, store, rounds


def score(value, stderr, truth, scale):
    """In standard errors. A result that has none may still be off by a millionth of `scale`."""
    return float((value - truth) / np.hypot(stderr, 1e-6 * scale))


def scores(seed, stories):
    """Yields what was estimated, by how many standard errors it missed, and its standard error over the truth."""
    known = SHAPES[seed % len(SHAPES)](np.random.default_rng([seed, 23]))
    name, options = known.measure, {"method": "simulate", "stories": stories, "seed": seed}
    result = jaxrel.sensitivity(known.model, name, wrt=known.numbers, **options)
    solution = jaxrel.solve(known.model, **options | {"seed": seed + 2**32})
    found = [
        ("values", result.value.value, result.value.stderr, known.value, known.value),
        ("values of solve", solution[name], solution.stderr[name], known.value, known.value),
    ]
    for path, number in known.numbers.items():
        slope, what = result[path].derivative, f"derivatives by {result[path].estimator}"
        found.append((what, slope.value, slope.stderr, known.derivative(path), known.value / number))
    for what, value, stderr, truth, scale in found:
        yield what, score(value, stderr, truth, scale), float(stderr / abs(truth or scale))


def main(first=0, stop=100, stories=20_000):
    rows = defaultdict(list)
    for seed in range(first, stop):
        shape = SHAPES[seed % len(SHAPES)].__name__
        for what, missed, error in scores(seed, stories):
            for key in ((shape, what), ("all", what.split()[0])):
                rows[key].append((abs(missed), error))
            if abs(missed) > 3:
                print(f"seed {seed}, {shape}, {what}: {missed:.1f} standard errors", flush=True)
    print("| Models | Estimates | Covered | Worst, in standard errors | Median standard error |\n|---|---|---|---|---|")
    for (shape, what), found in sorted(rows.items()):
        missed, errors = np.array(found).T
        figures = f"{(missed < 1.96).sum()} of {len(missed)} | {missed.max():.1f} | {100 * np.median(errors):.2g} %"
        print(f"| {shape} | {what} | {figures} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
