"""Sets of clocks or tickets that know their least, so that no event has to look through them all."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int64

from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import barrier, together
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import EVERYWHERE, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, Stored, in_branch, when

_MOST_CHILDREN = 12
_MOST_IN_A_PASS = 64


class MinTrees:
    """A tree for each owner, such as a crew, whose leaves are that owner's rows. Each node is its children's least.

    All the trees have one depth and lie in one array, level by level, with the children of a node side by side.
    """

    def __init__(self, name: str, owners: np.ndarray, count: int) -> None:
        """Makes a tree for each of `count` owners. `owners` has each row's, or `NO_ROW` for a row that is never set."""
        self._nodes = Column(name)
        sizes = np.bincount(owners[owners >= 0], minlength=count)
        most = int(sizes.max(initial=1))
        depth = math.ceil(math.log(most, _MOST_CHILDREN) - 1e-9)
        self._children = math.ceil(most ** (1 / depth) - 1e-9) if depth else 1
        # For each level, from the leaves to the roots: where it starts, and where each node from below goes in it.
        self._levels: list[tuple[int, np.ndarray]] = []
        start = 0
        for level in range(depth + 1):
            room = np.maximum(-(-sizes // self._children), 1) * (self._children if level < depth else 1)
            self._levels.append((start, start + np.append(room.cumsum() - room, 0)[owners] + _ranks(owners)))
            start += int(room.sum())
            sizes = room // self._children
            owners = np.repeat(np.arange(count), sizes)
        self._size, self._roots = start, start - count
        self._is_used = self._levels[0][1] >= 0

    def start(self, values: Rows) -> None:
        levels, ends = [], [*(start for start, _ in self._levels[1:]), self._size]
        for (start, places), end in zip(self._levels, ends, strict=True):
            sources = np.full(end - start, len(values))
            sources[places[places >= 0] - start] = np.flatnonzero(places >= 0)
            levels.append(jnp.concatenate([values, jnp.full_like(values[:1], UNSET)])[sources])
            if end < self._size:
                values = levels[-1].reshape(-1, self._children, values.shape[1]).min(1)
        self._nodes.start(jnp.concatenate(levels))

    def start_empty(self, lanes: int) -> None:
        self._nodes.start(rows.filled(self._size, lanes, UNSET))

    def _leaf(self, row: Index) -> Index:
        return lookup(np.maximum(self._levels[0][1], 0).astype(np.int32), row)

    def __getitem__(self, row: Index) -> Ticks:
        return self._nodes[self._leaf(row)]

    @property
    def values(self) -> Rows:
        return jnp.where(self._is_used[:, None], self._nodes.value[self._levels[0][1]], UNSET)

    @property
    def roots(self) -> Rows:
        return self._nodes.value[self._roots :]

    def least(self, owner: Index) -> Ticks:
        return self._nodes[self._roots + owner]

    def earliest(self) -> Ticks:
        """Returns the least value, for a set that has only one tree."""
        return self._nodes.value[self._roots]

    def set(self, row: Index, value: ArrayLike, where: Mask = EVERYWHERE) -> None:
        when(where, lambda: self._set(self._leaf(row), value))

    def _set(self, place: Index, value: ArrayLike) -> None:
        self._nodes.set(place, value)
        for (start, _), (_, parents) in zip(self._levels, self._levels[1:], strict=False):
            family = rows.divided(place - start, self._children)
            least = self._nodes.least(start + family * self._children, self._children)
            place = lookup(parents.astype(np.int32), family)
            self._nodes.set(place, least)


def _ranks(owners: np.ndarray) -> np.ndarray:
    """Returns each row's number among those of its owner. It is far below 0 for a row that has none."""
    order = np.argsort(owners, kind="stable")
    ranks = np.empty(len(owners), int)
    ranks[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    return np.where(owners >= 0, ranks, -(2**40))


class ClockRows:
    """Clocks for stories in a CPU's vectors. There a pass over a few dozen rows is quicker than any tree."""

    def __init__(self, name: str, is_mostly_set: bool) -> None:
        self._clocks, self._is_mostly_set = Column(name), is_mostly_set

    def start(self, clocks: Rows) -> None:
        self._clocks.start(clocks)

    def __getitem__(self, row: Index) -> Ticks:
        return self._clocks[row]

    def earliest(self) -> Ticks:
        return rows.least(self._clocks.value)

    def set(self, row: Index, clock: ArrayLike, where: Mask = EVERYWHERE) -> None:
        self._clocks.value = rows.set_clock(self._clocks.value, row, in_branch(where), clock, self._is_mostly_set)


class Tournament:
    """A large set of clocks for stories in vectors, in groups that each know their earliest.

    One story's group lies on a line or two of a CPU's cache.
    """

    def __init__(self, name: str, count: int) -> None:
        self._groups, self._earliest = Stored(name), Stored(f"{name}, the earliest of each group")
        self._size = 16 if count <= 512 else 32

    def start(self, clocks: Rows) -> None:
        padded = jnp.pad(clocks, ((0, -len(clocks) % self._size), (0, 0)), constant_values=UNSET)
        grouped = padded.reshape(-1, self._size, clocks.shape[1])
        self._groups.start(grouped.swapaxes(1, 2).reshape(-1, self._size))
        self._earliest.start(grouped.min(1))

    def _group(self, row: Index) -> Index:
        lanes = self._earliest.value.shape[1]
        return (jnp.maximum(row, 0) >> self._size.bit_length() - 1) * lanes + np.arange(lanes, dtype=np.int32)

    def __getitem__(self, row: Index) -> Ticks:
        return barrier(
            jnp.take(self._groups.value, self._group(row) * self._size + (row & self._size - 1), mode="clip")
        )

    def earliest(self) -> Ticks:
        return rows.least(self._earliest.value)

    def set(self, row: Index, clock: ArrayLike, where: Mask = EVERYWHERE) -> None:
        groups, own, size = self._groups.value, self._group(row), self._size
        place = jnp.where(in_branch(where) & (row >= 0), own * size + (row & size - 1), groups.size + own)
        own, place, clock = together((own, place, jnp.asarray(clock)), len(own))
        self._groups.value = groups = rows.put(groups, place, clock)
        members = barrier(groups.at[own].get(mode="promise_in_bounds", wrap_negative_indices=False))
        self._earliest.value = rows.put(self._earliest.value, own, _least_of_each(members))


def _least_of_each(members: Int64[Array, "stories clocks"]) -> Ticks:
    """Returns each story's least, four neighbours at a time. A CPU would compare any more one by one."""
    least, lanes = members.ravel(), len(members)
    while len(least) > lanes:
        grouped = least.reshape(-1, min(4, len(least) // lanes))
        least = barrier(functools.reduce(jnp.minimum, (grouped[:, each] for each in range(grouped.shape[1]))))
    return least


def one_tree(name: str, count: int) -> MinTrees:
    return MinTrees(name, np.zeros(count, int), 1)


def clock_set(
    name: str, count: int, in_vectors: bool, is_mostly_set: bool = False
) -> MinTrees | ClockRows | Tournament:
    """Returns a set of that many clocks. `is_mostly_set` says that nearly every event sets one of them."""
    if not in_vectors:
        return one_tree(name, count)
    return ClockRows(name, is_mostly_set) if count <= _MOST_IN_A_PASS else Tournament(name, count)
