"""Crews that parts share. A repair that must wait is drawn at once, and its clock is paused."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, Int64

from jaxrel.model.system import System
from jaxrel.simulation.features.parts import PartState
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET, first_in_queue
from jaxrel.simulation.primitives.fusion import barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.working_hours import WorkingHours


class CrewState(NamedTuple):
    busy: Int32[Array, "crews stories"]  # Repairs and visits under way.
    queue: Int64[Array, "parts stories"]  # Tickets of the parts that wait.
    # With priorities: those of the repairs under way, negated so that `min` finds the one to interrupt.
    serving: Int64[Array, "parts stories"] | None


class VisitWork(NamedTuple):
    """A visit that takes one of this crew, or lets one go."""

    crew: Index
    begins: Mask
    ends: Mask


class Crews:
    def __init__(self, system: System, follows_all: bool) -> None:
        """A crew that never keeps anyone waiting is left out, unless it `follows_all`."""
        visiting = {policy.crew for policy in system.policies}
        self.numbers = [
            number
            for number, crew in enumerate(system.crews)
            if follows_all or crew.shifts or number in visiting or system.is_too_small(crew)
        ]
        self.system, self.crews = system, [system.crews[number] for number in self.numbers]
        self.hours, self.sizes = WorkingHours(self.crews), np.array([crew.size for crew in self.crews])
        self.crew = rows.owners(len(system.parts), [crew.parts for crew in self.crews])
        self.rank = np.full(len(system.parts), NO_ROW, np.int64)  # In a crew that serves by priority.
        for crew in self.crews:
            self.rank[list(crew.parts)] = np.arange(len(crew.parts)) if crew.by_priority else NO_ROW

    def start(self, step: Step, parts: PartState, position: Rows) -> tuple[CrewState, PartState]:
        """`position` is each part's in a first-come queue, from 1."""
        failed, rank = rows.unpack(parts.failed, np.arange(len(self.crew))), self.rank[:, None]
        for crew in self.crews:
            if crew.by_priority and self.system.starts_steady:
                listed = np.array(crew.parts)
                position = position.at[listed].set(failed[listed] * (failed[listed].cumsum(0, jnp.int32) > crew.size))
        waits = position > 0
        is_served = failed & ~waits & (self.crew[:, None] >= 0)
        tickets = step.clocks.at(jnp.where(rank >= 0, rank, position), 0, rows.column(len(rank)))
        busy = rows.totals(is_served.astype(jnp.int32), [crew.parts for crew in self.crews])
        serving = jnp.where(is_served, -tickets, UNSET) if (rank >= 0).any() else None
        clock = jnp.where(waits, step.clocks.paused(parts.clock, step.now), parts.clock)
        return CrewState(busy, jnp.where(waits, tickets, UNSET), serving), parts._replace(clock=clock)

    def dispatch(
        self, step: Step, crews: CrewState, parts: PartState, event: Event, is_ready: Mask, visit: VisitWork | None
    ) -> tuple[CrewState, PartState, Event]:
        """A part that `is_ready` for repair joins its crew's queue, and one that is repaired frees the crew."""
        (busy, queue, serving), clocks, clock, part = crews, step.clocks, parts.clock, event.part
        crew, rank = lookup(self.crew, part), lookup(self.rank, part)
        joins, leaves = is_ready & (crew >= 0), event.repaired & (crew >= 0)
        is_free, repair_ends = rows.read(busy, crew) < lookup(self.sizes, crew), leaves
        if visit is not None:
            busy = rows.change(busy, visit.crew, visit.begins, lambda count: count + 1)
            crew, leaves = jnp.where(visit.ends, visit.crew, crew), leaves | visit.ends
        ticket = jnp.where(rank >= 0, clocks.at(rank, 0, part), step.ticket(part, len(self.crew)))
        first = first_in_queue(queue, self.crew, crew)
        hands_over, must_queue = leaves & (first != UNSET), joins & ~is_free
        hands_over &= lookup(np.array([bool(each.parts) for each in self.crews]), crew)
        grows, queued = must_queue, ticket
        if serving is not None:
            last = -first_in_queue(serving, self.crew, crew)
            interrupts = must_queue & (rank >= 0) & (ticket < last)
            must_queue, queued = must_queue & ~interrupts, jnp.where(interrupts, last, ticket)
            clock = self._change(clock, clocks.slot(last), interrupts, lambda repair: self._paused(step, crew, repair))
            serving = rows.write(serving, jnp.where(leaves, part, clocks.slot(last)), repair_ends | interrupts, UNSET)
            begins = jnp.where(leaves, first, ticket)
            serving = rows.write(serving, clocks.slot(begins), hands_over | (joins & ~must_queue), -begins)
        successor = jnp.where(hands_over, clocks.slot(first), NO_ROW)
        row = jnp.where(grows, clocks.slot(queued), successor)
        row, queued, successor = barrier((row, jnp.where(hands_over, UNSET, queued), successor))
        clock = self._change(
            clock, successor, EVERYWHERE, lambda repair: self.in_hours(step, crew, clocks.resumed(repair, step.now))
        )
        change = (joins & is_free).astype(jnp.int32) - (leaves & ~hands_over)
        busy = rows.change(busy, crew, EVERYWHERE, lambda count: count + change)
        crews = CrewState(busy, rows.write(queue, row, EVERYWHERE, queued), serving)
        return crews, parts._replace(clock=clock), event._replace(must_queue=must_queue)

    def timed(self, step: Step, event: Event, clock: Ticks) -> Ticks:
        """The clock that has just been drawn, if it is of a repair that waits or keeps working hours."""
        in_hours = self.in_hours(step, lookup(self.crew, event.part), clock)
        clock = jnp.where(event.starts_repair & ~event.must_queue, in_hours, clock)
        return jnp.where(event.must_queue, step.clocks.paused(clock, step.now), clock)

    def in_hours(self, step: Step, crew: Index, clock: Ticks) -> Ticks:
        """The end of the work that a crew with no breaks would end at `clock`."""
        if not self.hours.are_limited:
            return clock
        work = step.clocks.time(clock) - step.now
        return step.clocks.moved(clock, self.hours.finish(step.clocks, crew, step.now, work))

    def _paused(self, step: Step, crew: Index, clock: Ticks) -> Ticks:
        """A paused clock holds the work that is left."""
        if self.hours.are_limited:
            done, whole = (self.hours.worked(step.clocks, crew, time) for time in (step.now, step.clocks.time(clock)))
            clock = step.clocks.moved(clock, step.now + whole - done)
        return step.clocks.paused(clock, step.now)

    def _change(self, clocks: Rows, part: Index, mask: Mask, function: Callable[[Ticks], Ticks]) -> Rows:
        if not self.hours.are_limited:
            return rows.change(clocks, part, mask, function)
        return rows.set_clock(clocks, part, mask, function(rows.read(clocks, part)))
