"""Minimal cut sets: how many there are, and the likeliest."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.time_points import TimePoints, chosen, time_points
from jaxrel.engines import running
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.errors import ModelError, Unavailable
from jaxrel.exact.bdd import cutsets as exact
from jaxrel.exact.importance import states
from jaxrel.model.model import Model
from jaxrel.model.rules.features import COUPLING, LOGISTICS, OPERATIONS, PARTS, STRUCTURE, Feature, obstacle
from jaxrel.model.system import Part, System
from jaxrel.model.unknown import lack_of_probability
from jaxrel.results import Estimate
from jaxrel.showing import Shown

TOP = 20
MAX_TOP = 100_000
_SUPPORTS = PARTS | LOGISTICS | (COUPLING & ~Feature.PRIORITY_AND) | OPERATIONS | STRUCTURE | Feature.STEADY_START
_WORDING = {
    Feature.PRIORITY_AND: "a 'priority_and' depends on the order of failures, which a cut set cannot show",
    Feature.OUTPUT_SERIES | Feature.STORES: (
        "with an 'output' or 'storage', the same failures are a shortfall at some times only"
    ),
    Feature.FREE_CAPACITY: "a capacity was changed in the model's values. Change it with 'set'",
    Feature.SERIES: "the demand changes over time. Set it to one amount, as in --set 'demand=60 %'",
}
# Dependent parts fail together more often than their own probabilities say, so at least this many sets are weighed.
_CANDIDATES = 2000
_MOST_COUNTED = 1000  # Groups of alike sets. Counting one takes a pass over the diagram.

Losses = dict[int, float]  # The most that each part of a set delivers.
Ranked = list[tuple[Losses, Estimate | None]]
Ranking = Callable[[exact.Alike | None], Ranked]  # Gives the first sets, or the first of each group of alike ones.


class CutSet(NamedTuple):
    """A smallest set of parts whose failure makes the system miss its demand."""

    parts: tuple[str, ...]
    # For parts with more than two levels: the best state in which the part belongs to the set. Any worse one does too.
    states: dict[str, str]
    probability: Estimate | None  # The probability that all of it has failed, whatever the other parts do.


class AlikeSets(NamedTuple):
    """The cut sets that differ only in their copy numbers."""

    example: CutSet  # The likeliest of them.
    number: int


@dataclass(repr=False)
class CutSets(Shown):
    """The number of a model's minimal cut sets, and the likeliest of them."""

    model: Model
    measure: str  # The probabilities hold at its time.
    count: int
    likeliest: list[CutSet]
    notes: list[str] = field(default_factory=list)
    alike: list[AlikeSets] = field(default_factory=list)  # The likeliest groups of alike sets, if the model has copies.


@with_device_and_progress
def cutsets(model: Model, *, top: int = TOP, device: str | None = None) -> CutSets:
    """Finds the minimal cut sets: the smallest sets of parts whose failure makes the system miss its demand.

    Args:
        model: From `load` or `Model`.
        top: How many of the likeliest to list. The others are only counted.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A result with their `count`, and the `likeliest`, each with its `parts`, `states` and `probability`.

    Raises:
        ModelError: If the demand changes over time, or the system is too large.

    >>> cutsets(load("pumps")).count
    4
    """
    running.check_request(model, "exact", 2, 0)
    if isinstance(top, bool) or not isinstance(top, int | np.integer) or not 0 <= top <= MAX_TOP:
        raise ModelError(f"'top' must be a whole number from 0 to the limit of {MAX_TOP:,}, not {top!r}")
    system = model.system
    try:
        if cause := obstacle(system, _SUPPORTS, wording=_WORDING):
            raise Unavailable(cause)
        sets = exact.minimal_cut_sets(system, system.need)
    except Unavailable as refusal:
        raise Unavailable(f"there are no cut sets: {refusal.message}", file=model.form.origin.file) from None
    result = CutSets(model, "", sets.count(), [])
    if not exact.monotone(system)[system.top]:
        result.notes.append("a failure can help this system, so a set fails it for sure only if all other parts work")
    rank: Ranking = functools.partial(_smallest, sets, top)
    try:
        if lack := lack_of_probability(system):
            raise Unavailable(lack)
        result.measure = chosen(model, None)
        rank = _by_probability(result, sets, time_points(model, result.measure), top)
    except Unavailable as refusal:
        result.notes.append(f"the smallest sets are listed, as there are no exact probabilities: {refusal.message}")
    ranked = rank(None)
    result.likeliest = [_named(system, *each) for each in ranked]
    common_names = [system.without_copy_numbers(part.name) for part in system.parts]
    if len(set(common_names)) < len(common_names):
        try:
            result.alike = _alike(system, sets, [*ranked, *rank(common_names)], common_names, top)
        except Unavailable as refusal:
            result.notes.append(f"sets that differ only in their copies are listed singly: {refusal.message}")
    return result


def _named(system: System, losses: Losses, probability: Estimate | None) -> CutSet:
    parts = [(system.parts[part], losses[part]) for part in sorted(losses)]
    named = {part.name: _state(part, most) for part, most in parts if len(set(part.levels)) > 2 or most}
    return CutSet(tuple(part.name for part, _ in parts), named, probability)


def _alike(system: System, sets: exact.CutSets, candidates: Ranked, names: list[str], top: int) -> list[AlikeSets]:
    """Returns the `top` groups of alike sets that have the likeliest candidates."""
    examples: dict[tuple[tuple[str, float], ...], tuple[Losses, Estimate | None]] = {}
    for losses, probability in sorted(candidates, key=_order):
        examples.setdefault(exact.tally(losses.items(), names), (losses, probability))
    if len(kept := list(examples.values())[:top]) > _MOST_COUNTED:
        raise Unavailable(f"at most {_MOST_COUNTED:,} groups of them are counted")
    return [AlikeSets(_named(system, losses, chance), sets.count_alike(losses, names)) for losses, chance in kept]


def _order(ranked: tuple[Losses, Estimate | None]) -> tuple[float, int, list[int]]:
    """Returns a key to sort by, which is rounded so that sets that are as likely stay in the model's order."""
    losses, probability = ranked
    return -float(f"{probability.value if probability else 0:.9e}"), len(losses), sorted(losses)


def _smallest(sets: exact.CutSets, top: int, alike: exact.Alike | None) -> Ranked:
    return [(losses, None) for losses in itertools.islice(sets.likeliest(lambda _: 0.5, alike), top)]


def _state(part: Part, most: float) -> str:
    return part.states[part.levels.index(most)]


def _by_probability(result: CutSets, sets: exact.CutSets, when: TimePoints, top: int) -> Ranking:
    """Returns the function that ranks the sets by their exact probabilities, and adds its notes to `result`."""
    if any(np.isnan(group.probability).any() for group in when.groups):
        raise Unavailable("the solver gave no probabilities for some parts")
    group_of = {part: group for group in when.groups for part in group.parts}
    by_loss = {loss: states.at_most(group_of[loss[0]], dict([loss])) for loss in sets.losses.values()}

    def probability(losses: dict[int, float]) -> Estimate:
        tied = {id(group_of[part]): group_of[part] for part in losses if len(group_of[part].parts) > 1}
        factors = [by_loss[loss] for loss in losses.items() if id(group_of[loss[0]]) not in tied]
        factors += [states.at_most(group, losses) for group in tied.values()]
        value, error = when.mean(math.prod(factors, start=np.ones(when.groups[0].probability.shape[1])))
        return Estimate.solved(value, error + when.relative_error() * value)

    dependent = top > 0 and (len(when.groups) < len(group_of) or when.groups[0].probability.shape[1] > 1)
    weighed = max(top, _CANDIDATES) if dependent else top
    if dependent and weighed < result.count:
        result.notes.append(
            "some parts depend on each other. The probabilities are exact, but the sets are the likeliest of the "
            f"{weighed:,} that would be likeliest among independent parts"
        )

    def rank(alike: exact.Alike | None) -> Ranked:
        candidates = sets.likeliest(lambda loss: float(when.mean(by_loss[loss])[0]), alike)
        ranked: Ranked = [(losses, probability(losses)) for losses in itertools.islice(candidates, weighed)]
        return sorted(ranked, key=_order)[:top]

    return rank
