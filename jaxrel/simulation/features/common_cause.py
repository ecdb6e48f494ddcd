"""Common causes: a shock picks some members at random, or all, and fails those that work and are not stopped."""

import jax.numpy as jnp
import numpy as np

from jaxrel.model.conditions import AnyOf, ComponentDown
from jaxrel.model.rules.effects import FULL_SPEED, Speed, wear_speeds
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import random, rows
from jaxrel.simulation.primitives.clocks import FAILING, UNSET, Slots
from jaxrel.simulation.primitives.distributions import Entry
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, Index, Rows, Ticks
from jaxrel.simulation.primitives.state import Lists, Variable, when
from jaxrel.simulation.primitives.step import Step


class CommonCauses:
    def __init__(self, parts: Parts, conditions: Conditions, slots: Slots) -> None:
        self.parts, self.conditions, system = parts, conditions, parts.system
        self.causes = system.common_causes
        # The members' rates are equal, but may be separate parameters: each has its share in the derivative.
        entries = [Entry(tuple(system.parts[n].life for n in c.parts), c.share, 1 / c.share.size) for c in self.causes]
        self.entries = np.array([parts.table.add(entry) for entry in entries], np.int32)
        self.stress = np.array([system.parts[cause.parts[0]].stress for cause in self.causes], np.int32)
        self.slots = slots.add_shared(len(self.causes))
        # Shocks whose stress follows the state of the plant are timed by a speed.
        firsts = [(cause.parts[0], system.parts[cause.parts[0]].stress_case) for cause in self.causes]
        self._coupled = np.flatnonzero([case is not None for _, case in firsts])
        self._member = np.full(len(self.causes), NO_ROW, np.int32)
        self._member[self._coupled] = parts.speeds.add(
            [parts.speeds.member(part, Speed(case=case), True) for part, case in firsts if case is not None]
        )
        self._members = Lists.of([cause.parts for cause in self.causes])
        # For each member, the node that holds while a shock cannot fail it.
        self._is_spared = np.zeros(parts.count, np.int32)
        for part in set(self._members.items.tolist()):
            stopped = wear_speeds(system).get(part, FULL_SPEED).stopped
            self._is_spared[part] = conditions.node_of(AnyOf((ComponentDown(part), stopped)))

        self.shocks = one_tree("shocks", len(self.causes))
        self._to_pick, self._to_see = Variable("members to pick"), Variable("members to see")

    def _next_shock(self, step: Step, cause: Index) -> tuple[Ticks, Ticks]:
        """Returns the clock in real time and that in own time, of which one is set."""
        stress, bits = lookup(self.stress, cause), step.draw.bits(self.parts.count + cause)
        gain = step.draw.time(self.entries, cause, bits, EVERYWHERE, None, stress)
        clock = step.clock_after(step.hours_to_age(stress, gain), FAILING, cause + self.slots.start)
        if not len(self._coupled):
            return clock, jnp.full_like(clock, UNSET)
        hours = self.parts.at_full_speed(step, stress, gain)
        in_own_time = self.parts.speeds.clock(step, hours, FAILING, cause + self.slots.start)
        return jnp.where(lookup(self._member, cause) >= 0, UNSET, clock), in_own_time

    def start(self, step: Step) -> Rows:
        """Returns the clocks in own time."""
        in_real_time, in_own_time = self._next_shock(step, jnp.asarray(rows.column(len(self.causes))))
        self.shocks.start(in_real_time)
        for count in (self._to_pick, self._to_see):
            count.start(jnp.zeros(step.lanes, jnp.int32))
        return in_own_time[self._coupled]

    def strike(self, step: Step) -> None:
        """Strikes with a shock. Members are picked in turn, so that all sets of its size are equally likely."""
        cause = step.slot - self.slots.start
        bits = step.draw.bits(self.parts.count + cause)
        self._to_pick.set(lookup(np.array([each.share.size for each in self.causes]), cause))
        self._to_see.set(lookup(self._members.lengths, cause))

        def see(part: Index) -> None:
            is_picked = random.uniform(random.word(bits, self._to_see.value)) * self._to_see.value < self._to_pick.value
            self._to_pick.add(-is_picked.astype(jnp.int32))
            self._to_see.add(-1)
            is_struck = is_picked & ~self.conditions.holds(lookup(self._is_spared, part))
            when(is_struck, lambda: self.parts.force(step, part, lookup(self.parts.is_failed.argmax(1), part)))

        self._members.for_each(cause, see)
        in_real_time, in_own_time = self._next_shock(step, cause)
        self.shocks.set(cause, in_real_time)
        if len(self._coupled):
            member = lookup(self._member, cause)
            when(member >= 0, lambda: self.parts.speeds.set_now(step, member, in_own_time))
