"""Clocks that do not always run at full speed: the lives of parts that can stand still, and age clocks.

Clocks with one speed form a group that has a time of its own, and they are set in that time. So a change of speed
moves none of them. It moves one clock in real time, that of the group's earliest.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.model.rules.conditions import NEVER, AllOf, AnyOf, ComponentDown
from jaxrel.model.rules.effects import Factor, Speed
from jaxrel.model.system import ONE, ZERO
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import MinTrees, one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, when
from jaxrel.simulation.primitives.step import Step


class Member(NamedTuple):
    """A clock with its speed. It may be set only at an event of its part's component."""

    part: int
    speed: Speed
    stress: int = 0  # One that changes over time, whose factor over its greatest is a further speed.


def _without_zeros(speed: Speed) -> Speed:
    """Returns the same speed with no factors, if they can only stop it."""
    if not speed.uses or any(factor.value != ZERO for use in speed.uses for factor in use):
        return speed
    is_idle = AllOf(tuple(AnyOf(tuple(factor.condition for factor in use)) for use in speed.uses))
    return Speed(AnyOf((speed.stopped, is_idle)))


class Speeds:
    """Features `add` their clocks while they are built, and then `build` makes the tables."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.members: list[Member] = []
        self._speed = Column("speeds")
        self._offset = Column("offsets of own time")  # A group's time is its offset plus its speed times the time.

    def add(self, members: Sequence[Member]) -> np.ndarray:
        """Returns the members' numbers."""
        self.members += members
        return np.arange(len(self.members) - len(members), len(self.members), dtype=np.int32)

    def build(self) -> None:
        node_of, numbers = functools.cache(self.conditions.node_of), dict[tuple[Speed, int], int]()
        keys = ((_without_zeros(member.speed), member.stress) for member in self.members)
        self._group = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int32)
        speeds, self._stress = [speed for speed, _ in numbers], np.array([stress for _, stress in numbers], np.int32)
        self._stopped = np.array([node_of(speed.stopped) for speed in speeds], np.int32)
        # The factors' nodes and refs by use, factor and group. Repeated uses and factors of 1 fill the table.
        uses = max(len(speed.uses) for speed in speeds)
        factors = max((len(use) for speed in speeds for use in speed.uses), default=0)
        self._factors = np.zeros((2, uses, factors, len(speeds)), np.int32)
        for group, speed in enumerate(speeds):
            for number, use in enumerate(((speed.uses or ((),)) * uses)[:uses]):
                filled = (*use, *[Factor(NEVER, ONE)] * (factors - len(use)))
                self._factors[:, number, :, group] = np.transpose([(node_of(each), ref) for each, ref in filled])
        self._clocks = MinTrees("clocks in own time", self._group, len(speeds))
        self._earliest = one_tree("the earliest of each speed", len(speeds))
        watched = [(node_of(each), group) for group, speed in enumerate(speeds) for each in speed.conditions]
        own = zip((node_of(ComponentDown(member.part)) for member in self.members), self._group.tolist(), strict=True)
        self.conditions.watch([*watched, *own], self._follow)

    def start(self, step: Step, clocks: Rows) -> None:
        """Each group's own time starts at 0."""
        groups, (nodes, refs) = rows.column(len(self._stopped)), self._factors
        factors = jnp.where(self.conditions.sums_of(nodes) > 0, take(step.tables.numbers, refs)[..., None], 1.0)
        speed = jnp.where(self.conditions.sums_of(self._stopped) > 0, 0.0, _busiest(factors))
        self._speed.start(speed)
        self._offset.start(-speed * self._time_at_full_speed(step, groups))
        self._clocks.start(clocks)
        self._earliest.start(self._in_real_time(step, groups, self._clocks.roots, jnp.zeros(()), speed))

    def earliest(self) -> Ticks:
        return self._earliest.earliest()

    def _time_at_full_speed(self, step: Step, group: Values) -> Amount:
        """Returns the ticks that the group would have counted by now if nothing but its stress had slowed it."""
        if not self._stress.any():
            return step.now.astype(float)
        stress = lookup(self._stress, group)
        greatest = lookup(step.tables.greatest_stress, stress)
        gained = step.ageing_so_far(stress) / jnp.where(greatest > 0, greatest, 1.0) * step.clocks.per_hour
        return jnp.where(stress == 0, step.now.astype(float), gained)

    def own_time(self, step: Step, member: Index) -> Amount:
        """Returns the time of the member's group, in ticks."""
        group = lookup(self._group, member)
        return self._offset[group] + self._speed[group] * self._time_at_full_speed(step, group)

    def own_times(self, step: Step, members: np.ndarray) -> Rows:
        groups = self._group[members]
        return self._offset.value[groups] + self._speed.value[groups] * self._time_at_full_speed(step, groups[:, None])

    def speed(self, member: Index) -> Amount:
        return self._speed[lookup(self._group, member)]

    def speeds(self, members: np.ndarray) -> Rows:
        return self._speed.value[self._group[members]]

    def left(self, step: Step, member: Index) -> Ticks:
        """Returns the ticks of its own time that the member's clock still has to run."""
        return step.clocks.time(self._clocks[member]) - rows.nearest(self.own_time(step, member))

    def set(self, step: Step, member: Index, clock: Ticks, where: Mask = EVERYWHERE) -> None:
        """The time in `clock` is counted from now, at full speed."""

        def set_clock() -> None:
            now = step.clocks.at(rows.nearest(self.own_time(step, member)), 0, 0)
            self._clocks.set(member, jnp.where(clock == UNSET, UNSET, clock + now))

        when(where, set_clock)

    def _follow(self, step: Step, group: Index, is_own_event: Mask) -> None:
        speed = jnp.where(self.conditions.holds(lookup(self._stopped, group)), 0.0, 1.0)
        if self._factors.size:
            places = np.arange(0, self._factors[0].size, len(self._stopped), dtype=np.int32)[:, None] + group
            nodes, refs = (lookup(table, places) for table in self._factors)
            factors = jnp.where(self.conditions.holds(nodes), lookup(step.tables.numbers, refs), 1.0)
            speed *= _busiest(factors.reshape(*self._factors.shape[1:3], -1))
        before = self._speed[group]

        def change() -> None:
            at_full_speed = self._time_at_full_speed(step, group)
            own_time = self._offset[group] + before * at_full_speed
            self._offset.set(group, own_time - speed * at_full_speed)
            self._speed.set(group, speed)
            self._earliest.set(group, self._in_real_time(step, group, self._clocks.least(group), own_time, speed))

        when(is_own_event | (speed != before), change)

    def _in_real_time(self, step: Step, group: Values, clock: Ticks, own_time: Amount, speed: Amount) -> Ticks:
        clocks = step.clocks
        left = jnp.maximum(clocks.time(clock).astype(float) - own_time, 0.0)
        left = left / speed if self._factors.size else left
        if self._stress.any():
            stress = lookup(self._stress, group)
            gain = left * clocks.tick * lookup(step.tables.greatest_stress, stress)
            left = jnp.where((stress == 0) | (left == 0), left, _hours_to_gain(step, stress, gain) * clocks.per_hour)
        ticks = rows.nearest(jnp.where(left < clocks.reach, left, clocks.reach))
        return jnp.where((speed > 0) & (clock != UNSET), clocks.moved(clock, step.now + ticks), UNSET)


def _hours_to_gain(step: Step, stress: ArrayLike, gain: Amount) -> Amount:
    """Under a stress that is always 0, the gain is 0 too, and is never reached."""
    return jnp.where(gain > 0, step.hours_to_age(stress, gain), jnp.inf)


def _busiest(factors: Array) -> Array:
    """Returns the greatest product, from factors that are laid out by use and then by factor."""
    return factors.prod(1).max(0) if factors.size else jnp.ones(())
