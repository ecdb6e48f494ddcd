"""Conditions and what blocks deliver, as a network in which a change travels only to what depends on it.

Every node is of one kind: a weighted sum of other nodes, clipped to a range. With the range [0, 1] that is a gate of k
out of n. Sums and the least or greatest of levels need no more: min(a, b) = a - max(a - b, 0). All values are whole
numbers, so that a sum which is kept up to date never drifts.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.model import conditions
from jaxrel.model.conditions import Condition, Count
from jaxrel.model.graphs import post_order
from jaxrel.model.structure import all_or_nothing, widest_path
from jaxrel.model.system import Block, System
from jaxrel.model.variation import varies

FULL = 2**50  # The value of a node for a block that delivers its rating.
_GREATEST_WEIGHT, _LEAST_SHARE = 2**10, 1e-9  # Beyond these, whole numbers cannot hold a level.


class Sum(NamedTuple):
    """A constant plus weighted nodes. One that can only be 0 or 1 serves as a truth value."""

    constant: int = 0
    terms: tuple[tuple[int, float], ...] = ()


class Input(NamedTuple):
    """A node that the kernel sets. A component is named by its first part."""

    kind: str  # 'down', 'undetected', 'in repair' or 'state' for a component, or 'level' for a Markov component.
    part: int


def _added(weighted: Iterable[tuple[Sum, float]], constant: int = 0) -> Sum:
    weights: dict[int, float] = {}
    for addend, factor in weighted:
        constant += round(addend.constant * factor)
        for node, weight in addend.terms:
            weights[node] = weights.get(node, 0) + weight * factor
    return Sum(constant, tuple(sorted((node, weight) for node, weight in weights.items() if weight)))


def _opposite(truth: Sum) -> Sum:
    return _added([(truth, -1)], 1)


class Network:
    """Makes the nodes that are asked for, each after its inputs. It runs on the host."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.sums: list[Sum] = []
        self.limits: list[int] = []
        self.inputs: dict[Input, int] = {}
        self.dates: dict[Condition, int] = {}  # The nodes of conditions on the date, which the kernel sets too.
        self._truth = functools.cache(self._work_out)
        self._numbers: dict[Hashable, int] = {}
        self._outages: dict[int, Sum] = {}
        self._levels: dict[int, Sum] = {}
        self._carriers: dict[int, list[Sum]] = {}

    def _node(self, key: Hashable, total: Sum, limit: int) -> Sum:
        if key not in self._numbers:
            self._numbers[key] = len(self.sums)
            self.sums.append(total)
            self.limits.append(limit)
        return Sum(0, ((self._numbers[key], 1),))

    def _clipped(self, total: Sum, limit: int) -> Sum:
        return self._node((total, limit), total, limit) if total.terms else Sum(min(max(total.constant, 0), limit))

    def _input(self, kind: str, part: int) -> Sum:
        key = Input(kind, self.system.modes_of(part)[0])
        node = self._node(key, Sum(), FULL if kind in ("level", "state") else 1)
        self.inputs[key] = self._numbers[key]
        return node

    def _number(self, total: Sum, limit: int) -> int:
        is_node = total.constant == 0 and len(total.terms) == 1 and total.terms[0][1] == 1
        return (total if is_node else self._node((total, limit), total, limit)).terms[0][0]

    def node_of(self, condition: Condition | Count) -> int:
        """Returns the node that is 1 while the condition holds, or that has the value of a count."""
        if isinstance(condition, Count):
            terms = zip(map(self._truth, condition.conditions), condition.weights, strict=True)
            return self._number(_added(terms), condition.size - 1)
        return self._number(self._truth(condition), 1)

    def level_node(self, block: int) -> int:
        """Returns the node that has what the block delivers, in units of 1 / `FULL`. The block must be `followed`."""
        for index in post_order([block], self._graded_members):
            if index not in self._levels:
                self._levels[index] = self._level(index)
        return self._number(self._levels[block], FULL)

    def _at_least(self, count: int, truths: Sequence[Sum]) -> Sum:
        if count in (1, len(truths)):  # For any or all of them, repeats and those that cannot matter are left out.
            is_any = count == 1
            truths = [each for each in dict.fromkeys(truths) if each != Sum(int(not is_any))]
            count = 1 if is_any else len(truths)
            if len(truths) == 1:
                return truths[0]
        return self._clipped(_added(((each, 1) for each in truths), 1 - count), 1)

    def _any(self, *truths: Sum) -> Sum:
        return self._at_least(1, truths)

    def _all(self, *truths: Sum) -> Sum:
        return self._at_least(len(truths), truths)

    def _work_out(self, condition: Condition) -> Sum:
        if conditions.reads_date(condition) and not conditions.reads_state(condition):
            node = self._node(condition, Sum(), 1)
            self.dates[condition] = self._numbers[condition]
            return node
        match condition:
            case conditions.Down(block):
                return self._outage(block)
            case conditions.InRepair(part):
                return self._input("in repair", part)
            case conditions.InState(part, states):
                return self._in_state(part, states)
            case conditions.Carries(standby, position):
                return self._carrying(standby)[position]
            case conditions.ComponentDown(part):
                return self._input("down", part)
            case conditions.Undetected(part):
                can_hide = any(self.system.parts[mode].hidden for mode in self.system.modes_of(part))
                return self._input("undetected", part) if can_hide else Sum()
            case conditions.AllOf(listed):
                return self._all(*map(self._truth, listed))
            case conditions.AnyOf(listed):
                return self._any(*map(self._truth, listed))
            case conditions.NoneOf(listed):
                return _opposite(self._any(*map(self._truth, listed)))
            case conditions.AtLeast(listed, count):
                return self._at_least(count, [*map(self._truth, listed)])
            case conditions.NoPath(listed, links, directed):
                return widest_path(links, [*map(self._truth, listed)], self._any, self._all, directed) or Sum(1)
        raise NotImplementedError(f"the simulation has no rule for {condition!r}")

    def _in_state(self, part: int, states: tuple[int, ...]) -> Sum:
        """Returns whether the part is in one of `states`.

        The state of a component with modes is the number of the mode that has failed, from 1.
        """
        state, mode = self._input("state", part), self.system.modes_of(part).index(part)

        def reaches(least: int) -> Sum:
            return self._clipped(_added([(state, 1)], 1 - least), 1) if least else Sum(1)

        return _added(term for each in states for term in ((reaches(each + mode), 1), (reaches(each + mode + 1), -1)))

    def _outage(self, top: int) -> Sum:
        """Returns whether a block of the system is down."""
        blocks, made = self.system.blocks, self._outages
        for index in post_order([top], lambda each: () if each in made else blocks[each].inputs):
            if index in made:
                continue
            if (block := blocks[index]).kind == "part":
                down = self._input("down", block.part)
            else:
                down = self._members_down(block, [made[member] for member in block.members])
            made[index] = down if block.requires is None else self._any(down, made[block.requires])
        return made[top]

    def _members_down(self, block: Block, members: list[Sum]) -> Sum:
        match block.kind:
            case "series":
                return self._any(*members)
            case "parallel" | "sum":
                return self._all(*members)
            case "k_of_n" | "standby":
                return self._at_least(len(members) - block.k + 1, members)
            case "network" | "flow":
                return widest_path(block.links, members, self._any, self._all, block.directed) or Sum(1)
        raise NotImplementedError(f"the simulation has no rule for a '{block.kind}' block")

    def _carrying(self, standby: int) -> list[Sum]:
        """Returns whether each member of a standby block is one of those that carry the load."""
        if standby not in self._carriers:
            block, serving = self.system.blocks[standby], Sum()
            self._carriers[standby] = []
            for position, member in enumerate(block.members):
                works = _opposite(self._outage(member))
                has_room = Sum(1) if position < block.k else self._clipped(_added([(serving, -1)], block.k), 1)
                self._carriers[standby].append(self._all(works, has_room))
                if position + 1 < len(block.members):
                    serving = _added([(serving, 1), (works, 1)])
                    serving = self._clipped(serving, block.k) if position else serving
        return self._carriers[standby]

    @functools.cached_property
    def followed(self) -> list[bool]:
        """Tells for each block whether a node can follow its level. The others are worked out at each event."""
        followed: list[bool] = []
        least_shares: list[float] = []
        system = self.system
        for block, is_binary, is_varying in zip(system.blocks, all_or_nothing(system), varies(system), strict=True):
            if is_binary or block.kind == "part":
                levels = [1.0] if is_binary else system.parts[block.part].levels
                least_shares.append(min(level for level in levels if level))
                followed.append(least_shares[-1] > _LEAST_SHARE)
                continue
            least_shares.append(min(least_shares[m] * w for m, w in zip(block.members, block.weights, strict=True)))
            fits = least_shares[-1] > _LEAST_SHARE and sum(block.weights) < _GREATEST_WEIGHT
            is_simple = block.kind in ("series", "parallel", "sum") and not is_varying
            followed.append(fits and is_simple and all(followed[member] for member in block.members))
        return followed

    def _graded_members(self, index: int) -> tuple[int, ...]:
        is_done = index in self._levels or all_or_nothing(self.system)[index]
        return () if is_done else self.system.blocks[index].members

    def _level(self, index: int) -> Sum:
        block, binary = self.system.blocks[index], all_or_nothing(self.system)
        if binary[index]:
            return _added([(self._outage(index), -FULL)], FULL)
        if block.kind == "part":
            return self._input("level", block.part)
        members = [(self._levels[m], weight) for m, weight in zip(block.members, block.weights, strict=True)]
        outages = [] if block.requires is None else [self._outage(block.requires)]
        if block.kind == "sum":
            level = _added(zip((level for level, _ in members), _whole_shares(block.weights), strict=True))
        else:
            if block.kind == "series":  # Members that deliver all or nothing need no comparing.
                is_gate = [binary[m] and weight >= 1 for m, weight in zip(block.members, block.weights, strict=True)]
                outages += [self._outage(member) for member in itertools.compress(block.members, is_gate)]
                members = [member for member, gate in zip(members, is_gate, strict=True) if not gate]
            levels = [self._scaled(level, weight) for level, weight in members] or [Sum(FULL)]
            level = _in_pairs(functools.partial(self._extreme, block.kind == "series"), levels)
        if outages:
            level = _added([(level, 1), (self._any(*outages), -FULL * max(1, math.ceil(sum(block.weights))))])
        return self._clipped(level, FULL)

    def _scaled(self, level: Sum, weight: float) -> Sum:
        """Returns the level times the weight, which is rounded to whole units so that no output stays exactly 0."""
        return level if weight == 1 else self._clipped(_added([(level, round(weight * FULL) / FULL)]), FULL)

    def _extreme(self, is_least: bool, first: Sum, second: Sum) -> Sum:
        excess = self._clipped(_added([(first, 1), (second, -1)]), FULL)
        return self._clipped(_added([(first, 1), (excess, -1)] if is_least else [(second, 1), (excess, 1)]), FULL)


def _whole_shares(weights: Sequence[float]) -> np.ndarray:
    """Rounds weights to whole units, so that those which add up to 1 still do exactly."""
    totals = np.cumsum(weights)
    totals /= totals[-1] if abs(totals[-1] - 1) < 1e-12 else 1.0
    return np.diff(np.round(totals * FULL), prepend=0.0) / FULL


def _in_pairs(join: Callable[[Sum, Sum], Sum], items: list[Sum]) -> Sum:
    """Joins the items as a balanced tree, so that a change of one passes few nodes."""
    while len(items) > 1:
        items = [*map(join, items[::2], items[1::2]), *items[len(items) // 2 * 2 :]]
    return items[0]
