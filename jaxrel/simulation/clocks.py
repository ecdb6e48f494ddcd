"""A clock is one integer: the time in ticks, then a priority, then its slot. So one `min` finds the next event.

Whole ticks make ties exact, and a tick is a decimal fraction of a second, so that 0.1 yr ten times is 1 yr.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The order of events at one instant.
FORCED, ENDING, FAILING, VISITING = range(4)

PARKED = 2**62  # A stopped clock holds this plus the time that it has left.
NEVER = 2**63 - 1

_ROUNDER = 1.5 * 2.0**52  # Added to a number, it leaves the whole part in the last bits.


class Ticks(NamedTuple):
    per_hour: Array
    end: Array  # Of the time studied.


class Clocks:
    def __init__(self, slot_bits: int, ticks: Ticks) -> None:
        self._slot_bits, self._shift = slot_bits, slot_bits + 2
        self.per_hour, self.end = ticks

    @staticmethod
    def ticks_for(slot_bits: int, hours: Array) -> Ticks:
        # Beyond 2^46 ticks, the rounding errors of float64 would show in them.
        most = 2.0 ** min(46, 57 - slot_bits)
        per_hour = 3600 * 10.0 ** jnp.floor(jnp.log10(most / (3600 * hours)))
        return Ticks(per_hour, jnp.round(hours * per_hour).astype(jnp.int64))

    def ticks(self, hours: Any) -> Array:
        """Any time past the end is as good as another."""
        return nearest(jnp.where(hours * self.per_hour < 2.0 * self.end, hours * self.per_hour, 2.0 * self.end))

    def hours(self, ticks: Array) -> Array:
        return ticks * (1 / self.per_hour)

    def at(self, ticks: Any, priority: Any, slot: Any) -> Array:
        return jnp.asarray(ticks, jnp.int64) << self._shift | jnp.asarray(priority, jnp.int64) << self._slot_bits | slot

    def time(self, clock: Array) -> Array:
        return clock >> self._shift

    def priority(self, clock: Array) -> Array:
        return (clock >> self._slot_bits) & 3

    def slot(self, clock: Array) -> Array:
        return (clock & (2**self._slot_bits - 1)).astype(jnp.int32)

    def parked(self, clock: Array, now: Any) -> Array:
        return clock - (now << self._shift) + PARKED

    def resumed(self, clock: Array, now: Any) -> Array:
        return clock - PARKED + (now << self._shift)


def nearest(value: Array) -> Array:
    """The nearest whole number, below 2^51. A conversion would check for overflow, and not be vectorised."""
    return lax.bitcast_convert_type(value + _ROUNDER, jnp.int64) - int(np.float64(_ROUNDER).view(np.int64))


def once(*values: Any) -> Any:
    """Keeps XLA from working a story's values out again for every row that uses them."""
    return lax.optimization_barrier(values if len(values) > 1 else values[0])
