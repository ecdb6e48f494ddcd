"""Crews that parts share. A repair that must wait is drawn at once, and its clock is paused."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.model.conditions import ALWAYS, Condition, reads_state
from jaxrel.model.rules import jobs
from jaxrel.model.system import Needs
from jaxrel.numerics.arrays import Values
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import PAUSED, UNSET
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import MinTrees
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, when
from jaxrel.simulation.primitives.step import Event, Step


class Crews:
    """The crews, their queues of repairs and their hours.

    A team is the members of one or more crews that some job needs. Team n is one member of crew n.
    """

    def __init__(self, parts: Parts, conditions: Conditions, counts_hours: bool) -> None:
        """Builds the tables. Crews that never keep anyone waiting are left out, unless the run `counts_hours`."""
        self.parts, self.conditions, self.counts_hours = parts, conditions, counts_hours
        self.system = system = parts.system
        visiting, groups = {crew for each in system.policies for crew, _ in each.needs}, jobs.crew_groups(system)
        self.groups = list(
            dict.fromkeys(
                groups[number]
                for number, crew in enumerate(system.crews)
                if counts_hours
                or number in visiting
                or (crew.shifts or crew.only_while != ALWAYS or crew.charter or system.is_too_small(crew))
            )
        )
        self.numbers = sorted(number for group in self.groups for number in group.crews)
        self.crews = [system.crews[number] for number in self.numbers]
        self.sizes = np.array([crew.size for crew in self.crews])

        needed = (needs for needs in jobs.all_needs(system) if needs[0][0] in self.numbers)
        singles: list[Needs] = [((number, 1),) for number in self.numbers]
        self.teams = {needs: team for team, needs in enumerate(dict.fromkeys([*singles, *needed]))}
        self.members = np.array([[dict(needs).get(n, 0) for n in self.numbers] for needs in self.teams], np.int32)
        # The crews of each team and their members, side by side. A crew with no members fills the table.
        width = max(map(len, self.teams), default=0)
        filled = [[*needs, *[(needs[0][0], 0)] * (width - len(needs))] for needs in self.teams]
        table = np.array(filled, np.int32).reshape(len(filled), width, 2).T
        self._needs = list(zip(np.searchsorted(self.numbers, table[0]).astype(np.int32), table[1], strict=True))
        self.group = np.array([self.groups.index(groups[needs[0][0]]) for needs in self.teams], np.int32)
        self.is_simple = np.array([self.groups[group].is_simple for group in self.group], bool)
        by_part = (jobs.repair_needs(system).get(part, ()) for part in range(parts.count))
        self.team = np.array([self.teams.get(needs, NO_ROW) for needs in by_part], np.int32)
        self.rank = np.full(parts.count, NO_ROW, np.int32)  # Where crews serve by priority.
        for group in self.groups:
            ranked = [
                part
                for part in group.ranking
                if self.team[part] >= 0 and self.groups[self.group[self.team[part]]] == group
            ]
            self.rank[ranked] = np.arange(len(ranked))
        self._interrupts = (self.rank >= 0) & np.append(self.is_simple, False)[self.team]

        chartered = [any(system.crews[number].charter for number in group.crews) for group in self.groups]
        self.has_charter = np.array(chartered, bool)  # By group.
        # With no one ahead of it, a repair that can start now is the one that its group would choose.
        self._is_in_turn = np.array([not (chartered[n] or self.groups[n].ranking) for n in self.group], bool)

        self.at_work = [jobs.at_work(system, needs) for needs in self.teams]
        self.calendars: list[Condition] = list(dict.fromkeys([ALWAYS, *map(jobs.by_date, self.at_work)]))
        # By team, from `NO_ROW` on, which works at all hours.
        self._calendar = np.array([0, *(self.calendars.index(jobs.by_date(each)) for each in self.at_work)], np.int32)

        self.busy, self._is_there = Column("busy members"), Column("whether crews start jobs")
        self.waiting = Column("jobs that wait for each crew")  # Only where a crew is chartered.
        self.queued = Column("repairs that wait for each group")  # Only where a group is not simple.
        self.queue = MinTrees("waiting for crews", self.team, len(self.teams))
        # Tickets of the repairs that are under way, taken from `PAUSED` so that the least is the one to interrupt.
        self._serving = MinTrees("repairs by priority", np.where(self._interrupts, self.team, NO_ROW), len(self.teams))
        # The work that a team has done is its offset, plus its jobs under way times its working time unless it pauses.
        self._jobs, self._work_offset = Column("jobs under way"), Column("offsets of work done")
        self._works = Column("whether the state of the plant lets teams work")
        pausing = [team for team, each in enumerate(self.at_work) if counts_hours and reads_state(each)]
        self._works_node = np.array([conditions.node_of(each) for each in self.at_work if pausing], np.int32)
        if pausing:
            conditions.watch(((int(self._works_node[team]), team) for team in pausing), self._follow_state)

    def start(self, step: Step, clocks: Rows, position: Rows) -> tuple[Rows, Rows]:
        """Returns the parts' clocks, and where they wait. `position` is each part's in its queue, from 1."""
        failed, rank = self.parts.failed.of(np.arange(len(self.team))), self.rank[:, None]
        for group in self.groups:
            if group.ranking and group.is_simple and self.system.starts_steady:
                listed, size = np.array(self.system.crews[group.crews[0]].parts), self.system.crews[group.crews[0]].size
                position = position.at[listed].set(failed[listed] * (failed[listed].cumsum(0, jnp.int32) > size))
        waits = position > 0
        is_served = failed & ~waits & (self.team[:, None] >= 0)
        tickets = step.clocks.at(jnp.where(rank >= 0, rank, position), 0, rows.column(len(rank)))
        of_teams = [np.flatnonzero(self.team == team).tolist() for team in range(len(self.teams))]
        under_way = rows.totals(is_served.astype(jnp.int32), of_teams)
        self.busy.start(self._by_crew(under_way))
        self.queue.start(jnp.where(waits, tickets, UNSET))
        if not self.is_simple.all():
            of_groups = [np.flatnonzero(np.append(self.group, NO_ROW)[self.team] == n) for n in range(len(self.groups))]
            self.queued.start(rows.totals(waits.astype(jnp.int32), [each.tolist() for each in of_groups]))
        if self.has_charter.any():
            self._is_there.start(rows.filled(len(self.crews), step.lanes, [not c.charter for c in self.crews], bool))
            self.waiting.start(rows.filled(len(self.crews), step.lanes, 0, jnp.int32))
        if self._interrupts.any():
            self._serving.start(jnp.where(is_served, PAUSED - tickets, UNSET))
        if self.counts_hours:
            self._jobs.start(under_way)
        return jnp.where(waits, step.clocks.paused(clocks, step.now), clocks), waits

    def start_counting(self, step: Step) -> None:
        """Begins to count the hours of work. The conditions must have started."""
        if len(self._works_node):
            pauses = np.array([*map(reads_state, self.at_work)])[:, None]
            self._works.start((self.conditions.sums_of(self._works_node) > 0) | ~pauses)
        self._work_offset.start(-self._work_at_present_pace(step))

    def _by_crew(self, by_team: Rows) -> Rows:
        """Returns the totals over the teams, each times its members from the crew."""
        teams, crews = np.nonzero(self.members)
        weighted = by_team[teams] * self.members[teams, crews][:, None]
        return rows.totals(weighted, [np.flatnonzero(crews == crew).tolist() for crew in range(len(self.crews))])

    def is_free(self, team: Index) -> Mask:
        """Returns where all the team's crews are there, with enough members free."""
        are_free = []
        for crews, members in self._needs:
            crew = team if len(self.teams) == len(self.crews) else lookup(crews, team)
            are_free.append(self.busy[crew] + lookup(members, team) <= lookup(self.sizes, crew))
            are_free += [self._is_there[crew]] if self._is_there.exists else []
        return functools.reduce(operator.and_, are_free)

    def set_presence(self, crew: Index, starts_jobs: ArrayLike) -> None:
        self._is_there.set(crew, starts_jobs)

    def occupy(self, step: Step, team: Index, more: int) -> None:
        """Gives the team `more` jobs, or takes some away if that is negative."""
        for crews, members in self._needs:
            crew = team if len(self.teams) == len(self.crews) else lookup(crews, team)
            self.busy.set(crew, self.busy[crew] + more * lookup(members, team))
        if self.counts_hours:
            self._jobs.add(team, more)
            works = self._works[team] if self._works.exists else 1
            self._work_offset.add(team, -more * works * self._worked(step, team, step.now))

    def count_waiting(self, team: Index, more: ArrayLike) -> None:
        """Notes that so many more jobs wait for the team."""
        for crews, members in self._needs if self.waiting.exists else ():
            self.waiting.add(lookup(crews, team), more, (team >= 0) & (lookup(members, team) > 0))

    def _count_queued(self, team: Index, more: int) -> None:
        self.count_waiting(team, more)
        if self.queued.exists:
            self.queued.add(lookup(self.group, team), more)

    def _follow_state(self, step: Step, team: Index, is_own: Mask) -> None:
        works = self.conditions.holds(lookup(self._works_node, team))
        change = works.astype(float) - self._works[team]
        self._work_offset.add(team, -change * self._jobs[team] * self._worked(step, team, step.now))
        self._works.set(team, works)

    def _work_at_present_pace(self, step: Step) -> Rows:
        at_work = self._jobs.value * self._works.value if self._works.exists else self._jobs.value
        return at_work * self._worked(step, rows.column(len(self.teams)), step.now)

    def work_done(self, step: Step) -> Rows:
        """Returns the ticks that each crew's members have worked so far."""
        return self._by_crew(self._work_offset.value + self._work_at_present_pace(step))

    def begin_repair(self, step: Step, event: Event, clock: Ticks) -> Ticks:
        """Returns the clock of the event's repair. `clock` is for a crew of its own that works at all hours.

        A repair that `is_ready` takes a member or queues. A further stage of one keeps the team that it has.
        """
        part, clocks = event.part, step.clocks
        team, rank = lookup(self.team, part), lookup(self.rank, part)
        ticket = jnp.where(rank >= 0, clocks.at(rank, 0, part), step.ticket(part, len(self.team)))
        is_first = lookup(self.is_simple, team)
        if self.queued.exists:
            is_first |= lookup(self._is_in_turn, team) & (self.queued[lookup(self.group, team)] == 0)
        is_free = self.is_free(team) & is_first
        when(event.is_ready & is_free, lambda: self.occupy(step, team, 1))
        waits = when(event.is_ready & ~is_free, lambda: self._join_queue(step, team, part, ticket), NOWHERE)
        if self._interrupts.any():
            self._serving.set(part, PAUSED - ticket, ~waits & lookup(self._interrupts, part))
        return jnp.where(waits, clocks.paused(clock, step.now), self.in_hours(step, team, clock))

    def waits(self, part: Index) -> Mask:
        return (self.queue[part] != UNSET) & (lookup(self.team, part) >= 0) if self.crews else NOWHERE

    def _join_queue(self, step: Step, team: Index, part: Index, ticket: Ticks) -> Mask:
        """Returns where the repair waits. Elsewhere it interrupts one of lower priority, which waits in its place."""
        interrupts, queued = NOWHERE, ticket
        if self._interrupts.any():
            last = PAUSED - self._serving.least(team)
            interrupts = lookup(self._interrupts, part) & (ticket < last)
            queued = jnp.where(interrupts, last, ticket)
            when(interrupts, lambda: self._interrupt(step, team, step.clocks.slot(last)))
        self.queue.set(step.clocks.slot(queued), queued)
        self._count_queued(team, 1)
        return ~interrupts

    def _interrupt(self, step: Step, team: Index, part: Index) -> None:
        """Pauses the part's repair, with the work that is left in its clock."""
        clocks, component = step.clocks, lookup(self.parts.component, part)
        clock = self.parts.clocks[component]
        left = rows.nearest(self._worked(step, team, clocks.time(clock)) - self._worked(step, team, step.now))
        self.parts.clocks.set(component, clocks.paused(clocks.moved(clock, step.now + left), step.now))
        self._serving.set(part, UNSET)
        self.conditions.set_inputs(part, {"in repair": NOWHERE})

    def release(self, step: Step, event: Event) -> None:
        """Frees `event.team`, whose job has ended. A single member takes the first repair that waits, if any does."""
        team = event.team
        first = jnp.where(lookup(self.is_simple, team), self.queue.least(team), UNSET)
        if self._interrupts.any():
            self._serving.set(event.part, UNSET, event.repaired & lookup(self._interrupts, event.part))
        when(first != UNSET, lambda: self.resume(step, team, first))
        when(first == UNSET, lambda: self.occupy(step, team, -1))

    def resume(self, step: Step, team: Index, ticket: Ticks) -> None:
        """Lets the repair with that ticket leave the queue and go on. The team must already be counted as busy."""
        part = step.clocks.slot(ticket)
        component = lookup(self.parts.component, part)
        resumed = step.clocks.resumed(self.parts.clocks[component], step.now)
        self.parts.clocks.set(component, self.in_hours(step, team, resumed))
        self.queue.set(part, UNSET)
        self._count_queued(team, -1)
        if self._interrupts.any():
            self._serving.set(part, PAUSED - ticket, lookup(self._interrupts, part))
        self.conditions.set_inputs(part, {"in repair": EVERYWHERE})

    def _worked(self, step: Step, team: Values, time: Ticks) -> Amount:
        if (hours := step.tables.working_hours) is None:
            return time.astype(float)
        return hours.worked(lookup(self._calendar, team + 1), time.astype(float))

    def finish(self, step: Step, team: Index, start: Ticks, work: Ticks) -> Ticks:
        """Returns when the team ends that much work, if it begins at `start`."""
        if (hours := step.tables.working_hours) is None:
            return start + work
        end = hours.finish(lookup(self._calendar, team + 1), start.astype(float), work.astype(float))
        return jnp.maximum(rows.nearest(jnp.minimum(end, step.now + 2 * step.clocks.reach)), start)

    def in_hours(self, step: Step, team: Index, clock: Ticks) -> Ticks:
        """Returns the end of the work that a team with no breaks would end at `clock`."""
        if step.tables.working_hours is None:
            return clock
        return step.clocks.moved(clock, self.finish(step, team, step.now, step.clocks.time(clock) - step.now))
