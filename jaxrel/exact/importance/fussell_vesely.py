"""For each part, the probability that the system is short and that a minimal cut set with the part has failed.

The states in which that holds are those at least as bad as one in which the part is critical, so no set is listed.
A block that shares nothing counts as one part in the blocks above it, and its own parts' probabilities are scaled up.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.cutsets import levels_of, monotone, or_worse
from jaxrel.exact.bdd.diagram import Diagram, with_diagram
from jaxrel.exact.bdd.nodes import TRUE, Nodes
from jaxrel.exact.bdd.ordering import find_modules, leaves
from jaxrel.exact.importance.states import Group
from jaxrel.exact.plan import blocks_of_parts
from jaxrel.model.structure import Levels, all_or_nothing
from jaxrel.model.system import System

# Each part takes a diagram of its own. These limit all of them together, after and before they are widened.
MAX_NODES = 2**22
MAX_CRITICAL_NODES = 1_000_000
_VALUES_AT_ONCE = 20_000_000


class _Event(NamedTuple):
    """The event that a block delivers too little."""

    down: np.ndarray  # Its probability at each time.
    up: np.ndarray
    by_part: dict[int, np.ndarray]  # The probability that it holds with a failed minimal cut set that has the part.


class _Unit(NamedTuple):
    """Variables that depend on each other: their levels in each outcome, and the outcomes' probabilities."""

    blocks: list[int]
    levels: np.ndarray
    probability: np.ndarray


def cut_set_probabilities(system: System, need: float, groups: Sequence[Group]) -> dict[int, np.ndarray]:
    """Returns that probability for each part, at each time. Parts that are in no minimal cut set may be missing."""
    by_part = _Tree(system, groups).event(system.top, need).by_part
    for group in groups:
        for columns in group.classes if len(group.parts) > 1 else ():
            alike = [group.parts[column] for column in columns]
            mean: np.ndarray = np.mean([by_part.get(part, 0.0 * group.probability[0]) for part in alike], 0)
            by_part.update(dict.fromkeys(alike, mean))
    return by_part


class _Tree:
    """Works out the events of a system's blocks: by counting where members share nothing, and else by a diagram."""

    def __init__(self, system: System, groups: Sequence[Group]) -> None:
        self.system = system
        self.times = groups[0].probability.shape[1]
        self.holder = blocks_of_parts(system)
        tied = {self.holder[part]: number for number, group in enumerate(groups) for part in group.parts}
        self.group_of = {index: groups[number] for index, number in tied.items()}
        self.apart = {index for index in find_modules(system, tied)[1] if monotone(system)[index]}
        self.extremes = Levels(system, lambda part: levels_of(system.parts[part])[[0, -1]], np)

    def event(self, index: int, least: float) -> _Event:
        block = self.system.blocks[index]
        enough = least * (1 - 1e-12)
        if index in self.apart:
            best, worst = self.extremes[index] >= enough
            if best == worst:
                return _Event(np.full(self.times, 1.0 - best), np.full(self.times, 1.0 * best), {})
            if block.kind == "part":
                short = self.group_of[index].levels[:, 0] < enough
                probability = self.group_of[index].probability
                return _Event(short @ probability, ~short @ probability, {block.part: short @ probability})
            votes = {"series": len(block.members), "parallel": 1, "k_of_n": block.k}.get(block.kind)
            if votes and block.requires is None and len(self.apart & {*block.members}) == len(block.members):
                pairs = zip(block.members, block.weights, strict=True)
                return _vote([self.event(member, least / weight) for member, weight in pairs], votes)
        return self._by_diagram(index, least)

    def _is_variable(self, index: int) -> bool:
        if self.system.blocks[index].kind == "part":
            return True
        return index in self.apart and all_or_nothing(self.system)[index] and self.extremes[index].tolist() == [1, 0]

    def _by_diagram(self, top: int, least: float) -> _Event:
        system, inputs = self.system, self.system.blocks[top].inputs
        units: dict[Hashable, _Unit] = {}
        inner: dict[int, _Event] = {}
        levels: dict[int, np.ndarray] = {}
        for index in leaves(system, inputs, self._is_variable):
            if group := self.group_of.get(index):
                levels[index] = levels_of(system.parts[system.blocks[index].part])
                if id(group) not in units:
                    holders = [self.holder[part] for part in group.parts]
                    units[id(group)] = _Unit(holders, group.levels, group.probability)
            else:
                inner[index] = self.event(index, 1.0)
                levels[index] = np.array([1.0, 0.0])
                units[index] = _Unit([index], levels[index][:, None], np.stack([inner[index].up, inner[index].down]))
        blocks = [index for unit in units.values() for index in unit.blocks]

        def ordered(diagram: Diagram) -> list[int]:
            _check_work(diagram.at_least(diagram.ladder(top), least).node_count() * len(blocks) // 2)
            return [blocks[index] for index in diagram.order]

        def read(diagram: Diagram) -> tuple[Nodes, dict[int, range]]:
            fails = ~diagram.at_least(diagram.ladder(top), least)
            bits = {blocks[index]: of_item for index, of_item in diagram.bits.items()}
            is_monotone = monotone(system)[top]
            covered = fails if is_monotone else or_worse(diagram, Nodes.of([fails]))[0]
            works = [diagram.manager.var(bits[index][0]) if bits[index] else None for index in blocks]
            critical = Nodes.of([diagram.false if up is None else covered.unique(up) & ~up for up in works])
            _check_work(len(critical.bit))
            with_each = [wide if is_monotone else wide & fails for wide in or_worse(diagram, critical)]
            return Nodes.of([fails, ~fails, *with_each]), bits

        # Parts that depend on each other must stay together in the order.
        below = inputs if len(blocks) == len(units) else ()
        blocks = with_diagram(system, [{index: levels[index]} for index in blocks], ordered, MAX_NODES, below=below)
        nodes, bits = with_diagram(system, [{index: levels[index]} for index in blocks], read, MAX_NODES)
        down, up, *each = _probabilities(nodes, list(units.values()), bits, levels)
        by_part: dict[int, np.ndarray] = {}
        for index, probability in zip(blocks, each, strict=True):
            if index in inner:
                given = np.divide(probability, inner[index].down, np.zeros(self.times), where=inner[index].down > 0)
                by_part |= {part: given * of_item for part, of_item in inner[index].by_part.items()}
            else:
                by_part[system.blocks[index].part] = probability
        return _Event(down, up, by_part)


def _check_work(nodes: int) -> None:
    if nodes > MAX_CRITICAL_NODES:
        message = f"the parts' decision diagrams have more nodes than the limit of {MAX_CRITICAL_NODES:,}"
        raise Unavailable(message)


def _probabilities(
    nodes: Nodes, units: list[_Unit], bits: dict[int, range], levels: dict[int, np.ndarray]
) -> np.ndarray:
    """Returns the probability of each root, as (roots, times)."""
    units = sorted(units, key=lambda unit: (bits[unit.blocks[0]].start, bits[unit.blocks[-1]].stop))
    starts = [*(bits[unit.blocks[0]].start for unit in units), max(span.stop for span in bits.values())]
    layers = list(nodes.entries(starts))[::-1]
    by_layer = []
    at_once = max(1, _VALUES_AT_ONCE // len(nodes.bit))
    for first in range(0, units[0].probability.shape[1], at_once):
        times = slice(first, first + at_once)
        values = np.zeros((len(nodes.bit), len(units[0].probability[0, times])))
        values[TRUE] = 1.0
        for index, every in layers:
            unit = units[index]
            for rows in np.array_split(every, 1 + len(every) * unit.probability[:, times].size // _VALUES_AT_ONCE):
                at = np.repeat(rows[:, None], len(unit.levels), 1)
                for block, delivered in zip(unit.blocks, unit.levels.T, strict=True):
                    for bit, level in zip(bits[block], levels[block], strict=False):
                        at = nodes.step(at, bit, delivered >= level)
                values[rows] = np.einsum("rot,ot->rt", values[at], unit.probability[:, times])
        by_layer.append(values[nodes.roots])
    return np.concatenate(by_layer, 1)


def _vote(members: list[_Event], votes: int) -> _Event:
    """Returns the event that fewer than `votes` of the independent members are up.

    A member's cut sets need enough of the others down with it.
    """
    # A member that is down whatever its parts do is in no set, and the sets are the shorter for it.
    live = [member for member in members if member.by_part]
    votes -= sum(member.up[0] == 1 for member in members if not member.by_part)
    down, up = (np.array([member[side] for member in live]) for side in (0, 1))
    failures = len(live) - votes + 1
    if failures <= votes:
        others = _others(down, up, failures - 1)[1]
        short, enough = _tails(_counts(down, up, failures)[-1])[::-1]
    else:
        others = _others(up, down, votes)[0]
        short, enough = _tails(_counts(up, down, votes)[-1])
    by_part = {part: rest * share for rest, m in zip(others, live, strict=True) for part, share in m.by_part.items()}
    return _Event(short, enough, by_part)


def _counts(yes: np.ndarray, no: np.ndarray, most: int) -> np.ndarray:
    """Returns the distribution of how many of the first i events happen, as (i, count, times).

    The last count stands for `most` or more.
    """
    table = np.zeros((len(yes) + 1, most + 1, yes.shape[1]))
    table[0, 0] = 1.0
    for before, after, happens, not_ in zip(table, table[1:], yes, no, strict=False):
        after[:-1] = before[:-1] * not_
        after[-1] = before[-1]
        after[1:] += before[:-1] * happens
    return table


def _tails(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return counts[:-1].sum(0), counts[-1]


def _others(yes: np.ndarray, no: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each event, the probabilities that fewer than `count` others happen, and that no fewer do."""
    before = _counts(yes, no, count)[:-1]
    after = _counts(yes[::-1], no[::-1], count)[-2::-1]
    fewer = (before[:, :-1] * np.cumsum(after[:, :-1], 1)[:, ::-1]).sum(1)
    return fewer, (before * np.cumsum(after[:, ::-1], 1)).sum(1)
