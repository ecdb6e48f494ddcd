"""Holds the estimates with control variates against the plain ones, on random models.

`python tests/controls_check.py SEED...` examines those seeds, where FIRST:STOP is a range. It prints what is wrong with
each, and how often the intervals of short runs covered the estimate of all their stories together.
"""

import sys
from typing import NamedTuple
from unittest import mock

import hunt
import jax
import numpy as np
from mixed_models import mixed_model

import jaxrel
from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.simulation import observables, stepping
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options
from jaxrel.simulation.recorders import controls
from jaxrel.simulation.regression import FEW_FAILURES

STANDARD_ERRORS = 4.5
WHATS = ("unavailability", "production", "failure_frequency", "outage_duration", "cost_rate")


class Findings(NamedTuple):
    faults: list[str]
    scores: list[float]  # Each short run's error, in its own standard errors.
    plain_scores: list[float]
    gains: list[float]  # The plain variance over that with controls, for each measure.
    in_vectors: bool


def examine(model, when="mean", runs=20, stories=2048, seed=0):
    names = [name for what in WHATS if (name := f"{when}.{what}") in measures.defaults(model.system)]
    names = [name for name in names if not observables.why_unsupported(model, name)]
    if not names:
        raise Unavailable("it has no such measures")
    run = Run(model, Options(controls=True).giving(names, model.system), jax.devices()[:1])
    run.check_size(runs * stories)
    wanted = run.observables(names)
    whole, *parts = (Totals(run, [*wanted.values(), observables.Observable("failures")]) for _ in range(runs + 1))
    size, columns = min(run.stories_a_chunk(stories), stories), []
    for first in range(0, runs * stories, size := 2 ** int(np.log2(size))):
        chunk = run.launch(seed, first, first + size)()
        columns.append({name: chunk.columns[name] for name in controls.among(chunk.columns)})
        whole.add(chunk)
        parts[first // stories].add(chunk)
    found = Findings([], [], [], [], run.kernel.in_vectors)
    for name in columns[0]:
        values = np.concatenate([each[name] for each in columns])
        # A control that few stories move has no standard error to speak of.
        is_common = (values**2).sum() ** 2 > 30 * (values**4).sum()
        allowed = STANDARD_ERRORS * _stderr(values) + 1e-9
        if not np.isfinite(values).all() or (is_common and abs(values.mean()) > allowed):
            found.faults.append(f"{name} has the mean {values.mean():.3g} ± {_stderr(values):.2g}")
    with mock.patch.object(controls, "pay", lambda *_: True):
        for name, observable in wanted.items():
            # A run that saw few failures says that its errors are uncertain.
            if any(each.why_unsupported(observable) or each.failures < FEW_FAILURES for each in parts):
                continue
            (value, stderr), (plain, plain_stderr) = (_estimate(whole, observable, way) for way in (True, False))
            if abs(value - plain) > STANDARD_ERRORS * plain_stderr + 1e-12 * abs(plain):
                found.faults.append(f"{name} is {value:.6g}, and plainly {plain:.6g} ± {plain_stderr:.2g}")
            if all(_estimate(each, observable, False)[1] > 1e-9 * abs(value) for each in parts):
                found.gains.append((plain_stderr / stderr) ** 2)
                for scores, way, truth in ((found.scores, True, value), (found.plain_scores, False, plain)):
                    # Each run is part of the whole, which lessens its distance from it.
                    own = (_estimate(each, observable, way) for each in parts)
                    scores += [(mean - truth) / (error * (1 - 1 / runs) ** 0.5) for mean, error in own]
    return found


def _stderr(values):
    return values.std() / len(values) ** 0.5


def _estimate(totals, observable, with_controls):
    moments, means = (totals.estimated, totals.means) if with_controls else (totals.moments, totals.plain_means)
    return observable.value(means), float(moments.stderr(observable.gradient(means, totals.columns)))


def _coverage(scores):
    covered = [np.mean(np.abs(scores) < limit) for limit in (1.96, 3.29)]
    return f"{100 * covered[0]:.1f} % of {len(scores)} intervals of 95 %, and {100 * covered[1]:.2f} % of 99.9 %"


def _has_short_long_run(model):
    try:
        return Run(model, Options(steady=True)).events < 1000
    except Unavailable:
        return False


def main(words):
    ranges = [[int(end) for end in word.split(":")] for word in words]
    seeds = [seed for ends in ranges for seed in range(ends[0], ends[-1] + (len(ends) == 1))]
    examined = []
    for seed in seeds:
        try:
            model = jaxrel.load(mixed_model(seed).twin)
            is_long = seed % 4 == 0 and _has_short_long_run(model)
            with hunt.quick_stories(), mock.patch.object(stepping, "MAX_STEPS", 5000):
                found = examine(model, "steady" if is_long else "mean", seed=seed)
        except jaxrel.ModelError as refusal:
            print(seed, "refused:", refusal.message, flush=True)
            continue
        examined.append(found)
        how = f"{'vectors' if found.in_vectors else 'one by one'}{', long run' * is_long}"
        worst = np.abs(found.scores).max(initial=0)
        print(seed, how, np.round(found.gains, 1), f"worst {worst:.1f}", *found.faults, sep=" | ", flush=True)
        jax.clear_caches()
    scores, plain_scores, gains = (np.concatenate([found[field] for found in examined]) for field in (1, 2, 3))
    print(f"{len(examined)} models, {sum(bool(found.gains) for found in examined)} with enough failures to judge.")
    print(f"Covered with controls: {_coverage(scores)}. Plainly: {_coverage(plain_scores)}")
    print("Quartiles of the gain in variance:", np.quantile(gains, [0, 0.25, 0.5, 0.75, 1]).round(2))
    return any(found.faults for found in examined)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
