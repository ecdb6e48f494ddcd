"""The moments at which a group of crews chooses its next jobs, which come after all else at their instant."""

import jax.numpy as jnp
import numpy as np

from jaxrel.simulation.features.jobs.charters import Charters
from jaxrel.simulation.features.jobs.crews import Crews
from jaxrel.simulation.primitives.clocks import UNSET, VISITING, Slots
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, Index, Mask, Ticks
from jaxrel.simulation.primitives.state import Lists, Variable, repeat, when
from jaxrel.simulation.primitives.step import Event, Step


class Dispatch:
    """The calls at which groups of crews choose. A last group, with no crews, has the visits that need none."""

    def __init__(self, crews: Crews, charters: Charters, slots: Slots) -> None:
        self.crews, self.charters = crews, charters
        # In these groups repairs too start only at a call. In the others a free member takes one at once.
        self.chooses_repairs = np.array([*(not group.is_simple for group in crews.groups), False])
        self.is_used = bool(self.chooses_repairs.any()) or any(each.can_wait for each in crews.system.policies)
        self.slots = slots.add_shared(len(self.chooses_repairs) * self.is_used)
        teams = (team for team in np.unique(crews.team).tolist() if team >= 0 and not crews.is_simple[team])
        self._teams = Lists(len(self.chooses_repairs), ((crews.group[team], team) for team in teams))
        self.calls = one_tree("calls of crews", len(self.slots))
        self._first = Variable("the ticket of the first repair that can start")

    def start(self, step: Step) -> None:
        self.calls.start_empty(step.lanes)
        if self._teams:
            self._first.start(jnp.full(step.lanes, UNSET))

    def call_at(self, step: Step, group: Index, time: Ticks, where: Mask = EVERYWHERE) -> None:
        """Makes the group choose no later than `time`."""

        def call() -> None:
            clock = step.clocks.at(time, VISITING, group + self.slots.start)
            self.calls.set(group, jnp.minimum(clock, self.calls[group]))

        when(where, call)

    def has_choice(self, group: Index) -> Mask:
        """Returns where the group has more to decide than when its next visit starts."""
        has_charter = lookup(np.append(self.crews.has_charter, False), group)
        return lookup(self.chooses_repairs, group) & (has_charter | (self.crews.queued[group] > 0))

    def handle(self, step: Step, event: Event) -> Event:
        """Starts each waiting repair that can start, in order. The visits' turn comes after this."""
        group = step.slot - self.slots.start
        self.calls.set(group, UNSET)
        if self.charters.slots:
            event = self.charters.review(step, event, group)
        if self._teams:
            self._find_first(group)
            repeat(lambda: self._first.value != UNSET, lambda: self._start_first(step, group))
        return event._replace(group=group)

    def _find_first(self, group: Index) -> None:
        def look(team: Index) -> None:
            ticket = self.crews.queue.least(team)
            when(ticket < self._first.value, lambda: self._first.set(ticket, self.crews.is_free(team)))

        self._first.set(UNSET)
        self._teams.for_each(group, look)

    def _start_first(self, step: Step, group: Index) -> None:
        ticket = self._first.value
        team = lookup(self.crews.team, step.clocks.slot(ticket))
        self.crews.occupy(step, team, 1)
        self.crews.resume(step, team, ticket)
        self._find_first(group)
