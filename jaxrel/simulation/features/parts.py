"""The parts' own transitions, their ages and their clocks. The other features act on these."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32

from jaxrel.model.rules.effects import conditionals, triggers, wear_speeds
from jaxrel.model.system import ONE, ZERO, System
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features.races import MAIN, RECOVERY, Races
from jaxrel.simulation.features.random_start import Phases
from jaxrel.simulation.features.speeds import Speeds
from jaxrel.simulation.features.surprises import Surprises
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, FAILING, FORCED, UNSET, Slots
from jaxrel.simulation.primitives.distributions import NO_TIME, Distributions
from jaxrel.simulation.primitives.layout import barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import clock_set
from jaxrel.simulation.primitives.rows import (
    EVERYWHERE,
    NO_INDEX,
    NO_ROW,
    NOWHERE,
    WORD,
    Amount,
    Flags,
    Index,
    Mask,
    Rows,
    Ticks,
)
from jaxrel.simulation.primitives.sampler import Purpose, Turn
from jaxrel.simulation.primitives.state import Column, PartFlags, Variable, when
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.tables import Tables


class FirstClocks(NamedTuple):
    """The parts' first draws, before crews and visits have moved them."""

    in_real_time: Rows  # By part.
    in_own_time: Rows  # By part that has a speed.
    ages: Rows
    bits: Rows  # That the lives were drawn from.


class Parts:
    """The parts' states, ages and clocks.

    A component has one clock in real time, for whatever keeps it down. The life of a part with no speed uses it too.

    The lives of parts that have a speed are timed by `Speeds`.
    """

    def __init__(
        self, system: System, slots: Slots, table: Distributions, speeds: Speeds, in_vectors: bool, with_ages: bool
    ) -> None:
        self.system, self.table, self.speeds, parts = system, table, speeds, system.parts
        self.count, self.states = len(parts), max(len(part.levels) for part in parts)
        self.is_markov = any(part.is_markov for part in parts)
        self.levels = np.array([(part.levels + (1.0,) * self.states)[: self.states] for part in parts])
        self.is_failed = self.levels == 0
        self.stress = np.array([part.stress for part in parts], np.int32)
        self.repair_restores = [part.repair_restores for part in parts]
        self.delay = table.add_each(part.repair_delay for part in parts)
        self.components = list(dict.fromkeys(system.modes_of(part) for part in range(self.count)))
        self.component = rows.owners(self.count, self.components)
        self.has_modes = np.bincount(self.component)[self.component] > 1
        members = [speeds.member(part, speed, True) for part, speed in wear_speeds(system).items()]
        self.with_speed = np.array([member.part for member in members], int)
        self.member = np.full(self.count, NO_ROW, np.int32)
        self.member[self.with_speed] = speeds.add(members)
        self.has_ages = with_ages or _keeps_ages(system)
        self.times_states = np.array([part.is_markov and part.wears for part in parts])
        self.races = Races(system, self.states, table)
        self.main, self.recovery = self.races.entries[0]
        # The times that no race holds. They serve only for rough means.
        self._apart = np.full((self.count, self.states), NO_TIME, np.int32)
        for part, transition, _ in conditionals(system):
            self._apart[part, transition.source] = table.add_each([transition.time])[0]
        self.has_exit = (self.main != NO_TIME) | (self._apart != NO_TIME)
        self.recovering = np.flatnonzero((self.recovery != NO_TIME).any(1)).astype(np.int32)
        self.recovery_row = rows.owners(self.count, self.recovering[:, None])
        self.slots, self.recovery_slots = slots.add(range(self.count)), slots.add(self.recovering.tolist())

        self.clocks = clock_set("clocks of components", len(self.components), in_vectors, is_mostly_set=True)
        self.recovery_clocks = clock_set("clocks of recovery", len(self.recovering), in_vectors)
        self.failed = PartFlags("failed")
        # Of a component with modes, the flag is on the first mode that the visit covers.
        self.visited = PartFlags("down for a visit")
        self.state = Column("states")  # Only where there are Markov components.
        self._latest_down = Column("the mode that was down last")  # By component.
        # A part's age is its offset, plus its ageing so far if it runs.
        self._age_offset, self._runs = Column("offsets of ages"), Column("whether parts age")
        self._winners = Column("winners of races")  # By clock and part.
        self._pending = Variable("forced transitions to come")
        self.surprises = Surprises(np.array([part.wears for part in parts]))
        self._forced = Column("forced targets")  # With the rank of what forced each, as rank * states + target.

    def mean_stays(self, tables: Tables) -> Float[Array, "parts states"]:
        """Returns the mean time on the main clock, under the mean stress."""
        means = self.table.means(tables.parameters)[np.stack([*self.races.entries[:, MAIN], self._apart])].min(0)
        return means / jnp.where(self.is_failed, 1.0, self.mean_stress(tables)[:, None])

    def mean_stress(self, tables: Tables) -> Float[Array, " parts"]:
        """Returns each part's mean factor with nothing down or, if it does not age then, the mean over its cases."""
        by_row = tables.ageing.factors.mean(1)
        if not self.speeds.has_cases:
            return by_row[self.stress]
        ends, totals = np.array([part.stress_rows.stop for part in self.system.parts]), jnp.append(0.0, by_row.cumsum())
        over_cases = (totals[ends] - totals[self.stress]) / (ends - self.stress)
        return jnp.where(by_row[self.stress] > 0, by_row[self.stress], over_cases)

    def start(self, step: Step, state: Int32[Array, "parts stories"], phases: Phases | None) -> FirstClocks:
        """Draws each part's first time. Crews and visits may yet change the clocks, before `start_clocks`."""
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
        hours = _at_least_a_tick(step, step.hours_to_age(stress, gain))
        clock = barrier(step.clock_after(hours, jnp.where(failed, ENDING, FAILING), everyone))
        if self.recovery_slots:
            gains, won = self._recovery_time(step, race[self.recovering], self.recovering[:, None], EVERYWHERE)
            winners = winners.at[RECOVERY * self.count + self.recovering].set(won)
            self.recovery_clocks.start(step.clock_after(gains, ENDING, np.array(self.recovery_slots)[:, None]))
        self.failed.start(rows.pack(failed))
        if self.is_markov:
            self.state.start(state)
        if self.races.keeps_winners:
            self._winners.start(winners)
        if self.has_modes.any() and self.system.policies:
            ranks = rows.grouped(failed * self.count + everyone, self.components, 0).max(1)
            self._latest_down.start((ranks % self.count).astype(jnp.int32))
        if triggers(self.system) or self.system.common_causes:
            self._pending.start(jnp.zeros(step.lanes, jnp.int32))
            if self.is_markov:
                self._forced.start(rows.filled(self.count, step.lanes, 0, jnp.int32))
        own = self.with_speed
        if len(own):
            clock = jnp.where((self.member[:, None] >= 0) & ~failed, UNSET, clock)
        hours = _at_least_a_tick(step, self.at_full_speed(step, self.stress[own, None], gain[own]))
        in_own_time = jnp.where(failed[own], UNSET, self.speeds.clock(step, hours, FAILING, own[:, None]))
        return FirstClocks(clock, in_own_time, age, bits)

    def start_clocks(self, step: Step, first: FirstClocks) -> None:
        """Starts the clocks and the ages. The speeds must have started."""
        clocks = first.in_real_time
        self.clocks.start(rows.grouped(clocks, self.components, UNSET).min(1) if self.has_modes.any() else clocks)
        if self.has_ages:
            runs = jnp.where(self.failed.of(np.arange(self.count)), 0.0, 1.0)
            self._runs.start(runs)
            self._age_offset.start(first.ages - runs * self._ageing_of_all(step))

    def earliest(self) -> list[Ticks]:
        return [self.clocks.earliest(), *([self.recovery_clocks.earliest()] if self.recovery_slots else [])]

    def state_of(self, part: Index) -> Index:
        return (self.state[part] if self.is_markov else self.failed[part]).astype(jnp.int32)

    def mode_that_keeps_down(self, part: Index) -> Index:
        """Returns the mode of the part's component that is down, or that was down last."""
        if not self._latest_down.exists:
            return part
        return jnp.where(part >= 0, self._latest_down[lookup(self.component, part)], NO_ROW)

    def is_visited(self, part: Index) -> Mask:
        """Returns whether the part's component is down for a visit."""
        return self.visited[self.mode_that_keeps_down(part)] if self.visited.exists else NOWHERE

    def failed_mode_or(self, part: Index) -> Index:
        """Returns the mode of the part's component that has failed, or else the part."""
        mode = self.mode_that_keeps_down(part)
        return jnp.where(self.failed[mode], mode, part) if self._latest_down.exists else part

    def begin_outage(self, part: Index, where: Mask) -> None:
        """Takes a component that is up out of service, for a visit."""
        self.visited.set(part, EVERYWHERE, where)
        if self._latest_down.exists:
            self._latest_down.set(lookup(self.component, part), part, where)

    def down(self) -> Flags:
        return self.visited.joined(self.failed.value)

    def is_settled(self) -> Mask:
        """Returns whether no forced transition is left at this instant."""
        return self._pending.value == 0 if self._pending.exists else EVERYWHERE

    def transition(self, step: Step, event: Event, given: Index = NO_INDEX) -> Event:
        """Makes the transition whose clock ran out. Its target is `given` if that clock is the transition's own."""
        part, was_failed = event.part, self.failed[event.part]
        is_failed, next_stage = ~was_failed, NOWHERE
        is_forced = step.priority == FORCED if self._pending.exists else NOWHERE
        if self.is_markov:
            target = self._target(step, part, is_forced, given)
            self.state.set(part, target)
            is_failed = lookup(self.is_failed, part * self.states + target)
            next_stage = was_failed & is_failed  # Of a repair, which keeps its crew.
        if self._pending.exists:
            self._pending.add(-is_forced.astype(jnp.int32))
        fails = ~was_failed & is_failed
        if self._latest_down.exists:
            self._latest_down.set(lookup(self.component, part), part)
        # A Markov component's age is its time in its state.
        ends_age = fails | lookup(self.times_states, part) if self.times_states.any() else fails
        self.stop_ageing(step, part, ends_age, step.number(self.repair_restores, part))
        self.failed.set(part, is_failed, EVERYWHERE)
        repaired = was_failed & ~is_failed
        return event._replace(fails=fails, repaired=repaired, starts_life=~is_failed, starts_repair=next_stage)

    def _target(self, step: Step, part: Index, is_forced: Mask, given: Index) -> Index:
        row = step.is_in(self.recovery_slots) * self.count + part
        kept = self._winners[row] if self._winners.exists else None
        target = self.races.target(step, row * self.states + self.state_of(part), part, is_forced | (given >= 0), kept)
        target = target if given is NO_INDEX else jnp.where(given >= 0, given, target)
        return jnp.where(is_forced, self._forced[part] % self.states, target) if self._forced.exists else target

    def force(self, step: Step, part: Index, target: Index, rank: ArrayLike = 0) -> None:
        """Sets the part's clock to now, so that each step still changes one part. The highest rank holds."""
        component = lookup(self.component, part)
        before = self.clocks[component]
        is_new = step.clocks.priority(before) != FORCED
        self.clocks.set(component, jnp.minimum(before, step.clocks.at(step.now, FORCED, part)))
        self._pending.add(is_new)
        if self._forced.exists:
            forced = rank * self.states + target
            self._forced.set(part, jnp.where(is_new, forced, jnp.maximum(forced, self._forced[part])))

    def at_full_speed(self, step: Step, stress: Values, gain: Amount) -> Amount:
        """Returns the hours of its own time in which a clock under that stress gains that much age."""
        if not self.stress.any():
            return gain
        return jnp.where(gain > 0, gain / lookup(step.tables.greatest_stress, stress), 0.0)

    def _as_age(self, step: Step, part: Values, own_time: Amount) -> Amount:
        return own_time * step.clocks.tick * lookup(step.tables.greatest_stress, lookup(self.stress, part))

    def ageing_so_far(self, step: Step, part: Index) -> Amount:
        """Returns the age that the part would have gained by now if it had never been down."""
        by_stress = step.ageing_so_far(lookup(self.stress, part))
        if not len(self.with_speed):
            return by_stress
        member = lookup(self.member, part)
        return jnp.where(member >= 0, self._as_age(step, part, self.speeds.own_time(step, member)), by_stress)

    def _ageing_of_all(self, step: Step) -> Rows:
        by_stress = step.ageing_so_far(self.stress[:, None])
        if not len(self.with_speed):
            return by_stress
        by_speed = self._as_age(step, rows.column(self.count), self.speeds.own_times(step, np.maximum(self.member, 0)))
        return jnp.where(self.member[:, None] >= 0, by_speed, by_stress)

    def age(self, step: Step, part: Index) -> Amount:
        return jnp.maximum(self._age_offset[part] + self._runs[part] * self.ageing_so_far(step, part), 0.0)

    def ages(self, step: Step) -> Rows:
        return jnp.maximum(self._age_offset.value + self._runs.value * self._ageing_of_all(step), 0.0)

    def rate_of_use(self, part: Index) -> Amount:
        if not len(self.with_speed):
            return self._runs[part]
        member = lookup(self.member, part)
        return self._runs[part] * jnp.where(member >= 0, self.speeds.speed(member), 1.0)

    def _set_age(self, step: Step, part: Index, age: Amount, runs: bool) -> None:
        self._age_offset.set(part, age - self.ageing_so_far(step, part) if runs else age)
        self._runs.set(part, float(runs))

    def stop_ageing(self, step: Step, part: Index, mask: Mask, restored: Amount) -> None:
        """Lets the part stand still from now on, with that share of its age restored."""
        if self.has_ages:
            when(mask, lambda: self._set_age(step, part, self.age(step, part) * (1 - restored), runs=False))

    def restore_mode(self, step: Step, mode: Index, restored: Amount) -> None:
        """Restores that share of the age of a working mode, and draws its life anew. Its speed makes it wait."""
        age = self.age(step, mode) * (1 - restored) if self.has_ages else None
        if age is not None:
            self._set_age(step, mode, age, runs=True)
        lives = np.where(self.has_modes, self.main[:, 0], self.main[self.has_modes.argmax(), 0])
        bits = step.draw.bits(mode, purpose=Purpose.WEAR, turn=Turn(mode, self.count))
        gain = step.draw.time(lives, mode, bits, EVERYWHERE, age, lookup(self.stress, mode))
        self.surprises.note_life(step, mode, bits)
        self.speeds.set(step, lookup(self.member, mode), self._life_in_own_time(step, mode, gain))

    def _life_in_own_time(self, step: Step, part: Index, gain: Amount) -> Ticks:
        return self.speeds.clock(step, self.at_full_speed(step, lookup(self.stress, part), gain), FAILING, part)

    def draw(self, step: Step, event: Event) -> Ticks:
        """Draws the clock that the handlers called for. Crews and visits may yet move it, before `set_clock`.

        The clock for the life of a part with a speed is in that part's own time.
        """
        part, wears, is_timed = event.part, event.starts_life, event.is_timed
        race = part * self.states + self.state_of(part)
        race = race if self.count <= WORD else barrier(race)
        entries, row, can_age = self.main.ravel(), race, ~self.is_failed.ravel()
        if self.delay.any():
            can_age = np.append(can_age, np.zeros(self.count, bool))
            entries, row = np.append(entries, self.delay), jnp.where(event.starts_delay, entries.size + part, race)
        stress, age = jnp.where(wears, lookup(self.stress, part), 0), None
        if self.has_ages:
            age = when(wears, lambda: self._resume_ageing(step, part), jnp.zeros(step.lanes))
        bits = step.draw.bits(part, is_timed, jnp.where(wears, Purpose.WEAR, Purpose.REPAIR))
        gain = step.draw.time(entries, row, bits, is_timed, age, stress, can_age)
        self.surprises.note_life(step, part, bits, wears)
        self.surprises.note_repair(step, entries, row, gain)
        if self._winners.exists:
            is_race = is_timed & ~event.starts_delay
            gain, winner = self.races.finish(step, race, part, is_race, gain, age, stress)
            self._winners.set(part, winner, is_race)
        if self.recovery_slots:
            row = lookup(self.recovery_row, part)
            when(wears & (row != NO_ROW), lambda: self._start_recovery(step, race, part, row))
        is_by_stress = wears & (lookup(self.member, part) < 0)
        hours = (
            step.hours_to_age(jnp.where(is_by_stress, stress, 0), gain) if self.stress[self.member < 0].any() else gain
        )
        clock = step.clock_after(hours, jnp.where(wears, FAILING, ENDING), part)
        if not len(self.with_speed):
            return clock
        return jnp.where(wears & ~is_by_stress, self._life_in_own_time(step, part, gain), clock)

    def _resume_ageing(self, step: Step, part: Index) -> Amount:
        age = self.age(step, part)
        self._set_age(step, part, age, runs=True)
        return age

    def _recovery_time(self, step: Step, race: Index, part: Values, mask: Mask) -> tuple[Amount, Index]:
        hours = step.draw.fresh_time(self.recovery, race, part, mask)
        return self.races.finish(step, race + self.main.size, part, mask, hours)

    def _start_recovery(self, step: Step, race: Index, part: Index, row: Index) -> None:
        hours, winner = self._recovery_time(step, race, part, EVERYWHERE)
        if self._winners.exists:
            self._winners.set(RECOVERY * self.count + part, winner)
        self.recovery_clocks.set(row, step.clock_after(hours, ENDING, row + self.recovery_slots.start))

    def set_clock(self, step: Step, event: Event, clock: Ticks) -> None:
        """Sets the clock from `draw`. A part that fails and must wait gets none."""
        part, in_real_time = event.part, event.is_timed
        if len(self.with_speed):
            member = lookup(self.member, part)
            in_real_time &= ~(event.starts_life & (member >= 0))
            # A mode's life needs no stopping, since its speed is 0 while its component is down.
            stops = event.stops & ~lookup(self.has_modes, part)
            life = jnp.where(event.starts_life, clock, UNSET)
            self.speeds.set(step, member, life, (event.starts_life | stops) & (member >= 0))
        if self.recovery_slots:
            row = lookup(self.recovery_row, part)
            self.recovery_clocks.set(row, jnp.full(step.lanes, UNSET), event.stops & (row != NO_ROW))
        clock = jnp.where(in_real_time, clock, jnp.where(event.starts_visit, event.end_of_visit, UNSET))
        changes = (
            event.is_timed | event.stops | event.ends_delay | (event.comes_back if self.has_modes.any() else NOWHERE)
        )
        self.clocks.set(lookup(self.component, part) if self.has_modes.any() else part, clock, changes)


def is_new_by_age(system: System, index: int) -> bool:
    """Returns whether only the part's age, and not the kind of event, can tell that an event leaves it as new."""
    part = system.parts[index]
    return len(system.modes_of(index)) > 1 or (part.hidden and part.repair_restores != ONE)


def _keeps_ages(system: System) -> bool:
    """Returns whether some life is drawn from an age above 0, or an age clock must know the age."""
    partly_restored = {part for policy in system.policies if policy.restores != ONE for part in policy.parts}
    on_age_clocks = (part for policy in system.policies if policy.by_age for part in policy.parts)
    keep_age = (part for n, part in enumerate(system.parts) if part.repair_restores != ONE or n in partly_restored)
    return any(part.wears for part in keep_age) or any(is_new_by_age(system, part) for part in on_age_clocks)


def _at_least_a_tick(step: Step, hours: Amount) -> Amount:
    """Rounds a time up to one tick. A density that is infinite at 0 gives many shorter lives, which must not be 0."""
    return jnp.where(hours > 0, jnp.maximum(hours, step.clocks.tick), hours)
