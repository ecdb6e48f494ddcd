"""What the handlers of one step share: each story's next event, and what it does to its part."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.model.system import CONSTANTS
from jaxrel.simulation.primitives.clocks import UNSET, Clocks
from jaxrel.simulation.primitives.lookups import lookup_through
from jaxrel.simulation.primitives.rows import NOWHERE, Amount, Flags, Index, Mask, Ticks
from jaxrel.simulation.primitives.sampler import Sampler
from jaxrel.simulation.primitives.tables import Tables


class Step(NamedTuple):
    tables: Tables
    draw: Sampler
    since: Ticks  # The time of the event before.
    now: Ticks
    live: Mask  # Whether there is an event. A step changes nothing in a story that has none.
    slot: Index  # Of the clock that ran out.
    priority: Index
    slots: int  # How many there are.

    @property
    def clocks(self) -> Clocks:
        return self.tables.clocks

    @property
    def hours(self) -> Amount:
        return self.clocks.hours(self.now)

    @property
    def lanes(self) -> int:
        return len(self.now)

    def is_in(self, slots: range) -> Mask:
        if len(slots) in (0, self.slots):
            return self.live if slots else NOWHERE
        return self.live & (self.slot >= slots.start) & (self.slot < slots.stop)

    def number(self, refs: Sequence[int], index: Index) -> Amount:
        """Each story's own among the numbers that `refs` point to. A default that all have is known while tracing."""
        if len(set(refs)) == 1 and refs[0] < len(CONSTANTS):
            return cast(Amount, CONSTANTS[refs[0]])
        return lookup_through(self.tables.numbers, np.array(refs, int), index)

    def clock_after(self, hours: Amount, priority: ArrayLike, slot: ArrayLike) -> Ticks:
        return self.clocks.at(self.now + self.clocks.ticks(hours), priority, slot)

    def ticket(self, part: Index, parts: int) -> Ticks:
        """For a queue that is served in order of arrival. The first numbers are those of a steady start."""
        return self.clocks.at(self.draw.events + parts, 0, part)

    def hours_to_age(self, stress: ArrayLike, gain: Amount) -> Amount:
        """From now until that much age is gained."""
        return gain if len(self.tables.ageing.factors) == 1 else self.tables.ageing.after(stress, self.hours, gain)

    def ageing_so_far(self, stress: ArrayLike) -> Amount:
        return self.hours if len(self.tables.ageing.factors) == 1 else self.tables.ageing.by(stress, self.hours)


class Event(NamedTuple):
    """What happens to the event's part. Each handler adds what it decides."""

    part: Index
    fails: Mask = NOWHERE
    detected: Mask = NOWHERE  # A hidden failure comes to light.
    repaired: Mask = NOWHERE
    is_visit: Mask = NOWHERE  # A visit is made, or ends.
    is_renewal: Mask = NOWHERE  # A visit makes as new what it covers.
    stops_ageing: Mask = NOWHERE
    age: Amount | None = None  # Once a handler has changed it.
    costs: tuple[tuple[str, Amount], ...] = ()  # By kind.
    shared_costs: tuple[tuple[str, Amount], ...] = ()  # Likewise, for other parts:
    sharers: Flags | None = None  # these,
    share: Amount | float = 0.0  # and this much for each.
    # What its clock is to time next.
    starts_life: Mask = NOWHERE
    starts_delay: Mask = NOWHERE
    starts_repair: Mask = NOWHERE
    must_queue: Mask = NOWHERE
    starts_visit: Mask = NOWHERE
    end_of_visit: Ticks | int = UNSET

    @property
    def is_timed(self) -> Mask:
        return self.starts_life | self.starts_repair | self.starts_delay

    @property
    def stops(self) -> Mask:
        return self.fails | self.starts_visit

    def paying(self, kind: str, mask: Mask, price: Amount) -> "Event":
        if isinstance(price, float) and price == 0:
            return self
        return self._replace(costs=(*self.costs, (kind, jnp.where(mask, price, 0.0))))
