"""Derivatives of a simulated measure.

The likelihood ratio weighs each story's result, less a baseline, by the gradient of the story's log-likelihood. Where
it does not apply, paired runs give difference quotients.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel import tally
from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS, System
from jaxrel.model.units import HOURS_A_WEEK
from jaxrel.numerics.instants import is_whole
from jaxrel.results import Estimate
from jaxrel.simulation import observables
from jaxrel.simulation.derivatives import estimators, steps
from jaxrel.simulation.derivatives.estimators import LIKELIHOOD_RATIO, NO_EFFECT, PAIRED_RUNS
from jaxrel.simulation.driver import paired, runner, settling
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.driver.statistics import Moments
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import prepare

# The baseline comes from stories of its own, so that it adds no bias.
_PILOT = range(2**62, 2**62 + 4096)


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
    notes: list[str]


def gradient(
    model: Model, name: str, paths: Sequence[str], sampling: Sampling, known: Estimate | None = None
) -> Gradient:
    """Returns the measure and its derivatives. If it is `known`, paired runs give them all, from one program."""
    if reason := observables.why_unsupported(model, name):
        raise Unavailable(reason)
    run = Run(model, Options().giving([name], model.system))
    run.check_size(1 if sampling.may_take_fewer else sampling.stories)
    chosen = estimators.choose(model, run.kernel.system, name, np.asarray(run.tables.ageing.factors))
    chosen = {path: PAIRED_RUNS if known and chosen[path] != NO_EFFECT else chosen[path] for path in paths}
    scored, moved = ([path for path in chosen if chosen[path] == by] for by in (LIKELIHOOD_RATIO, PAIRED_RUNS))
    options = run.options._replace(scores=bool(scored), controls=not scored and sampling.takes_controls(model.system))
    options = options.giving([name], model.system)
    indices = [model.form.indices[path] for path in moved]
    paired_runs = paired.runs_for_derivatives(model, run.kernel.system, indices) if moved else 0
    with tally.followed_by(paired_runs * run.planned_work(sampling) / (1 + paired_runs * sampling.may_take_fewer)):
        run = Run(model, options, span=settling.span_for([model], options, sampling))
    sampling, notes = runner.within_default(sampling, (1 + paired_runs) * run.work)
    runs = paired.PairedRuns(model, [name], indices, sampling, run.work) if moved else None
    with tally.followed_by(runs.planned_work() if runs else 0.0):
        result = (
            Gradient(known, {}, sampling.stories, False, []) if known else _scored(model, name, run, scored, sampling)
        )
    if runs and not result.interrupted:
        try:
            result = _with_quotients(result, model, name, run, moved, runs)
        except KeyboardInterrupt:
            if known:
                raise
            result = result._replace(interrupted=True)
    # Those that Ctrl-C left no time for have no slope.
    without_effect = {path: Slope(by) for path, by in chosen.items() if by == NO_EFFECT}
    slopes = without_effect | result.slopes
    return result._replace(slopes={path: slopes[path] for path in chosen if path in slopes}, notes=notes + result.notes)


def _scored(model: Model, name: str, run: Run, paths: Sequence[str], sampling: Sampling) -> Gradient:
    """Returns the measure, and its derivatives by `paths` from the likelihood ratio."""
    wanted = run.observables([name])
    observable = wanted[name]

    def columns(chunk: Chunk) -> np.ndarray:
        return np.stack([chunk.columns[column] for column in observable.columns])

    pilot, totals, by_score = Moments(), Totals(run, [observable]), Moments()
    with tally.followed_by(sampling.stories * run.work):
        if paths and runner.simulate([run], sampling, _PILOT, lambda chunks: pilot.add(columns(chunks[0]))):
            raise KeyboardInterrupt
    chain_rule = _chain_rule(model, run, paths) if paths else None

    def take(chunks: list[Chunk]) -> None:
        totals.add(chunks[0])
        if chain_rule is not None and chunks[0].scores is not None:
            values = columns(chunks[0])
            weighed = (chain_rule @ chunks[0].scores.T)[:, None] * (values - pilot.mean[:, None])
            by_score.add(np.concatenate([np.broadcast_to(values, weighed.shape), weighed], 1))

    interrupted = runner.simulate([run], sampling, range(sampling.stories), take)
    if reason := totals.why_unsupported(observable):
        raise Unavailable(reason)
    measure, slopes = totals.estimate(observable, measures.unit(name, model.system)), {}
    if measure.upper_bound is not None or measure.lower_bound is not None:
        raise Unavailable(f"it was {measure.value:g} in every story, so they show no derivative. Simulate more stories")
    if paths:
        weights, size = observable.gradient(totals.means, list(observable.columns)), measure.value or np.nan
        derivatives = by_score.mean[:, len(weights) :] @ weights
        errors = by_score.stderr(np.concatenate([0 * weights, weights]))
        of_ratio = np.hstack([-np.outer(derivatives / size, weights), np.tile(weights, (len(paths), 1))])
        for path, *figures in zip(paths, derivatives, errors, by_score.stderr(of_ratio) / abs(size), strict=True):
            slopes[path] = Slope(LIKELIHOOD_RATIO, *map(float, figures))
    return Gradient(measure, slopes, totals.moments.count, interrupted, settling.notes(totals, wanted))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _jacobian(model: Model, system: System, hours: float) -> Array:
    return jax.jacfwd(lambda values: prepare(system, model.with_values(values).inputs(), hours)[0].scored())(
        model.values
    )


def _chain_rule(model: Model, run: Run, paths: Sequence[str]) -> np.ndarray:
    """Returns the matrix that turns scores of the kernel's own numbers into those of the model's."""
    from scipy import sparse

    indices = np.array([model.form.indices[path] for path in paths], int)
    return sparse.csr_array(np.asarray(_jacobian(model, run.kernel.system, run.hours))[:, indices].T)


def _keeps_its_weekday(model: Model, path: str) -> bool:
    ref = model.form.indices[path] + len(CONSTANTS)
    if ref not in steps.calendars(model.system) or not any(crew.shifts for crew in model.system.crews):
        return False
    return bool(is_whole(model.inputs().numbers[ref] / HOURS_A_WEEK, np))


def _with_quotients(
    result: Gradient, model: Model, name: str, run: Run, paths: Sequence[str], runs: paired.PairedRuns
) -> Gradient:
    ((values,), (errors,), (on_kink,)), interrupted = runs.derivatives(model, run.span)
    size, notes, system = abs(result.measure.value) or np.nan, list(result.notes), run.kernel.system
    # The measure comes from other random numbers, so its error is independent.
    relative = np.hypot(errors, values * (result.measure.stderr or 0.0) / size) / size
    by_path = zip(paths, values.tolist(), errors.tolist(), relative.tolist(), strict=True)
    slopes = result.slopes | {path: Slope(PAIRED_RUNS, *figures) for path, *figures in by_path}
    if on_kink.any():
        notes.append(
            f"{name} bends sharply at or very near the value of {', '.join(np.array(paths)[on_kink])}. The derivative "
            "is the mean of the slopes on the two sides, and its standard error covers both"
        )
    if len(steps.calendars(system)) > 1:
        is_tied = np.asarray(paired.in_step(system, runs.variables, model.inputs().numbers))
        if is_tied.any():
            notes.append(
                f"these calendars are in step with others: {', '.join(np.array(paths)[is_tied])}. Moving one alone "
                "parts their visits, so only the sum of all their elasticities is a derivative of this plan"
            )
    if weekly := [path for path in paths if run.span and _keeps_its_weekday(model, path)]:
        notes.append(
            f"these calendars are in step with the working week: {', '.join(weekly)}. Any change moves their visits "
            "to other days, so the derivative is that of visits which fall on all days alike"
        )
    return result._replace(slopes=slopes, interrupted=interrupted, notes=notes)
