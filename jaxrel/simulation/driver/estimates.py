"""Measures by simulation: of one model, or of several on common random numbers, with their differences."""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxrel import runtime
from jaxrel.errors import Code, Unavailable, coded
from jaxrel.model import measures
from jaxrel.model.measures import Names
from jaxrel.model.model import Model
from jaxrel.results import Estimate, Result
from jaxrel.simulation import observables
from jaxrel.simulation.driver import long_runs, rare, runner
from jaxrel.simulation.driver.checkpoint import Checkpoint, request_of
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.precision import Target
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.driver.totals import FEW_FAILURES, Difference, Totals
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options


class Simulated(NamedTuple):
    results: list[Result]
    differences: list[dict[str, Estimate]]  # Each model's measures less the first model's.


def simulated(models: Sequence[Model], names: Names, by_name: bool, options: Options, sampling: Sampling) -> Simulated:
    """Those of `names` that stories give; the others are in `omitted`. `by_name` says that the user chose them."""
    outcome = Simulated([Result(model) for model in models], [{} for _ in models])
    for result in outcome.results:
        result.omitted = {name: why for name in names if (why := observables.why_unsupported(result.model, name))}
        if "mttf" in names and not by_name:
            result.omitted["mttf"] = "it is simulated only when asked for by name: each story must run until it fails"
    checkpoint = None
    if sampling.checkpoint is not None:
        simulable = [name for name in names if name not in outcome.results[0].omitted]
        request = request_of(models[0], simulable, options, sampling.seed)
        checkpoint = Checkpoint(sampling.checkpoint, request, sampling.group)
    of_mission = [name for name in names if name != "mttf"]
    target = _target(outcome.results[0], of_mission, by_name, sampling)
    _simulate(outcome, of_mission, options, sampling, checkpoint, target)
    if not options.paired and not outcome.results[0].interrupted:
        rare.refine(outcome.results[0], of_mission, sampling, checkpoint, target)
    if "mttf" in names and not outcome.results[0].interrupted:
        target = _target(outcome.results[0], ["mttf"], by_name, sampling)
        _simulate(outcome, ["mttf"], Options(paired=options.paired), sampling, checkpoint, target)
    has_one_core = jax.default_backend() == "cpu" and jax.local_device_count() == 1 < runtime.cores()
    if outcome.results[0].measures and has_one_core:
        note = "the stories ran on one core: JAX has one CPU device. Load a model before using JAX"
        outcome.results[0].notes.append(note)
    return outcome


def _simulate(
    outcome: Simulated, names: Names, options: Options, sampling: Sampling, saved: Checkpoint | None, aim: Target | None
) -> None:
    wanted: dict[int, dict[str, Observable]] = {}
    totals: dict[int, Totals] = {}
    for index, result in enumerate(outcome.results):
        of_model = observables.by_name(result.model, (name for name in names if name not in result.omitted))
        try:
            if of_model:
                run = Run(result.model, options.giving(of_model), sampling.devices)
                run.check_size(1 if sampling.precision else sampling.stories)
                counted = [] if run.options.until_failure else [Observable("failures")]
                wanted[index] = of_model
                totals[index] = Totals(run, [*of_model.values(), *_cost_kinds(of_model).values(), *counted])
        except Unavailable as refusal:
            result.omitted |= dict.fromkeys(of_model, refusal.message)
    pairs = {index: Difference(totals[0], of_model) for index, of_model in totals.items() if index and 0 in totals}

    def take(chunks: list[Chunk]) -> None:
        for (index, of_model), chunk in zip(totals.items(), chunks, strict=True):
            of_model.add(chunk)
            if index in pairs:
                pairs[index].add(chunks[0], chunk)

    if not totals:
        return
    try:
        if saved or sampling.precision or sampling.group.size > 1:
            (only,) = totals.values()
            interrupted, notes = long_runs.simulate(only, sampling, saved, aim)
            outcome.results[0].notes += notes
        else:
            runs = [of_model.run for of_model in totals.values()]
            interrupted = runner.simulate(runs, sampling, range(sampling.stories), take)
    except Unavailable as refusal:
        for index, of_model in wanted.items():
            outcome.results[index].omitted |= dict.fromkeys(of_model, refusal.message)
        return
    for index, of_model in wanted.items():
        result = outcome.results[index]
        result.stories, result.seed, result.interrupted = totals[index].moments.count, sampling.seed, interrupted
        _report(result, of_model, totals[index])
        for name in (
            of_model.keys() & result.measures.keys() & outcome.results[0].measures.keys() if index in pairs else ()
        ):
            outcome.differences[index][name] = pairs[index].estimate(wanted[0][name], of_model[name], result[name].unit)


def _target(result: Result, names: Names, by_name: bool, sampling: Sampling) -> Target | None:
    names = [name for name in names if name not in result.omitted]
    if not sampling.precision or not names:
        return None
    names = ["mean.unavailability"] if not by_name and "mean.unavailability" in names else names
    aimed = observables.by_name(result.model, names)
    return Target(sampling.precision, aimed, all(rare.gives(result.model.system, each) for each in aimed.values()))


def _cost_kinds(wanted: dict[str, Observable]) -> dict[str, Observable]:
    whole = wanted.get("mean.cost_rate")
    return {kind: whole._replace(column=kind) for kind in measures.COST_KINDS} if whole else {}


def _report(result: Result, wanted: dict[str, Observable], totals: Totals) -> None:
    system, run = result.model.system, totals.run
    for name, observable in wanted.items():
        if reason := totals.why_unsupported(observable):
            result.omitted[name] = reason
        else:
            result.measures[name] = totals.estimate(observable, measures.unit(name, system))
    if run.options.points:
        shown = {measures.split(name)[1] for name in wanted}
        result.curves = {what: curve for what, curve in totals.over_time().items() if what in shown}
    if run.options.breakdown:
        year = measures.hours_a_year(system, result.model.inputs().load)
        result.causes = totals.breakdown("by cause", run.kernel.causes, year, "h/yr")
        if kinds := _cost_kinds(wanted):
            by_part = totals.breakdown("by part", (part.name for part in system.parts), year / run.hours, "/yr")
            costs = {("kind", k): totals.estimate(each, "/yr") for k, each in kinds.items() if totals.means[k]}
            result.costs["mean"] = costs | {("part", name): cost for name, cost in by_part.items()}
    failures = totals.failures
    if 0 < failures < FEW_FAILURES and any(estimate.stderr for estimate in result.measures.values()):
        note = f"the stories saw only {failures:.0f} failures, so the standard errors are themselves uncertain"
        result.notes.append(coded(Code.FEW_FAILURES_SEEN, note))
