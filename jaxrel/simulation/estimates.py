"""Measures by simulation: of one model, or of several on common random numbers, with their differences."""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxrel import runtime
from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.results import Estimate, Result
from jaxrel.simulation import formulas, long_runs, rare, runner
from jaxrel.simulation.checkpoint import Checkpoint, request_of
from jaxrel.simulation.chunks import Chunk
from jaxrel.simulation.formulas import Formula
from jaxrel.simulation.layout import Options
from jaxrel.simulation.precision import Target
from jaxrel.simulation.runner import Run, Sampling
from jaxrel.simulation.totals import FEW_FAILURES, Difference, Totals


class Simulated(NamedTuple):
    results: list[Result]
    differences: list[dict[str, Estimate]]  # Each model's measures less the first model's.


def simulated(
    models: Sequence[Model], names: Sequence[str], by_name: bool, options: Options, sampling: Sampling
) -> Simulated:
    """Those of `names` that stories give; the others are in `omitted`. `by_name` says that the user chose them."""
    found = Simulated([Result(model) for model in models], [{} for _ in models])
    for result in found.results:
        result.omitted = {name: why for name in names if (why := formulas.obstacle(result.model, name))}
        if "mttf" in names and not by_name:
            result.omitted["mttf"] = "it is simulated only when asked for by name: each story must run until it fails"
    checkpoint = None
    if sampling.checkpoint is not None:
        simulable = [name for name in names if name not in found.results[0].omitted]
        request = request_of(models[0], simulable, options, sampling.seed)
        checkpoint = Checkpoint(sampling.checkpoint, request, sampling.team)
    of_mission = [name for name in names if name != "mttf"]
    target = _target(found.results[0], of_mission, by_name, sampling)
    _simulate(found, of_mission, options, sampling, checkpoint, target)
    if not options.paired and not found.results[0].interrupted:
        rare.refine(found.results[0], of_mission, sampling, checkpoint, target)
    if "mttf" in names and not found.results[0].interrupted:
        target = _target(found.results[0], ["mttf"], by_name, sampling)
        _simulate(found, ["mttf"], Options(paired=options.paired), sampling, checkpoint, target)
    if found.results[0].measures and jax.default_backend() == "cpu" and jax.local_device_count() == 1 < runtime.cores():
        found.results[0].notes.append(
            "the stories ran on one core: JAX has one CPU device. Load a model before using JAX"
        )
    return found


def _simulate(
    found: Simulated,
    names: Sequence[str],
    options: Options,
    sampling: Sampling,
    checkpoint: Checkpoint | None,
    target: Target | None,
) -> None:
    wanted: dict[int, dict[str, Formula]] = {}
    totals: dict[int, Totals] = {}
    for place, result in enumerate(found.results):
        own = formulas.by_name(result.model, (name for name in names if name not in result.omitted))
        try:
            if own:
                run = Run(result.model, options.giving(own), sampling.devices)
                run.check_size(1 if sampling.precision else sampling.stories)
                counted = [] if run.options.until_failure else [Formula("failures")]
                wanted[place], totals[place] = own, Totals(run, [*own.values(), *_cost_kinds(own).values(), *counted])
        except Unavailable as refusal:
            result.omitted |= dict.fromkeys(own, refusal.message)
    pairs = {place: Difference(totals[0], own) for place, own in totals.items() if place and 0 in totals}

    def take(chunks: list[Chunk]) -> None:
        for (place, own), chunk in zip(totals.items(), chunks, strict=True):
            own.add(chunk)
            if place in pairs:
                pairs[place].add(chunks[0], chunk)

    if not totals:
        return
    try:
        if checkpoint or sampling.precision or sampling.team.size > 1:
            (only,) = totals.values()
            interrupted, notes = long_runs.tell(only, sampling, checkpoint, target)
            found.results[0].notes += notes
        else:
            runs = [own.run for own in totals.values()]
            interrupted = runner.tell(runs, sampling.seed, range(sampling.stories), take, sampling.progress)
    except Unavailable as refusal:
        for place, own in wanted.items():
            found.results[place].omitted |= dict.fromkeys(own, refusal.message)
        return
    for place, own in wanted.items():
        result = found.results[place]
        result.stories, result.seed, result.interrupted = totals[place].moments.count, sampling.seed, interrupted
        _report(result, own, totals[place])
        for name in own.keys() & result.measures.keys() & found.results[0].measures.keys() if place in pairs else ():
            found.differences[place][name] = pairs[place].estimate(wanted[0][name], own[name], result[name].unit)


def _target(result: Result, names: Sequence[str], by_name: bool, sampling: Sampling) -> Target | None:
    names = [name for name in names if name not in result.omitted]
    if not sampling.precision or not names:
        return None
    names = ["mean.unavailability"] if not by_name and "mean.unavailability" in names else names
    aimed = formulas.by_name(result.model, names)
    return Target(sampling.precision, aimed, all(rare.gives(result.model.system, own) for own in aimed.values()))


def _cost_kinds(wanted: dict[str, Formula]) -> dict[str, Formula]:
    whole = wanted.get("mean.cost_rate")
    return {kind: whole._replace(column=kind) for kind in measures.COST_KINDS} if whole else {}


def _report(result: Result, wanted: dict[str, Formula], totals: Totals) -> None:
    system, run = result.model.system, totals.run
    for name, formula in wanted.items():
        if reason := totals.obstacle(formula):
            result.omitted[name] = reason
        else:
            result.measures[name] = totals.estimate(formula, measures.unit(name, system))
    if run.options.points:
        shown = {measures.split(name)[1] for name in wanted}
        result.curves = {what: curve for what, curve in totals.over_time().items() if what in shown}
    if run.options.breakdown:
        year = measures.hours_a_year(system, result.model.inputs().load)
        result.causes = totals.breakdown("by cause", run.layout.causes, year, "h/yr")
        if kinds := _cost_kinds(wanted):
            by_part = totals.breakdown("by part", (part.name for part in system.parts), year / run.hours, "/yr")
            costs = {("kind", kind): totals.estimate(own, "/yr") for kind, own in kinds.items() if totals.means[kind]}
            result.costs["mean"] = costs | {("part", name): cost for name, cost in by_part.items()}
    failures = totals.failures
    if 0 < failures < FEW_FAILURES and any(estimate.stderr for estimate in result.measures.values()):
        result.notes.append(
            f"the stories saw only {failures:.0f} failures, so the standard errors are themselves uncertain"
        )
