"""The choice of engine. 'auto' is exact where it can be and simulates the rest; 'both' simulates what is exact too."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from jaxrel import tally
from jaxrel.engines.solution import exact_result, why_not_exact
from jaxrel.errors import Code, Unavailable, code_of, joined
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.results import Estimate, Result
from jaxrel.simulation import observables
from jaxrel.simulation.driver import runner
from jaxrel.simulation.driver.estimates import Simulated, simulated
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.options import Options, by_run

METHODS = ("auto", "exact", "simulate", "both")

Answer = TypeVar("Answer")


class Evaluation(NamedTuple):
    results: list[Result]
    differences: list[dict[str, Estimate]]  # Of what was simulated: each model's measures less the first model's.


def is_exact(model: Model, names: Iterable[str], method: str) -> bool:
    """Returns whether the exact engine is to give all these measures. Nothing is solved."""
    return method != "simulate" and not any(why_not_exact(model, name) for name in names)


def why_unsupported(model: Model, name: str, method: str) -> str | None:
    """Returns why no engine that `method` allows can give the measure, or None if one can. Nothing is solved."""
    reasons = [] if method == "simulate" else [why_not_exact(model, name)]
    reasons += [] if method == "exact" else [observables.why_unsupported(model, name)]
    return joined(*reasons) if all(reasons) else None


def answers(method: str, exact: Callable[[], Answer], simulate: Callable[[], Answer]) -> tuple[list[Answer], list[str]]:
    """Returns the answers of the engines that `method` calls for, and the reasons of those that refuse."""
    answered: list[Answer] = []
    reasons = []
    for engine, work in (("exact", exact), ("simulate", simulate)):
        if method in (engine, "both") or (method == "auto" and not answered):
            try:
                answered.append(work())
            except Unavailable as refusal:
                reasons.append(refusal.message)
    return answered, reasons


def evaluate(
    models: Sequence[Model],
    names: Sequence[str],
    method: str,
    options: Options,
    sampling: Sampling,
    by_name: bool = True,
    needed: Sequence[str] = (),
) -> Evaluation:
    """Returns each model's result, and its differences from the first.

    `by_name` says that the user chose the measures. If some are `needed`, only those call for a model's stories.
    """
    results = [Result(m) if method == "simulate" else exact_result(m, names, options.points) for m in models]
    sampled = [result for result in results if not needed or _left_to_simulate(result, needed, method)]
    left = {name for result in sampled for name in _left_to_simulate(result, names, method)}
    differences: list[dict[str, Estimate]] = [{} for _ in models]
    if wanted := [name for name in names if name in left]:
        try:
            stories = _simulated([result.model for result in sampled], wanted, by_name, options, sampling)
        except KeyboardInterrupt:
            if not all(result.measures for result in results):
                raise
            for result in sampled:  # The exact measures are still worth having.
                result.interrupted = True
                result.notes.append("it was interrupted before any story had ended, so only exact measures are given")
            return Evaluation(results, differences)
        for result, estimates, difference in zip(sampled, *stories, strict=True):
            _merge(result, estimates, method)
            if sampled[0] is results[0]:
                differences[[each is result for each in results].index(True)] = difference
    return Evaluation(results, differences)


def _simulated(
    models: Sequence[Model], names: Sequence[str], by_name: bool, options: Options, sampling: Sampling
) -> Simulated:
    """Measures that were named may take several runs, one after another, which are one whole to the user."""
    has_several = by_name and len(by_run(names)) > 1
    runs = [run for model in models for run in runner.runs_for(model, names, options)] if has_several else []
    with tally.expecting(sum(run.planned_work(sampling) for run in runs)):
        return simulated(models, names, by_name, options, sampling)


def _left_to_simulate(exact: Result, names: Sequence[str], method: str) -> list[str]:
    if method in ("exact", "both"):
        return list(names) if method == "both" else []
    left = [n for n in names if n not in exact.measures and code_of(exact.omitted.get(n)) is not Code.NEVER_FAILS]
    # A curve that the exact engine could not give needs one simulated measure.
    over_mission = {measures.split(name)[1]: name for name in reversed(names) if name.startswith(("mean.", "final."))}
    covered = {measures.split(name)[1] for name in left if name.startswith(("mean.", "final."))}
    return left + [name for what, name in over_mission.items() if what in exact.omitted_curves.keys() - covered]


def _merge(result: Result, simulated: Result, method: str) -> None:
    if method == "both":
        result.cross_check = {name: e for name, e in simulated.measures.items() if name in result.measures}
        if not simulated.measures:
            result.notes.append(f"nothing was simulated: {[*simulated.omitted.values()][-1]}")
    result.measures = simulated.measures | result.measures
    for name, reason in simulated.omitted.items():
        result.omitted[name] = joined(result.omitted.get(name), reason)
    result.omitted = {name: reason for name, reason in result.omitted.items() if name not in result.measures}
    result.curves, result.costs = simulated.curves | result.curves, simulated.costs | result.costs
    result.causes, result.causes_by_mode = simulated.causes, simulated.causes_by_mode
    result.losses, result.sums_of_copies = simulated.losses, simulated.sums_of_copies
    result.kept = simulated.kept
    result.charters, result.days_on_site = simulated.charters, simulated.days_on_site
    result.crew_hours, result.notes = simulated.crew_hours, result.notes + simulated.notes
    result.stories, result.seed, result.interrupted = simulated.stories, simulated.seed, simulated.interrupted
