"""Chains too large for a matrix, held as lists of transitions.

States are numbered in layers, breadth first. Transitions are stored in chunks that never span two layers, so that a
loop over chunks is a Gauss-Seidel sweep. A transition holds an index into a short table of rates, not a rate.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

_WIDEST_CHUNK = 2**14  # So that a chunk's work stays in the cache.

Table = Array | np.ndarray
Piece = tuple[np.ndarray, np.ndarray, np.ndarray]  # The sources, targets and rate indices of some transitions.


class Links(NamedTuple):
    """Transitions, each field as (chunks, width). The last entry in the table of rates, a 0, is for padding."""

    sources: Table
    targets: Table
    indices: Table

    @staticmethod
    def of(layers: Sequence[Piece], rate_count: int, chosen: Sequence[np.ndarray] | None = None) -> "Links":
        """Returns the transitions of all layers or, with `chosen`, those that its masks pick in each."""
        lengths = np.array([len(layer[0]) for layer in layers] if chosen is None else [*map(np.count_nonzero, chosen)])
        width = int(np.clip(lengths.sum() // (4 * max(int(np.count_nonzero(lengths)), 1)), 1, _WIDEST_CHUNK))
        starts = np.cumsum([0, *-(-lengths // width)])
        dtypes = np.uint32, np.uint32, np.min_scalar_type(rate_count)
        fields = [np.zeros((starts[-1], width), dtype) for dtype in dtypes]
        fields[2][:] = rate_count
        for index in np.flatnonzero(lengths).tolist():
            for field, values in zip(fields, layers[index], strict=True):
                field[starts[index] :].ravel()[: lengths[index]] = values if chosen is None else values[chosen[index]]
        return Links(*fields)

    def carry(self, rates: Array, values: Array, into: Array, back: bool = False) -> Array:
        """Returns `into` plus `values` times the matrix of rates, or with `back`, plus the matrix times `values`."""
        return _carry(self.reversed() if back else self, rates, values, into) if len(self.sources) else into

    def reversed(self) -> "Links":
        return Links(self.targets, self.sources, self.indices)

    def totals(self, rates: Array, into: Array) -> Array:
        """Returns `into` plus the rates out of each source."""
        return self._replace(targets=self.sources).carry(rates, jnp.ones_like(into), into)

    def cascade(self, rates: Array, stays: Array, values: Array, descending: bool, back: bool) -> Array:
        """Carries `values` into themselves, a chunk at a time, so that what arrives is carried on at once.

        Each rate is multiplied by its source's `stays`.
        """
        table = jnp.append(rates, 0.0)

        def chunk(values: Array, links: Links) -> tuple[Array, None]:
            origins, ends = (links.targets, links.sources) if back else (links.sources, links.targets)
            moved = _read(values, origins) * _read(stays, links.sources) * _read(table, links.indices)
            return _add(values, ends, lax.optimization_barrier(moved)), None

        return lax.scan(chunk, values, self, reverse=descending)[0] if len(self.sources) else values


def _read(values: Array, indices: Table) -> Array:
    return values.at[indices].get(mode="promise_in_bounds")


def _add(into: Array, indices: Table, values: Array) -> Array:
    return into.at[indices].add(values, mode="promise_in_bounds")


def _at_once(links: Links, rates: Array, values: Array, into: Array) -> Array:
    return _add(into, links.targets, _read(values, links.sources) * _read(jnp.append(rates, 0.0), links.indices))


def _by_chunks(links: Links, rates: Array, values: Array, into: Array) -> Array:
    """Does what `_at_once` does, twice as fast and with no number in memory for each transition."""
    return lax.scan(jax.checkpoint(lambda into, chunk: (_at_once(chunk, rates, values, into), None)), into, links)[0]


_carry = jax.custom_jvp(_by_chunks)


@functools.partial(_carry.defjvp, symbolic_zeros=True)
def _carry_jvp(given: tuple[Links, Array, Array, Array], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    links, rates, values, into = given
    _, of_rates, of_values, change = changes
    change = jnp.zeros_like(into) if isinstance(change, SymbolicZero) else change
    if not isinstance(of_rates, SymbolicZero):
        change = _by_chunks(links, of_rates, values, change)
    if not isinstance(of_values, SymbolicZero):
        # Here the loop's transpose would go over all states for each chunk.
        change = _at_once(links, rates, of_values, change)
    return _carry(*given), change


class Graph(NamedTuple):
    """A chain's transitions, by the layer that they lead to, and its closed classes."""

    onward: Links  # To a later layer.
    backward: Links  # To an earlier one.
    level: Links  # Within a layer.
    exits: Links  # Out of the chain. Their targets mean nothing.
    classes: Table  # Each state's closed class, or their count if it is in none.
    leaders: Table  # A state of each closed class.
    layers: Table  # Where each begins, and the number of states.

    @staticmethod
    def of(layers: np.ndarray, edges: Piece, rate_count: int) -> "Graph":
        """Returns the graph of `edges`: sources, targets and indices into the rates, by their sources' layers.

        A negative target is out of the chain.
        """
        cuts = np.searchsorted(edges[0], layers.astype(edges[0].dtype))
        pieces = [(edges[0][a:b], edges[1][a:b], edges[2][a:b]) for a, b in itertools.pairwise(cuts)]
        kinds = []
        returns = np.zeros(layers[-1], bool)  # Whether a state has a way to an earlier layer.
        for (low, high), (sources, targets, _) in zip(itertools.pairwise(layers.tolist()), pieces, strict=True):
            onward, earlier, out = targets >= high, targets < low, targets < 0
            kinds.append((onward, earlier & ~out, ~(onward | earlier), out))
            returns[sources[earlier]] = True
        onward, backward, level, exits = (Links.of(pieces, rate_count, chosen) for chosen in zip(*kinds, strict=True))
        if returns[1:].all() and not len(exits.sources):
            # All lead back to the first state. Any that it does not lead to get no probability in its class.
            classes, leaders = np.zeros(layers[-1], np.int32), np.zeros(1, int)
        else:
            classes, leaders = _closed_classes(layers[-1], edges[0], edges[1])
        return Graph(onward, backward, level, exits, classes, leaders, layers)

    @property
    def size(self) -> int:
        return len(self.classes)

    @property
    def effort(self) -> int:
        """The cost of going once over all transitions, in transitions, with the overhead of states and chunks."""
        inner = self.onward, self.backward, self.level
        return sum(links.sources.size + 300 * len(links.sources) for links in inner) + self.size + 5000

    def carry(self, rates: Array, values: Array, back: bool = False) -> Array:
        arriving = jnp.zeros(self.size)
        for links in (self.onward, self.backward, self.level):
            arriving = links.carry(rates, values, arriving, back)
        return arriving

    def absorption(self, rates: Array) -> Array:
        """Returns each state's rate out of the chain."""
        return self.exits.totals(rates, jnp.zeros(self.size))

    def leaving(self, rates: Array) -> Array:
        """Returns each state's total rate, to other states and out of the chain."""
        total = self.absorption(rates)
        for links in (self.onward, self.backward, self.level):
            total = links.totals(rates, total)
        return total


def _closed_classes(size: int, sources: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns `Graph.classes` and `Graph.leaders`."""
    from scipy.sparse import csgraph, csr_array

    targets = np.where(targets < 0, size, targets)
    matrix = csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(size + 1, size + 1))
    count, labels = csgraph.connected_components(matrix, connection="strong")
    closed = np.arange(count) != labels[size]
    closed[labels[sources[labels[sources] != labels[targets]]]] = False
    classes = np.where(closed, closed.cumsum() - 1, closed.sum())[labels[:size]].astype(np.int32)
    return classes, np.unique(classes, return_index=True)[1][: closed.sum()]
