"""How often the 95 % intervals of a Weibull fit hold the true values, in seeded records of shape 2.5 and scale 1.

Usage: python scripts/benchmarks/coverage_of_fits.py    It takes about six minutes.
"""

import functools

import numpy as np

import jaxrel

SHAPE = 2.5


def lifetimes(draw, parts, end):
    lives = draw.weibull(SHAPE, parts)
    ages = lives[lives < end]
    return [*ages, end], {"event": [1] * len(ages) + [0], "count": [1] * len(ages) + [parts - len(ages)]}


def inspections(draw):
    lives = draw.weibull(SHAPE, 30)
    working = np.minimum(lives // 0.25 * 0.25, 1.5)
    return np.where(lives < 1.5, working + 0.25, np.inf), {"working": working}


def work_orders(draw, restores, end):
    rows = []
    for asset in range(10):
        now = age = 0.0
        while (now := now - age + (age := (age**SHAPE + draw.exponential()) ** (1 / SHAPE))) < end:
            rows.append((now, 1, asset))
            age *= 1 - restores
        rows.append((end, 0, asset))
    ages, events, assets = zip(*rows, strict=True)
    return ages, {"event": events, "asset": assets}


# What draws the records, the true share that a repair restores, and the number of fits.
CASES = {
    "8 parts, all failed": (functools.partial(lifetimes, parts=8, end=99), None, 500),
    "400 parts, few failed": (functools.partial(lifetimes, parts=400, end=0.21), None, 500),
    "30 parts, inspected six times": (inspections, None, 500),
    "10 assets, repairs restore 0": (functools.partial(work_orders, restores=0, end=2), 0, 150),
}


def main():
    print("| Records | Failures | Fits | Shape | Scale | Share restored |\n|---|---|---|---|---|---|")
    for name, (records, restores, count) in CASES.items():
        failures, hits = [], []
        for seed in range(count):
            ages, keys = records(np.random.default_rng([seed, 1]))
            try:
                fit = jaxrel.fit(ages, "weibull", unit="yr", **keys)
            except jaxrel.ModelError:  # No failures, or no maximum.
                continue
            pairs = zip(fit.parameters.values(), (SHAPE, 1, restores), strict=False)
            hits.append([each.interval[0] <= truth <= each.interval[1] for each, truth in pairs])
            failures.append(fit.failures)
        shares = [f"{100 * share:.0f} %" for share in np.mean(hits, 0)] + [""] * (restores is None)
        print(f"| {name} | {np.mean(failures):.0f} | {len(hits)} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
