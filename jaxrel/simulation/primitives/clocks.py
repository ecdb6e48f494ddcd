"""A clock is one integer: the time in ticks, then a priority, then its slot. So one `min` finds the next event.

Whole ticks make ties exact, and a tick is a decimal fraction of a second, so that 0.1 yr ten times is 1 yr.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrel.numerics.arrays import Scalar
from jaxrel.simulation.primitives.rows import NO_ROW, Amount, Index, Ticks, as_float, nearest

# The order of events at one instant.
FORCED, ENDING, FAILING, VISITING = range(4)

PAUSED = 2**62  # A paused clock holds this plus the time that it has left.
UNSET = 2**63 - 1  # A clock that never runs out, or an empty place in a queue.


class Slots:
    """Numbers the clocks of a system, as its features ask for them."""

    def __init__(self) -> None:
        self.parts: list[int] = []  # The part that each clock belongs to, or `NO_ROW`.

    def add(self, parts: Iterable[int]) -> range:
        first = len(self.parts)
        self.parts += parts
        return range(first, len(self.parts))

    def add_shared(self, count: int) -> range:
        return self.add([NO_ROW] * count)

    @property
    def bits(self) -> int:
        return max(1, (len(self.parts) - 1).bit_length())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clocks:
    """The scale of ticks in one run, and the arithmetic on clocks."""

    slot_bits: int = field(metadata={"static": True})
    per_hour: Scalar
    tick: Scalar  # In hours.
    end: Ticks  # The end of the time studied.
    reach: Scalar  # In ticks. Any longer time is as good as this one.

    @staticmethod
    def spanning(slot_bits: int, hours: ArrayLike, longest: ArrayLike) -> "Clocks":
        """Returns the finest ticks for a study of `hours`.

        `longest` is the most hours whose exact length matters, and is no less than `hours`.
        """
        # Beyond 2^46 ticks, the rounding errors of float64 would show in them.
        per_hour = 3600 * 10.0 ** jnp.floor(jnp.log10(2.0 ** min(46, 57 - slot_bits) / (3600 * longest)))
        end = jnp.round(hours * per_hour).astype(jnp.int64)
        return Clocks(slot_bits, per_hour, 1 / per_hour, end, 2 * jnp.round(longest * per_hour))

    def ticks(self, hours: Amount) -> Ticks:
        return nearest(jnp.where(hours * self.per_hour < self.reach, hours * self.per_hour, self.reach))

    def hours(self, ticks: Ticks) -> Amount:
        return as_float(ticks) * self.tick

    def at(self, ticks: ArrayLike, priority: ArrayLike, slot: ArrayLike) -> Ticks:
        time, rank = jnp.asarray(ticks, jnp.int64), jnp.asarray(priority, jnp.int64)
        return time << self.slot_bits + 2 | rank << self.slot_bits | slot

    def time(self, clock: Ticks) -> Ticks:
        return lax.shift_right_logical(clock, np.int64(self.slot_bits + 2))  # AVX2 has no signed shift.

    def priority(self, clock: Ticks) -> Index:
        return (clock.astype(jnp.int32) >> self.slot_bits) & 3

    def slot(self, clock: Ticks) -> Index:
        return (clock & (2**self.slot_bits - 1)).astype(jnp.int32)

    def moved(self, clock: Ticks, ticks: Ticks) -> Ticks:
        """Returns the clock at another time, with the same priority and slot."""
        return clock + (ticks - self.time(clock) << self.slot_bits + 2)

    def paused(self, clock: Ticks, now: Ticks) -> Ticks:
        return clock - (now << self.slot_bits + 2) + PAUSED

    def resumed(self, clock: Ticks, now: Ticks) -> Ticks:
        return clock - PAUSED + (now << self.slot_bits + 2)
