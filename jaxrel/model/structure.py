"""What blocks deliver, given what their members do. The same code serves NumPy (chains) and JAX (stories)."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

from jaxrel.errors import ModelError
from jaxrel.model.flow import greatest_flow
from jaxrel.model.graphs import post_order
from jaxrel.model.system import Block, System
from jaxrel.model.variation import rating_marks, varies

MAX_STANDBY_ROUTES = 1000

Level = Any  # What a block delivers in each state or story: an array of NumPy's or of JAX's, or one number.
Operation = Callable[[Level, Level], Level]


def combine(block: Block, members: Sequence[Level], xp: ModuleType, works: Sequence[Level] | None = None) -> Level:
    """Returns the fraction that the block delivers, before `limit` and `requires`, from its members' fractions.

    A member works if it delivers anything, unless `works` says otherwise. `xp` is NumPy or `jax.numpy`.
    """
    weighted = zip(members, block.weights, strict=True)
    values = [value if isinstance(weight, float) and weight == 1 else value * weight for value, weight in weighted]
    match block.kind:
        case "series":
            return functools.reduce(xp.minimum, values)
        case "parallel":
            return functools.reduce(xp.maximum, values)
        case "sum":
            return functools.reduce(operator.add, values)
        case "k_of_n":
            return _kth_largest(values, block.k, xp)
        case "standby":
            least = xp.inf
            serving = 0
            for value, is_working in zip(values, works or (value > 0 for value in values), strict=True):
                serves = is_working & (serving < block.k)
                least = xp.where(serves, xp.minimum(least, value), least)
                serving = serving + serves
            return xp.where(serving == block.k, least, 0.0)
        case "network":
            return widest_path(block.links, values, xp.minimum, xp.maximum)
        case "flow":
            return greatest_flow(block.links, block.directed, values, xp)
        case "not":
            return xp.where(works[0] if works else values[0] > 0, 0.0, 1.0)
    raise NotImplementedError(f"there is no rule for what a '{block.kind}' block delivers")


def _kth_largest(values: Sequence[Level], k: int, xp: ModuleType) -> Level:
    ranks = min(k, len(values) + 1 - k)
    if ranks * len(values) > 200:
        return xp.sort(xp.stack(xp.broadcast_arrays(*values)), axis=0)[-k]
    # An insertion network that keeps only the ranks needed, counted from the nearer end.
    keep, pass_on = (xp.maximum, xp.minimum) if ranks == k else (xp.minimum, xp.maximum)
    kept: list[Level] = []
    for value in values:
        for rank, held in enumerate(kept):
            kept[rank], value = keep(held, value), pass_on(held, value)
        kept = [*kept, value][:ranks]
    return kept[-1]


def widest_path(
    links: Sequence[tuple[int, int]],
    values: Sequence[Level],
    both: Operation,
    either: Operation,
    directed: bool = False,
) -> Level:
    """Returns the value of the best path from node 0 to node 1, or None if there is no path.

    `both` combines links in series, and `either` links in parallel. Inner nodes are removed one by one, the least
    linked first.
    """
    adjacent: dict[int, set[int]] = {0: set(), 1: set()}
    best: dict[tuple[int, int], Level] = {}

    def ends(start: int, end: int) -> tuple[int, int]:
        return (start, end) if directed or start < end else (end, start)

    def link(start: int, end: int, value: Level) -> None:
        known = best.get(ends(start, end))
        best[ends(start, end)] = value if known is None else either(known, value)
        adjacent.setdefault(start, set()).add(end)
        adjacent.setdefault(end, set()).add(start)

    for (start, end), value in zip(links, values, strict=True):
        link(start, end, value)
    while len(adjacent) > 2:
        node = min((node for node in adjacent if node > 1), key=lambda node: len(adjacent[node]))
        neighbours = sorted(adjacent.pop(node) - {node})
        for neighbour in neighbours:
            adjacent[neighbour].remove(node)
        for start, end in (itertools.permutations if directed else itertools.combinations)(neighbours, 2):
            if ends(start, node) in best and ends(node, end) in best:
                link(start, end, both(best[ends(start, node)], best[ends(node, end)]))
    return best.get((0, 1))


def finish(block: Block, value: Level, required: Level, xp: ModuleType) -> Level:
    """Returns the fraction that the block delivers, once its `limit` and the block that it `requires` are applied."""
    if block.limit < float("inf"):
        value = xp.minimum(value, block.limit)
    return value if block.requires is None else xp.where(required > 0, value, 0.0)


class Levels:
    """The fraction that each block delivers, worked out when first asked for."""

    def __init__(self, system: System, of_part: Callable[[int], Level], xp: ModuleType) -> None:
        self.system = system
        self.of_part = of_part
        self.xp = xp
        self._known: dict[int, Level] = {}
        self._carriers: dict[int, list[Level]] = {}

    def __getitem__(self, index: int) -> Level:
        if index not in self._known:
            for below in post_order([index], self.pending):
                self._known[below] = self.work_out(self.system.blocks[below])
        return self._known[index]

    def pending(self, index: int) -> list[int]:
        """Returns the blocks to work out before this one.

        Parts are left out, since a block may work out all of its own parts at once.
        """
        blocks = self.system.blocks
        return [below for below in blocks[index].inputs if below not in self._known and blocks[below].kind != "part"]

    def work_out(self, block: Block) -> Level:
        if block.kind == "part":
            return self.of_part(block.part)
        value = combine(block, [self[member] for member in block.members], self.xp)
        return finish(block, value, None if block.requires is None else self[block.requires], self.xp)

    def works(self, index: int) -> Level:
        return self[index] > 0

    def carries(self, standby: int, position: int) -> Level:
        """Returns whether this member of a standby block is one of the first k that are not down."""
        if standby not in self._carriers:
            block = self.system.blocks[standby]
            serving = 0
            self._carriers[standby] = []
            for member in block.members:
                self._carriers[standby].append(self.works(member) & (serving < block.k))
                serving = serving + self._carriers[standby][-1]
        return self._carriers[standby][position]


Route = tuple[tuple[int, int], ...]


@functools.lru_cache(maxsize=32)
def standby_routes(system: System) -> dict[int, list[Route]]:
    """Returns the uses of each part that can stand idle.

    A use lists the standby blocks above the part, and its place in each.

    A part with several uses ages as its busiest use has it, so one use outside any standby keeps it in service.
    """
    routes: list[set[Route]] = [set() for _ in system.blocks]
    for index, block in reversed(list(enumerate(system.blocks))):
        if not routes[index] or () in routes[index]:
            routes[index] = {()}
        if len(routes[index]) > MAX_STANDBY_ROUTES:
            raise ModelError(f"'{block.name}' has more uses in standby blocks than the limit of {MAX_STANDBY_ROUTES}")
        for position, member in enumerate(block.members):
            step = ((index, position),) if block.kind == "standby" else ()
            routes[member] |= {route + step for route in routes[index]}
    by_block = zip(system.blocks, routes, strict=True)
    return {block.part: sorted(uses) for block, uses in by_block if block.kind == "part" and uses != {()}}


@functools.lru_cache(maxsize=32)
def suspenders(system: System) -> dict[int, list[int]]:
    """Returns the `suspend` blocks around each part that has any."""
    around: dict[int, list[int]] = {}
    for index, block in enumerate(system.blocks):
        for part in system.parts_under(index) if block.suspend else ():
            around.setdefault(part, []).append(index)
    return around


@functools.lru_cache(maxsize=32)
def all_or_nothing(system: System) -> tuple[bool, ...]:
    """Returns for each block whether it is sure to deliver either its rating or nothing."""
    binary: list[bool] = []
    for block, is_varying in zip(system.blocks, varies(system), strict=True):
        if block.kind == "part":
            binary.append(set(system.parts[block.part].levels) <= {0.0, 1.0})
            continue
        has_binary_members = all(binary[member] for member in block.members) and min(block.weights) >= 1
        adds = block.kind in ("sum", "flow") and len(block.members) > 1
        is_capped = block.kind == "series" or block.limit == 1 or (max(block.weights) == 1 and not adds)
        binary.append(block.kind == "not" or (has_binary_members and is_capped and not is_varying))
    return tuple(binary)


def has_uneven_varying_standby(system: System) -> bool:
    """Returns whether a standby that varies with an output or a free capacity may gain when its load passes on."""
    blocks, marks, binary = system.blocks, rating_marks(system), all_or_nothing(system)

    def is_even(standby: Block) -> bool:
        members = zip(standby.members, standby.weights, strict=True)
        inner = (each if blocks[each].output is None else blocks[each].members[0] for each in standby.members)
        is_alike = len({(marks[each], blocks[each].output, weight) for each, weight in members}) == 1
        return is_alike and all(binary[each] for each in inner)

    varying = (block for block, is_varying in zip(blocks, varies(system), strict=True) if is_varying)
    return any(block.kind == "standby" and not is_even(block) for block in varying)
