"""The greatest flow through a network, which is its least cut. Node 0 is the source and node 1 the sink.

Links are taken one by one. A node is open from its first link to its last, and a table holds the least cut so far for
each way of putting the open nodes on the source's side or the sink's. That is a fixed series of sums and minima, so it
serves many states or stories at once, and has derivatives.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxrel.numerics.arrays import Values

MAX_OPEN_NODES = 13

Links = tuple[tuple[int, int], ...]


class Stage(NamedTuple):
    """What one link does to the table, which has an axis for each open node, the newest first."""

    is_cut: np.ndarray
    closes: tuple[int, ...]  # The axes of the nodes whose last link this is.

    def applied(self, table: Values, carried: Values, cases_ndim: int) -> Values:
        table = table + self.is_cut.reshape(self.is_cut.shape + (1,) * cases_ndim) * carried
        return table.min(self.closes) if self.closes else table


def narrow_order(links: Links) -> list[int]:
    """An order of the links that keeps few nodes open. Each next node is the one that leaves the fewest."""
    around: dict[int, set[int]] = defaultdict(set)
    for a, b in links:
        around[a].add(b)
        around[b].add(a)
    # How many of its inner neighbours each node still waits for.
    waits = {node: sum(other > 1 for other in others) for node, others in around.items() if node > 1}
    turn, unplaced, near = {0: -1, 1: -1}, set(waits), dict.fromkeys(sorted(around[0] - {1})[:1])

    def opened(node: int) -> int:
        return (waits[node] > 0) - sum(waits[other] == 1 for other in around[node] if other > 1 and other in turn)

    while unplaced:
        node = min(near or [min(unplaced)], key=opened)
        turn[node] = len(turn)
        unplaced.remove(node)
        near.pop(node, None)
        for other in sorted(around[node] - {0, 1}):
            waits[other] -= 1
            near.update({other: None} if other in unplaced else {})
    return sorted(range(len(links)), key=lambda index: sorted((turn[node] for node in links[index]), reverse=True))


@functools.lru_cache(maxsize=64)
def stages(links: Links, directed: bool) -> tuple[Stage, ...]:
    left, open_nodes, made = Counter(node for link in links for node in link), list[int](), []
    for link in links:
        open_nodes = [node for node in link if node > 1 and node not in open_nodes] + open_nodes
        left.subtract(link)
        start, end = (
            np.reshape([0, 1] if node > 1 else node, [1 + (other == node) for other in open_nodes]) for node in link
        )
        closes = tuple(axis for axis, node in enumerate(open_nodes) if not left[node])
        made.append(Stage(np.asarray(start < end if directed else start != end, float), closes))
        open_nodes = [node for node in open_nodes if left[node]]
    return tuple(made)


def most_open(links: Links) -> int:
    last = {node: index for index, link in enumerate(links) for node in link}
    open_nodes, most = set[int](), 0
    for index, link in enumerate(links):
        open_nodes |= set(link) - {0, 1}
        most = max(most, len(open_nodes))
        open_nodes -= {node for node in link if last[node] == index}
    return most


def greatest_flow(links: Links, directed: bool, capacities: Sequence[Values], xp: ModuleType) -> Values:
    table, cases_ndim = xp.zeros(()), max(map(np.ndim, capacities))
    for stage, capacity in zip(stages(links, directed), capacities, strict=True):
        table = stage.applied(table, capacity, cases_ndim)
    return table
