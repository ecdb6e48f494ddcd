"""Visits that need a crew. Each waits for a shift in which no repair does, and then keeps the crew to its end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int64

from jaxrel.simulation.features.crews import Crews, CrewState, VisitWork
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, UNSET, VISITING, Slots, first_in_queue
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NO_ROW, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.step import Step


class Call(NamedTuple):
    """The visit that is made in this step, if one is."""

    row: Index  # In `System.visits`.
    is_made: Mask
    date: Ticks  # On which it fell due.


class QueueState(NamedTuple):
    tickets: Int64[Array, "visits stories"]  # The date of each visit that waits, with its row in the slot.
    ends: Int64[Array, "visits stories"]  # Clocks of those under way.
    calls: Int64[Array, "crews stories"]  # Clocks at which each crew makes its next visit.

    def without(self, dropped: Rows) -> "QueueState":
        return self._replace(tickets=jnp.where(dropped, UNSET, self.tickets))


class VisitQueue:
    def __init__(self, crews: Crews, slots: Slots) -> None:
        self.crews, system = crews, crews.system
        named = (system.policies[visit.policy].crew for visit in system.visits)
        self.crew = np.array([NO_ROW if crew is None else crews.numbers.index(crew) for crew in named], np.int32)
        self.is_used = bool((self.crew >= 0).any())
        self.end_slots = slots.add_shared(len(self.crew) * self.is_used)
        self.call_slots = slots.add_shared(len(crews.crews) * self.is_used)

    def start(self, step: Step) -> QueueState | None:
        counts = len(self.crew), len(self.crew), len(self.crews.crews)
        return QueueState(*(rows.filled(count, step.lanes, UNSET) for count in counts)) if self.is_used else None

    def call(self, step: Step, queue: QueueState, due: Call) -> tuple[QueueState, Call]:
        """A visit that is `due` joins the queue, unless it is there already; or a crew takes the first in it."""
        joins, is_called = due.is_made & (lookup(self.crew, due.row) >= 0), step.is_in(self.call_slots)
        first = first_in_queue(self._ready(queue), self.crew, step.slot - self.call_slots.start)
        row, date = jnp.where(is_called, step.clocks.slot(first), due.row), step.clocks.time(first)
        ticket = jnp.minimum(rows.read(queue.tickets, row), step.clocks.at(step.now, 0, row))
        tickets = rows.write(queue.tickets, row, joins | is_called, jnp.where(is_called, UNSET, ticket))
        made = Call(row, is_called | (due.is_made & ~joins), jnp.where(is_called, date, due.date))
        return queue._replace(tickets=tickets), made

    def _ready(self, queue: QueueState) -> Rows:
        return jnp.where(queue.ends == UNSET, queue.tickets, UNSET)

    def hold(self, step: Step, queue: QueueState, row: Index, begins: Mask, end: Ticks) -> tuple[QueueState, VisitWork]:
        """A visit `begins` that lasts until the clock `end`, or one ends."""
        ends = step.is_in(self.end_slots)
        row = jnp.where(ends, step.slot - self.end_slots.start, row)
        crew = lookup(self.crew, row)
        begins &= crew >= 0
        clock = jnp.where(ends, UNSET, step.clocks.at(step.clocks.time(end), ENDING, row + self.end_slots.start))
        return queue._replace(ends=rows.set_clock(queue.ends, row, begins | ends, clock)), VisitWork(crew, begins, ends)

    def plan(self, step: Step, queue: QueueState, crews: CrewState) -> QueueState:
        """After each step: when each crew takes the next of the visits that still wait."""
        waits, calls = self._ready(queue) != UNSET, {}
        for crew in np.unique(self.crew[self.crew >= 0]).tolist():
            is_wanted = waits[self.crew == crew].any(0) & (crews.busy[crew] < self.crews.sizes[crew])
            now = step.clocks.at(step.now, VISITING, self.call_slots[crew])
            calls[crew] = jnp.where(is_wanted, self.crews.in_hours(step, jnp.full(step.lanes, crew), now), UNSET)
        return queue._replace(calls=rows.stacked(len(queue.calls), calls, UNSET, step.lanes))
