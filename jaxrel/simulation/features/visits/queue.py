"""Visits that need a crew. Each waits for a shift in which no repair does, and then keeps the crew to its end."""

import jax.numpy as jnp
import numpy as np

from jaxrel.simulation.features.crews import Crews
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, UNSET, VISITING, Slots
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import MinTrees, one_tree
from jaxrel.simulation.primitives.rows import NO_ROW, NOWHERE, Index, Mask, Ticks
from jaxrel.simulation.primitives.state import Column, Variable, when
from jaxrel.simulation.primitives.step import Step


class VisitQueue:
    """Its tables have a row for each of `System.visits`."""

    def __init__(self, crews: Crews, slots: Slots) -> None:
        self.crews, system = crews, crews.system
        numbers = {number: index for index, number in enumerate(crews.numbers)}
        named = (system.policies[visit.policy].crew for visit in system.visits)
        self.crew = np.array([NO_ROW if crew is None else numbers[crew] for crew in named], np.int32)
        self.is_used = bool((self.crew >= 0).any())
        self.end_slots = slots.add_shared(len(self.crew) * self.is_used)
        self.call_slots = slots.add_shared(len(crews.crews) * self.is_used)

        self._tickets = Column("tickets of visits")  # The date of each that waits, with its row in the slot.
        self._ready = MinTrees("visits that can be made", self.crew, len(crews.crews))  # Not those still under way.
        self.held_up = Variable("visits that wait for their own last one")
        self.ends = one_tree("ends of visits", len(self.end_slots))
        self.calls = one_tree("calls of crews", len(self.call_slots))  # When each crew takes its next visit.

    def start(self, step: Step) -> None:
        self._tickets.start(rows.filled(len(self.crew), step.lanes, UNSET))
        self._ready.start_empty(step.lanes)
        self.held_up.start(jnp.zeros(step.lanes, jnp.int32))
        self.ends.start_empty(step.lanes)
        self.calls.start_empty(step.lanes)

    def waits(self, row: Index) -> Mask:
        return self._tickets[row] != UNSET if self.is_used else NOWHERE

    def date(self, step: Step, row: Index) -> Ticks:
        """Returns when a visit that waits fell due."""
        return step.clocks.time(self._tickets[row])

    def first(self, crew: Index) -> Ticks:
        """Returns the ticket of the visit that the crew can make now, or `UNSET`."""
        return jnp.where(self.crews.is_free(crew), self._ready.least(crew), UNSET)

    def change(self, step: Step, row: Index, joins: Mask, leaves: Mask) -> None:
        """Lets the visit join the queue, unless it is there already, or leave it. Or its last visit has just ended."""
        before, is_under_way = self._tickets[row], self.ends[row] != UNSET
        ticket = jnp.where(
            joins, jnp.minimum(before, step.clocks.at(step.now, 0, row)), jnp.where(leaves, UNSET, before)
        )
        was_held_up = (before != UNSET) & (self._ready[row] == UNSET)
        self.held_up.add(1 * (is_under_way & (ticket != UNSET)) - 1 * was_held_up)
        self._tickets.set(row, ticket)
        self._ready.set(row, jnp.where(is_under_way, UNSET, ticket))

    def hold(self, step: Step, row: Index, end: Ticks) -> None:
        """Keeps a member of the crew for the visit until the clock `end`."""
        self.crews.occupy(step, lookup(self.crew, row), 1)
        self.ends.set(row, step.clocks.at(step.clocks.time(end), ENDING, row + self.end_slots.start))

    def call(self, step: Step, crew: Index) -> None:
        """Sets when the crew takes the next visit. If a repair takes its member first, that call comes to nothing."""
        is_wanted = self.first(crew) != UNSET

        def set_call() -> None:
            now = step.clocks.at(step.now, VISITING, crew + self.call_slots.start)
            self.calls.set(crew, jnp.where(is_wanted, self.crews.in_hours(step, crew, now), UNSET))

        when(is_wanted | step.is_in(self.call_slots), set_call)
