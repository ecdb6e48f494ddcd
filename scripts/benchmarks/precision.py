"""The time to a precise value, gradient and optimum. For the first two, that is the variance times the CPU time."""

import json
import math
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import release
from first_answer import from_cold
from loops import COST, FLEET, Timed, compiled, fleet_numbers, in_c, ours, simulated
from measuring import CASES, Row, agree, by_turns, rough

import jaxrel
from jaxrel.results import Estimate

INTERVALS = "maintenance.*.every"
LARGE_FLEET = CASES / "simulated/large-fleet.yaml"
# The best interval in years for each type of the large fleet, averaged over its three parts from a longer search.
BEST = {
    "": (1.1, 1.5, 0.88, 2.29, 1.85, 2.14, 0.87, 3.06),
    "x": (1.24, 1.56, 0.9, 2.59, 2.05, 2.44, 1.11, 3.44),
    "y": (1.43, 1.87, 1.12, 2.8, 2.44, 2.73, 1.35, 3.85),
    "z": (1.54, 2.05, 1.2, 3.15, 2.65, 2.88, 1.41, 4.26),
}


def sooner(work: str, own: Timed, theirs: Timed, peer: str, at_least: float | None = None) -> Row:
    """Returns the row that says how many times sooner `own` reaches a precision. Both take as many stories."""
    (found, seconds), (other, their_seconds) = by_turns(own, theirs)
    agree(found.value, other.value, 4 * math.hypot(found.stderr, other.stderr))
    gain = (other.stderr / found.stderr) ** 2
    ours_text = f"{rough(1 / seconds)} stories a CPU second, with {rough(gain)} times less variance"
    return Row(work, ours_text, f"{peer}: {rough(1 / their_seconds)}", gain * their_seconds / seconds, at_least)


def fleet_cost(options: Namespace) -> Iterator[Row]:
    stories = options.stories // 16
    with in_c("fleet.c", fleet_numbers(stories), stories) as theirs:
        work = "`fleet.yaml`, mean cost rate: to a precision"
        yield sooner(work, simulated(FLEET, [COST], stories), theirs, "Scalar C", at_least=5)


def plant_downtime(options: Namespace) -> Iterator[Row]:
    model, names, stories = jaxrel.load(CASES / "benchmark.yaml"), ["mean.unavailability"], options.stories // 4
    runs = simulated(model, names, stories), ours(model, names, stories)
    yield sooner("`benchmark.yaml`, unavailability: to a precision", *runs, "Plain stories")


def elasticities(stories: int) -> Timed:
    """The estimate is the mean of the 24 elasticities, and its error is the root mean square of theirs."""

    def estimate() -> Estimate:
        effects = jaxrel.sensitivity(FLEET, COST, wrt=INTERVALS, stories=stories).parameters.values()
        values, errors = np.array([(each.elasticity.value, each.elasticity.stderr) for each in effects]).T
        return Estimate(values.mean(), stderr=math.sqrt((errors**2).mean()))

    return compiled(estimate, stories)


def fleet_derivatives(_: Namespace) -> Iterator[Row]:
    stories = 2**16  # Whole rounds of the design, so that both sides run just so many.
    with release.running(elasticities, stories) as theirs:
        if theirs:
            work = "Its derivatives by the 24 intervals: to a precision"
            yield sooner(work, elasticities(stories), theirs, release.NAME, at_least=4)


def large_fleet_optimum(options: Namespace) -> Iterator[Row]:
    cost, stories = "steady.cost_rate", options.stories // 16
    words = "optimize", str(LARGE_FLEET), "--minimize", cost, "--vary", f"{INTERVALS}=0.5..8", "--json"
    printed, seconds = from_cold("-m", "jaxrel", *words)
    with in_c("fleet.c", fleet_numbers(stories), stories) as theirs:
        ((_, a_story),) = by_turns(theirs)
    found = {path: choice["value"] for path, choice in json.loads(printed)["optimum"].items()}
    model = jaxrel.load(LARGE_FLEET)
    by_type = {
        row + letter: years for row, each in BEST.items() for letter, years in zip("abcdefgh", each, strict=True)
    }
    plans = {"best": {path: by_type[path.split(".")[1][:-1]] for path in found}, "found": found}
    compared = jaxrel.compare({name: model.set(plan) for name, plan in plans.items()}, measures=cost, stories=4096)
    excess = compared.differences["found"][cost].value / compared.results["best"][cost].value
    work = "A first `optimize` of the 96 intervals of `large-fleet.yaml`"
    ours_text = f"{seconds:.0f} CPU s, to {100 * excess:.2f} % above the best plan known"
    theirs_text = f"A million stories of `fleet.c`: {1e6 * a_story:.1f}"
    yield Row(work, ours_text, theirs_text, seconds / (1e6 * a_story), at_most=2)
