"""Derivatives and optima by simulation, on the bundled fleet, as multiples of plain stories in the same run.

Usage: python scripts/benchmarks/fleet.py [--long-search]

The optimum is judged against the best plan known. With --long-search that is found anew.
"""

import argparse

import numpy as np
from measuring import Row, timed

import jaxrel

COST, INTERVALS, BOUNDS = "steady.cost_rate", "maintenance.*.every", (0.5, 8.0)
STORIES = 20_480
MODEL = jaxrel.load("fleet")
PATHS = [path for path in MODEL.parameters if path.endswith(".every")]
KINDS = sorted({path.split(".")[1][:-1] for path in PATHS})
# In years, by `long_search`.
BEST = dict(zip(KINDS, (2.57, 2.38, 1.88, 1.22, 0.95, 1.65, 3.51, 1.0), strict=True))


def plan_of(years):
    """The three parts of a kind share an interval."""
    return MODEL.set({path: years[KINDS.index(path.split(".")[1][:-1])] for path in PATHS})


def long_search():
    """Alike parts have the same best interval. With one for each kind, every story tells three times as much."""
    first = {kind: MODEL.to_dict()["maintenance"][f"{kind}1"] | {"of": kind} for kind in KINDS}
    result = jaxrel.optimize(
        MODEL.set({"maintenance": first}), {INTERVALS: BOUNDS}, minimize=COST, stories=16_384, seed=1000
    )
    return np.array([result.optimum[f"maintenance.{kind}.every"].value for kind in KINDS])


def compiled(work):
    """A run of few stories would compile other programs, so each is run once in full, and then timed."""
    work()
    return timed(work)[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long-search", action="store_true")
    best = np.array([BEST[kind] for kind in KINDS])
    if parser.parse_args().long_search:
        best = long_search()
        print(dict(zip(KINDS, best.round(2).tolist(), strict=True)))
    plain = compiled(lambda: jaxrel.simulate(MODEL, measures=COST, stories=STORIES))
    slopes = compiled(lambda: jaxrel.sensitivity(MODEL, COST, wrt=INTERVALS, stories=STORIES))
    print(
        Row("All 24 derivatives", f"{slopes:.1f} s", f"The measure alone: {plain:.1f} s", slopes / plain, at_most=3),
        flush=True,
    )
    million = (
        compiled(lambda: jaxrel.simulate(MODEL, measures="mean.cost_rate", stories=STORIES, points=0)) * 1e6 / STORIES
    )
    optimum, many = timed(lambda: jaxrel.optimize(MODEL, {INTERVALS: BOUNDS}, minimize=COST))
    theirs = f"A million stories of the mission: {million:.0f} s"
    print(Row("Optimising 24, compiling included", f"{many:.0f} s", theirs, many / million, at_most=1.5), flush=True)
    few = timed(lambda: jaxrel.optimize(MODEL, dict.fromkeys(PATHS[:3], BOUNDS), minimize=COST))[1]
    print(Row("The same", f"{many:.0f} s", f"Optimising 3: {few:.0f} s", many / few, at_most=3), flush=True)
    compared = jaxrel.compare({"best": plan_of(best), "ours": optimum.model}, measures=COST, stories=STORIES, seed=7)
    least, excess = compared.results["best"][COST].value, compared.differences["ours"][COST]
    ours = f"{excess.value:+,.0f} ± {excess.stderr:,.0f} /yr"
    print(
        Row(
            "The optimum's cost",
            ours,
            f"The best plan known: {least:,.0f} /yr",
            100 * excess.value / least,
            at_most=0.5,
            unit="%",
        )
    )
    print(*optimum.notes, optimum, sep="\n")


if __name__ == "__main__":
    main()
