"""Measures by simulation: of one model, or of several on common random numbers, with their differences."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxrel import runtime
from jaxrel.errors import Code, Unavailable, code_of, coded
from jaxrel.model import measures
from jaxrel.model.measures import Names
from jaxrel.model.model import Model
from jaxrel.model.system import ZERO, System
from jaxrel.results import Estimate, Result, by_part_and_mode, keyed_costs
from jaxrel.simulation import observables
from jaxrel.simulation.driver import long_runs, rare, runner, settling
from jaxrel.simulation.driver.checkpoint import Checkpoint, request_of
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.precision import Target
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.driver.totals import Difference, Totals
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options, by_run
from jaxrel.simulation.recorders import breakdowns, losses, skipped_visits
from jaxrel.simulation.regression import FEW_FAILURES

_MOST_SKIPPED = 0.05  # Of a task's visits, without a note.
_OLDER_CHECKPOINT = "the checkpoint is of an earlier release, so where copies are added up, ± is only an upper bound"
_NO_LOSSES = "the checkpoint is of an earlier release, whose stories have no losses by cause. A new run gives them"
_INTERRUPTED = "the run was interrupted before its stories"


class Simulated(NamedTuple):
    results: list[Result]
    differences: list[dict[str, Estimate]]  # Each model's measures less the first model's.


def simulated(models: Sequence[Model], names: Names, by_name: bool, options: Options, sampling: Sampling) -> Simulated:
    """Returns those of `names` that stories give. The others are `omitted`. `by_name` says that the user chose them."""
    outcome = Simulated([Result(model) for model in models], [{} for _ in models])
    for result in outcome.results:
        reasons = {name: observables.why_unsupported(result.model, name) for name in names}
        reasons = {
            name: why or (None if by_name or name in sampling.keep else _why_unasked(result.model, name))
            for name, why in reasons.items()
        }
        result.omitted = {name: why for name, why in reasons.items() if why}
    checkpoint = None
    if sampling.checkpoint is not None:
        simulable = [name for name in names if name not in outcome.results[0].omitted]
        request = request_of(models[0], simulable, options, sampling.seed)
        checkpoint = Checkpoint(sampling.checkpoint, request, sampling.group)
    has_estimates = False
    try:
        for group in by_run(names):
            if outcome.results[0].interrupted:
                break
            chosen = Options(paired=options.paired) if group == ("mttf",) else options
            chosen = chosen._replace(controls=any(sampling.takes_controls(model.system) for model in models))
            target = _simulate(outcome, group, chosen, sampling, checkpoint, by_name)
            has_estimates = bool(outcome.results[0].measures)
            is_mission = measures.split(group[0])[0] in ("mean", "final")
            if is_mission and not options.paired and not outcome.results[0].interrupted:
                rare.refine(outcome.results[0], group, sampling, checkpoint, target)
    except KeyboardInterrupt:
        if not has_estimates or sampling.group.size > 1:
            raise
        outcome.results[0].interrupted = True
    for result in outcome.results if outcome.results[0].interrupted else ():
        result.interrupted = True
        result.omitted = {name: result.omitted.get(name, _INTERRUPTED) for name in names if name not in result.measures}
    has_one_core = jax.default_backend() == "cpu" and jax.local_device_count() == 1 < runtime.cores()
    if outcome.results[0].measures and has_one_core:
        note = "the stories ran on one core: JAX has one CPU device. Import jaxrel before using JAX"
        outcome.results[0].notes.append(note)
    return outcome


def _why_unasked(model: Model, name: str) -> str | None:
    if name == "mttf":
        return "it is simulated only when asked for by name: each story must run until it fails"
    if name.startswith("steady.") and model.system.mission is not None:
        return "where there is a mission, the long run is simulated only when asked for by name"
    return None


def _totals(results: Sequence[Result], names: Names, options: Options, sampling: Sampling) -> dict[int, Totals]:
    """Returns empty totals for each model that can be simulated."""
    left = {index: [name for name in names if name not in result.omitted] for index, result in enumerate(results)}
    left, totals = {index: each for index, each in left.items() if each}, {}
    try:
        models = [results[index].model for index in left]
        span = settling.span_for(models, options.giving(names, models[0].system), sampling) if models else None
    except Unavailable as refusal:
        for index, of_model in left.items():
            results[index].omitted |= dict.fromkeys(of_model, refusal.message)
        return {}
    for index, of_model in left.items():
        try:
            model = results[index].model
            run = Run(model, options.giving(of_model, model.system), sampling.devices, span=span)
            run.check_size(1 if sampling.precision or sampling.may_take_fewer else sampling.stories)
            wanted, counted = run.observables(of_model), [] if run.options.until_failure else [Observable("failures")]
            totals[index] = Totals(run, [*wanted.values(), *_cost_kinds(model.system, wanted).values(), *counted])
            totals[index].kept = {wanted[name].column: [] for name in sampling.keep if name in wanted}
        except Unavailable as refusal:
            results[index].omitted |= dict.fromkeys(of_model, refusal.message)
    return totals


def _simulate(
    outcome: Simulated, names: Names, options: Options, sampling: Sampling, saved: Checkpoint | None, by_name: bool
) -> Target | None:
    totals = _totals(outcome.results, names, options, sampling)
    wanted = {
        index: of_model.run.observables(name for name in names if name not in outcome.results[index].omitted)
        for index, of_model in totals.items()
    }
    aim = _target(totals[0].run, wanted[0], by_name, sampling.precision) if 0 in totals else None
    pairs = {index: Difference(totals[0], of_model) for index, of_model in totals.items() if index and 0 in totals}

    def take(chunks: list[Chunk]) -> None:
        for (index, of_model), chunk in zip(totals.items(), chunks, strict=True):
            of_model.add(chunk)
            if index in pairs:
                pairs[index].add(chunks[0], chunk)

    if not totals:
        return None
    if sampling.may_take_fewer:
        sampling = _affordable(totals[0].run, sampling, outcome.results[0])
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
        return aim
    for index, of_model in wanted.items():
        result = outcome.results[index]
        result.stories, result.seed, result.interrupted = totals[index].moments.count, sampling.seed, interrupted
        _report(result, of_model, totals[index])
        for name in filter(of_model.__contains__, sampling.keep):
            result.kept[name] = of_model[name].scale * np.concatenate(totals[index].kept[of_model[name].column])
        for name in (
            of_model.keys() & result.measures.keys() & outcome.results[0].measures.keys() if index in pairs else ()
        ):
            difference = pairs[index].estimate(wanted[0][name], of_model[name], result[name].unit)
            outcome.differences[index][name] = difference
            result.measures[name] = _in_line_with(result[name], outcome.results[0][name], difference)
    return aim


def _in_line_with(estimate: Estimate, base: Estimate, difference: Estimate) -> Estimate:
    """Returns the estimate as the base plus the difference. It is not, if only the difference is of plain stories."""
    if estimate.value - base.value == difference.value:
        return estimate
    return replace(estimate, value=base.value + difference.value, stderr=(base.stderr or 0) + (difference.stderr or 0))


def _affordable(run: Run, sampling: Sampling, result: Result) -> Sampling:
    """Returns the sampling with fewer stories if they are known to be long, and tells the user so."""
    if run.options.until_failure or (stories := run.affordable_stories()) >= sampling.stories:
        return sampling
    result.notes.append(
        f"a story{' of the long run' * run.options.steady} has about {float(f'{run.events:.2g}'):,.0f} events, so "
        f"{stories:,} stories were simulated in place of {sampling.stories:,}. --stories chooses more"
    )
    return sampling._replace(stories=stories)


def _target(run: Run, wanted: dict[str, Observable], by_name: bool, share: float | None) -> Target | None:
    if not share:
        return None
    main = {
        name: observable
        for name, observable in wanted.items()
        if name.endswith(("mean.unavailability", "steady.unavailability"))
    }
    aimed = wanted if by_name or not main else main
    return Target(share, aimed, not run.span and all(rare.gives(run.kernel.system, each) for each in aimed.values()))


def _cost_kinds(system: System, wanted: dict[str, Observable]) -> dict[str, Observable]:
    whole = wanted.get("mean.cost_rate") or wanted.get("steady.cost_rate")
    # A checkpoint holds the kinds that are listed here, so those that came later are listed only where they apply.
    is_priced = {"crews": any(c.cost != ZERO or c.charter for c in system.crews), "fixed": system.fixed_cost != ZERO}
    kinds = (kind for kind in measures.COST_KINDS if is_priced.get(kind, True))
    return {kind: whole._replace(column=kind) for kind in kinds} if whole else {}


def _breakdown(result: Result, key: str, totals: Totals, name: str, scale: float, unit: str) -> dict[str, Estimate]:
    """Returns the breakdown `name` by copy, and keeps its sums over copies in the result, under `key`."""
    system = totals.run.kernel.system
    if copies := breakdowns.copies_in(system, name):
        if breakdowns.summed(name) in totals.sums:
            result.sums_of_copies[key] = totals.breakdown(breakdowns.summed(name), copies, scale, unit)
        elif _OLDER_CHECKPOINT not in result.notes:
            result.notes.append(_OLDER_CHECKPOINT)
    return totals.breakdown(name, breakdowns.LABELS[name](system), scale, unit)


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
        year = run.year
        if not result.causes:
            causes = _breakdown(result, "causes", totals, "by cause", year, "h/yr")
            result.causes, result.causes_by_mode = by_part_and_mode(system, causes)
        if kinds := _cost_kinds(system, wanted):
            costs = {("kind", k): totals.estimate(each, "/yr") for k, each in kinds.items() if totals.means[k]}
            when = "steady" if run.span else "mean"
            by_part = _breakdown(result, f"{when} costs", totals, "by part", year / run.hours, "/yr")
            result.costs[when] = costs | keyed_costs(system, by_part)
    if run.options.crew_hours and system.crews:
        result.crew_hours = _breakdown(result, "crew_hours", totals, "by crew", run.year, "h/yr")
        if any(crew.charter for crew in system.crews):
            result.charters = _breakdown(result, "charters", totals, "charters", run.year, "/yr")
            result.days_on_site = _breakdown(result, "days_on_site", totals, "on site", run.year / 24, "d/yr")
    if losses.BREAKDOWN in totals.sums and not result.losses:
        result.losses = totals.shares(losses.BREAKDOWN, losses.loss_names(system))
    elif run.options.losses and not result.losses and _NO_LOSSES not in result.notes:
        result.notes.append(_NO_LOSSES)
    if skipped_visits.BREAKDOWN in totals.sums and not any(
        code_of(note) is Code.VISITS_SKIPPED for note in result.notes
    ):
        result.notes += _notes_on_skipping(system, totals.sums[skipped_visits.BREAKDOWN][0].reshape(-1, 2))
    result.notes += settling.notes(totals, {name: each for name, each in wanted.items() if name in result.measures})
    failures = totals.failures
    if 0 < failures < FEW_FAILURES and any(estimate.stderr for estimate in result.measures.values()):
        note = f"the stories saw only {failures:.0f} failures, so the standard errors are themselves uncertain"
        result.notes.append(coded(Code.FEW_FAILURES_SEEN, note))


def _notes_on_skipping(system: System, counts: np.ndarray) -> list[str]:
    """Returns a note for each task that skipped many visits. `counts` has those made and those skipped, by policy."""
    by_task = defaultdict[str, np.ndarray](lambda: np.zeros(2))
    for policy, own in zip(system.policies, counts, strict=True):
        by_task[system.without_copy_numbers(policy.name)] += own
    note = "{:.0f} % of the visits of '{}' were skipped, as their part was down. With 'if_down: wait' they wait for it"
    shares = {task: skipped / (made + skipped) for task, (made, skipped) in by_task.items() if skipped}
    return [
        coded(Code.VISITS_SKIPPED, note.format(100 * share, task))
        for task, share in shares.items()
        if share > _MOST_SKIPPED
    ]
