"""How one part depends on others: by the speed of its clocks, and by transitions that a condition triggers.

This module alone turns the model's keys into such rules. The engines know the rules, and not the keys.
"""

import functools
from typing import NamedTuple

from jaxrel.model.rules.conditions import NEVER, AllOf, AnyOf, Carries, ComponentDown, Condition, Down, Not, Undetected
from jaxrel.model.structure import standby_routes, suspenders
from jaxrel.model.system import ONE, ZERO, Ref, System


class Factor(NamedTuple):
    """A number from 0 to 1 that multiplies a speed while the condition holds."""

    condition: Condition
    value: Ref


class Speed(NamedTuple):
    """How fast a clock runs: not at all while `stopped` holds, and else as fast as the busiest of its `uses` has it.

    The speed of a use is the product of its factors. With no uses, the speed is 1.
    """

    stopped: Condition = NEVER
    uses: tuple[tuple[Factor, ...], ...] = ()

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return (self.stopped, *(factor.condition for use in self.uses for factor in use))


class Trigger(NamedTuple):
    """Each time that `onset` becomes true and `provided` holds, the part makes one of `moves` with this probability."""

    part: int
    onset: Condition
    provided: Condition
    moves: tuple[tuple[int, int], ...]  # From a state to a state.
    probability: Ref = ONE
    needs_failure: bool = False  # It acts only if a failure made `onset` true, and not a repair or a visit.


FULL_SPEED = Speed()


def _suspended(system: System, part: int) -> tuple[Condition, ...]:
    return tuple(map(Down, suspenders(system).get(part, ())))


def _in_service(system: System, part: int) -> Condition:
    """Returns the condition that no standby block leaves the part idle."""
    routes = standby_routes(system).get(part, [()])
    return AnyOf(tuple(AllOf(tuple(Carries(*place) for place in route)) for route in routes))


@functools.lru_cache(maxsize=32)
def wear_speeds(system: System) -> dict[int, Speed]:
    """Returns the speed of wear of each part that does not always run at full speed.

    While it is stopped, no common cause strikes the part either.
    """
    speeds = {}
    for part in range(len(system.parts)):
        modes = system.modes_of(part)
        by_other_modes = (ComponentDown(modes[0]),) if len(modes) > 1 else ()
        uses = tuple(
            tuple(Factor(Not(Carries(standby, place)), system.blocks[standby].dormant) for standby, place in route)
            for route in standby_routes(system).get(part, ())
        )
        speed = Speed(AnyOf(_suspended(system, part) + by_other_modes), uses)
        if speed != FULL_SPEED:
            speeds[part] = speed
    return speeds


def age_clock_speed(system: System, part: int) -> Speed:
    """Returns the speed of the clock that times visits by age. It runs while the part does, or is believed to."""
    first = system.modes_of(part)[0]
    at_rest = AnyOf((ComponentDown(first), *_suspended(system, part), Not(_in_service(system, part))))
    return Speed(AllOf((at_rest, Not(Undetected(first)))))


@functools.lru_cache(maxsize=32)
def triggers(system: System) -> tuple[Trigger, ...]:
    """Returns the system's triggers. If several move one part in one round, the last of them holds."""
    found = []
    for index, speed in wear_speeds(system).items():
        part = system.parts[index]
        if part.on_outage:
            is_up = Not(ComponentDown(index))
            found += [Trigger(index, outage, is_up, part.on_outage) for outage in _suspended(system, index)]
        if part.start_failure != ZERO and speed.uses:
            moves = tuple((state, part.failed_state) for state, level in enumerate(part.levels) if level > 0)
            is_called = _in_service(system, index)
            found.append(Trigger(index, is_called, Not(speed.stopped), moves, part.start_failure, needs_failure=True))
    return tuple(found)
