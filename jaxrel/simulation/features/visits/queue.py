"""Visits that wait: for their crews, for a condition, or for their part. Each then keeps its crews to its end."""

import jax.numpy as jnp
import numpy as np

from jaxrel.model.conditions import ALWAYS, Condition, all_of, opposite, reads_state
from jaxrel.model.rules.conditions import as_known
from jaxrel.model.rules.effects import Speed
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.features.jobs.dispatch import Dispatch
from jaxrel.simulation.features.repair import Repair
from jaxrel.simulation.features.speeds import Member
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, PAUSED, UNSET
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import MinTrees, one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, Lists, Variable, when
from jaxrel.simulation.primitives.step import Step


class VisitQueue:
    """The visits that wait, with a row for each of `System.visits`. Those with one team and condition form a line."""

    def __init__(self, dispatch: Dispatch, repair: Repair, conditions: Conditions, end_slots: range) -> None:
        self.dispatch, self.crews, self.repair, self.conditions = dispatch, dispatch.crews, repair, conditions
        system, crews = repair.system, dispatch.crews
        policies = [system.policies[visit.policy] for visit in system.visits]
        self.part = np.array([visit.parts[0] for visit in system.visits], np.int32)
        self.team = np.array([crews.teams.get(policy.needs, NO_ROW) for policy in policies], np.int32)
        self.waits_if_down = np.array([policy.waits_if_down for policy in policies], bool)
        # Where the state of the plant can pause the work, that is timed by a speed and not by a calendar.
        pausing = [each if reads_state(each) else ALWAYS for each in (*crews.at_work, ALWAYS)]
        lines: dict[tuple[int, Condition], int] = {}
        self._line = np.full(len(policies), NO_ROW, np.int32)
        for row, (policy, team) in enumerate(zip(policies, self.team.tolist(), strict=True)):
            if policy.can_wait:
                may_start = all_of((as_known(system)(policy.only_while), pausing[team]))
                self._line[row] = lines.setdefault((team, may_start), len(lines))
        self.is_used, self.end_slots = bool(lines), end_slots
        self._team_of_line = np.array([team for team, _ in lines], np.int32)
        self._group_of_line = np.append(crews.group, len(crews.groups)).astype(np.int32)[self._team_of_line]
        self.group = np.append(self._group_of_line, np.int32(NO_ROW))[self._line]
        self._lines = Lists(len(crews.groups) + 1, ((group, n) for n, group in enumerate(self._group_of_line)))
        has_conditions = any(condition != ALWAYS for _, condition in lines)
        self._may_start = np.array([conditions.node_of(each) for _, each in lines if has_conditions], np.int32)
        if has_conditions:
            conditions.watch(((node, line) for line, node in enumerate(self._may_start.tolist())), self._follow)
        self.pausing = np.flatnonzero([pausing[team] != ALWAYS for team in self.team])
        self.member = np.full(len(policies), NO_ROW, np.int32)
        self.member[self.pausing] = repair.parts.speeds.add(
            [Member(int(self.part[row]), Speed(opposite(pausing[self.team[row]]))) for row in self.pausing]
        )
        self._tickets = Column("tickets of visits")  # The date of each that waits, with its row in the slot.
        self._ready = MinTrees("visits that can be made", self._line, len(lines))  # Not those that are held up.
        self.held_up = Variable("visits that wait for their part or their own last one")
        self.ends = one_tree("ends of visits", len(self.end_slots))
        self._least = Variable("the least of the lines")

    def start(self, step: Step) -> Rows:
        """Returns the clocks in own time of the visits that can be paused."""
        self._tickets.start(rows.filled(len(self.team), step.lanes, UNSET))
        self._ready.start_empty(step.lanes)
        self.held_up.start(jnp.zeros(step.lanes, jnp.int32))
        self.ends.start_empty(step.lanes)
        self._least.start(jnp.full(step.lanes, UNSET))
        return jnp.full((len(self.pausing), step.lanes), UNSET)

    def waits(self, row: Index) -> Mask:
        return self._tickets[row] != UNSET if self.is_used else NOWHERE

    def date(self, step: Step, row: Index) -> Ticks:
        """Returns when a visit that waits fell due."""
        return step.clocks.time(self._tickets[row])

    def _next_start(self, step: Step, line: Index) -> Ticks:
        """Returns when a visit of the line can start if nothing changes, or `UNSET`."""
        team, can_start = lookup(self._team_of_line, line), EVERYWHERE
        if self._may_start.size:
            can_start = self.conditions.holds(lookup(self._may_start, line))
        if self.crews.crews:
            can_start &= (team < 0) | self.crews.is_free(team)
        none = jnp.full(step.lanes, UNSET)
        return when(can_start, lambda: self.crews.finish(step, team, step.now, jnp.zeros_like(step.now)), none)

    def first(self, step: Step, group: Index) -> Ticks:
        """Returns the ticket of the visit that the group can make now, or `UNSET`."""

        def look(line: Index) -> None:
            ticket = self._ready.least(line)
            when(ticket < self._least.value, lambda: self._least.set(ticket, self._next_start(step, line) == step.now))

        self._least.set(UNSET)
        self._lines.for_each(group, look)
        return self._least.value

    def call(self, step: Step, group: Index) -> None:
        """Makes the group choose when its next visit can start. A repair may yet take the members first."""

        def call(line: Index) -> None:
            time = self._next_start(step, line)
            self.dispatch.call_at(step, group, time, time != UNSET)

        self._lines.for_each(group, lambda line: when(self._ready.least(line) != UNSET, lambda: call(line)))

    def _follow(self, step: Step, line: Index, is_own: Mask) -> None:
        is_wanted = self.conditions.holds(lookup(self._may_start, line)) & (self._ready.least(line) != UNSET)
        self.dispatch.call_at(step, lookup(self._group_of_line, line), step.now, is_wanted)

    def change(self, step: Step, row: Index, joins: Mask, leaves: Mask) -> None:
        """Lets the visit join the queue, if it is not there already, or leave it. Also notes whether it is held up."""
        before, is_held = self._tickets[row], self.ends[row] != UNSET
        if self.waits_if_down.any():
            is_held |= lookup(self.waits_if_down, row) & self.repair.is_known_down(lookup(self.part, row))
        ticket = jnp.where(
            joins, jnp.minimum(before, step.clocks.at(step.now, 0, row)), jnp.where(leaves, UNSET, before)
        )
        was_held_up = (before != UNSET) & (self._ready[row] == UNSET)
        self.held_up.add(1 * (is_held & (ticket != UNSET)) - 1 * was_held_up)
        self.crews.count_waiting(lookup(self.team, row), 1 * (ticket != UNSET) - 1 * (before != UNSET))
        self._tickets.set(row, ticket)
        self._ready.set(row, jnp.where(is_held, UNSET, ticket))

    def can_pause(self, row: Index) -> Mask:
        return lookup(self.member, row) >= 0 if len(self.pausing) else NOWHERE

    def hold(self, step: Step, row: Index, hours: Amount, end: Ticks) -> None:
        """Keeps the team for the visit, whose work takes that many hours and by the calendar ends at `end`."""
        slot, speeds = row + self.end_slots.start, self.repair.parts.speeds
        self.crews.occupy(step, lookup(self.team, row), 1)
        self.ends.set(row, jnp.where(self.can_pause(row), PAUSED, step.clocks.at(step.clocks.time(end), ENDING, slot)))
        if len(self.pausing):
            speeds.set(step, lookup(self.member, row), speeds.clock(step, hours, ENDING, slot), self.can_pause(row))

    def end(self, step: Step, row: Index) -> None:
        """Notes that the visit's work is done."""
        self.ends.set(row, UNSET)
        if len(self.pausing):
            speeds = self.repair.parts.speeds
            when(
                self.can_pause(row), lambda: speeds.set_now(step, lookup(self.member, row), jnp.full(step.lanes, UNSET))
            )
