"""Holds the simulation to the scalar simulator, on generated plants.

`python tests/scalar_check.py FIRST STOP [fixed|random] [STORIES]` prints what differs for each of those seeds.
With fixed times, it also prints the first hour at which the two stories part. STORIES are the scalar simulator's.
"""

import gc
import math
import random
import statistics
import sys
import time
import traceback

from hunt import quick_stories
from scalar.plant import Plant
from scalar_plants import plant, retimed
from scalar_simulator import Story

import jaxrel

MEASURES = (
    *("mean.unavailability", "mean.down", "mean.production", "mean.failure_frequency"),
    *("mean.cost_rate", "mean.present_cost", "final.unavailability", "final.production", "final.reliability"),
    *("mean.production_availability", "mean.time_availability"),
)
STORIES, SCALAR_STORIES = 4096, 300
TIMINGS = 5  # Of each plant with fixed times: its own, and others that `retimed` gives it.
STANDARD_ERRORS = 4.5
ROUNDING = 1e-7  # Of a figure. The kernel rounds each time to a tick.
SAME_HOUR = 1e-4
WORKING = ("idle", "works", "worn", "storm")  # As a told story names those states.


def figures_of(result):
    figures = {name: result[name] for name in MEASURES if name in result.measures}
    figures |= {f"cause {name}": each for name, each in result.causes.items()}
    figures |= {f"loss {name}": each for name, each in result.losses.items()}
    return figures | {f"cost {by} {name}": each for (by, name), each in result.costs["mean"].items() if by != "mode"}


def share_out_losses(stories):
    """Turns each story's losses into shares, whose mean is the ratio of the means and whose spread is that ratio's."""
    names = {name for story in stories for name in story if name.startswith("loss ")}
    totals = [sum(story[name] for name in names) for story in stories]
    mean_total = statistics.fmean(totals)
    for name in names if mean_total else ():
        share = statistics.fmean(story[name] for story in stories) / mean_total
        for story, total in zip(stories, totals, strict=True):
            story[name] = share + (story[name] - share * total) / mean_total


def differences(model, is_fixed, seed=0, scalar_stories=SCALAR_STORIES):
    """A line for each figure on which the two disagree."""
    with quick_stories():
        result = jaxrel.simulate(model, stories=2 if is_fixed else STORIES, seed=seed, points=0)
    figures, shared, generator = figures_of(result), Plant(model.to_dict()), random.Random(seed)
    assert {"mean.unavailability", "mean.failure_frequency", "mean.present_cost"} <= figures.keys()
    stories = [Story(shared, generator).play() for _ in range(1 if is_fixed else scalar_stories)]
    share_out_losses(stories)
    kinds = ("cause", "cost", "loss") if result.losses else ("cause", "cost")
    breakdowns = {name for story in stories for name in story if name.startswith(kinds)}
    lines = []
    for name in sorted(figures.keys() | breakdowns):
        values = [story[name] for story in stories]
        found, stderr = (figures[name].value, figures[name].stderr or 0.0) if name in figures else (0.0, 0.0)
        wanted = statistics.fmean(values)
        allowed = ROUNDING * (abs(wanted) + (100 if name.startswith("cause") else 0.1))
        if not is_fixed:
            # Few stories may miss what is rare, or hit it, so the wider of the two spreads counts.
            spread = max(stderr * math.sqrt(STORIES), statistics.stdev(values))
            allowed += STANDARD_ERRORS * spread * math.sqrt(1 / STORIES + 1 / scalar_stories)
        if not abs(found - wanted) <= allowed:
            lines.append(f"{name}: kernel {found:.10g}, scalar {wanted:.10g} ± {allowed:.2g}")
    return lines


def outages(spans):
    """The hours at which a part goes down and comes back, but for times of no length."""
    edges = []
    for start, end in sorted(spans):
        if edges and start <= edges[-1] + SAME_HOUR:
            edges[-1] = max(edges[-1], end)
        elif end > start + SAME_HOUR:
            edges += [start, end]
    return edges


def first_difference(model):
    """For fixed times: the first hour at which a part is down in just one of the two stories, and the log up to it."""
    with quick_stories():
        told = jaxrel.story(model)
    story = Story(Plant(model.to_dict()), random.Random(0))
    story.play()
    found = []
    for name, component in story.components.items():
        periods = [period for part in component.parts for period in told.timeline["parts"][part.spec.name]]
        kernel = outages(each[:2] for each in periods if not each.state.startswith(WORKING))
        hours = [*(hour for hour, subject, _ in story.log if subject == name), told.hours]
        scalar = outages(zip(hours[::2], hours[1::2], strict=False))
        for edge, (theirs, ours) in enumerate(zip([*kernel, math.inf], [*scalar, math.inf], strict=False)):
            if abs(theirs - ours) > SAME_HOUR:
                change = "comes back" if edge % 2 else "goes down"
                found.append((min(theirs, ours), f"{name} {change} at {theirs:.5f} (kernel) or {ours:.5f} (scalar)"))
                break
    if not found:
        return []
    hour, words = min(found)
    log = [entry for entry in told.events if entry.hour <= hour + SAME_HOUR][-8:]
    return [f"first at hour {hour:.5f}: {words}", *(f"  {e.hour:.5f} {e.subject} {e.event}: {e.state}" for e in log)]


def report(seed, is_fixed, scalar_stories):
    start, parts = time.process_time(), 0
    try:
        document = plant(seed, is_fixed)
        for timing in range(TIMINGS if is_fixed else 1):
            model = jaxrel.load(retimed(document, random.Random(timing)) if timing else document)
            parts = len(model.system.parts)
            if lines := differences(model, is_fixed, seed, scalar_stories):
                lines.insert(0, f"in timing {timing}")
                break
        if len(lines) > 6:
            lines[6:] = [f"and {len(lines) - 6} more"]
        if lines and is_fixed:
            lines += first_difference(model) or ["every part is down at the same times"]
    except jaxrel.ModelError as error:
        print(f"seed {seed}: refused: {error}", flush=True)
        return True
    except Exception:
        lines = [traceback.format_exc(-3)]
    heading = f"seed {seed} ({parts} parts, {time.process_time() - start:.0f} s):"
    print(heading, "\n    ".join(["differs", *lines]) if lines else "agrees", flush=True)
    return not lines


if __name__ == "__main__":
    from jaxrel.numerics import memory_maps
    from jaxrel.runtime import cache_compiled_code

    cache_compiled_code()
    gc.set_threshold(200_000)  # Tracing makes many objects, and little garbage.
    first, stop, times, count = [*sys.argv[1:], *["fixed", SCALAR_STORIES][len(sys.argv) - 3 :]]
    faults = []
    for seed in range(int(first), int(stop)):
        memory_maps.make_room()
        faults += [] if report(seed, {"fixed": True, "random": False}[times], int(count)) else [seed]
    print("differ:", faults)
    sys.exit(bool(faults))
