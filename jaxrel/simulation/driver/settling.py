"""Finds by trial the warm-up after which stories have forgotten their start."""

from collections.abc import Sequence

import numpy as np

from jaxrel import tally
from jaxrel.errors import Unavailable
from jaxrel.model import spreads
from jaxrel.model.model import Model
from jaxrel.model.system import System
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.simulation import warm_up
from jaxrel.simulation.driver import runner
from jaxrel.simulation.driver.cluster import ONE_PROCESS
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives.tables import Span

_FIRST, _STORIES = 2**62 + 2**61, 2048  # Of the trial. They are its own, so that choosing by them adds no bias.
_NARROW = 0.1  # A coefficient of variation.
_WATCHED = ("steady.unavailability", "steady.production", "steady.failure_frequency")


def span_for(models: Sequence[Model], options: Options, sampling: Sampling) -> Span | None:
    """Returns one span for all the models, so that they share their random numbers, or None if it is no long run."""
    if not options.steady:
        return None
    times = doublings(models, options, sampling) if sampling.doublings is None else sampling.doublings
    return _first_span(models).doubled(times)


def _first_span(models: Sequence[Model]) -> Span:
    return Span(*np.max([runner.first_span(model) for model in models], 0))


def doublings(models: Sequence[Model], options: Options, sampling: Sampling) -> int:
    span = _first_span(models)
    for times in range(warm_up.MOST_DOUBLINGS + 1):
        runs = [Run(model, options, sampling.devices, span=span.doubled(times)) for model in models]
        with tally.expecting(sum(_STORIES * run.work + run.planned_work(sampling) for run in runs)):
            drifts = any(_drifts(run, sampling) for run in runs)
        if not drifts:
            # Where the first guess was far out, the trial's few stories may not see the last of the drift.
            return times + (times > 1)
    raise Unavailable(warm_up.NO_LONG_RUN)


def _drifts(run: Run, sampling: Sampling) -> bool:
    names = [*_WATCHED, *["steady.cost_rate"] * run.kernel.system.has_costs]
    watched = [*run.observables(names).values(), Observable(warm_up.PARTS_DOWN)]
    totals, alone = Totals(run, watched), sampling._replace(group=ONE_PROCESS)
    if runner.simulate([run], alone, range(_FIRST, _FIRST + _STORIES), lambda chunks: totals.add(chunks[0])):
        raise KeyboardInterrupt
    return any(totals.bias(observable, standard_errors=3) for observable in watched)


def may_keep_phase(system: System, numbers: np.ndarray) -> bool:
    """Returns whether parts can stay in or out of step with each other for longer than any warm-up."""
    on_calendar = {part for policy in system.policies if not policy.by_age for part in policy.parts}
    lives = [system.parts[part].life for part in on_calendar if system.parts[part].is_repairable]
    with np.errstate(all="ignore"):
        centre, width, _ = spreads.of(lives, numbers)
    is_fixed = len(system.parts) > 1 and any(part.life.name == "fixed" for part in system.parts)
    return is_fixed or int(np.count_nonzero(width < _NARROW * centre)) > 1


def notes(totals: Totals, wanted: dict[str, Observable]) -> list[str]:
    """Returns what a reader must know of these long-run measures."""
    span, system, said = totals.run.span, totals.run.kernel.system, []
    if span and (drifting := [name for name, observable in wanted.items() if totals.bias(observable)]):
        said.append(
            f"after a warm-up of {span.warm_up / HOURS_A_YEAR:.3g} yr, stories had not quite forgotten their start, "
            f"so the standard error allows for the drift that they showed in {', '.join(drifting)}"
        )
    if span and may_keep_phase(system, np.asarray(totals.run.tables.numbers)):
        said.append(
            "a part whose life is fixed, or hardly varies and is renewed by the calendar, may never forget its start. "
            "So the long run is that from a random age, and the standard error does not allow for any other"
        )
    return said
