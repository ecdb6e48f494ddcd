"""Blocks that share a load: the cases of what their members deliver, and which of those holds.

A member can lose its output in one step or in several. Steps of one size are only counted, so n alike members make
n + 1 cases.
"""

import bisect
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.build.assembly import Assembler
from jaxrel.model.conditions import ALWAYS, NEVER, AtLeast, ComponentDown, Condition, Count, InState, all_of, any_of
from jaxrel.model.graphs import reachable
from jaxrel.model.rules.calendars import common_divisor
from jaxrel.model.rules.conditions import members_fail
from jaxrel.model.system import ONE, ZERO, Block, LoadSharing, Rating, Ref
from jaxrel.model.variation import blocks_under

MAX_CASES = 4096
# Up to this many cases, members with separate capacities are told apart, so that each has a derivative.
_FEW_CASES = 256
_DIGITS = 12

# Each level that a block can deliver, other than 0, with the condition that it delivers less. The lowest comes first.
Ladder = dict[float, Condition]


class SharedLoad(NamedTuple):
    """One block that shares a load."""

    path: str
    sharing: LoadSharing
    case: Count


class _Step(NamedTuple):
    """A share of one member's rating that is missing while a condition holds."""

    member: int
    share: float
    is_missing: Condition


def shared_load(made: Assembler, index: int) -> SharedLoad:
    """Returns the cases of a block that shares a load, and the count that tells which case holds."""
    block, path = made.blocks[index], made.sharing_blocks[index]
    ladders = [_ladder(made, member, path) for member in block.members]
    steps = [
        _Step(member, round(level - below, _DIGITS), ladder[level])
        for member, ladder in enumerate(ladders)
        for below, level in itertools.pairwise([0.0, *ladder])
    ]
    recipes = [_rating_blocks(made.blocks, member) for member in block.members]
    graded = [recipe for recipe, ladder in zip(recipes, ladders, strict=True) if len(ladder) > 1]
    alike = defaultdict[tuple[tuple[Block, ...], float], list[_Step]](list)
    for step in steps:
        alike[recipes[step.member], step.share].append(step)
    count = math.prod(len(group) + 1 for group in alike.values())
    amounts = [made.blocks[member].rating.amount for member in block.members]
    units = _as_whole_numbers([amounts[step.member] * step.share for step in steps])
    if count <= min(max(_FEW_CASES, sum(units) + 1), MAX_CASES):
        # A block that suspends its members keeps its load from rising without bound.
        stops = block.suspend and block.kind == "k_of_n" and not graded
        sharing, case = _by_member(recipes, list(alike.values()), len(recipes) - (block.k if stops else 0))
        fixed = _capacities(recipe for recipe in graded if len(_capacities([recipe])) > 1)
        return SharedLoad(path, sharing._replace(fixed=fixed), case)
    if sum(units) >= MAX_CASES:
        raise ModelError(
            f"its members can deliver more different totals than the limit of {MAX_CASES:,}. Round their capacities",
            path,
        )
    missing = tuple((float(lost % sum(units)),) for lost in range(sum(units) + 1))
    sharing = LoadSharing(((Block("part", ""),),), (sum(units),), missing, _capacities(recipes))
    return SharedLoad(path, sharing, Count(tuple(step.is_missing for step in steps), tuple(units), len(missing)))


def _by_member(
    recipes: list[tuple[Block, ...]], groups: list[list[_Step]], most_steps: int
) -> tuple[LoadSharing, Count]:
    """Returns cases that count the missing steps of each group. Those in which nothing runs keep the plain load."""
    kinds = list(dict.fromkeys(recipes))
    counts = np.array([recipes.count(kind) for kind in kinds])
    sizes = [len(group) + 1 for group in groups]
    digits = np.stack(np.unravel_index(np.arange(math.prod(sizes)), sizes, order="F"), 1)
    shares = [group[0].share * (np.arange(len(kinds)) == kinds.index(recipes[group[0].member])) for group in groups]
    missing = digits @ np.array(shares)
    missing[(missing.sum(1) > most_steps + 1e-9) | (missing.sum(1) > counts.sum() - 1e-9)] = 0.0
    strides = np.cumprod([1, *sizes[:-1]]).tolist()
    terms = [(step.is_missing, stride) for group, stride in zip(groups, strides, strict=True) for step in group]
    conditions, weights = zip(*terms, strict=True)
    sharing = LoadSharing(tuple(kinds), tuple(counts.tolist()), tuple(map(tuple, missing.tolist())))
    return sharing, Count(conditions, weights, len(missing))


def _rating_blocks(blocks: Sequence[Block], member: int) -> tuple[Block, ...]:
    """Returns the blocks that give the member its rating, without what tells alike members apart."""
    if not blocks[member].rating.unit:
        return (Block("part", "", rating=Rating(), capacity=ONE),)
    return tuple(block._replace(name="", part=-1) for block in blocks_under(blocks, member)[1])


def _capacities(recipes: Iterable[tuple[Block, ...]]) -> tuple[Ref, ...]:
    return tuple(sorted({block.capacity for recipe in recipes for block in recipe} - {ZERO, ONE}))


def _as_whole_numbers(amounts: list[float]) -> list[int]:
    """Returns the amounts as the least whole numbers in the same proportions."""
    fractions = [Fraction(amount / max(amounts)).limit_denominator(10**9) for amount in amounts]
    unit = common_divisor(fractions)
    return [int(fraction / unit) for fraction in fractions]


def _ladder(made: Assembler, index: int, path: str) -> Ladder:
    """Returns the levels that a block can deliver, each with the condition that it delivers less."""
    block = made.blocks[index]
    if any(made.blocks[each].output is not None for each in reachable(index, lambda n: made.blocks[n].members)):
        raise ModelError(f"'{block.name}' has an 'output', which a member of a block that shares a load cannot", path)
    if block.kind == "part":
        by_state = made.parts[block.part].levels
        below = {
            level: [state for state, own in enumerate(by_state) if 0 < own < level]
            for level in sorted({*by_state} - {0})
        }
        return {
            level: any_of([ComponentDown(block.part), InState(block.part, tuple(states)) if states else NEVER])
            for level, states in below.items()
        }
    if block.kind == "not":
        return {1.0: made.outage(index)}
    members = [
        {round(level * weight, _DIGITS): less for level, less in _ladder(made, member, path).items()}
        for member, weight in zip(block.members, block.weights, strict=True)
    ]
    levels = sorted({min(level, 1.0) for ladder in members for level in ladder})
    if block.kind == "flow" or (block.kind == "standby" and len(levels) > 1):
        raise ModelError(f"a member that shares a load cannot hold a {block.kind} that can be derated", path)
    if block.kind == "sum":
        total = functools.reduce(functools.partial(_sum_of, path), _with_alike_merged(members))
        total_below = _less_than(total)
        ladder = {level: total_below(level) for level in sorted({min(level, 1.0) for level in total})}
    else:
        members_below = [_less_than(each) for each in members]
        ladder = {level: members_fail(block, [each(level) for each in members_below]) for level in levels}
    required = NEVER if block.requires is None else made.outage(block.requires)
    return {level: any_of((less, required)) for level, less in ladder.items()}


def _less_than(ladder: Ladder) -> Callable[[float], Condition]:
    """Returns a function from an amount to the condition that less is delivered."""
    levels = [0.0, *ladder]
    conditions = [NEVER, *ladder.values(), ALWAYS]
    return lambda amount: conditions[bisect.bisect_right(levels, amount - 1e-10)]


def _with_alike_merged(members: list[Ladder]) -> list[Ladder]:
    """Returns the ladders, with one for all members that deliver the same amount or nothing."""
    outages = defaultdict[float, list[Condition]](list)
    for ladder in members:
        for level, less in ladder.items() if len(ladder) == 1 else ():
            outages[level].append(less)
    counted = [
        {round(level * up, _DIGITS): AtLeast(tuple(down), len(down) - up + 1) for up in range(1, len(down) + 1)}
        for level, down in outages.items()
    ]
    return [*counted, *(ladder for ladder in members if len(ladder) > 1)]  # type: ignore[list-item]


def _sum_of(path: str, first: Ladder, second: Ladder) -> Ladder:
    """Returns the ladder of what two blocks deliver together."""
    if (len(first) + 1) * (len(second) + 1) > MAX_CASES:
        raise ModelError(f"a member can deliver more different amounts than the limit of {MAX_CASES:,}", path)
    if len(first) > len(second):  # The conditions grow with the first's levels.
        first, second = second, first
    totals = sorted({round(a + b, 10) for a in (0.0, *first) for b in (0.0, *second)} - {0.0})
    first_below, second_below = _less_than(first), _less_than(second)
    return {
        total: all_of(any_of((first_below(own), second_below(total - own))) for own in (0.0, *first))
        for total in totals
    }
