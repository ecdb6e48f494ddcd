"""Explores the states that a group of parts can reach, and solves the resulting chains by whichever method fits."""

import functools
import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.state_space.chain_size import check_size, estimates
from jaxrel.exact.state_space.numbering import ABSORBED, GoesOn, numbering_for
from jaxrel.exact.state_space.symbols import symbol_values
from jaxrel.exact.state_space.transitions import Dynamics, Edges
from jaxrel.markov import elimination, iteration, stepping, transient
from jaxrel.markov.sparse import Graph, Links
from jaxrel.model.rules.features import COUPLING, MARKOVIAN, QUEUEING, Feature, obstacle
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.indexing import summed_into

SUPPORTS = MARKOVIAN | COUPLING | QUEUEING

# A matrix costs the cube of its size, whatever the rates and times. Past this, iteration is nearly always far quicker.
MOST_STATES_IN_A_MATRIX = 1200
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain whose rates are symbols. Its methods take the values of those symbols.

    A large chain is solved by iteration, and gives NaN rather than miss its `accuracy`.
    """

    dynamics: Dynamics
    states: np.ndarray
    layers: np.ndarray  # The index of the first state at each distance from the start, and then the number of states.
    edges: Edges  # Here the targets are indices into `states` too.
    start: Edges
    failures: np.ndarray  # Pairs of an edge and a part (as a column) that fails along it. Only for models with costs.

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def is_large(self) -> bool:
        return self.size > MOST_STATES_IN_A_MATRIX

    @property
    def accuracy(self) -> float:
        """Returns a bound on its solvers' relative error, apart from rounding."""
        return iteration.WORST_ERROR if self.is_large else 0.0

    @functools.cached_property
    def shape(self) -> object:
        """Returns a key that is equal for chains that differ only in what their symbols stand for.

        The very largest chains are not compared.
        """
        if len(self.edges.sources) > 1_000_000:
            return self
        arrays = (*self.edges, *self.start, self.failures, np.array([self.size, len(self.dynamics.symbols)]))
        return hashlib.sha256(b"|".join(np.ascontiguousarray(array).tobytes() for array in arrays)).digest()

    @property
    def _moves(self) -> Edges:
        """Returns the edges that change the state. An edge that triggers undo at once counts only for its costs."""
        changes = self.edges.sources != self.edges.targets
        return self.edges if changes.all() else self.edges.where(changes)

    @functools.cached_property
    def graph(self) -> Graph:
        return Graph.of(self.layers, self._moves, len(self.dynamics.symbols))

    def within(self, kept: np.ndarray) -> "Chain":
        """Returns the chain that is absorbed on leaving the `kept` states."""
        counts = np.insert(kept.cumsum(dtype=np.int32), 0, 0)
        numbers = np.where(kept, counts[:-1], ABSORBED)
        edges = self.edges.where(kept[self.edges.sources])
        edges = edges._replace(sources=numbers[edges.sources], targets=numbers[edges.targets])
        start = self.start._replace(targets=numbers[self.start.targets])
        return replace(self, states=self.states[kept], layers=counts[self.layers], edges=edges, start=start)

    def first(self, symbols: Array) -> Array:
        """Returns the distribution at time 0."""
        return summed_into((self.size + 1,), [self.start.targets], symbols, self.start.symbols)[:-1]

    def matrix(self, symbols: Array) -> tuple[Array, Array]:
        """Returns the rates between states, and the rates of absorption."""
        sources, targets, indices = self._moves
        whole = summed_into((self.size, self.size + 1), [sources, targets], symbols, indices)
        return whole[:, :-1], whole[:, -1]

    def long_run(self, symbols: Array) -> Array:
        if self.is_large:
            return iteration.long_run(self.graph, symbols, self.first(symbols))[0]
        return elimination.long_run(self.matrix(symbols)[0], self.first(symbols))

    def expectations(self, symbols: Array, rewards: Links, count: int, times: Array | None) -> Array:
        """Returns the expected rewards at `times`, or in the long run, as (times, count). Each reward is a symbol."""
        if self.is_large and times is None:
            return rewards.carry(symbols, self.long_run(symbols), jnp.zeros(count))[None]
        if self.is_large:
            return stepping.expectations(self.graph, symbols, self.first(symbols), times, rewards, count)
        matrix = summed_into((self.size, count), [rewards.sources, rewards.targets], symbols, rewards.indices)
        if times is None:
            return self.long_run(symbols)[None] @ matrix
        return transient.transient(self.matrix(symbols)[0], self.first(symbols), times) @ matrix

    def survival(self, symbols: Array, start: Array, times: Times) -> Array:
        if self.is_large:
            return stepping.expectations(self.graph, symbols, start, times, None, 1)[:, 0]
        return transient.survival(*self.matrix(symbols), start, times, doublings=112)

    def time_to_absorption(self, symbols: Array, start: Array) -> tuple[Array, Array]:
        """Returns the mean time to absorption from `start`, and the longest finite mean from any state."""
        if self.is_large:
            return iteration.time_to_absorption(self.graph, symbols, start)[:2]
        return elimination.time_to_absorption(*self.matrix(symbols), start)


def explore(system: System, parts: tuple[int, ...], goes_on: GoesOn = None, lump: bool = True) -> Chain:
    """Returns the chain of `parts`, found breadth first from the start.

    A state for which `goes_on` is false is not kept, and the edges to it have the target `ABSORBED`.
    """
    require_markov(system, parts)
    return explore_by(Dynamics(system, parts, lump), goes_on)


def require_markov(system: System, parts: tuple[int, ...], supports: Feature = SUPPORTS) -> None:
    """Raises `Unavailable` if the parts have a feature beyond `supports`."""
    if cause := obstacle(system, supports, parts):
        names = ", ".join(system.parts[index].name for index in parts[:3]) + (", ..." if len(parts) > 3 else "")
        raise Unavailable(f"{cause}, so there is no Markov chain" + (f" of {names}" if len(parts) > 1 else ""))


def explore_by(dynamics: Dynamics, goes_on: GoesOn = None) -> Chain:
    """Does what `explore` does, for any rules of motion."""
    numbering = numbering_for(dynamics, goes_on)
    unlike = dynamics.size - sum(len(columns) - 1 for columns in dynamics.classes)
    check_size(numbering, 1, unlike)
    start = dynamics.start()
    start = start._replace(targets=numbering.numbers(start.targets))
    batch = max(1, _CELLS_AT_ONCE // (dynamics.width * (unlike + 4)))
    estimated = False
    # These grow in place: joining pieces at the end would double the memory.
    fields = [bytearray() for _ in range(4)]
    layers = [np.concatenate(numbering.found)]
    edge_count = 0
    while len(layers[-1]):
        done = numbering.count - len(layers[-1])
        numbering.found = []
        for at in range(0, len(layers[-1]), batch):
            if not estimated and numbering.count > MOST_STATES_IN_A_MATRIX:
                for estimate in estimates(numbering, min(batch, 32)):
                    check_size(numbering, *estimate)
                estimated = True
            edges, failing = numbering.edges(layers[-1][at : at + batch])
            more = edges.sources + (done + at), edges.targets, edges.symbols, failing + np.array([edge_count, 0])
            for field, values in zip(fields, more, strict=True):
                field += np.ascontiguousarray(values, np.int32).ravel().data
            edge_count += len(edges.sources)
            check_size(numbering, numbering.count, edge_count)
        layers.append(np.concatenate(numbering.found))
    starts = np.cumsum([0, *map(len, layers[:-1])])
    *transitions, failures = (np.frombuffer(field, np.int32) for field in fields)
    return Chain(dynamics, np.concatenate(layers), starts, Edges(*transitions), start, failures.reshape(-1, 2))


def batches(chains: Sequence[Chain], marks: Sequence[Hashable] | None = None) -> Iterator[list[int]]:
    """Yields the indices of chains that have one shape and one mark, and so can be solved in one `vmap`."""
    alike = defaultdict(list)
    for index, chain in enumerate(chains):
        alike[chain.shape, marks[index] if marks else None].append(index)
    yield from alike.values()


def batch_values(chains: Sequence[Chain], numbers: Array, stress: Array) -> Array:
    """Returns the values of the symbols of chains of one shape, with a row for each chain."""
    symbols = [symbol for chain in chains for symbol in chain.dynamics.symbols]
    return symbol_values(symbols, numbers, stress).reshape(len(chains), -1)
