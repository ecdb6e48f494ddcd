"""The parts' own transitions, their ages and their clocks. The other features act on these."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, Int64

from jaxrel.model.structure import standby_routes, suspenders
from jaxrel.model.system import ONE, ZERO, System
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features.races import MAIN, RECOVERY, Races
from jaxrel.simulation.features.random_start import Phases
from jaxrel.simulation.primitives import rows, tournament
from jaxrel.simulation.primitives.clocks import ENDING, FAILING, FORCED, UNSET, Slots
from jaxrel.simulation.primitives.distributions import NO_TIME, Distributions
from jaxrel.simulation.primitives.fusion import barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.part_sets import PartSets
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Amount, Flags, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.sampler import Purpose
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.primitives.tournament import Groups


class Ages(NamedTuple):
    """A part's age is `offset + rate * ageing so far`."""

    offset: Float[Array, "parts stories"]
    rate: Float[Array, "parts stories"]
    at_failure: Float[Array, "parts stories"] | None  # Where the rate can change while a part works.


class PartState(NamedTuple):
    clock: Int64[Array, "parts stories"]  # Times its wear, or whatever keeps it down.
    recovery: Int64[Array, "recovering stories"] | None  # Times a working part's transitions to better states.
    failed: Flags
    state: Int32[Array, "parts stories"] | None  # Where there are Markov components.
    ages: Ages | None
    pending: Int32[Array, " stories"] | None  # How many forced transitions must still happen at this instant.
    forced_target: Int32[Array, "parts stories"] | None  # Where that is not always the first failed state.
    winners: Int32[Array, "2*parts stories"] | None  # By clock and part, where races keep them.
    groups: Groups | None = None  # Where a tournament holds the clocks, `clock` has just the earliest of each group.

    def state_of(self, part: Index) -> Index:
        return (rows.flag(self.failed, part) if self.state is None else rows.read(self.state, part)).astype(jnp.int32)


class Parts:
    def __init__(self, system: System, slots: Slots, table: Distributions, with_ages: bool) -> None:
        self.system, self.table, parts = system, table, system.parts
        self.count, self.states = len(parts), max(len(part.levels) for part in parts)
        self.is_markov = any(part.is_markov for part in parts)
        self.is_failed = np.array([(p.levels + (1.0,) * self.states)[: self.states] for p in parts]) == 0
        self.stress = np.array([part.stress for part in parts], np.int32)
        self.repair_restores = [part.repair_restores for part in parts]
        self.delay = table.add_each(part.repair_delay for part in parts)
        modes = [part for group in system.modes.values() if len(group) > 1 for part in group]
        self.has_modes, self.components = bool(modes), PartSets([system.modes_of(n) for n in range(self.count)])
        # Those that can idle or be suspended, and those of them that the system's state can fail.
        self.dependent = sorted({*standby_routes(system), *suspenders(system), *modes})
        self.triggered = [n for n in self.dependent if parts[n].on_outage or parts[n].start_failure != ZERO]
        partly_restored = {part for policy in system.policies if policy.restores != ONE for part in policy.parts}
        keeps_age = (n for n, part in enumerate(parts) if part.repair_restores != ONE or n in partly_restored)
        self.has_ages = bool(with_ages or self.dependent) or any(parts[n].wears for n in keeps_age)
        self.times_states = np.array([part.is_markov and part.wears for part in parts])
        self.races = Races(system, self.states, table)
        self.main, self.recovery = self.races.entries[0]
        self.recovering = np.flatnonzero((self.recovery != NO_TIME).any(1)).astype(np.int32)
        self.recovery_row = rows.owners(self.count, self.recovering[:, None])
        self.slots, self.recovery_slots = slots.add(range(self.count)), slots.add(self.recovering.tolist())

    def mean_stays(self, tables: Tables) -> Float[Array, "parts states"]:
        """The mean time on the main clock, under the mean stress."""
        speeds = tables.ageing.factors.mean(1)[self.stress][:, None]
        return self.table.means(tables.parameters)[self.races.entries[:, MAIN]].min(0) / jnp.where(
            self.is_failed, 1.0, speeds
        )

    def start(self, step: Step, state: Int32[Array, "parts stories"], phases: Phases | None) -> PartState:
        parts, is_steady, everyone = self.system.parts, self.system.starts_steady, rows.column(self.count)
        race = everyone * self.states + state
        failed = lookup(self.is_failed, race)
        # From a new start the entries are the same in every story, which saves a lookup for each part.
        entries, row = (self.main, race) if is_steady else (self.main[:, 0], jnp.asarray(everyone))
        stress = jnp.where(failed, 0, self.stress[:, None])
        age = take(step.tables.numbers, [part.age for part in parts])[:, None]
        bits = step.draw.bits(everyone, purpose=Purpose.WEAR)
        first_age = age if any(part.age != ZERO for part in parts) else None
        gain = step.draw.time(entries, row, bits, EVERYWHERE, first_age, stress)
        gain = step.draw.residual_time(entries, row, bits, gain) if is_steady else gain
        gain, winners = self.races.finish(step, race, everyone, EVERYWHERE, gain, None, stress)
        winners = jnp.concatenate([winners, jnp.zeros_like(winners)])
        gain = gain if phases is None else gain * phases.life
        hours = step.hours_to_age(stress, gain)
        # A density that is infinite at 0 gives many lives below one tick, which must not end at the start itself.
        hours = jnp.where(hours > 0, jnp.maximum(hours, 1 / step.clocks.per_hour), hours)
        clock = barrier(step.clock_after(hours, jnp.where(failed, ENDING, FAILING), everyone))
        recovery = ages = pending = target = None
        if self.recovery_slots:
            gains, won = self._recovery_time(step, race[self.recovering], self.recovering[:, None], EVERYWHERE)
            winners = winners.at[RECOVERY * self.count + self.recovering].set(won)
            recovery = step.clock_after(gains, ENDING, np.array(self.recovery_slots)[:, None])
        if self.has_ages:
            rate = jnp.where(failed, 0.0, 1.0)
            ages = Ages(age - rate * step.ageing_so_far(stress), rate, age + gain if self.dependent else None)
        if self.triggered or self.system.common_causes:
            pending = jnp.zeros(step.lanes, jnp.int32)
        if self.is_markov and any(parts[part].on_outage for part in self.triggered):
            target = rows.filled(self.count, step.lanes, self.is_failed.argmax(1), jnp.int32)
        states, kept = state if self.is_markov else None, winners if self.races.keeps_winners else None
        return PartState(clock, recovery, rows.pack(failed), states, ages, pending, target, kept)

    def _recovery_time(self, step: Step, race: Index, part: Values, mask: Mask) -> tuple[Amount, Index]:
        hours = step.draw.fresh_time(self.recovery, race, part, mask)
        return self.races.finish(step, race + self.main.size, part, mask, hours)

    def transition(self, step: Step, parts: PartState, part: Index, was_held: Mask) -> tuple[PartState, Event]:
        """The clock that ran out timed a transition, unless the part `was_held` by a visit or a delay."""
        happens = (step.is_in(self.slots) & ~was_held) | step.is_in(self.recovery_slots)
        was_failed = rows.flag(parts.failed, part)
        is_failed, next_stage, was_restored = ~was_failed, NOWHERE, NOWHERE
        if self.has_modes:
            was_restored = happens & step.is_in(self.slots) & ~was_failed & (step.priority == ENDING)
            happens &= ~was_restored
        if parts.state is not None:
            target = self._target(step, parts, part, happens)
            parts = parts._replace(state=rows.write(parts.state, part, happens, target))
            is_failed = lookup(self.is_failed, part * self.states + target)
            next_stage = happens & was_failed & is_failed  # Of a repair, which keeps its crew.
        if parts.pending is not None:
            parts = parts._replace(pending=parts.pending - (step.live & (step.priority == FORCED)))
        fails, repaired = happens & ~was_failed & is_failed, happens & was_failed & ~is_failed
        starts_life = (happens & ~is_failed) | was_restored
        event = Event(part, fails, repaired=repaired, starts_life=starts_life, starts_repair=next_stage)
        # A Markov component's age is its time in its state.
        ends_age = fails | (happens & lookup(self.times_states, part)) if self.times_states.any() else fails
        event = self.stop_ageing(step, parts, event, ends_age, step.number(self.repair_restores, part))
        return parts._replace(failed=rows.set_flag(parts.failed, part, happens, is_failed)), event

    def _target(self, step: Step, parts: PartState, part: Index, happens: Mask) -> Index:
        is_forced = NOWHERE if parts.pending is None else step.priority == FORCED
        row = step.is_in(self.recovery_slots) * self.count + part
        kept = None if parts.winners is None else rows.read(parts.winners, row)
        target = self.races.target(step, row * self.states + parts.state_of(part), part, happens, is_forced, kept)
        failed = lookup(self.is_failed.argmax(1), part)
        forced = failed if parts.forced_target is None else rows.read(parts.forced_target, part)
        return jnp.where(is_forced, forced, target)

    def age(self, step: Step, parts: PartState, event: Event) -> Amount:
        """Of the event's part, with what this step has done to it."""
        if event.age is not None:
            return event.age
        assert parts.ages is not None
        offset, rate = (rows.read(values, event.part) for values in (parts.ages.offset, parts.ages.rate))
        return jnp.maximum(offset + rate * step.ageing_so_far(lookup(self.stress, event.part)), 0.0)

    def stop_ageing(self, step: Step, parts: PartState, event: Event, mask: Mask, restored: Amount) -> Event:
        """The part stands still from now on, with that share of its age restored."""
        if parts.ages is None:
            return event
        age = self.age(step, parts, event) * jnp.where(mask, 1 - restored, 1.0)
        return event._replace(age=age, stops_ageing=event.stops_ageing | mask)

    def restore(self, step: Step, parts: PartState, chosen: Rows, restored: Amount, outages: Flags | None) -> PartState:
        """For the further modes that a visit covers. Each draws its new life in a step of its own, now or once back."""
        assert parts.ages is not None
        offset, rate, at_failure = parts.ages
        offset = jnp.where(chosen, jnp.maximum(self.ages(step, parts.ages), 0.0) * (1 - restored), offset)
        is_due = chosen if outages is None else chosen & ~rows.unpack(outages, np.arange(self.count))
        clock = jnp.where(is_due, step.clocks.at(step.now, ENDING, rows.column(self.count)), parts.clock)
        return parts._replace(clock=clock, ages=Ages(offset, jnp.where(chosen, 0.0, rate), at_failure))

    def ages(self, step: Step, ages: Ages) -> Float[Array, "parts stories"]:
        return ages.offset + ages.rate * step.ageing_so_far(self.stress[:, None])

    def draw(self, step: Step, parts: PartState, event: Event) -> tuple[PartState, Ticks]:
        """The clock that the handlers called for. Crews and visits may yet move it, before `set_clock`."""
        part, wears, is_timed = event.part, event.starts_life, event.is_timed
        race = part * self.states + parts.state_of(part)
        race = race if len(parts.failed) == 1 else barrier(race)
        entries, row, can_age = self.main.ravel(), race, ~self.is_failed.ravel()
        if self.delay.any():
            can_age = np.append(can_age, np.zeros(self.count, bool))
            entries, row = np.append(entries, self.delay), jnp.where(event.starts_delay, entries.size + part, race)
        stress = jnp.where(wears, lookup(self.stress, part), 0)
        age = None if parts.ages is None else self.age(step, parts, event)
        bits = step.draw.bits(part, is_timed, jnp.where(wears, Purpose.WEAR, Purpose.REPAIR))
        reached = None if age is None else jnp.where(wears, age, 0.0)
        gain = step.draw.time(entries, row, bits, is_timed, reached, stress, can_age)
        if parts.winners is not None:
            is_race = is_timed & ~event.starts_delay
            gain, winner = self.races.finish(step, race, part, is_race, gain, reached, stress)
            parts = parts._replace(winners=rows.write(parts.winners, part, is_race, winner))
        if parts.ages is not None and age is not None:
            (offset, rate, at_failure), changes = parts.ages, wears | event.stops_ageing
            offset = rows.write(offset, part, changes, age - wears * step.ageing_so_far(stress))
            at_failure = None if at_failure is None else rows.write(at_failure, part, wears, age + gain)
            parts = parts._replace(ages=Ages(offset, rows.write(rate, part, changes, wears), at_failure))
        clock = step.clock_after(step.hours_to_age(stress, gain), jnp.where(wears, FAILING, ENDING), part)
        if (recovery := parts.recovery) is None:
            return parts, clock
        row = lookup(self.recovery_row, part)
        hours, winner = self._recovery_time(step, race, part, wears & (row != NO_ROW))
        if parts.winners is not None:
            parts = parts._replace(winners=rows.write(parts.winners, RECOVERY * self.count + part, wears, winner))
        recovers = jnp.where(wears, step.clock_after(hours, ENDING, row + self.recovery_slots.start), UNSET)
        return parts._replace(recovery=rows.set_clock(recovery, row, wears | event.stops, recovers)), clock

    def set_clock(self, parts: PartState, event: Event, clock: Ticks) -> PartState:
        """A part that fails and must wait gets none."""
        clock = jnp.where(event.is_timed, clock, jnp.where(event.starts_visit, event.end_of_visit, UNSET))
        changes = event.is_timed | event.stops
        if parts.groups is None:
            return parts._replace(clock=rows.set_clock(parts.clock, event.part, changes, clock, is_mostly_set=True))
        groups, earliest = tournament.set_clock(parts.groups, parts.clock, event.part, changes, clock)
        return parts._replace(clock=earliest, groups=groups)

    def force(self, step: Step, parts: PartState, struck: Bool[Array, "parts stories"], down: Flags) -> PartState:
        """Sets the clocks of parts that must fail at once to now, so that each step still changes one part."""
        assert parts.pending is not None
        struck &= ~self.components.any(down)
        clock = jnp.where(struck, step.clocks.at(step.now, FORCED, rows.column(self.count)), parts.clock)
        return parts._replace(clock=clock, pending=parts.pending + struck.sum(0, dtype=jnp.int32))
