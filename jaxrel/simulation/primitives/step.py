"""What the handlers of one step share: each story's next event, and what it does to its part."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.model.system import CONSTANTS
from jaxrel.simulation.primitives.clocks import UNSET, Clocks
from jaxrel.simulation.primitives.lookups import lookup_through
from jaxrel.simulation.primitives.rows import NO_INDEX, NOWHERE, Amount, Index, Mask, Ticks
from jaxrel.simulation.primitives.sampler import Sampler
from jaxrel.simulation.primitives.tables import Tables


class Step(NamedTuple):
    """Each story's next event, as the clocks tell it, with the tables and the random numbers."""

    tables: Tables
    draw: Sampler
    since: Ticks  # The time of the event before.
    now: Ticks
    live: Mask  # Whether there is an event. A step changes nothing in a story that has none.
    slot: Index  # The slot of the clock that ran out.
    priority: Index
    slots: int  # The number of slots in all.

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
        """Returns the number that each story's entry of `refs` points to. A default that all share is a constant."""
        if len(set(refs)) == 1 and refs[0] < len(CONSTANTS):
            return cast(Amount, CONSTANTS[refs[0]])
        return lookup_through(self.tables.numbers, np.array(refs, int), index)

    def clock_after(self, hours: Amount, priority: ArrayLike, slot: ArrayLike) -> Ticks:
        return self.clocks.at(self.now + self.clocks.ticks(hours), priority, slot)

    def ticket(self, part: Index, parts: int) -> Ticks:
        """Returns a ticket for a queue in order of arrival. The numbers below `parts` are those of a steady start."""
        return self.clocks.at(self.draw.events + parts, 0, part)

    def hours_to_age(self, stress: ArrayLike, gain: Amount) -> Amount:
        """Returns the hours from now until `gain` hours of age are gained under the stress."""
        return gain if len(self.tables.ageing.factors) == 1 else self.tables.ageing.after(stress, self.hours, gain)

    def ageing_so_far(self, stress: ArrayLike) -> Amount:
        return self.hours if len(self.tables.ageing.factors) == 1 else self.tables.ageing.by(stress, self.hours)


class Event(NamedTuple):
    """What happens to the event's part. Each handler adds what it decides."""

    part: Index  # Or `NO_ROW`.
    fails: Mask = NOWHERE
    detected: Mask = NOWHERE  # A hidden failure comes to light.
    shows: Mask = NOWHERE  # A failure becomes known, at once or by being detected.
    repaired: Mask = NOWHERE
    ends_delay: Mask = NOWHERE
    gets_spare: Mask = NOWHERE
    is_ready: Mask = NOWHERE  # Its repair now lacks nothing but a crew.
    # The next fields are about visits.
    visit: Index = NO_INDEX  # The row of `System.visits` that falls due or is made.
    ended_visit: Index = NO_INDEX  # The row of one that ends, where that can begin a shortfall.
    is_visit: Mask = NOWHERE  # A visit is made, or ends.
    is_renewal: Mask = NOWHERE  # A visit makes as new what it covers.
    goes_out: Mask = NOWHERE  # A visit takes the part down.
    comes_back: Mask = NOWHERE  # Its last visit ends.
    group: Index = NO_INDEX  # The group of crews that may now be able to start a job.
    team: Index = NO_INDEX  # The team that has ended a visit.
    # The costs that fall due for the part.
    repair_cost: Amount | float = 0.0
    maintenance_cost: Amount | float = 0.0
    inspection_cost: Amount | float = 0.0
    fees: Amount | float = 0.0  # The fees of charters, which are no part's costs.
    # A round of visits also pays these for each other working part on it.
    round: Index = NO_INDEX
    round_size: Index | int = 0
    round_maintenance_cost: Amount | float = 0.0
    round_inspection_cost: Amount | float = 0.0
    # What the part's clock is to time next.
    starts_life: Mask = NOWHERE
    starts_delay: Mask = NOWHERE
    starts_repair: Mask = NOWHERE
    starts_visit: Mask = NOWHERE
    end_of_visit: Ticks | int = UNSET

    @property
    def is_timed(self) -> Mask:
        return self.starts_life | self.starts_repair | self.starts_delay

    @property
    def stops(self) -> Mask:
        return self.fails | self.starts_visit

    @property
    def own_cost(self) -> Amount | float:
        return self.repair_cost + self.maintenance_cost + self.inspection_cost

    @property
    def costs(self) -> dict[str, Amount | float]:
        """Returns all that falls due, by kind."""
        maintenance = self.maintenance_cost + self.round_size * self.round_maintenance_cost
        inspections = self.inspection_cost + self.round_size * self.round_inspection_cost
        return {"repairs": self.repair_cost, "maintenance": maintenance, "inspections": inspections, "crews": self.fees}


def charged(mask: Mask, price: Amount) -> Amount | float:
    """Returns the price where `mask` holds. A price that is known to be 0 stays so, and costs the kernel nothing."""
    return price if isinstance(price, float) and price == 0 else jnp.where(mask, price, 0.0)
