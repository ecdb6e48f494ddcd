"""When visits fall due. Each pair of a policy and a component has a clock of its own, unless the part's will do."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int64

from jaxrel.model.system import ONE, Visit
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features.parts import Parts, PartState
from jaxrel.simulation.features.random_start import Phases
from jaxrel.simulation.features.visits.opportunities import Opportunities, OpportunityState
from jaxrel.simulation.features.visits.queue import Call
from jaxrel.simulation.features.visits.rounds import Rounds
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import PAUSED, UNSET, VISITING, Slots
from jaxrel.simulation.primitives.fusion import barrier
from jaxrel.simulation.primitives.lookups import lookup, lookup_through
from jaxrel.simulation.primitives.part_sets import PartSets
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Flags, Rows, Ticks
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.structure import BitLevels

_ROUNDING = 1e-13  # Of an age, as a share of the ageing so far.


class ScheduleState(NamedTuple):
    due: Int64[Array, "visits stories"] | None  # Clocks.
    opportunities: OpportunityState | None


class Schedule:
    """Its tables have a row for each of `System.visits`."""

    def __init__(self, parts: Parts, slots: Slots, reads_ages: bool) -> None:
        self.parts, system, visits = parts, parts.system, parts.system.visits
        self.policies, self.opportunities = [system.policies[visit.policy] for visit in visits], Opportunities(system)
        self.part = np.array([visit.parts[0] for visit in visits], np.int32)
        self.covered = PartSets([visit.parts for visit in visits])
        self.components = PartSets([system.modes_of(part) for part in self.part])
        self.has_modes = np.array([len(system.modes_of(part)) > 1 for part in self.part], bool)[:, None]
        self.stagger = np.array([visit.stagger for visit in visits])
        self.by_age = np.array([policy.by_age for policy in self.policies], bool)
        waits = any(policy.crew is not None for policy in self.policies)
        self.can_overlap = waits or len(set(self.part.tolist())) < len(self.part) or not self.by_age.all()
        self.slots, self.rounds = slots.add(self.part.tolist()), Rounds(parts, reads_ages)
        self.ends_lives = not (self.can_overlap or reads_ages) and all(map(self._ends_a_life, visits))
        self.row = rows.owners(parts.count, self.part[:, None])

    def _ends_a_life(self, visit: Visit) -> bool:
        """Whether a visit by age begins and ends with each life of its part, so that only the earlier end matters."""
        system, index = self.parts.system, visit.parts[0]
        policy, part = system.policies[visit.policy], system.parts[index]
        is_plain = not (part.is_markov or part.hidden or index in self.parts.dependent) and part.repair_restores == ONE
        return is_plain and policy.when is None and policy.opportunity is None

    def clocks(self, schedule: ScheduleState) -> list[Rows]:
        """Those that can run out. Most of a round's visits never fall due by themselves."""
        can_fall_due = ~self.rounds.follows | self.rounds.finds_failures
        runs = np.flatnonzero(np.diff([False, *can_fall_due, False])).reshape(-1, 2)
        return [] if schedule.due is None else [schedule.due[first:stop] for first, stop in runs]

    def values(self, step: Step, key: str) -> Float[Array, " visits"]:
        return take(step.tables.numbers, [getattr(policy, key) for policy in self.policies])

    def _first_dates(self, step: Step) -> Float[Array, " visits"]:
        return self.values(step, "offset") + self.stagger * self.values(step, "every")

    def _due_after(self, step: Step, hours: Float[Array, " visits"]) -> Rows:
        ticks = barrier(step.clocks.ticks(hours))[:, None] + step.now
        return step.clocks.at(ticks, VISITING, np.array(self.slots)[:, None])

    def start(self, step: Step, parts: PartState, phases: Phases | None) -> tuple[ScheduleState, PartState]:
        system, every, first = self.parts.system, self.values(step, "every"), self._first_dates(step)
        if phases is None:
            owners, refs = np.array([(n, system.parts[p].age) for n, v in enumerate(system.visits) for p in v.parts]).T
            ages = jnp.zeros(len(self.part)).at[owners].max(take(step.tables.numbers, refs))
            due = self._due_after(step, jnp.where(self.by_age, jnp.maximum(every - ages, 0.0), first))
        else:
            first, every = first[:, None], every[:, None]
            date = step.clocks.ticks(first + (jnp.floor((step.hours - first) / every) + 1) * every)
            by_age = step.now + step.clocks.ticks(every * phases.interval[self.part])
            ticks = jnp.maximum(jnp.where(self.by_age[:, None], by_age, date), step.now)
            due = step.clocks.at(ticks, VISITING, np.array(self.slots)[:, None])
        if self.ends_lives:
            due = jnp.where(rows.unpack(parts.failed, np.arange(self.parts.count)), UNSET, due[np.maximum(self.row, 0)])
            clock = jnp.where(self.row[:, None] == NO_ROW, parts.clock, jnp.minimum(parts.clock, due))
            return ScheduleState(None, None), parts._replace(clock=clock)
        return ScheduleState(jnp.where(self.rounds.follows[:, None], UNSET, due), self.opportunities.start(step)), parts

    def or_visit(self, step: Step, event: Event, clock: Ticks) -> Ticks:
        """The clock that has just been drawn or, if that is of a life that `ends_lives` cuts short, the visit's."""
        ahead = step.clocks.at(step.clocks.ticks(self.values(step, "every")), VISITING, np.array(self.slots))
        ahead = lookup_through(jnp.append(PAUSED, ahead), self.row + 1, event.part)
        return jnp.where(event.starts_life, jnp.minimum(clock, ahead + step.clocks.at(step.now, 0, 0)), clock)

    def advance(
        self, step: Step, schedule: ScheduleState, call: Call, parts: PartState, event: Event, undetected: Flags | None
    ) -> tuple[ScheduleState, Rows]:
        """Sets the next dates, once the event's part has been dealt with. Also returns the renewed age clocks."""
        falls, row, every = step.is_in(self.slots), step.slot - self.slots.start, self.values(step, "every")
        due, chances = schedule
        if due is None:
            return schedule, NOWHERE
        if not self.by_age.all():
            planned = step.now if chances is None else jnp.maximum(step.now, rows.read(chances.replaced, row))
            # Counted from the first date each time, so that rounding never shifts the calendar.
            first, interval = lookup(self._first_dates(step), row), lookup(every, row)
            date = first + (jnp.round((step.clocks.hours(planned) - first) / interval) + 1) * interval
            clock = step.clocks.at(step.clocks.ticks(date), VISITING, step.slot)
            due = rows.set_clock(due, row, falls, jnp.where(lookup(self.rounds.follows, row), UNSET, clock))
        if self.rounds.finds_failures and undetected is not None:
            now = step.clocks.at(step.now, VISITING, np.array(self.slots)[:, None])
            due = jnp.where(self.rounds.are_called(call, undetected), now, due)
        if not self.by_age.any():
            return schedule._replace(due=due), NOWHERE
        renewed = self.by_age[:, None] & self._renewed(step, parts, event)
        row = barrier(jnp.where(falls | call.is_made, call.row, NO_ROW))
        restarts = renewed | (self.by_age[:, None] & (rows.column(len(self.part)) == row))
        return schedule._replace(due=jnp.where(restarts, self._due_after(step, every), due)), renewed

    def _renewed(self, step: Step, parts: PartState, event: Event) -> Rows:
        """The visits for which the event leaves all that they cover as new."""
        is_new = (step.number(self.parts.repair_restores, event.part) == 1) & (parts.state_of(event.part) == 0)
        is_new = (event.is_renewal & ~rows.flag(parts.failed, event.part)) | (event.repaired & is_new)
        renewed = self.part[:, None] == barrier(jnp.where(is_new, event.part, NO_ROW))
        if parts.ages is None or not self.has_modes.any():
            return renewed
        is_old = self.parts.ages(step, parts.ages) > _ROUNDING * step.ageing_so_far(self.parts.stress[:, None])
        is_touched = self.covered.any(self.parts.components.flags(event.part, len(parts.failed)))
        is_touched &= event.is_renewal | event.repaired
        return jnp.where(self.has_modes, is_touched & ~self.covered.any(rows.pack(is_old) | parts.failed), renewed)

    def follow_use(
        self,
        step: Step,
        schedule: ScheduleState,
        parts: PartState,
        levels: BitLevels,
        undetected: Flags | None,
        waits: Rows,
    ) -> ScheduleState:
        """Takes opportunities, and lets each age clock run while its part does, or is believed to."""
        (due, chances), known_down = schedule, levels.down if undetected is None else levels.down & ~undetected
        if due is None:
            return schedule
        runs = ~self.components.any(known_down)
        if chances is not None:
            is_settled = step.live if parts.pending is None else step.live & (parts.pending == 0)
            chances, due = self.opportunities.take(step, chances, due, known_down, is_settled, runs & ~waits)
        if not self.by_age.any():
            return ScheduleState(due, chances)
        if self.parts.dependent:
            in_use = {row: levels.in_service(p) & levels.unsuspended(p) for row, p in enumerate(self.part.tolist())}
            # Nobody knows that a part whose failure is hidden has stopped, and its test must still come.
            goes_on = NOWHERE if undetected is None else self.components.any(undetected)
            if chances is not None:
                goes_on |= self.opportunities.applies & (step.clocks.time(due) == step.now)
            runs &= rows.stacked(len(in_use), in_use, EVERYWHERE, step.lanes) | goes_on
        switched = jnp.where(runs, step.clocks.resumed(due, step.now), step.clocks.paused(due, step.now))
        return ScheduleState(jnp.where(self.by_age[:, None] & (runs == (due >= PAUSED)), switched, due), chances)
