"""Derivatives of a simulated measure.

Differentiating a sampled path would miss changes in the order of events. The likelihood ratio does not: it weighs each
story's result, less a baseline, by the gradient of the story's log-likelihood. Where it does not apply, two runs on
common random numbers give a difference quotient.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.results import Estimate
from jaxrel.simulation import observables
from jaxrel.simulation.driver import estimators, runner
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.driver.statistics import Moments
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import prepare

# The baseline comes from stories of its own, so that it adds no bias.
_PILOT = range(2**62, 2**62 + 4096)
RELATIVE_STEP = 0.02


class Slope(NamedTuple):
    estimator: str
    derivative: float = 0.0
    stderr: float | None = 0.0
    relative_stderr: float | None = 0.0  # That of the derivative over the measure.


class Gradient(NamedTuple):
    measure: Estimate
    slopes: dict[str, Slope]
    stories: int
    interrupted: bool


def gradient(model: Model, name: str, sampling: Sampling) -> Gradient:
    if reason := observables.why_unsupported(model, name):
        raise Unavailable(reason)
    observable, options = observables.observable(model, name), Options().giving([name])
    run = Run(model, options._replace(scores=True))
    chosen = estimators.choose(model, name, np.asarray(run.tables.ageing.factors))
    scored, paired = (
        [p for p in chosen if chosen[p] == by] for by in (estimators.LIKELIHOOD_RATIO, estimators.PAIRED_RUNS)
    )
    ends = [end for path in paired for end in _either_side(model, path)]
    runs = [run, *(Run(end, options._replace(paired=True)) for end in ends)]
    for each in runs:
        each.check_size(sampling.stories)

    def columns(chunk: Chunk) -> np.ndarray:
        return np.stack([chunk.columns[column] for column in observable.columns])

    pilot, totals, by_score, by_pair = Moments(), Totals(run, [observable]), Moments(), Moments()
    if runner.simulate([run], sampling._replace(progress=None), _PILOT, lambda chunks: pilot.add(columns(chunks[0]))):
        raise KeyboardInterrupt
    chain_rule = _chain_rule(model, run, scored)

    def take(chunks: list[Chunk]) -> None:
        totals.add(chunks[0])
        own = columns(chunks[0])
        if scored and chunks[0].scores is not None:
            weighed = (chain_rule @ chunks[0].scores.T)[:, None] * (own - pilot.mean[:, None])
            by_score.add(np.concatenate([np.broadcast_to(own, weighed.shape), weighed], 1))
        if paired:
            by_pair.add(np.stack([columns(chunk) for chunk in chunks[1:]]).reshape(len(paired), 2 * len(own), -1))

    interrupted = runner.simulate(runs, sampling, range(sampling.stories), take)
    if reason := totals.why_unsupported(observable):
        raise Unavailable(reason)
    measure = totals.estimate(observable, measures.unit(name, model.system))
    if scored and (measure.upper_bound is not None or measure.lower_bound is not None):
        raise Unavailable(f"it was {measure.value:g} in every story, so they show no derivative. Simulate more stories")
    slopes = {path: Slope(by) for path, by in chosen.items()}
    if scored:
        weights = observable.gradient(totals.means, list(observable.columns))
        derivatives = by_score.mean[:, len(weights) :] @ weights
        errors = by_score.stderr(np.concatenate([0 * weights, weights]))
        size = measure.value or np.nan
        relative = by_score.stderr(
            np.hstack([-np.outer(derivatives / size, weights), np.tile(weights, (len(scored), 1))])
        )
        for path, *found in zip(scored, derivatives, errors, relative / abs(size), strict=True):
            slopes[path] = Slope(estimators.LIKELIHOOD_RATIO, *map(float, found))
    if paired:
        slopes |= _quotients(name, paired, ends, by_pair, measure)
    return Gradient(measure, slopes, totals.moments.count, interrupted)


@functools.partial(jax.jit, static_argnums=1)
def _jacobian(model: Model, hours: float) -> Array:
    def scored(values: Array) -> Array:
        return prepare(model.system, model.with_values(values).inputs(), hours)[0].scored()

    return jax.jacfwd(scored)(model.values)


def _chain_rule(model: Model, run: Run, paths: Sequence[str]) -> np.ndarray:
    """From scores of the kernel's own numbers to those of the model's."""
    from scipy import sparse

    indices = np.array([model.form.indices[path] for path in paths], int)
    return sparse.csr_array(np.asarray(_jacobian(model, run.hours))[:, indices].T)


def _either_side(model: Model, path: str) -> tuple[Model, Model]:
    """The model with this number a little lower and a little higher, within its range."""
    number, value = model.number(path), float(model.parameters[path])
    unit, hours = number.unit, Run.hours_of(model)
    if unit.dimension.startswith("temperature"):
        step = 1 / unit.scale
    else:
        # A number that is 0 has no size of its own.
        step = (
            RELATIVE_STEP * abs(value)
            or {"time": 1e-3 * hours, "rate": 0.01 / hours}.get(unit.dimension, 0.01) / unit.scale
        )
    low, high = ((end - unit.shift) / unit.scale for end in (number.low, number.high))
    stem, _, key = path.rpartition(".")
    order = [corner for corner in ("low", "mode", "high") if f"{stem}.{corner}" in model.parameters]
    for corner in order if key in order else ():
        other = model.number(f"{stem}.{corner}")
        halfway = (value + float(model.parameters[other.path]) * other.unit.scale / unit.scale) / 2
        low = max(low, halfway) if order.index(corner) < order.index(key) else low
        high = min(high, halfway) if order.index(corner) > order.index(key) else high
    changed = np.arange(len(model.values)) == model.form.indices[path]
    lower, higher = (np.where(changed, end, model.values) for end in (max(value - step, low), min(value + step, high)))
    return model.with_values(lower), model.with_values(higher)  # type: ignore[arg-type]


def _quotients(
    name: str, paths: Sequence[str], ends: Sequence[Model], moments: Moments, measure: Estimate
) -> dict[str, Slope]:
    values, weights = [], []
    for end, own in zip(ends, moments.mean.reshape(len(ends), -1), strict=True):
        observable = observables.observable(end, name)
        means = dict(zip(observable.columns, own, strict=True))
        values.append(observable.value(means))
        weights.append(observable.gradient(means, list(observable.columns)))
    widths = np.diff(np.array([ends[n].parameters[paths[n // 2]] for n in range(len(ends))]).reshape(-1, 2))[:, 0]
    derivatives = np.diff(np.reshape(values, (-1, 2)))[:, 0] / widths
    errors = moments.stderr(np.hstack([-np.array(weights[::2]), np.array(weights[1::2])])) / widths
    size = abs(measure.value) or np.nan
    # The measure comes from other random numbers, so its error is independent.
    relative = np.hypot(errors, derivatives * (measure.stderr or 0.0) / size) / size
    found = zip(paths, derivatives.tolist(), errors.tolist(), relative.tolist(), strict=True)
    return {path: Slope(estimators.PAIRED_RUNS, *rest) for path, *rest in found}
