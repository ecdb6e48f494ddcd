"""Estimates again, by importance sampling, what plain stories saw too seldom."""

from collections.abc import Collection
from dataclasses import replace

from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.system import System
from jaxrel.results import Estimate, Result
from jaxrel.simulation import biasing, formulas, long_runs
from jaxrel.simulation.checkpoint import Checkpoint
from jaxrel.simulation.layout import Options
from jaxrel.simulation.precision import Target
from jaxrel.simulation.runner import Run, Sampling
from jaxrel.simulation.totals import Totals

_SELDOM = 0.07  # A relative standard error: that of some 200 to 400 failures.
_DEGENERATE = 0.1  # That of 100 stories of equal weight.
_USELESS = 0.25  # Past this, the plain stories' bound is the more honest answer.
_OWN_STORIES = 2**61
_NEAR_ONE = ("mean.availability", "final.availability", "final.reliability")
_SMALL = ("mean.unavailability", "final.unavailability", "mean.down", "final.down", "failures", "unserved")


def _relative_error(found: Estimate | None, column: str) -> float:
    if found is None or found.upper_bound is not None or found.lower_bound is not None:
        return float("inf")
    size = 1 - found.value if column in _NEAR_ONE else found.value
    return (found.stderr or 0.0) / size if size > 0 else float("inf")


def _listed(names: Collection[str]) -> str:
    shown = [name for name in names if measures.split(name)[1] not in ("availability", "up", "production")] or [*names]
    return ", ".join(shown) + (" and their complements" if len(shown) < len(names) else "")


def gives(system: System, formula: formulas.Formula) -> bool:
    return not formula.scale or (formula.column in _NEAR_ONE + _SMALL and biasing.applies(system))


def refine(
    result: Result, names: list[str], sampling: Sampling, checkpoint: Checkpoint | None, target: Target | None
) -> None:
    """`names` are the measures that `result`'s plain stories were asked for."""
    model, system = result.model, result.model.system
    wanted = formulas.by_name(model, (name for name in names if not formulas.obstacle(model, name)))
    wanted = {name: own for name, own in wanted.items() if own.scale and own.column in _NEAR_ONE + _SMALL}
    errors = {name: _relative_error(result.measures.get(name), own.column) for name, own in wanted.items()}
    # Few stories are down at one instant, or wholly down, even where shortfalls are common.
    main = [
        name for name, own in wanted.items() if own.per is None and own.column in ("mean.unavailability", "failures")
    ]
    if (
        not wanted
        or not result.stories
        or min(errors[name] for name in main or wanted) < _SELDOM
        or not biasing.applies(system)
    ):
        return
    totals = Totals(Run(model, Options(biased=True), sampling.devices), wanted.values())
    target = target if target and target.can_be_biased else None
    try:
        own = sampling if target else sampling._replace(stories=result.stories)
        result.interrupted, notes = long_runs.tell(totals, own, checkpoint, target, _OWN_STORIES)
    except Unavailable as refusal:
        result.notes.append(f"importance sampling was tried, but {refusal.message}")
        return
    if target and target.is_met(totals):
        result.notes = [note for note in result.notes if not note.startswith("the precision of")]
    result.notes += notes
    better = {}
    for name, formula in wanted.items():
        if not totals.obstacle(formula):
            found = totals.estimate(formula, measures.unit(name, system))
            if (error := _relative_error(found, formula.column)) < min(errors[name], _USELESS):
                plain, better[name] = result.measures.get(name), error
                result.measures[name] = replace(found, spread=plain and plain.spread)  # type: ignore[arg-type]
                result.omitted.pop(name, None)
    if better:
        result.notes = [note for note in result.notes if "saw only" not in note]
        result.notes.append(
            f"plain stories saw too few failures, so importance sampling gave {_listed(better)}. "
            "Curves, spreads and causes are those of the plain stories"
        )
    if shaky := [name for name, error in better.items() if error > _DEGENERATE]:
        result.notes.append(
            f"the weights degenerate for {_listed(shaky)}: a few stories decide, so trust the errors less"
        )
