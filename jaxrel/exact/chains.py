"""Explores the states that a group of parts can reach, and gives the resulting chains their numbers."""

import functools
import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.dependence import not_markov
from jaxrel.exact.dynamics import Dynamics, Edges, Symbol
from jaxrel.markov.chain import MAX_DENSE_STATES
from jaxrel.model.inputs import rates
from jaxrel.model.structure import Levels
from jaxrel.model.system import ONE, ZERO, System

# An edge's target when it ends the exploration.
ABSORBED = -1


@dataclass(frozen=True, eq=False)
class Chain:
    dynamics: Dynamics
    states: np.ndarray
    edges: Edges  # Here the targets are places in `states` too.
    start: Edges
    failures: np.ndarray  # Pairs of an edge and a part (as a column) that fails along it. Only for models with costs.

    @property
    def size(self) -> int:
        return len(self.states)

    @functools.cached_property
    def shape(self) -> bytes:
        """The same for chains that differ only in what their symbols stand for."""
        arrays = (*self.edges, *self.start, self.failures, np.array([self.size, len(self.dynamics.symbols)]))
        return hashlib.sha256(b"|".join(np.ascontiguousarray(array).tobytes() for array in arrays)).digest()

    def edge_rates(self, symbols: Array) -> Array:
        return symbols[self.edges.symbols] * self.edges.weights

    def matrix(self, symbols: Array) -> tuple[Array, Array, Array]:
        """The rates between states, the rates of absorption, and the distribution at the start."""
        whole = (
            jnp.zeros((self.size, self.size + 1))
            .at[self.edges.sources, self.edges.targets]
            .add(self.edge_rates(symbols))
        )
        start = jnp.zeros(self.size + 1).at[self.start.targets].add(symbols[self.start.symbols])
        return whole[:, :-1], whole[:, -1], start[:-1]


def explore(
    system: System, parts: tuple[int, ...], goes_on: Callable[[Levels], Any] | None = None, lump: bool = True
) -> Chain:
    """Breadth first from the start. A state for which `goes_on` is false is not kept: edges to it are `ABSORBED`."""
    names = ", ".join(system.parts[place].name for place in parts[:3]) + (", ..." if len(parts) > 3 else "")
    if reason := not_markov(system, parts):
        raise Unavailable(f"{reason}, so there is no Markov chain" + (f" of {names}" if len(parts) > 1 else ""))

    def check_size(count: int) -> None:
        if count > MAX_DENSE_STATES:
            raise Unavailable(
                f"the Markov chain of {len(parts)} parts ({names}) has more states than the limit of {MAX_DENSE_STATES:,}"
            )

    dynamics = Dynamics(system, parts, lump, check_size)
    check_size(len(parts) - sum(len(columns) - 1 for columns in dynamics.classes) if goes_on is None else 0)
    known: dict[bytes, int] = {}
    found: list[np.ndarray] = []

    def numbered(edges: Edges) -> Edges:
        states, targets = dynamics.canonical(edges.targets), np.full(len(edges.sources), ABSORBED)
        kept = np.arange(len(states)) if goes_on is None else np.flatnonzero(goes_on(dynamics.levels(states)))
        count = len(known)
        keys = states[kept].view(np.dtype((np.void, states.itemsize * dynamics.width))).ravel().tolist()
        targets[kept] = [known.setdefault(key, len(known)) for key in keys]
        check_size(len(known))
        places, first = np.unique(targets, return_index=True)
        found.append(states[first[places >= count]])
        return edges._replace(targets=targets)

    start = numbered(dynamics.start())
    pieces, failures, done, edge_count = [start.where(np.zeros(0, int))], [np.zeros((0, 2), int)], 0, 0
    waiting = found[0]
    while len(waiting):
        # A few states at a time, so that a chain far past the limit is refused before it fills the memory.
        batch = max(1, 2_000_000 // dynamics.width**2)
        states, waiting = waiting[:batch], waiting[batch:]
        edges = dynamics.successors(states)
        if system.has_costs:
            newly = dynamics.failed(edges.targets) & ~dynamics.failed(states)[edges.sources]
            failures.append(np.argwhere(newly) + np.array([edge_count, 0]))
        pieces.append(numbered(edges._replace(sources=edges.sources + done)))
        done, edge_count = done + len(states), edge_count + len(edges.sources)
        waiting = np.concatenate([waiting, found[-1]])
    return Chain(dynamics, np.concatenate(found), Edges.joined(pieces), start, np.concatenate(failures))


def symbol_values(symbols: Sequence[Symbol], numbers: Array, stress: Array) -> Array:
    """The rate that each symbol stands for. `stress` has a factor for each of the system's stresses."""
    values = rates([symbol.time for symbol in symbols], numbers) * stress[np.array([s.stress for s in symbols])]
    if most := max(len(symbol.chances) for symbol in symbols):
        padded = np.array([symbol.chances + ((ONE, True),) * (most - len(symbol.chances)) for symbol in symbols])
        chances = numbers[padded[..., 0]]
        values = values * jnp.where(padded[..., 1] == 1, chances, 1 - chances).prod(1)
    if depth := max(len(pace) for symbol in symbols for pace in symbol.paces):
        paces = np.full((len(symbols), max(len(symbol.paces) for symbol in symbols), depth), int(ZERO))
        for row, symbol in zip(paces, symbols, strict=True):
            row[:] = [(pace + (ONE,) * depth)[:depth] for pace in (symbol.paces * len(row))[: len(row)]]
        values = values * numbers[paces].prod(2).max(1)
    return values


def batches(chains: Sequence[Chain], marks: Sequence[Any] | None = None) -> Iterator[list[int]]:
    """The places of chains that have one shape (and one mark), and so can be solved in one `vmap`."""
    alike = defaultdict(list)
    for place, chain in enumerate(chains):
        alike[chain.shape, marks[place] if marks else None].append(place)
    yield from alike.values()


def batch_values(chains: Sequence[Chain], numbers: Array, stress: Array) -> Array:
    """The values of the symbols of chains of one shape, a row for each."""
    symbols = [symbol for chain in chains for symbol in chain.dynamics.symbols]
    return symbol_values(symbols, numbers, stress).reshape(len(chains), -1)
