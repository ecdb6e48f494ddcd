"""Solvers for modules that are Markov chains."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.chains import Chain, batch_values
from jaxrel.exact.solvers import Behaviour, Setting, Solver
from jaxrel.markov import elimination, transient


class Chains(Solver):
    """Chains of one shape. `outcome` gives each state's outcome, and `levels` each outcome's levels."""

    def __init__(self, chains: Sequence[Chain], outcome: np.ndarray, levels: np.ndarray) -> None:
        self._chains, self._chain, self._outcome, self._outcomes = chains, chains[0], outcome, len(levels)
        self.description = f"a Markov chain of {self._chain.size:,} states"
        edges = self._chain.edges
        change = levels[outcome[edges.targets]] - levels[outcome[edges.sources]]
        self._falls = np.flatnonzero((change < 0).any(1))
        if (change[self._falls] > 0).any():
            self.no_frequency = "one failure lowers one block's output and raises another's"

    def distribution(self, setting: Setting) -> Array:
        """The long-run chance of each state, a row for each chain."""
        return jax.vmap(self._long_run)(batch_values(self._chains, setting.numbers, setting.stress))

    def _long_run(self, symbols: Array) -> Array:
        rates, _, start = self._chain.matrix(symbols)
        return elimination.long_run(rates, start)

    def long_run(self, setting: Setting) -> Behaviour:
        return self._each(setting, lambda symbols: self._long_run(symbols)[None])

    def at(self, setting: Setting, times: Array) -> Behaviour:
        def solve(symbols: Array) -> Array:
            rates, _, start = self._chain.matrix(symbols)
            return transient.transient(rates, start, times)

        return self._each(setting, solve)

    def _each(self, setting: Setting, solve: Callable[[Array], Array]) -> Behaviour:
        def one(symbols: Array) -> Behaviour:
            return self._behaviour(solve(symbols).T, self._chain.edge_rates(symbols))

        return over_rows(one, batch_values(self._chains, setting.numbers, setting.stress))

    def _behaviour(self, chances: Array, edge_rates: Array) -> Behaviour:
        chain, outcome = self._chain, self._outcome
        sources, targets = chain.edges.sources[self._falls], chain.edges.targets[self._falls]
        falls = jnp.zeros((self._outcomes, chain.size))
        falls = falls.at[outcome[targets], sources].add(edge_rates[self._falls])
        falls = falls.at[outcome[sources], sources].add(-edge_rates[self._falls])
        edges, columns = chain.failures.T
        fails = (
            jnp.zeros((chain.dynamics.size, chain.size)).at[columns, chain.edges.sources[edges]].add(edge_rates[edges])
        )
        failures = fails @ chances
        for alike in chain.dynamics.classes:
            failures = failures.at[alike].set(failures[alike].mean(0))
        return Behaviour(jax.ops.segment_sum(chances, outcome, self._outcomes), falls @ chances, failures)


def over_rows(function: Callable[[Array], Any], rows: Array) -> Any:
    """`vmap`, except for a single row: under `vmap` a loop cannot skip its idle turns."""
    if len(rows) > 1:
        return jax.vmap(function)(rows)
    return jax.tree.map(lambda field: field[None], function(rows[0]))


@dataclass(frozen=True, eq=False)
class Lasting:
    """Chains of one shape. With a steady start they hold every state, and `lasting` tells those that meet the demand."""

    chains: list[Chain]
    copies: np.ndarray
    lasting: np.ndarray | None

    def _absorbing(self, symbols: Array) -> tuple[Array, Array, Array]:
        rates, absorption, start = self.chains[0].matrix(symbols)
        if self.lasting is None:
            return rates, absorption, start
        kept, start = self.lasting, elimination.long_run(rates, start)
        return rates[np.ix_(kept, kept)], rates[np.ix_(kept, ~kept)].sum(1), start[kept]

    def _solve(self, setting: Setting, solver: Any) -> Any:
        symbols = batch_values(self.chains, setting.numbers, setting.stress)
        return over_rows(lambda row: solver(*self._absorbing(row)), symbols)

    def reliability(self, setting: Setting, times: Array, doublings: int = 64) -> Array:
        """The chance of having lasted, as (chains, times)."""
        return self._solve(setting, functools.partial(transient.survival, times=times, doublings=doublings))

    def mean(self, setting: Setting) -> tuple[Array, Array]:
        """For each chain, the mean time that it lasts, and the longest finite mean from any state."""
        return self._solve(setting, elimination.time_to_absorption)
