"""Stores, which cover a deficit and charge from a surplus. Between events, each charge changes at a constant rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from jaxrel.model.supply import Stores
from jaxrel.model.system import TOLERANCE
from jaxrel.simulation.primitives.rows import Amount, Index, Mask, Ticks
from jaxrel.simulation.primitives.step import Step

ByStore = Float[Array, "stores stories"]
ByPair = Shaped[Array, "stores others stories"]

_ROUNDING = 1e-14  # Of a store's hours, which may be too many for a tick to show in them.


class StoreState(NamedTuple):
    charge: ByStore  # Hours of the system's rating.
    gain: ByStore  # The change of the charge in an hour.
    has_deficit: Mask  # Whether the plant alone is short.
    cause: Index  # The cause of the latest deficit.
    is_planned: Mask  # Whether that cause was a visit.

    @property
    def discharge(self) -> Amount:
        return jnp.maximum(-self.gain, 0.0).sum(0)


def start(step: Step, stores: Stores, is_full: bool) -> StoreState:
    charge, no = jnp.outer(stores.size * is_full, jnp.ones(step.lanes)), jnp.zeros(step.lanes, bool)
    return StoreState(charge, jnp.zeros_like(charge), no, jnp.zeros(step.lanes, jnp.int32), no)


def advance(step: Step, stores: Stores, state: StoreState) -> StoreState:
    """Brings the charges up to now. A store that is within a tick of being empty or full counts as such."""
    size, gain = stores.size[:, None], state.gain
    charge = state.charge + gain * step.clocks.hours(step.now - step.since)
    next_tick = charge + gain / step.clocks.per_hour
    return state._replace(charge=jnp.where(next_tick <= 0, 0.0, jnp.where(next_tick >= size, size, charge)))


def dispatch(step: Step, stores: Stores, charge: ByStore, level: Amount, demand: Amount) -> ByStore:
    """Returns the rate at which each store's charge changes.

    Stores with the most hours left discharge first, and those with the fewest charge first. Equal stores keep level, so
    a store that is split in proportion acts as the whole.
    """
    size, rate, efficiency = (field[:, None] for field in stores)
    charges = level > demand
    can_take = jnp.where(jnp.where(charges, charge < size, charge > 0), rate, 0.0)
    kept = jnp.where(charges, efficiency, 1.0)  # The share of what a store takes that changes its charge.

    def unless_negligible(flow: ByStore) -> ByStore:
        return jnp.where(flow > TOLERANCE * demand, flow, 0.0)

    margin = unless_negligible(jnp.abs(level - demand))
    if len(charge) == 1:
        taken = jnp.minimum(margin, can_take)
    else:
        lead = _leads(step, stores, charge)
        goes_before = jnp.where(charges, lead > 0, lead < 0)
        left = unless_negligible(margin - (goes_before * can_take).sum(1))
        taken = _shared_among_equals(left, can_take, kept, lead == 0)
    return jnp.where(charges, taken * efficiency, -taken)


def _leads(step: Step, stores: Stores, charge: ByStore) -> ByPair:
    """Returns by how many hours at full rate each store outlasts each other: 0 if they are within a tick."""
    hours = charge / stores.rate[:, None]
    lead = hours[:, None] - hours
    least = 1 / step.clocks.per_hour + _ROUNDING * (hours[:, None] + hours)
    return jnp.where(jnp.abs(lead) > least, lead, 0.0)


def _shared_among_equals(flow: ByStore, can_take: ByStore, kept: ByStore, are_equal: ByPair) -> ByStore:
    """Returns what each store takes of the flow that is left for it and its equals.

    Their hours change at one speed v, which solves flow = sum of can_take min(v / kept, 1). So a store that loses more
    takes more, and falls behind only once it is at its full rate. The sum is concave in v, so v is the greatest of the
    solutions of its linear pieces. Each store has the piece on which just those that lose more are at their full rate.
    """
    loses_more = kept < kept[:, None]
    at_full_rate = ((are_equal & loses_more) * can_take).sum(1)
    slope = ((are_equal & ~loses_more) * (can_take / kept)).sum(1)
    on_own_piece = jnp.where(slope > 0, (flow - at_full_rate) / slope, 0.0)
    speed = jnp.where(are_equal, on_own_piece, 0.0).max(1)
    return can_take * jnp.clip(speed / kept, 0.0, 1.0)


def are_full(stores: Stores, state: StoreState) -> Mask:
    return (state.charge >= stores.size[:, None]).all(0) & ~state.has_deficit


def next_limit(step: Step, stores: Stores, state: StoreState) -> Ticks:
    """Returns when the first store will be empty, full, or level with another."""
    room = jnp.where(state.gain > 0, stores.size[:, None] - state.charge, state.charge)
    hours = jnp.where(state.gain != 0, room / jnp.abs(state.gain), jnp.inf).min(0)
    if len(room) > 1:
        lead, speed = _leads(step, stores, state.charge), state.gain / stores.rate[:, None]
        closing = speed - speed[:, None]
        hours = jnp.minimum(hours, jnp.where((lead > 0) & (closing > 0), lead / closing, jnp.inf).min((0, 1)))
    return step.now + jnp.maximum(step.clocks.ticks(hours), 1)
