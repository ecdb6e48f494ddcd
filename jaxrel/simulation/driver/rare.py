"""Estimates again, by importance sampling, what plain stories saw too seldom."""

from collections.abc import Collection
from dataclasses import replace

from jaxrel.errors import Code, Unavailable, code_of
from jaxrel.model import measures
from jaxrel.model.measures import Names
from jaxrel.model.system import System
from jaxrel.results import Estimate, Result
from jaxrel.simulation import observables
from jaxrel.simulation.driver import long_runs
from jaxrel.simulation.driver.checkpoint import Checkpoint
from jaxrel.simulation.driver.precision import Target
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import can_be_biased

_SELDOM = 0.07  # A relative standard error: that of some 200 to 400 failures.
_DEGENERATE = 0.1  # That of 100 stories of equal weight.
_USELESS = 0.25  # Past this, the plain stories' bound is the more honest answer.
_OWN_STORIES = 2**61
_NEAR_ONE = ("mean.availability", "final.availability", "final.reliability")
_SMALL = ("mean.unavailability", "final.unavailability", "mean.down", "final.down", "failures", "unserved")


def _relative_error(estimate: Estimate | None, column: str) -> float:
    if estimate is None or estimate.upper_bound is not None or estimate.lower_bound is not None:
        return float("inf")
    size = 1 - estimate.value if column in _NEAR_ONE else estimate.value
    return (estimate.stderr or 0.0) / size if size > 0 else float("inf")


def _listed(names: Collection[str]) -> str:
    shown = [name for name in names if measures.split(name)[1] not in ("availability", "up", "production")] or [*names]
    return ", ".join(shown) + (" and their complements" if len(shown) < len(names) else "")


def gives(system: System, observable: observables.Observable) -> bool:
    return not observable.scale or (observable.column in _NEAR_ONE + _SMALL and can_be_biased(system))


def refine(
    result: Result, names: Names, sampling: Sampling, checkpoint: Checkpoint | None, target: Target | None
) -> None:
    """Improves by importance sampling those of `names` that the result's plain stories gave roughly."""
    model, system = result.model, result.model.system
    if not result.stories or not can_be_biased(system):
        return
    run = Run(model, Options(biased=True), sampling.devices)
    wanted = run.observables(name for name in names if not observables.why_unsupported(model, name))
    wanted = {name: chosen for name, chosen in wanted.items() if chosen.scale and chosen.column in _NEAR_ONE + _SMALL}
    errors = {name: _relative_error(result.measures.get(name), chosen.column) for name, chosen in wanted.items()}
    # Few stories are down at one instant, or wholly down, even where shortfalls are common.
    main = [n for n, each in wanted.items() if each.per is None and each.column in ("mean.unavailability", "failures")]
    if not wanted or min(errors[name] for name in main or wanted) < _SELDOM:
        return
    totals = Totals(run, wanted.values())
    target = target if target and target.can_be_biased else None
    try:
        chosen = sampling if target else sampling._replace(stories=result.stories or 0)
        result.interrupted, notes = long_runs.simulate(totals, chosen, checkpoint, target, _OWN_STORIES)
    except Unavailable as refusal:
        result.notes.append(f"importance sampling was tried, but {refusal.message}")
        return
    if target and target.is_met(totals):
        result.notes = [note for note in result.notes if code_of(note) is not Code.PRECISION]
    result.notes += notes
    better = {}
    for name, observable in wanted.items():
        if not totals.why_unsupported(observable):
            estimate = totals.estimate(observable, measures.unit(name, system))
            if (error := _relative_error(estimate, observable.column)) < min(errors[name], _USELESS):
                plain, better[name] = result.measures.get(name), error
                result.measures[name] = replace(estimate, spread=plain and plain.spread)  # type: ignore[arg-type]
                result.omitted.pop(name, None)
    if better:
        result.notes = [note for note in result.notes if code_of(note) is not Code.FEW_FAILURES_SEEN]
        result.notes.append(
            f"plain stories saw too few failures, so importance sampling gave {_listed(better)}. "
            "Curves, spreads and causes are those of the plain stories"
        )
    if shaky := [name for name, error in better.items() if error > _DEGENERATE]:
        note = f"the weights degenerate for {_listed(shaky)}: a few stories decide, so trust the errors less"
        result.notes.append(note)
