"""Solvers for modules that are Markov chains.

dp/dt = p Q.    Outcomes, fluxes and failures are all expected rewards, p · r.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.errors import Unavailable
from jaxrel.exact.solvers.base import Occupancy, Setting, Solver
from jaxrel.exact.state_space.chains import SUPPORTS, Chain, batch_values
from jaxrel.exact.state_space.outputs import patterns
from jaxrel.markov.sparse import Links
from jaxrel.numerics.arrays import Times, rounded

MAX_OUTCOMES = 20_000

Solved = TypeVar("Solved")


def outcomes(chain: Chain, blocks: Sequence[int | np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns each state's outcome, and the levels of `blocks` in each outcome.

    A block is given by its index, or by an array of its level in each state.
    """
    levels = chain.dynamics.levels(chain.states)
    columns = [levels[block] if isinstance(block, int) else block for block in blocks]
    examples, outcome = patterns((-rounded(column) for column in columns), chain.size)
    if len(examples) > MAX_OUTCOMES:
        group = f"'{chain.dynamics.parts[0].name}' and the {chain.dynamics.size - 1} parts tied to it"
        raise Unavailable(f"{group} have more outcomes to tell apart than the limit of {MAX_OUTCOMES:,}")
    return outcome, np.array([column[examples] for column in columns], float).reshape(len(blocks), len(examples)).T


class Chains(Solver):
    """Solves chains of one shape. `outcome` gives each state's outcome, and `levels` each outcome's levels."""

    supports = SUPPORTS

    def __init__(self, chains: Sequence[Chain], outcome: np.ndarray, levels: np.ndarray) -> None:
        self._chains = chains
        self.chain = chains[0]
        self._outcomes = len(levels)
        chain, count, edges = self.chain, self._outcomes, self.chain.edges
        self.description = f"a Markov chain of {chain.size:,} states" + (", by iteration" if chain.is_large else "")
        small = outcome.astype(np.min_scalar_type(count))
        falls = edges.where(np.flatnonzero(small[edges.sources] != small[edges.targets]))
        lower, higher = np.zeros((2, len(falls.sources)), bool)
        for column in levels.T:
            change = column[small[falls.targets]] - column[small[falls.sources]]
            lower, higher = lower | (change < 0), higher | (change > 0)
        if (lower & higher).any():
            self.no_frequency = "one failure lowers one block's output and raises another's"
        falls, failing = falls.where(lower), edges.where(chain.failures[:, 0])
        # The rewards: each outcome's probability, its gains and its losses through falls, and each part's failures.
        rewards = [
            (np.arange(chain.size), outcome, np.zeros(chain.size, int)),
            (falls.sources, count + outcome[falls.targets], falls.symbols),
            (falls.sources, 2 * count + outcome[falls.sources], falls.symbols),
            (failing.sources, 3 * count + chain.failures[:, 1], failing.symbols),
        ]
        self._rewards = Links.of(rewards, len(chain.dynamics.symbols))
        self._count = 3 * count + chain.dynamics.size

    def long_run(self, setting: Setting) -> Occupancy:
        return self.at(setting, None)

    def at(self, setting: Setting, times: Array | None) -> Occupancy:
        return self._occupancy(setting, lambda each: self.chain.expectations(each, self._rewards, self._count, times))

    def by_state(self, setting: Setting) -> Occupancy:
        """Returns the occupancy if the chain is known to be in each state, with the states in the place of times."""
        carry = jax.vmap(self._rewards.carry, (None, 0, None))
        return self._occupancy(setting, lambda s: carry(s, jnp.eye(self.chain.size), jnp.zeros(self._count)))

    def _occupancy(self, setting: Setting, solve: Callable[[Array], Array]) -> Occupancy:
        expectations = _for_each(self._chains, setting, solve)
        ends = self._outcomes * np.arange(1, 4)
        probability, gains, losses, failures = jnp.split(expectations.swapaxes(1, 2), ends, 1)
        for alike in self.chain.dynamics.classes if len(self.chain.failures) else ():
            failures = failures.at[:, alike].set(failures[:, alike].mean(1, keepdims=True))
        return Occupancy(probability, gains - losses, failures)


def _for_each(chains: Sequence[Chain], setting: Setting, solve: Callable[[Array], Solved]) -> Solved:
    """Calls `solve` with the values of each chain's symbols, and stacks the results."""
    rows = batch_values(chains, setting.numbers, setting.stress)
    if len(chains) == 1:
        return jax.tree.map(lambda field: jnp.asarray(field)[None], solve(rows[0]))
    # Side by side, large chains would fill the memory.
    return lax.map(solve, rows) if chains[0].size > 200 else jax.vmap(solve)(rows)


@dataclass(frozen=True, eq=False)
class ChainSurvival:
    """The survival of chains of one shape.

    With a steady start the chains hold every state, and `surviving` tells which states meet the demand.
    """

    chains: list[Chain]
    copies: np.ndarray
    surviving: np.ndarray | None

    @property
    def accuracy(self) -> float:
        return self.chains[0].accuracy * int(self.copies.sum())

    @functools.cached_property
    def _absorbing(self) -> Chain:
        return self.chains[0] if self.surviving is None else self.chains[0].within(self.surviving)

    def _start(self, symbols: Array) -> Array:
        if self.surviving is None:
            return self.chains[0].first(symbols)
        return self.chains[0].long_run(symbols)[np.flatnonzero(self.surviving)]

    def reliability(self, setting: Setting, times: Times) -> Array:
        """Returns the probability of no failure up to each time, as (chains, times)."""
        return _for_each(self.chains, setting, lambda s: self._absorbing.survival(s, self._start(s), times))

    def mean(self, setting: Setting) -> tuple[Array, Array]:
        """Returns each chain's mean time to failure, and the longest finite mean from any of its states."""
        return _for_each(self.chains, setting, lambda s: self._absorbing.time_to_absorption(s, self._start(s)))
