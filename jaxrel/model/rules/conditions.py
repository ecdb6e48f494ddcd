"""Whether conditions on the state of the plant hold, which parts they read, and what makes a block deliver nothing."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from jaxrel.model.conditions import (
    AllOf,
    AnyOf,
    AtLeast,
    Carries,
    ComponentDown,
    Compound,
    Condition,
    Count,
    Down,
    InRepair,
    InState,
    NoneOf,
    NoPath,
    OfPart,
    Undetected,
    all_of,
    any_of,
    leaves,
    opposite,
    replacing,
)
from jaxrel.model.graphs import post_order
from jaxrel.model.structure import Level, widest_path
from jaxrel.model.system import Block, System


class States(Protocol):
    """Some states of a plant in which no part is visited, and no failure is hidden or waits for anything but a crew."""

    system: System
    of_part: Callable[[int], Level]
    truths: dict[Condition | Count, Level]  # What has been worked out.

    def state_of(self, part: int) -> Level: ...

    def works(self, index: int) -> Level: ...

    def carries(self, standby: int, position: int) -> Level: ...


def combined(compound: Compound, truths: Sequence[Level]) -> Level:
    """Returns the value of a compound from the truth of each of its conditions."""
    match compound:
        case AllOf():
            return functools.reduce(operator.and_, truths, np.True_)
        case AnyOf():
            return functools.reduce(operator.or_, truths, np.False_)
        case NoneOf():
            return ~functools.reduce(operator.or_, truths, np.False_)
        case AtLeast(count=count):
            return sum((1 * truth for truth in truths), np.int64(0)) >= count
        case NoPath(links=links, directed=directed):
            return widest_path(links, truths, operator.or_, operator.and_, directed)
        case Count(weights=weights):
            return sum((weight * truth for weight, truth in zip(weights, truths, strict=True)), np.int64(0))
    raise NotImplementedError(f"there is no rule for {compound!r}")


def holds(condition: Condition | Count, states: States) -> Level:
    """Returns whether the condition holds in each of the states, or the value of a count."""
    if condition not in states.truths:
        states.truths[condition] = _holds(condition, states)
    return states.truths[condition]


def _holds(condition: Condition | Count, states: States) -> Level:
    match condition:
        case Compound():
            return combined(condition, [holds(each, states) for each in condition.conditions])
        case Down(block):
            return ~states.works(block)
        case Carries(standby, position):
            return states.carries(standby, position)
        case ComponentDown(part):
            return functools.reduce(operator.or_, (states.of_part(mode) == 0 for mode in states.system.modes_of(part)))
        case InRepair(part):
            return states.of_part(part) == 0
        case InState(part, listed):
            return np.isin(states.state_of(part), listed)
    raise NotImplementedError(f"the parts' states do not tell whether {condition!r} holds")


@functools.lru_cache(maxsize=4096)
def reads(condition: Condition | Count, system: System) -> frozenset[int]:
    """Returns the parts whose states can decide the condition."""
    parts: set[int] = set()
    for leaf in leaves(condition):
        match leaf:
            case Down(block) | Carries(block, _):
                parts.update(system.parts_under(block, with_required=True))
            case _ if isinstance(leaf, OfPart):
                parts.update(system.modes_of(leaf.part))
    return frozenset(parts)


def outage_of(blocks: Sequence[Block], top: int, known: dict[int, Condition] | None = None) -> Condition:
    """Returns the condition on the parts under which the block delivers nothing. `known` keeps those worked out."""
    outages = {} if known is None else known
    for index in post_order([top], lambda each: () if each in outages else blocks[each].inputs):
        if index not in outages:
            block = blocks[index]
            down = members_fail(block, [outages[member] for member in block.members])
            outages[index] = down if block.requires is None else any_of((down, outages[block.requires]))
    return outages[top]


def members_fail(block: Block, failing: Sequence[Condition]) -> Condition:
    """Returns the condition under which the block fails, from those under which each of its members does."""
    match block.kind:
        case "part":
            return ComponentDown(block.part)
        case "series":
            return any_of(failing)
        case "parallel" | "sum":
            return all_of(failing)
        case "k_of_n" | "standby":
            return AtLeast(tuple(failing), len(failing) - block.k + 1)
        case "network" | "flow":
            return NoPath(tuple(failing), block.links, block.directed)
        case "not":
            return opposite(failing[0])


@functools.lru_cache(maxsize=32)
def as_known(system: System) -> Callable[[Condition], Condition]:
    """Returns a function that gives a condition as a decision sees it: a hidden failure counts only once found."""

    def believed(leaf: Condition) -> Condition:
        if not isinstance(leaf, ComponentDown | InState):
            return leaf
        if not any(system.parts[mode].hidden for mode in system.modes_of(leaf.part)):
            return leaf
        if isinstance(leaf, InState) and 0 in leaf.states:
            return AnyOf((leaf, Undetected(leaf.part)))
        return AllOf((leaf, opposite(Undetected(leaf.part))))

    return replacing(believed)
