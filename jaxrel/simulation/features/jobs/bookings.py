"""Crews that do nothing but repairs, in turn. No later event can move a repair, so it is booked when it is asked for.

    start = max(now, when the first of the crew's members is free)

That needs no queue, so stories in vectors take it in place of `Crews`.
"""

import jax.numpy as jnp
import numpy as np

from jaxrel.simulation.features.jobs.crews import Crews
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Ticks
from jaxrel.simulation.primitives.state import Column
from jaxrel.simulation.primitives.step import Event, Step


class Bookings:
    def __init__(self, crews: Crews) -> None:
        self.crews = crews
        sizes = [min(crew.size, len(crew.parts)) for crew in crews.crews]
        self.crew = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)  # The crew of each member.
        self._free_from = Column("when members are free")  # As clocks, with the member in the slot.

    def start(self, step: Step) -> None:
        self._free_from.start(step.clocks.at(step.now, 0, rows.column(len(self.crew))))

    def book(self, step: Step, event: Event, clock: Ticks) -> Ticks:
        """Books the event's repair and returns its clock. `clock` is for a crew of its own that works at all hours."""
        clocks, crew = step.clocks, lookup(self.crews.team, event.part)
        is_booked = event.starts_repair & (crew >= 0)
        if self.crew.tolist() == list(range(len(self.crews.crews))):
            first = self._free_from[crew]
        else:
            first = barrier(rows.least(jnp.where(self.crew[:, None] == crew, self._free_from.value, UNSET)))
        start, work = jnp.maximum(clocks.time(first), step.now), clocks.time(clock) - step.now
        end = jnp.minimum(self.crews.finish(step, crew, start, work), step.now + rows.nearest(clocks.reach))
        clock = barrier(jnp.where(is_booked, clocks.moved(clock, end), clock))
        self._free_from.set(clocks.slot(first), clocks.moved(first, clocks.time(clock)), is_booked)
        return clock
