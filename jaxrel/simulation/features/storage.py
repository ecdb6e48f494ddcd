"""Stores, which cover a deficit and charge from a surplus. Between events, each charge changes at a constant rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel.model.supply import Stores
from jaxrel.model.system import TOLERANCE
from jaxrel.simulation.primitives.rows import Amount, Index, Mask, Ticks
from jaxrel.simulation.primitives.step import Step

ByStore = Float[Array, "stores stories"]


class StoreState(NamedTuple):
    charge: ByStore  # Hours of the system's rating.
    gain: ByStore  # Of the charge, in an hour.
    has_deficit: Mask  # Whether the plant alone is short.
    cause: Index  # Of the latest deficit,
    is_planned: Mask  # and whether that was a visit.

    @property
    def discharge(self) -> Amount:
        return jnp.maximum(-self.gain, 0.0).sum(0)


def start(step: Step, stores: Stores, is_full: bool) -> StoreState:
    charge, no = jnp.outer(stores.size * is_full, jnp.ones(step.lanes)), jnp.zeros(step.lanes, bool)
    return StoreState(charge, jnp.zeros_like(charge), no, jnp.zeros(step.lanes, jnp.int32), no)


def advance(step: Step, stores: Stores, state: StoreState) -> StoreState:
    """Up to now. A store that is within a tick of being empty or full is so."""
    size, gain = stores.size[:, None], state.gain
    charge = state.charge + gain * step.clocks.hours(step.now - step.since)
    next_tick = charge + gain / step.clocks.per_hour
    return state._replace(charge=jnp.where(next_tick <= 0, 0.0, jnp.where(next_tick >= size, size, charge)))


def dispatch(stores: Stores, charge: ByStore, level: Amount, demand: Amount) -> ByStore:
    """The gain of each store. Each takes what those before it have left of the deficit or the surplus."""
    margin, gains = level - demand, []
    for index, held in enumerate(charge):
        size, rate, efficiency = (field[index] for field in stores)
        margin = jnp.where(jnp.abs(margin) <= TOLERANCE * demand, 0.0, margin)
        taken = jnp.clip(margin, jnp.where(held > 0, -rate, 0.0), jnp.where(held < size, rate, 0.0))
        gains.append(jnp.where(taken > 0, taken * efficiency, taken))
        margin -= taken
    return jnp.stack(gains)


def are_full(stores: Stores, state: StoreState) -> Mask:
    return (state.charge >= stores.size[:, None]).all(0) & ~state.has_deficit


def next_limit(step: Step, stores: Stores, state: StoreState) -> Ticks:
    """When the first store will be empty or full."""
    room = jnp.where(state.gain > 0, stores.size[:, None] - state.charge, state.charge)
    hours = jnp.where(state.gain != 0, room / jnp.abs(state.gain), jnp.inf).min(0)
    return step.now + jnp.maximum(step.clocks.ticks(hours), 1)
