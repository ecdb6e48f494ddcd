"""Chains too large for a matrix, held as lists of transitions.

States are numbered in layers, breadth first. Transitions are stored in chunks that never span two layers, so that a
loop over chunks is a Gauss-Seidel sweep. A transition holds a place in a short table of rates, not a rate.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_WIDEST_CHUNK = 2**13  # So that a chunk's work stays in the cache.

Piece = tuple[np.ndarray, np.ndarray, np.ndarray]


class Links(NamedTuple):
    """Transitions, each field as (chunks, width). The last place in the table of rates, a 0, is for padding."""

    sources: Array
    targets: Array
    places: Array

    @staticmethod
    def of(layers: Sequence[Piece], rate_count: int) -> "Links":
        lengths = np.array([len(layer[0]) for layer in layers], int)
        width = int(np.clip(lengths.sum() // (4 * max(np.count_nonzero(lengths), 1)), 1, _WIDEST_CHUNK))
        starts = np.cumsum([0, *-(-lengths // width)]) * width
        fields = []
        for field, dtype, padding in (
            (0, np.uint32, 0),
            (1, np.uint32, 0),
            (2, np.min_scalar_type(rate_count), rate_count),
        ):
            values = np.full(max(starts[-1], width), padding, dtype)
            for layer, start, length in zip(layers, starts, lengths, strict=False):
                values[start : start + length] = layer[field]
            fields.append(values.reshape(-1, width))
        return Links(*fields)  # type: ignore[arg-type]

    def carry(self, rates: Array, values: Array, into: Array, back: bool = False) -> Array:
        """`into` plus `values` times the matrix of rates; with `back`, the matrix times `values`."""
        origins, ends = (self.targets, self.sources) if back else (self.sources, self.targets)
        return _add(into, ends, _read(values, origins) * _read(jnp.append(rates, 0.0), self.places))

    def cascade(self, rates: Array, stays: Array, values: Array, descending: bool, back: bool) -> Array:
        """As `carry` into `values` itself, a chunk at a time, so that what arrives is carried on at once.

        Each rate is multiplied by its source's `stays`.
        """
        table = jnp.append(rates, 0.0)

        def chunk(values: Array, links: Links) -> tuple[Array, None]:
            origins, ends = (links.targets, links.sources) if back else (links.sources, links.targets)
            moved = _read(values, origins) * _read(stays, links.sources) * _read(table, links.places)
            return _add(values, ends, lax.optimization_barrier(moved)), None

        return lax.scan(chunk, values, self, reverse=descending)[0]


def _read(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds")


def _add(into: Array, places: Array, values: Array) -> Array:
    return into.at[places].add(values, mode="promise_in_bounds")


class Graph(NamedTuple):
    onward: Links  # To a later layer.
    backward: Links
    level: Links
    exits: Links  # Out of the chain. Their targets mean nothing.
    classes: Array  # Each state's closed class, or their count if it is in none.
    leaders: Array  # A state of each closed class.
    layers: Array  # Where each begins, and the number of states.

    @staticmethod
    def of(layers: np.ndarray, edges: Piece, rate_count: int) -> "Graph":
        """`edges` are sources, targets and places among the rates, in the order of their sources' layers.

        A negative target is out of the chain.
        """
        kinds: list[list[Piece]] = [[], [], [], []]
        cuts = np.searchsorted(edges[0], layers.astype(edges[0].dtype))
        for (low, high), (first, last) in zip(
            itertools.pairwise(layers.tolist()), itertools.pairwise(cuts), strict=True
        ):
            sources, targets, places = (field[first:last] for field in edges)
            onward, earlier, out = targets >= high, targets < low, targets < 0
            for kind, chosen in zip(kinds, (onward, earlier & ~out, ~(onward | earlier), out), strict=True):
                kind.append((sources[chosen], targets[chosen], places[chosen]))
        returns = np.zeros(layers[-1], bool)
        for sources, _, _ in kinds[1]:
            returns[sources] = True
        if returns[1:].all() and not any(len(sources) for sources, _, _ in kinds[3]):
            # All lead back to the first state. Any that it does not lead to get no probability in its class.
            classes, leaders = np.zeros(layers[-1], np.int32), np.zeros(1, int)
        else:
            classes, leaders = _closed_classes(layers[-1], edges[0], edges[1])
        return Graph(*(Links.of(kind, rate_count) for kind in kinds), classes, leaders, layers)  # type: ignore[arg-type,call-arg]

    @property
    def size(self) -> int:
        return len(self.classes)

    @property
    def effort(self) -> int:
        """The cost of going once over all transitions, in transitions, with the overhead of states and chunks."""
        return sum(links.sources.size + 100 * len(links.sources) for links in self[:3]) + self.size + 5000  # type: ignore[attr-defined]

    def carry(self, rates: Array, values: Array, back: bool = False) -> Array:
        found = jnp.zeros(self.size)
        for links in (self.onward, self.backward, self.level):
            found = links.carry(rates, values, found, back)
        return found

    def absorption(self, rates: Array) -> Array:
        return _add(jnp.zeros(self.size), self.exits.sources, _read(jnp.append(rates, 0.0), self.exits.places))

    def leaving(self, rates: Array) -> Array:
        found = self.absorption(rates)
        for links in (self.onward, self.backward, self.level):
            found = _add(found, links.sources, _read(jnp.append(rates, 0.0), links.places))
        return found


def _closed_classes(size: int, sources: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import csgraph, csr_array

    targets = np.where(targets < 0, size, targets)
    matrix = csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(size + 1, size + 1))
    count, labels = csgraph.connected_components(matrix, connection="strong")
    closed = np.arange(count) != labels[size]
    closed[labels[sources[labels[sources] != labels[targets]]]] = False
    classes = np.where(closed, closed.cumsum() - 1, closed.sum())[labels[:size]].astype(np.int32)
    return classes, np.unique(classes, return_index=True)[1][: closed.sum()]
