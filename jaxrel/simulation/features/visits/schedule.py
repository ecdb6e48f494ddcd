"""When visits fall due: on the dates of a calendar, or when an age clock runs out."""

import functools
from collections import Counter

import jax.numpy as jnp
import numpy as np

from jaxrel.model.rules import calendars
from jaxrel.model.rules.effects import age_clock_speed
from jaxrel.model.system import ONE, System, Visit
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features.parts import Parts, is_new_by_age
from jaxrel.simulation.features.random_start import Phases
from jaxrel.simulation.features.speeds import Member
from jaxrel.simulation.features.visits.rounds import Rounds
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import PAUSED, UNSET, VISITING, Slots
from jaxrel.simulation.primitives.lookups import lookup, lookup_through
from jaxrel.simulation.primitives.min_trees import clock_set
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, Lists, Variable
from jaxrel.simulation.primitives.step import Event, Step

_ROUNDING = 1e-13  # Of an age, as a share of the ageing so far.


@functools.lru_cache(maxsize=8)
def _policies_by_part(system: System) -> Counter[int]:
    return Counter(part for policy in system.policies for part in policy.parts)


def ends_a_life(system: System, visit: Visit) -> bool:
    """Returns whether a visit by age begins and ends with each life of its part, so that the earlier end counts."""
    policy, part = system.policies[visit.policy], system.parts[visit.parts[0]]
    is_alone = _policies_by_part(system)[visit.parts[0]] == 1
    return is_alone and policy.when is None and part.repair_restores == ONE and not (part.is_markov or part.hidden)


class Schedule:
    """The dates and the age clocks of visits, with a row for each of `System.visits`.

    For stories in vectors, each visit by age must end a life. It then needs no clock but its part's.
    """

    def __init__(self, parts: Parts, slots: Slots, rounds: Rounds, in_vectors: bool) -> None:
        self.parts, system, visits = parts, parts.system, parts.system.visits
        self.policies = [system.policies[visit.policy] for visit in visits]
        self.part = np.array([visit.parts[0] for visit in visits], np.int32)
        self.stagger = np.array([visit.stagger for visit in visits])
        self.by_age = np.array([policy.by_age for policy in self.policies], bool)
        self.slots, self.is_follower = slots.add(self.part.tolist()), rounds.follows
        self.ends_lives = in_vectors and bool(self.by_age.any())
        self.on_age_clock = np.flatnonzero(self.by_age & (not self.ends_lives))
        self.member = np.full(len(visits), NO_ROW, np.int32)
        members = [Member(part, age_clock_speed(system, part)) for part in self.part[self.on_age_clock].tolist()]
        self.member[self.on_age_clock] = parts.speeds.add(members)
        # A visit by age has a date only at an opportunity, and a follower only when it has a failure to find.
        self.has_opportunity = np.array([policy.opportunity is not None for policy in self.policies], bool)
        self.dated = np.flatnonzero(np.where(self.by_age, self.has_opportunity, ~rounds.follows | rounds.can_find))
        self.date_row = rows.owners(len(visits), self.dated[:, None])
        self._by_ages = self.by_age & np.array([is_new_by_age(system, part) for part in self.part], bool)
        self._covered = Lists.of([visit.parts * int(own) for visit, own in zip(visits, self._by_ages, strict=True)])

        self.dates = clock_set("dates of visits", len(self.dated), in_vectors)
        self._replaced = Column("dates that were brought forward")
        self._is_new = Variable("the covered modes are as new")

    def number(self, step: Step, key: str, row: Index) -> Amount:
        """Returns the number under that key in the policy of each story's visit."""
        return step.number([getattr(policy, key) for policy in self.policies], row)

    def start(self, step: Step, part_clocks: Rows, phases: Phases | None) -> tuple[Rows, Rows]:
        """Returns the parts' clocks, with the visits that end their lives; and the age clocks in their own time."""
        system, numbers, clocks = self.parts.system, step.tables.numbers, step.clocks
        every, offset = (take(numbers, [getattr(each, key) for each in self.policies]) for key in ("every", "offset"))
        first, every = calendars.first_date(offset, every, self.stagger)[:, None], every[:, None]
        if phases is None:
            ages = take(numbers, [part.age for part in system.parts])[:, None]
            oldest = rows.grouped(ages, [visit.parts for visit in system.visits], 0.0).max(1)
            date, left = clocks.ticks(first) + step.now, clocks.ticks(jnp.maximum(every - oldest, 0.0))
        else:
            date = jnp.maximum(clocks.ticks(calendars.date_after(first, every, step.hours)), step.now)
            left = clocks.ticks(every * phases.interval[self.part])
        slots = np.array(self.slots)[:, None]
        if len(self.dated):
            is_unset = (self.by_age | self.is_follower)[:, None]
            self.dates.start(jnp.where(is_unset, UNSET, clocks.at(date, VISITING, slots))[self.dated])
        if (self.has_opportunity & ~self.by_age).any():
            self._replaced.start(rows.filled(len(self.part), step.lanes, 0))
        if self._covered:
            self._is_new.start(jnp.zeros(step.lanes, bool))
        if self.ends_lives:
            row = self._row_that_ends_life()
            is_unset = (row[:, None] == NO_ROW) | self.parts.failed.of(np.arange(self.parts.count))
            due = clocks.at(step.now + left, VISITING, slots)[np.maximum(row, 0)]
            part_clocks = jnp.where(is_unset, part_clocks, jnp.minimum(part_clocks, due))
        return part_clocks, (clocks.at(left, VISITING, slots) + jnp.zeros_like(step.now))[self.on_age_clock]

    def _row_that_ends_life(self) -> np.ndarray:
        return rows.owners(
            self.parts.count, [[part] * int(own) for part, own in zip(self.part, self.by_age, strict=True)]
        )

    def earlier_of_failure_and_visit(self, step: Step, event: Event, clock: Ticks) -> Ticks:
        """Returns the clock that has just been drawn or, if that is of a life which a visit cuts short, the visit's."""
        every = take(step.tables.numbers, [policy.every for policy in self.policies])
        ahead = step.clocks.at(step.clocks.ticks(every), VISITING, np.array(self.slots))
        ahead = lookup_through(jnp.append(PAUSED, ahead), self._row_that_ends_life() + 1, event.part)
        return jnp.where(event.starts_life, jnp.minimum(clock, ahead + step.clocks.at(step.now, 0, 0)), clock)

    def advance(self, step: Step, row: Index) -> None:
        """Sets the next date of a visit whose date has come."""
        if not len(self.dated):
            return
        planned = jnp.maximum(step.now, self._replaced[row]) if self._replaced.exists else step.now
        every = self.number(step, "every", row)
        first = calendars.first_date(self.number(step, "offset", row), every, lookup(self.stagger, row))
        date = calendars.date_after(first, every, step.clocks.hours(planned) + every / 2)
        clock = step.clocks.at(step.clocks.ticks(date), VISITING, step.slot)
        is_unset, date_row = lookup(self.by_age | self.is_follower, row), lookup(self.date_row, row)
        self.dates.set(date_row, jnp.where(is_unset, UNSET, clock), date_row >= 0)

    def time_left(self, step: Step, row: Index) -> Ticks:
        """Returns the ticks until the visit is due: by its date, or on its age clock."""
        left = step.clocks.time(self.dates[lookup(self.date_row, row)]) - step.now
        if not len(self.on_age_clock):
            return left
        return jnp.where(lookup(self.by_age, row), self.parts.speeds.left(step, lookup(self.member, row)), left)

    def make_due(self, step: Step, row: Index, where: Mask = EVERYWHERE) -> None:
        """Lets the visit fall due now, in place of its next date."""
        date_row, slot = lookup(self.date_row, row), row + self.slots.start
        if self._replaced.exists:
            planned = jnp.maximum(step.clocks.time(self.dates[date_row]), self._replaced[row])
            self._replaced.set(row, planned, where & lookup(self.has_opportunity & ~self.by_age, row))
        if (self.has_opportunity & self.by_age).any():
            run_out = step.clocks.at(0, VISITING, slot)
            self.parts.speeds.set(step, lookup(self.member, row), run_out, where & lookup(self.by_age, row))
        self.dates.set(date_row, step.clocks.at(step.now, VISITING, slot), where)

    def restart_age_clock(self, step: Step, row: Index) -> None:
        interval = step.clocks.ticks(self.number(step, "every", row))
        self.parts.speeds.set(
            step, lookup(self.member, row), step.clocks.at(interval, VISITING, row + self.slots.start)
        )
        if (self.has_opportunity & self.by_age).any():
            date_row = lookup(self.date_row, row)
            self.dates.set(date_row, UNSET, date_row >= 0)

    def is_renewed(self, step: Step, row: Index, event: Event) -> Mask:
        """Returns whether the event, which is of the visit's component, leaves all that the visit covers as new."""
        parts, part = self.parts, event.part
        is_replaced = (step.number(parts.repair_restores, part) == 1) & (parts.state_of(part) == 0)
        is_new = (event.is_renewal & ~parts.failed[part]) | (event.repaired & is_replaced)
        if not self._covered:
            return is_new

        def check(mode: Index) -> None:
            is_old = parts.age(step, mode) > _ROUNDING * parts.ageing_so_far(step, mode)
            self._is_new.set(False, is_old | (parts.state_of(mode) != 0))

        self._is_new.set(event.is_renewal | event.repaired)
        self._covered.for_each(row, check)
        return jnp.where(lookup(self._by_ages, row), self._is_new.value, is_new)
