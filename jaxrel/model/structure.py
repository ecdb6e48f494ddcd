"""What blocks deliver, given what their members do. The same code serves NumPy (chains) and JAX (stories)."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from jaxrel.model.system import Block, System


def combine(block: Block, members: Sequence[Any], xp: Any) -> Any:
    """The block's fraction before `limit` and `requires`, from its members' fractions. `xp` is NumPy or JAX's."""
    values = [value if weight == 1 else value * weight for value, weight in zip(members, block.weights, strict=True)]
    match block.kind:
        case "series":
            return functools.reduce(xp.minimum, values)
        case "parallel":
            return functools.reduce(xp.maximum, values)
        case "sum":
            return functools.reduce(operator.add, values)
        case "k_of_n":
            return _kth_most(values, block.k, xp)
        case "standby":
            least, found = xp.inf, 0
            for value in values:
                serves = (value > 0) & (found < block.k)
                least, found = xp.where(serves, xp.minimum(least, value), least), found + serves
            return xp.where(found == block.k, least, 0.0)
        case "network":
            return widest_path(block.links, values, xp.minimum, xp.maximum)
    return xp.where(values[0] > 0, 0.0, 1.0)


def _kth_most(values: Sequence[Any], k: int, xp: Any) -> Any:
    ranks = min(k, len(values) + 1 - k)
    if ranks * len(values) > 200:
        return xp.sort(xp.stack(xp.broadcast_arrays(*values)), axis=0)[-k]
    # An insertion network that keeps only the ranks needed, counted from the nearer end.
    keep, pass_on = (xp.maximum, xp.minimum) if ranks == k else (xp.minimum, xp.maximum)
    kept: list[Any] = []
    for value in values:
        for rank, held in enumerate(kept):
            kept[rank], value = keep(held, value), pass_on(held, value)
        kept = [*kept, value][:ranks]
    return kept[-1]


def widest_path(
    links: Sequence[tuple[int, int]],
    values: Sequence[Any],
    both: Callable[[Any, Any], Any],
    either: Callable[[Any, Any], Any],
) -> Any:
    """The best path from node 0 to node 1, or None if there is none. Removes inner nodes, the least linked first."""
    around: dict[int, dict[int, Any]] = {0: {}, 1: {}}

    def link(a: int, b: int, value: Any) -> None:
        known = around.setdefault(a, {}).get(b)
        around[a][b] = around.setdefault(b, {})[a] = value if known is None else either(known, value)

    for (a, b), value in zip(links, values, strict=True):
        link(a, b, value)
    while len(around) > 2:
        node = min((node for node in around if node > 1), key=lambda node: len(around[node]))
        spokes = list(around.pop(node).items())
        for place, (a, first) in enumerate(spokes):
            del around[a][node]
            for b, second in spokes[:place]:
                link(a, b, both(first, second))
    return around[0].get(1)


def finish(block: Block, value: Any, required: Any, xp: Any) -> Any:
    if block.limit < float("inf"):
        value = xp.minimum(value, block.limit)
    return value if block.requires is None else xp.where(required > 0, value, 0.0)


class Levels:
    """The fraction that each block delivers, worked out when first asked for."""

    def __init__(self, system: System, of_part: Callable[[int], Any], xp: Any) -> None:
        self.system, self.of_part, self.xp = system, of_part, xp
        self._known: dict[int, Any] = {}

    def __getitem__(self, place: int) -> Any:
        if place not in self._known:
            self._known[place] = self.work_out(self.system.blocks[place])
        return self._known[place]

    def work_out(self, block: Block) -> Any:
        if block.kind == "part":
            return self.of_part(block.part)
        value = combine(block, [self[member] for member in block.members], self.xp)
        return finish(block, value, None if block.requires is None else self[block.requires], self.xp)

    def works(self, place: int) -> Any:
        return self[place] > 0


def in_service(levels: Levels, parts: Sequence[int], dormant: Callable[[Block], Any]) -> dict[int, Any]:
    """For each of `parts`, the product of `dormant(block)` over the standby blocks in which it now stands idle.

    A part with several uses ages as its busiest use has it.
    """
    system, xp = levels.system, levels.xp
    users, holders = _users(system)

    @functools.cache
    def carriers(place: int) -> list[Any]:
        block, found, carrying = system.blocks[place], 0, []
        for member in block.members:
            carrying.append(levels.works(member) & (found < block.k))
            found = found + carrying[-1]
        return carrying

    @functools.cache
    def pace(place: int) -> Any:
        uses = []
        for user, position in users[place]:
            block, outer = system.blocks[user], pace(user)
            if outer is None and block.kind != "standby":
                return None
            own = xp.where(carriers(user)[position], 1.0, dormant(block)) if block.kind == "standby" else 1.0
            uses.append(own if outer is None else own * outer)
        return functools.reduce(xp.maximum, uses) if uses else None

    paces = {part: pace(holders[part]) if part in holders else None for part in parts}
    return {part: 1.0 if value is None else value for part, value in paces.items()}


@functools.lru_cache(maxsize=32)
def _users(system: System) -> tuple[list[list[tuple[int, int]]], dict[int, int]]:
    users: list[list[tuple[int, int]]] = [[] for _ in system.blocks]
    for place, block in enumerate(system.blocks):
        for position, member in enumerate(block.members):
            users[member].append((place, position))
    return users, {block.part: place for place, block in enumerate(system.blocks) if block.kind == "part"}


@functools.lru_cache(maxsize=32)
def suspenders(system: System) -> dict[int, list[int]]:
    """The `suspend` blocks around each part that has any."""
    around: dict[int, list[int]] = {}
    for place, block in enumerate(system.blocks):
        for part in system.parts_under(place) if block.suspend else ():
            around.setdefault(part, []).append(place)
    return around


@functools.lru_cache(maxsize=32)
def all_or_nothing(system: System) -> tuple[bool, ...]:
    """For each block, whether it is sure to deliver either its rating or nothing."""
    binary: list[bool] = []
    for block in system.blocks:
        if block.kind == "part":
            binary.append(set(system.parts[block.part].levels) <= {0.0, 1.0})
            continue
        plain = all(binary[member] for member in block.members) and min(block.weights) >= 1
        adds = block.kind == "sum" and len(block.members) > 1
        capped = block.kind == "series" or block.limit == 1 or (max(block.weights) == 1 and not adds)
        binary.append(block.kind == "not" or (plain and capped))
    return tuple(binary)
