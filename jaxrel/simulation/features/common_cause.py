"""Common causes: a shock picks some members at random, or all, and fails those that work and are not stopped."""

import jax.numpy as jnp
import numpy as np

from jaxrel.model.rules.conditions import AnyOf, ComponentDown
from jaxrel.model.rules.effects import FULL_SPEED, wear_speeds
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import random, rows
from jaxrel.simulation.primitives.clocks import FAILING, Slots
from jaxrel.simulation.primitives.distributions import Entry
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, Index, Ticks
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
        self._members = Lists.of([cause.parts for cause in self.causes])
        self._is_spared = np.zeros(parts.count, np.int32)  # The node of each member that says so.
        for part in set(self._members.items.tolist()):
            stopped = wear_speeds(system).get(part, FULL_SPEED).stopped
            self._is_spared[part] = conditions.node_of(AnyOf((ComponentDown(part), stopped)))

        self.shocks = one_tree("shocks", len(self.causes))
        self._to_pick, self._to_see = Variable("members to pick"), Variable("members to see")

    def _next_shock(self, step: Step, cause: Index) -> Ticks:
        stress, bits = lookup(self.stress, cause), step.draw.bits(self.parts.count + cause)
        gain = step.draw.time(self.entries, cause, bits, EVERYWHERE, None, stress)
        return step.clock_after(step.hours_to_age(stress, gain), FAILING, cause + self.slots.start)

    def start(self, step: Step) -> None:
        self.shocks.start(self._next_shock(step, jnp.asarray(rows.column(len(self.causes)))))
        for count in (self._to_pick, self._to_see):
            count.start(jnp.zeros(step.lanes, jnp.int32))

    def strike(self, step: Step) -> None:
        """Each member in turn is picked with the probability that makes all sets of the shock's size alike."""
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
        self.shocks.set(cause, self._next_shock(step, cause))
