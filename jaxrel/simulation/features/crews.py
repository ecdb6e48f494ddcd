"""Crews that parts share. A repair that must wait is drawn at once, and its clock is paused."""

import jax.numpy as jnp
import numpy as np

from jaxrel.model.rules.calendars import WorkingHours
from jaxrel.numerics.arrays import Values
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import PAUSED, UNSET
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import MinTrees
from jaxrel.simulation.primitives.rows import NO_ROW, NOWHERE, Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, when
from jaxrel.simulation.primitives.step import Event, Step


class Crews:
    def __init__(self, parts: Parts, counts_hours: bool) -> None:
        """A crew that never keeps anyone waiting is left out, unless the run `counts_hours`."""
        self.parts, self.counts_hours, system = parts, counts_hours, parts.system
        visiting = {policy.crew for policy in system.policies}
        self.numbers = [
            number
            for number, crew in enumerate(system.crews)
            if counts_hours or crew.shifts or number in visiting or system.is_too_small(crew)
        ]
        self.system, self.crews = system, [system.crews[number] for number in self.numbers]
        self.sizes = np.array([crew.size for crew in self.crews])
        self.crew = rows.owners(parts.count, [crew.parts for crew in self.crews])
        self.rank = np.full(parts.count, NO_ROW, np.int32)  # In a crew that serves by priority.
        for crew in self.crews:
            self.rank[list(crew.parts)] = np.arange(len(crew.parts)) if crew.by_priority else NO_ROW
        weeks = list(dict.fromkeys([(), *(crew.shifts for crew in self.crews)]))
        self.hours = WorkingHours(weeks) if len(weeks) > 1 else None
        # By crew, from `NO_ROW` on, which works at all hours.
        self._calendar = np.array([0, *(weeks.index(crew.shifts) for crew in self.crews)], np.int32)

        self.busy = Column("busy members")
        self.queue = MinTrees("waiting for crews", self.crew, len(self.crews))
        # Tickets of the repairs that are under way, taken from `PAUSED` so that the least is the one to interrupt.
        self._serving = MinTrees("repairs by priority", np.where(self.rank >= 0, self.crew, NO_ROW), len(self.crews))
        self._work_offset = Column("offsets of work done")  # The work done is this, plus busy times the working time.

    def start(self, step: Step, clocks: Rows, position: Rows) -> Rows:
        """Returns the parts' clocks, paused where they wait. `position` is each part's in its queue, from 1."""
        failed, rank = self.parts.failed.of(np.arange(len(self.crew))), self.rank[:, None]
        for crew in self.crews:
            if crew.by_priority and self.system.starts_steady:
                listed = np.array(crew.parts)
                position = position.at[listed].set(failed[listed] * (failed[listed].cumsum(0, jnp.int32) > crew.size))
        waits = position > 0
        is_served = failed & ~waits & (self.crew[:, None] >= 0)
        tickets = step.clocks.at(jnp.where(rank >= 0, rank, position), 0, rows.column(len(rank)))
        self.busy.start(rows.totals(is_served.astype(jnp.int32), [crew.parts for crew in self.crews]))
        self.queue.start(jnp.where(waits, tickets, UNSET))
        if (rank >= 0).any():
            self._serving.start(jnp.where(is_served, PAUSED - tickets, UNSET))
        if self.counts_hours:
            self._work_offset.start(-self.busy.value * self._worked(step, rows.column(len(self.crews)), step.now))
        return jnp.where(waits, step.clocks.paused(clocks, step.now), clocks)

    def is_free(self, crew: Index) -> Mask:
        return self.busy[crew] < lookup(self.sizes, crew)

    def occupy(self, step: Step, crew: Index, members: int) -> None:
        """Sets that many more members to work."""
        self.busy.set(crew, self.busy[crew] + members)
        if self.counts_hours:
            self._work_offset.add(crew, -members * self._worked(step, crew, step.now))

    def work_done(self, step: Step) -> Rows:
        """Returns the ticks that each crew's members have worked so far."""
        return self._work_offset.value + self.busy.value * self._worked(step, rows.column(len(self.crews)), step.now)

    def begin_repair(self, step: Step, event: Event, clock: Ticks) -> Ticks:
        """Returns the clock of the event's repair, from that which it would have with a crew of its own at all hours.

        A repair that `is_ready` takes a member or queues. A further stage of one keeps the member that it has.
        """
        part, clocks = event.part, step.clocks
        crew, rank = lookup(self.crew, part), lookup(self.rank, part)
        ticket = jnp.where(rank >= 0, clocks.at(rank, 0, part), step.ticket(part, len(self.crew)))
        is_free = self.is_free(crew)
        when(event.is_ready & is_free, lambda: self.occupy(step, crew, 1))
        waits = when(event.is_ready & ~is_free, lambda: self._join_queue(step, crew, rank, ticket), NOWHERE)
        if (self.rank >= 0).any():
            self._serving.set(part, PAUSED - ticket, ~waits & (rank >= 0))
        return jnp.where(waits, clocks.paused(clock, step.now), self.in_hours(step, crew, clock))

    def _join_queue(self, step: Step, crew: Index, rank: Index, ticket: Ticks) -> Mask:
        """Returns where the repair waits. Elsewhere it interrupts one of lower priority, which waits in its place."""
        interrupts, queued = NOWHERE, ticket
        if (self.rank >= 0).any():
            last = PAUSED - self._serving.least(crew)
            interrupts = (rank >= 0) & (ticket < last)
            queued = jnp.where(interrupts, last, ticket)
            when(interrupts, lambda: self._interrupt(step, crew, step.clocks.slot(last)))
        self.queue.set(step.clocks.slot(queued), queued)
        return ~interrupts

    def _interrupt(self, step: Step, crew: Index, part: Index) -> None:
        """Pauses the part's repair, with the work that is left in its clock."""
        clocks, component = step.clocks, lookup(self.parts.component, part)
        clock = self.parts.clocks[component]
        left = rows.nearest(self._worked(step, crew, clocks.time(clock)) - self._worked(step, crew, step.now))
        self.parts.clocks.set(component, clocks.paused(clocks.moved(clock, step.now + left), step.now))
        self._serving.set(part, UNSET)

    def release(self, step: Step, event: Event) -> None:
        """Lets the member of `event.crew` whose job has ended take the first repair that waits, or else be free."""
        crew, first = event.crew, self.queue.least(event.crew)
        if (self.rank >= 0).any():
            self._serving.set(event.part, UNSET, event.repaired & (lookup(self.rank, event.part) >= 0))

        def hand_over() -> None:
            part = step.clocks.slot(first)
            component = lookup(self.parts.component, part)
            resumed = step.clocks.resumed(self.parts.clocks[component], step.now)
            self.parts.clocks.set(component, self.in_hours(step, crew, resumed))
            self.queue.set(part, UNSET)
            if (self.rank >= 0).any():
                self._serving.set(part, PAUSED - first, lookup(self.rank, part) >= 0)

        when(first != UNSET, hand_over)
        when(first == UNSET, lambda: self.occupy(step, crew, -1))

    def _worked(self, step: Step, crew: Values, time: Ticks) -> Amount:
        if self.hours is None:
            return time.astype(float)
        return self.hours.worked(lookup(self._calendar, crew + 1), time.astype(float), step.clocks.per_hour)

    def finish(self, step: Step, crew: Index, start: Ticks, work: Ticks) -> Ticks:
        """Returns when the crew ends that much work, if it begins at `start`."""
        if self.hours is None:
            return start + work
        calendar, per_hour = lookup(self._calendar, crew + 1), step.clocks.per_hour
        end = self.hours.finish(calendar, start.astype(float), work.astype(float), per_hour)
        return jnp.maximum(rows.nearest(jnp.minimum(end, step.now + 2 * step.clocks.reach)), start)

    def in_hours(self, step: Step, crew: Index, clock: Ticks) -> Ticks:
        """Returns the end of the work that a crew with no breaks would end at `clock`."""
        if self.hours is None:
            return clock
        return step.clocks.moved(clock, self.finish(step, crew, step.now, step.clocks.time(clock) - step.now))
