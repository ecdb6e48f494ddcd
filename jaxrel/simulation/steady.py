"""The long-run distribution of the parts' states, for stories that start from it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.state_space import chains, dependence
from jaxrel.model.inputs import Inputs, stress_factors
from jaxrel.model.system import ONE, System


class Split(NamedTuple):
    alone: list[int]  # Two-state parts that depend on nothing.
    chains: list[chains.Chain]


@functools.lru_cache(maxsize=8)
def split(system: System) -> Split:
    """Raises `Unavailable` if the distribution cannot be had."""
    found = Split([], [])
    attended = {p for policy in system.policies for p in policy.parts} | {
        p for pool in system.pools for p in pool.parts
    }
    for group in dependence.groups(system):
        part = system.parts[group[0]]
        plain = not (part.is_markov or part.hidden or part.repair_delay or system.varies(part) or group[0] in attended)
        if len(group) == 1 and plain and (part.is_memoryless or part.repair_restores == ONE):
            found.alone.extend(group if part.moves else ())
        else:
            try:
                found.chains.append(chains.explore(system, group, lump=False))
            except Unavailable as refusal:
                raise Unavailable(f"the steady state to start from is not known: {refusal.message}") from None
    return found


def distributions(system: System, inputs: Inputs) -> list[Array]:
    """For each chain, the cumulative chances of its states."""
    stress, found = stress_factors(system, inputs)[:, 0], []
    for chain in split(system).chains:
        found.append(jnp.cumsum(chain.long_run(chains.batch_values([chain], inputs.numbers, stress)[0])))
    return found


def states(chain: chains.Chain, cumulative: Array, chance: Array) -> tuple[Array, Array]:
    """A state of each part and its place in its crew's queue, as (parts, stories)."""
    size = chain.dynamics.size
    table = np.pad(chain.states, ((0, 0), (0, 2 * size - chain.states.shape[1]))).astype(np.int32).T
    drawn = jnp.take(table, jnp.searchsorted(cumulative, chance * cumulative[-1]), axis=1, mode="clip")
    return drawn[:size], drawn[size:]
