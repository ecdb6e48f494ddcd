"""Optimising 28 intervals at once, beside 3 of them on the same model. The target is at most 5 times as long.

Usage: python scripts/benchmarks/optimize.py

The plant has the layout of tests/cases/benchmark.yaml. Each part wears at its own pace and is renewed at its own age.
Times include the planner's answer. The optimum is checked against the closed form of age replacement.
"""

import platform
import time

import numpy as np
from scipy import optimize, special

import jaxrel

COST, DOWNTIME, BOUNDS = "steady.cost_rate", 5000.0, (0.5, 60.0)
# Weibull shape and scale (yr), hours to repair and to renew, and the costs of the two.
KINDS = {
    "breaker": (2.5, 40, 8, 4, 60e3, 5e3),
    "transformer": (3.0, 45, 1200, 120, 900e3, 60e3),
    "bus": (2.0, 60, 24, 4, 50e3, 3e3),
    "turbine": (2.5, 5, 100, 24, 800e3, 100e3),
    "tower": (2.0, 10, 24, 8, 100e3, 10e3),
}
STAGE = ["breaker", "transformer", "breaker"] * 2 + ["bus"] * 2
PARTS = ["turbine", "turbine", "tower", "bus", *STAGE * 3]
NAMES = [f"{kind}{place + 1}" for place, kind in enumerate(PARTS)]
NUMBERS = np.array([KINDS[kind] for kind in PARTS], float)
NUMBERS[:, 1] *= np.linspace(0.8, 1.2, len(PARTS))


def plant():
    components, maintenance = {}, {}
    for name, (shape, scale, repair, renewal, repair_cost, cost) in zip(NAMES, NUMBERS.tolist(), strict=True):
        life = {"weibull": {"shape": shape, "scale": f"{scale} yr"}}
        components[name] = {"failure": life, "repair": f"{repair} h", "repair_cost": repair_cost}
        maintenance[name] = {"of": name, "every": "5 yr", "clock": "age", "duration": f"{renewal} h", "cost": cost}
    series = NAMES[:4]
    for own in (NAMES[first : first + 8] for first in (4, 12, 20)):
        series += [{"parallel": [{"series": own[:3]}, {"series": own[3:6]}]}, {"parallel": own[6:]}]
    costs = {"downtime": f"{DOWNTIME} /h"}
    return jaxrel.Model(components=components, maintenance=maintenance, costs=costs, system={"series": series})


def closed_form(years):
    shape, scale, repair, renewal, repair_cost, cost = NUMBERS.T
    hazard = (years / scale) ** shape
    failed, running = -np.expm1(-hazard), scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard)
    cycle = running + (failed * repair + (1 - failed) * renewal) / 8760
    up = running / cycle
    stages = up[4:].reshape(3, 8)
    bays = 1 - (1 - stages[:, :3].prod(1)) * (1 - stages[:, 3:6].prod(1))
    works = up[:4].prod() * bays.prod() * (1 - (1 - stages[:, 6:]).prod(1)).prod()
    return ((failed * repair_cost + (1 - failed) * cost) / cycle).sum() + DOWNTIME * 8760 * (1 - works)


def worst_error(found):
    """How far any interval lies from its best by the closed form, with the others held."""
    years, errors = np.array([float(found.model.parameters[f"maintenance.{name}.every"]) for name in NAMES]), []
    for place in range(len(found.optimum)):

        def cost(own, place=place):
            return closed_form(np.where(np.arange(len(years)) == place, own, years))

        best = optimize.minimize_scalar(cost, bounds=(years[place] / 2, min(2 * years[place], BOUNDS[1]))).x
        errors.append(abs(years[place] / best - 1))
    return max(errors)


def main():
    model, times = plant(), {}
    print(f"{platform.machine()}, Python {platform.python_version()}, jaxrel {jaxrel.__version__}")
    # The larger goes first, so that compiling what the two have in common counts against it.
    for count in (len(NAMES), 3):
        vary = {f"maintenance.{name}.every": BOUNDS for name in NAMES[:count]}
        for run in ("first run", "compiled"):
            start = np.array([time.perf_counter(), time.process_time()])
            found = jaxrel.optimize(model, vary, minimize=COST)
            wall, cpu = times[count, run] = np.array([time.perf_counter(), time.process_time()]) - start
            print(f"{count:2} intervals, {run:9}: {wall:6.2f} s, {cpu:6.2f} s of CPU", flush=True)
        print(f"   cost {found[COST].value:,.0f} /yr, converged: {found.converged}, off by {worst_error(found):.1e}")
    for run in ("first run", "compiled"):
        wall, cpu = times[len(NAMES), run] / times[3, run]
        print(f"ratio, {run}: {wall:.2f} by the clock, {cpu:.2f} in CPU time: {'met' if cpu <= 5 else 'MISSED'}")


if __name__ == "__main__":
    main()
