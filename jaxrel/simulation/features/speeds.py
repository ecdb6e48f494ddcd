"""Clocks that do not always run at full speed: the lives of parts that can stand still, and age clocks.

Clocks with one speed form a group that has a time of its own, and they are set in that time. So a change of speed
moves none of them. It moves one clock in real time, that of the group's earliest.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.model.conditions import NEVER, AllOf, AnyOf, ComponentDown
from jaxrel.model.rules.effects import Factor, Speed
from jaxrel.model.system import ONE, ZERO
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET, Clocks
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import MinTrees, one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, when
from jaxrel.simulation.primitives.step import Step


class Member(NamedTuple):
    """A clock with its speed. A new time takes effect at the next event of its part's component."""

    part: int
    speed: Speed
    # A stress that changes with time or state, or 0. Its factor, divided by its unit, is a further speed.
    stress: int = 0


def _without_zeros(speed: Speed) -> Speed:
    """Returns the same speed with no factors, if they can only stop it."""
    if not speed.uses or any(factor.value != ZERO for use in speed.uses for factor in use):
        return speed
    is_idle = AllOf(tuple(AnyOf(tuple(factor.condition for factor in use)) for use in speed.uses))
    return Speed(AnyOf((speed.stopped, is_idle)), case=speed.case)


class Speeds:
    """The groups of clocks that share a speed. Features `add` their clocks, and then `build` makes the tables."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.members: list[Member] = []
        self._speed = Column("speeds")
        self._offset = Column("offsets of own time")  # A group's time is its offset plus its speed times the time.
        # Where stresses have cases, the time counts from the group's latest change, and under its present stress.
        self._since, self._present_stress = Column("times of changes of speed"), Column("present stresses")

    @functools.cached_property
    def has_cases(self) -> bool:
        return any(part.stress_case for part in self.conditions.system.parts)

    def member(self, part: int, speed: Speed, is_wear: bool) -> Member:
        """Returns the member for a clock of the part. A constant stress only scales the clock's time."""
        system = self.conditions.system
        follows_stress = is_wear and (speed.case is not None or system.varies(system.parts[part]))
        return Member(part, speed, system.parts[part].stress * bool(follows_stress))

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
        self._case = np.array([node_of(speed.case or NEVER) for speed in speeds if self.has_cases], np.int32)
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
        """Starts the groups, each with its own time at 0."""
        groups, (nodes, refs) = rows.column(len(self._stopped)), self._factors
        factors = jnp.where(self.conditions.sums_of(nodes) > 0, take(step.tables.numbers, refs)[..., None], 1.0)
        speed = jnp.where(self.conditions.sums_of(self._stopped) > 0, 0.0, _busiest(factors))
        self._speed.start(speed)
        if self.has_cases:
            self._present_stress.start(self.conditions.values_of(self._case).astype(jnp.int32) + self._stress[:, None])
        stress = self._present_stress.value if self.has_cases else self._stress[:, None]
        at_full_speed = self._time_at_full_speed(step, groups, stress)
        self._offset.start(jnp.zeros_like(speed) if self.has_cases else -speed * at_full_speed)
        if self.has_cases:
            self._since.start(at_full_speed)
        self._clocks.start(clocks)
        self._earliest.start(self._in_real_time(step, groups, self._clocks.roots, jnp.zeros(()), speed, stress))

    def earliest(self) -> Ticks:
        return self._earliest.earliest()

    def _stress_of(self, group: Index) -> Index:
        return self._present_stress[group] if self.has_cases else lookup(self._stress, group)

    def _unit(self, step: Step, group: Values) -> Amount:
        """Returns the stress factor at which the group's own time keeps pace with the real time."""
        return lookup(step.tables.greatest_stress, lookup(self._stress, group))

    def _time_at_full_speed(self, step: Step, group: Values, stress: Values) -> Amount:
        """Returns the ticks that the group would have counted by now if it had always run under that stress."""
        if not self._stress.any():
            return step.now.astype(float)
        unit = self._unit(step, group)
        gained = step.ageing_so_far(stress) / jnp.where(unit > 0, unit, 1.0) * step.clocks.per_hour
        return jnp.where(stress == 0, step.now.astype(float), gained)

    def _own_time(self, step: Step, group: Index) -> Amount:
        at_full_speed = self._time_at_full_speed(step, group, self._stress_of(group))
        at_full_speed = at_full_speed - self._since[group] if self.has_cases else at_full_speed
        return self._offset[group] + self._speed[group] * at_full_speed

    def own_time(self, step: Step, member: Index) -> Amount:
        """Returns the time of the member's group, in ticks."""
        return self._own_time(step, lookup(self._group, member))

    def own_times(self, step: Step, members: np.ndarray) -> Rows:
        groups = self._group[members]
        at_full_speed = self._time_at_full_speed(step, groups[:, None], self.stresses(members))
        at_full_speed = at_full_speed - self._since.value[groups] if self.has_cases else at_full_speed
        return self._offset.value[groups] + self._speed.value[groups] * at_full_speed

    def stresses(self, members: np.ndarray) -> Values:
        """Returns the stress that each member is under now. It is 0 for one whose stress is constant."""
        groups = self._group[members]
        return self._present_stress.value[groups] if self.has_cases else self._stress[groups][:, None]

    def speed(self, member: Index) -> Amount:
        return self._speed[lookup(self._group, member)]

    def speeds(self, members: np.ndarray) -> Rows:
        return self._speed.value[self._group[members]]

    def left(self, step: Step, member: Index) -> Ticks:
        """Returns the ticks of its own time that the member's clock still has to run."""
        return step.clocks.time(self._clocks[member]) - rows.nearest(self.own_time(step, member))

    def clock(self, step: Step, hours: Amount, priority: ArrayLike, slot: ArrayLike) -> Ticks:
        """Returns a clock for `set`, that runs out after so many hours at full speed."""
        clocks = step.clocks
        return clocks.at(
            _packed(clocks, hours * clocks.per_hour) if self.has_cases else clocks.ticks(hours), priority, slot
        )

    def _ticks(self, step: Step, clock: Ticks) -> Amount:
        time = step.clocks.time(clock)
        return _unpacked(step.clocks, time) if self.has_cases else time.astype(float)

    def set(self, step: Step, member: Index, clock: Ticks, where: Mask = EVERYWHERE) -> None:
        """Sets the member's clock. The time in `clock` is counted from now, at full speed."""

        def set_clock() -> None:
            clocks, now = step.clocks, self.own_time(step, member)
            if self.has_cases:
                due = clocks.moved(clock, _packed(clocks, self._ticks(step, clock) + now))
            else:
                due = clock + clocks.at(rows.nearest(now), 0, 0)
            self._clocks.set(member, jnp.where(clock == UNSET, UNSET, due))

        when(where, set_clock)

    def set_now(self, step: Step, member: Index, clock: Ticks) -> None:
        """Does what `set` does, at an event that is not of the member's component."""
        self.set(step, member, clock)
        self._follow(step, lookup(self._group, member), EVERYWHERE)

    def _follow(self, step: Step, group: Index, is_own_event: Mask) -> None:
        """Brings the group's speed up to date, and with it the group's clock in real time."""
        speed = jnp.where(self.conditions.holds(lookup(self._stopped, group)), 0.0, 1.0)
        if self._factors.size:
            places = np.arange(0, self._factors[0].size, len(self._stopped), dtype=np.int32)[:, None] + group
            nodes, refs = (lookup(table, places) for table in self._factors)
            factors = jnp.where(self.conditions.holds(nodes), lookup(step.tables.numbers, refs), 1.0)
            speed *= _busiest(factors.reshape(*self._factors.shape[1:3], -1))
        before, stress = self._speed[group], lookup(self._stress, group)
        has_changed = speed != before
        if self.has_cases:
            stress += self.conditions.value(lookup(self._case, group)).astype(jnp.int32)
            has_changed |= stress != self._present_stress[group]

        def change() -> None:
            at_full_speed = self._time_at_full_speed(step, group, stress)
            if self.has_cases:
                own_time = self._own_time(step, group)
                self._offset.set(group, own_time)
                self._since.set(group, at_full_speed)
                self._present_stress.set(group, stress)
            else:
                own_time = self._offset[group] + before * at_full_speed
                self._offset.set(group, own_time - speed * at_full_speed)
            self._speed.set(group, speed)
            self._earliest.set(
                group, self._in_real_time(step, group, self._clocks.least(group), own_time, speed, stress)
            )

        when(is_own_event | has_changed, change)

    def _in_real_time(
        self, step: Step, group: Values, clock: Ticks, own_time: Amount, speed: Amount, stress: Values
    ) -> Ticks:
        clocks = step.clocks
        left = jnp.maximum(self._ticks(step, clock) - own_time, 0.0)
        left = left / speed if self._factors.size else left
        if self._stress.any():
            gain = left * clocks.tick * self._unit(step, group)
            left = jnp.where((stress == 0) | (left == 0), left, _hours_to_gain(step, stress, gain) * clocks.per_hour)
        ticks = rows.nearest(jnp.where(left < clocks.reach, left, clocks.reach))
        return jnp.where((speed > 0) & (clock != UNSET), clocks.moved(clock, step.now + ticks), UNSET)


def _exact_range(clocks: Clocks) -> tuple[int, int]:
    """Returns the ticks up to which a clock is exact, which are more than any real time, and their bits as a float."""
    limit = 2 ** (59 - clocks.slot_bits)
    return limit, int(np.float64(limit).view(np.int64))


def _packed(clocks: Clocks, ticks: Amount) -> Ticks:
    """Returns the time of a clock for any number of ticks, since heat can speed an own time up without bound.

    Beyond the exact range it holds the leading bits of the float, which keep their order.
    """
    (limit, its_bits), ticks = _exact_range(clocks), jnp.where(ticks < 1e200, ticks, 1e200)
    beyond = lax.bitcast_convert_type(ticks, jnp.int64) - its_bits >> clocks.slot_bits + 2
    return jnp.where(ticks < limit, (jnp.minimum(ticks, limit) + 0.5).astype(jnp.int64), limit + beyond)


def _unpacked(clocks: Clocks, time: Ticks) -> Amount:
    limit, its_bits = _exact_range(clocks)
    beyond = lax.bitcast_convert_type((time - limit << clocks.slot_bits + 2) + its_bits, jnp.float64)
    return jnp.where(time < limit, time.astype(float), beyond)


def _hours_to_gain(step: Step, stress: ArrayLike, gain: Amount) -> Amount:
    """Returns the hours until the gain is reached. Under a stress that is always 0, the gain is 0 and never reached."""
    return jnp.where(gain > 0, step.hours_to_age(stress, gain), jnp.inf)


def _busiest(factors: Array) -> Array:
    """Returns the greatest product, from factors that are laid out by use and then by factor."""
    return factors.prod(1).max(0) if factors.size else jnp.ones(())
