"""The maximum flow through a network, which equals its minimum cut. Node 0 is the source and node 1 the sink.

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

    is_cut: np.ndarray  # For each entry of the table, 1 if the link leads from the source's side to the sink's.
    closes: tuple[int, ...]  # The axes of the nodes whose last link this is.

    def applied(self, table: Values, carried: Values, cases_ndim: int) -> Values:
        """Returns the table after this link, whose capacity is `carried`."""
        table = table + self.is_cut.reshape(self.is_cut.shape + (1,) * cases_ndim) * carried
        return table.min(self.closes) if self.closes else table


def narrow_order(links: Links) -> list[int]:
    """Returns an order of the links that keeps few nodes open.

    Nodes are taken one by one, each time the one that leaves the fewest open.
    """
    neighbours: dict[int, set[int]] = defaultdict(set)
    for a, b in links:
        neighbours[a].add(b)
        neighbours[b].add(a)
    # How many of its inner neighbours each node still waits for.
    unplaced_neighbours = {node: sum(other > 1 for other in others) for node, others in neighbours.items() if node > 1}
    rank = {0: -1, 1: -1}
    unplaced = set(unplaced_neighbours)
    frontier = dict.fromkeys(sorted(neighbours[0] - {1})[:1])

    def growth(node: int) -> int:
        """Returns by how many the open nodes grow if this node is taken next."""
        placed = (other for other in neighbours[node] if other > 1 and other in rank)
        return (unplaced_neighbours[node] > 0) - sum(unplaced_neighbours[other] == 1 for other in placed)

    while unplaced:
        node = min(frontier or [min(unplaced)], key=growth)
        rank[node] = len(rank)
        unplaced.remove(node)
        frontier.pop(node, None)
        for other in sorted(neighbours[node] - {0, 1}):
            unplaced_neighbours[other] -= 1
            if other in unplaced:
                frontier[other] = None
    return sorted(range(len(links)), key=lambda index: sorted((rank[node] for node in links[index]), reverse=True))


@functools.lru_cache(maxsize=64)
def stages(links: Links, directed: bool) -> tuple[Stage, ...]:
    """Returns the stage of each link, in the order given."""
    links_left = Counter(node for link in links for node in link)
    open_nodes: list[int] = []
    by_link = []
    for link in links:
        open_nodes = [node for node in link if node > 1 and node not in open_nodes] + open_nodes
        links_left.subtract(link)
        start, end = (
            np.reshape([0, 1] if node > 1 else node, [1 + (other == node) for other in open_nodes]) for node in link
        )
        closes = tuple(axis for axis, node in enumerate(open_nodes) if not links_left[node])
        by_link.append(Stage(np.asarray(start < end if directed else start != end, float), closes))
        open_nodes = [node for node in open_nodes if links_left[node]]
    return tuple(by_link)


def most_open(links: Links) -> int:
    """Returns the largest number of nodes that are open at once, if the links are taken in this order."""
    last = {node: index for index, link in enumerate(links) for node in link}
    open_nodes: set[int] = set()
    most = 0
    for index, link in enumerate(links):
        open_nodes |= set(link) - {0, 1}
        most = max(most, len(open_nodes))
        open_nodes -= {node for node in link if last[node] == index}
    return most


def greatest_flow(links: Links, directed: bool, capacities: Sequence[Values], xp: ModuleType) -> Values:
    """Returns the maximum flow, given the capacity of each link in each state or story."""
    table = xp.zeros(())
    cases_ndim = max(map(np.ndim, capacities))
    for stage, capacity in zip(stages(links, directed), capacities, strict=True):
        table = stage.applied(table, capacity, cases_ndim)
    return table
