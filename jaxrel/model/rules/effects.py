"""How one part depends on others: by the speed of its clocks, and by transitions that a condition triggers.

This module alone turns the model's keys into such rules. The engines know the rules, and not the keys.
"""

import enum
import functools
from typing import NamedTuple

from jaxrel.model.conditions import (
    ALWAYS,
    NEVER,
    AllOf,
    AnyOf,
    Carries,
    ComponentDown,
    Condition,
    Count,
    Down,
    InRepair,
    InState,
    Undetected,
    all_of,
    any_of,
    opposite,
    reads_state,
)
from jaxrel.model.rules import jobs
from jaxrel.model.structure import standby_routes, suspenders
from jaxrel.model.system import ONE, ZERO, Part, Ref, System, Transition


class Factor(NamedTuple):
    """A number from 0 to 1 that multiplies a speed while the condition holds."""

    condition: Condition
    value: Ref


class Speed(NamedTuple):
    """How fast a clock runs: not at all while `stopped` holds, and otherwise at the speed of the busiest of its `uses`.

    The speed of a use is the product of its factors. With no uses, the speed is 1.
    """

    stopped: Condition = NEVER
    uses: tuple[tuple[Factor, ...], ...] = ()
    case: Count | None = None  # Which of the part's stresses applies, counted from its first.

    @property
    def conditions(self) -> tuple[Condition | Count, ...]:
        factors = (factor.condition for use in self.uses for factor in use)
        return (self.stopped, *factors, *filter(None, [self.case]))


class Timing(enum.Enum):
    ON_ONSET = "each time that the condition becomes true"
    AT_ONCE = "whenever the condition holds, also at the start"
    LAST = "if the condition still holds when all else at that instant is over"


class Trigger(NamedTuple):
    """When `onset` becomes true and `provided` holds, the part makes one of `moves` with this probability."""

    part: int
    onset: Condition
    provided: Condition
    moves: tuple[tuple[int, int], ...]  # Pairs of a state and the state that it leads to.
    probability: Ref = ONE
    needs_failure: bool = False  # It acts only if a failure made `onset` true, and not a repair or a visit.
    timing: Timing = Timing.ON_ONSET


class Conditional(NamedTuple):
    """A transition whose clock runs only while a condition holds. It needs a clock of its own."""

    part: int
    transition: Transition
    speed: Speed


FULL_SPEED = Speed()


def _suspended(system: System, part: int) -> tuple[Condition, ...]:
    """Returns the outage of each block that suspends the part."""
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
            tuple(Factor(opposite(Carries(*place)), system.blocks[place[0]].dormant) for place in route)
            for route in standby_routes(system).get(part, ())
        )
        stopped = _suspended(system, part) + by_other_modes
        speed = Speed(AnyOf(stopped) if stopped else NEVER, uses, system.parts[part].stress_case)
        if speed != FULL_SPEED and not system.parts[part].is_latch:
            speeds[part] = speed
    return speeds


def age_clock_speed(system: System, part: int) -> Speed:
    """Returns the speed of the clock that times visits by age. It runs while the part does, or is believed to."""
    first = system.modes_of(part)[0]
    at_rest = AnyOf((ComponentDown(first), *_suspended(system, part), opposite(_in_service(system, part))))
    return Speed(AllOf((at_rest, opposite(Undetected(first)))))


@functools.lru_cache(maxsize=32)
def conditionals(system: System) -> tuple[Conditional, ...]:
    """Returns the transitions that take time, and that a `while` or a crew's `only_while` ties to the plant."""
    found = []
    at_work = functools.cache(functools.partial(jobs.at_work, system))
    for index, part in enumerate(system.parts):
        working = at_work(jobs.repair_needs(system).get(index, ()))
        for transition in part.transitions:
            is_repair = part.is_repair(transition)
            if transition.is_immediate or (transition.during == ALWAYS and not (is_repair and reads_state(working))):
                continue
            speed = wear_speeds(system).get(index, FULL_SPEED) if part.is_wear(transition) else FULL_SPEED
            runs = all_of((transition.during, working, InRepair(index))) if is_repair else transition.during
            found.append(
                Conditional(index, transition, speed._replace(stopped=any_of((speed.stopped, opposite(runs)))))
            )
    return tuple(found)


@functools.lru_cache(maxsize=32)
def triggers(system: System) -> tuple[Trigger, ...]:
    """Returns the system's triggers. If several move one part in one round, the last of them holds."""
    found = []
    for index, part in enumerate(system.parts):
        speed = wear_speeds(system).get(index, FULL_SPEED)
        if part.on_outage:
            is_up = opposite(ComponentDown(index))
            found += [Trigger(index, outage, is_up, part.on_outage) for outage in _suspended(system, index)]
        if part.start_failure != ZERO and speed.uses:
            is_called = _in_service(system, index)
            runs = opposite(speed.stopped)
            found.append(Trigger(index, is_called, runs, _failures(part), part.start_failure, needs_failure=True))
        found += [_immediate(index, part, each, speed) for each in part.transitions if each.is_immediate]
        for when, probability in part.cascades:
            found.append(Trigger(index, when, opposite(ComponentDown(index)), _failures(part), probability))
    return tuple(found)


def _failures(part: Part) -> tuple[tuple[int, int], ...]:
    """Returns the moves from each working state of the part to its failed state."""
    return tuple((state, part.failed_state) for state, level in enumerate(part.levels) if level > 0)


def _immediate(index: int, part: Part, transition: Transition, speed: Speed) -> Trigger:
    """Returns the trigger for a transition that takes no time once its condition holds."""
    is_free = InRepair(index) if part.is_repair(transition) else opposite(ComponentDown(index))
    stopped = speed.stopped if part.is_wear(transition) else NEVER
    onset = all_of((transition.during, InState(index, (transition.source,)), is_free, opposite(stopped)))
    # Members of a `priority_and` that go down at one instant are in order, whichever the engine takes first.
    timing = Timing.LAST if part.is_latch and (transition.source, transition.target) == (0, 1) else Timing.AT_ONCE
    return Trigger(index, onset, ALWAYS, ((transition.source, transition.target),), timing=timing)


def endless_rounds(system: System) -> str | None:
    """Returns a message that names the transitions which may set each other off without end, if there are any."""
    cyclic = []
    for part in system.parts:
        moves = [each for each in part.transitions if each.is_immediate and not part.is_latch]
        if any(each.target < each.source for each in moves):
            listed = ", ".join(f"{part.states[each.source]} to {part.states[each.target]}" for each in moves)
            cyclic.append(f"'{part.name}' ({listed})")
    if not cyclic:
        return None
    names = ", ".join(cyclic[:6]) + ", ..." * (len(cyclic) > 6)
    return f"the conditions of the transitions of {names} set each other off without end in one instant"
