"""Crews that do nothing but repairs, in turn. No later event can move a repair, so it is booked when it is asked for.

    start = max(now, when the first of the crew's members is free)

That needs no queue, and takes the same time however many parts a crew serves.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, Int64

from jaxrel.simulation.features.crews import Crews
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import Clocks, first_in_queue
from jaxrel.simulation.primitives.fusion import barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Ticks
from jaxrel.simulation.primitives.step import Event, Step

Diary = Int64[Array, "members stories"]  # When each is free, as a clock with the member in the slot.


class Bookings:
    def __init__(self, crews: Crews, reads_repairs: bool) -> None:
        self.crews, system = crews, crews.system
        has_stages = any(system.parts[part].is_markov for crew in crews.crews for part in crew.parts)
        is_moved = any(crew.by_priority for crew in crews.crews) or any(p.crew is not None for p in system.policies)
        self.are_used = bool(crews.crews) and not (has_stages or is_moved or system.starts_steady or reads_repairs)
        sizes = [min(crew.size, len(crew.parts)) for crew in crews.crews]
        self.crew = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)  # Of each member.
        self.are_used &= len(self.crew) > 0

    def start(self, step: Step) -> Diary:
        return step.clocks.at(step.now, 0, rows.column(len(self.crew)))

    def book(self, step: Step, diary: Diary, event: Event, clock: Ticks) -> tuple[Diary, Ticks]:
        """`clock` is when the event's repair would end if it began now, and went on at all hours."""
        clocks, crew = step.clocks, lookup(self.crews.crew, event.part)
        is_booked = event.starts_repair & (crew >= 0)
        is_one_each = self.crew.tolist() == list(range(len(self.crews.crews)))
        first = rows.read(diary, crew) if is_one_each else first_in_queue(diary, self.crew, crew)
        start, work = jnp.maximum(clocks.time(first), step.now), clocks.time(clock) - step.now
        end = self.crews.hours.finish(clocks, crew, start, work)
        end = jnp.minimum(end, step.now + rows.nearest(clocks.reach))
        clock = barrier(jnp.where(is_booked, clocks.moved(clock, end), clock))
        return rows.write(diary, clocks.slot(first), is_booked, clocks.moved(first, clocks.time(clock))), clock

    def busy(self, clocks: Clocks, diary: Diary, since: Ticks) -> Int32[Array, "crews stories"]:
        """From one event until the next."""
        works = (clocks.time(diary) > since).astype(jnp.int32)
        return rows.totals(works, [np.flatnonzero(self.crew == crew).tolist() for crew in range(len(self.crews.crews))])
