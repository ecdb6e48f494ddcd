"""The parts' states at time 0: as new, or from their long-run distribution."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.state_space import chains, dependence
from jaxrel.model.inputs import Inputs
from jaxrel.model.rules.features import (
    COUPLING,
    INERT_ALONE,
    LIVES,
    PARTS,
    PROBABILITIES,
    QUEUEING,
    RATES,
    STRUCTURE,
    SUPPLY,
    Feature,
    features_of,
    obstacle,
)
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.system import System
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.rows import Rows
from jaxrel.simulation.primitives.step import Step

_SUPPORTS = PARTS | COUPLING | QUEUEING | STRUCTURE | SUPPLY | Feature.SHIFTS | Feature.STORES | Feature.STEADY_START
# A part alone alternates between up and down if its rates are constant, or if each repair renews it.
_CONSTANT = RATES | PROBABILITIES | INERT_ALONE | Feature.ON_OUTAGE
_RENEWED = LIVES | INERT_ALONE | Feature.ON_OUTAGE | Feature.REPAIR | Feature.NON_EXPONENTIAL_REPAIR


class Groups(NamedTuple):
    alone: list[int]  # Two-state parts that depend on nothing.
    chains: list[chains.Chain]


@functools.lru_cache(maxsize=8)
def independent_groups(system: System) -> Groups:
    """Returns the groups whose steady states are drawn, or raises `Unavailable` if one is not known."""
    groups = Groups([], [])
    try:
        if cause := obstacle(system, _SUPPORTS):
            raise Unavailable(cause)
        for group in dependence.groups(system):
            features = features_of(system, group)
            if len(group) == 1 and (features in _CONSTANT or features in _RENEWED):
                groups.alone.extend(group if system.parts[group[0]].transitions else ())
            else:
                groups.chains.append(chains.explore(system, group, lump=False))
    except Unavailable as refusal:
        raise Unavailable(f"the steady state to start from is not known: {refusal.message}") from None
    return groups


def distributions(system: System, inputs: Inputs) -> list[Array]:
    """Returns the cumulative probabilities of each chain's states."""
    stress, explored = stress_factors(system, inputs)[:, 0], independent_groups(system).chains
    return [jnp.cumsum(chain.long_run(chains.batch_values([chain], inputs.numbers, stress)[0])) for chain in explored]


def first_states(step: Step, parts: Parts) -> tuple[Rows, Rows]:
    """Draws each part's state, and its position in a first-come queue."""
    system = parts.system
    state = position = rows.filled(parts.count, step.lanes, 0, jnp.int32)
    if fixed := {n: part.probability for n, part in enumerate(system.parts) if part.probability is not None}:
        is_down = step.draw.happens([*fixed.values()], [*fixed], rows.EVERYWHERE)
        state = state.at[np.array([*fixed])].set(is_down.astype(jnp.int32))
    alone, explored = independent_groups(system) if system.starts_steady else ([], [])
    if len(indices := np.array(alone, int)):
        stays = parts.mean_stays(step.tables)[indices]
        is_down = step.draw.uniform(indices[:, None]) < 1 / (1 + stays[:, :1] / stays[:, 1:2])
        state = state.at[indices].set(is_down.astype(jnp.int32))
    for chain, cumulative in zip(explored, step.tables.steady, strict=True):
        indices, size = np.array(chain.dynamics.indices), chain.dynamics.size
        table = np.pad(chain.states, ((0, 0), (0, 2 * size - chain.states.shape[1]))).astype(np.int32).T
        number = jnp.searchsorted(cumulative, step.draw.uniform(int(indices[0])) * cumulative[-1])
        drawn = jnp.take(table, number, axis=1, mode="clip")
        state, position = state.at[indices].set(drawn[:size]), position.at[indices].set(drawn[size:])
    return state, position
