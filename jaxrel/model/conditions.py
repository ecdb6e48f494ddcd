"""Conditions on the state of the plant and on the date, as records. `rules/conditions.py` tells whether they hold."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

Shifts = tuple[tuple[int, int], ...]  # The start and end of each shift, in order, in minutes from Monday at 00:00.


@dataclass(frozen=True)
class Down:
    """This block of the system delivers nothing."""

    block: int


@dataclass(frozen=True)
class Carries:
    """This member of a standby block is one of the first k that are not down."""

    standby: int
    position: int


@dataclass(frozen=True)
class ComponentDown:
    """The component that has this part is down, by any of its modes or for a visit."""

    part: int


@dataclass(frozen=True)
class Undetected:
    """The component that has this part has a hidden failure that no visit has found yet."""

    part: int


@dataclass(frozen=True)
class InRepair:
    """The part's repair has begun, and has its crews."""

    part: int


@dataclass(frozen=True)
class InState:
    """The part is in one of these states."""

    part: int
    states: tuple[int, ...]


@dataclass(frozen=True)
class Within:
    """A quantity of the environment is at most, or at least, its limit."""

    name: str
    value: int  # The `Ref` of the quantity, or of its series' offset.
    series: int | None
    limit: int  # A `Ref`.
    is_upper: bool


@dataclass(frozen=True)
class InMonths:
    """The date is in one of these months, which are numbered from 0."""

    months: tuple[int, ...]


@dataclass(frozen=True)
class InShifts:
    """The time of the week is in one of these shifts."""

    shifts: Shifts


@dataclass(frozen=True, eq=False, repr=False)
class Compound:
    """A record that is made of conditions.

    It is compared and hashed by a digest, because a large one is compared once for each part that has it.
    """

    conditions: tuple["Condition", ...]

    @functools.cached_property
    def _digest(self) -> str:
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return f"{type(self).__name__}({hashlib.sha256(repr(fields).encode()).hexdigest()[:32]})"

    @functools.cached_property
    def leaves(self) -> frozenset["Condition"]:
        return frozenset().union(*map(leaves, self.conditions))

    def __repr__(self) -> str:
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Compound) and self._digest == other._digest


class AllOf(Compound):
    """All of the conditions hold."""


class AnyOf(Compound):
    """At least one of the conditions holds."""


class NoneOf(Compound):
    """None of the conditions holds."""


@dataclass(frozen=True, eq=False, repr=False)
class AtLeast(Compound):
    """At least `count` of the conditions hold."""

    count: int


@dataclass(frozen=True, eq=False, repr=False)
class NoPath(Compound):
    """No path leads from node 0 to node 1. Each link is broken while its condition holds."""

    links: tuple[tuple[int, int], ...]
    directed: bool


@dataclass(frozen=True, eq=False, repr=False)
class Outage(AllOf):
    """The block or part of this name is down, which is when its one condition holds."""

    name: str


@dataclass(frozen=True, eq=False, repr=False)
class Count(Compound):
    """A whole number below `size`: the sum of the weights of the conditions that hold."""

    weights: tuple[int, ...]
    size: int


OfPart: TypeAlias = ComponentDown | Undetected | InRepair | InState
OfDate: TypeAlias = Within | InMonths | InShifts
Condition: TypeAlias = Down | Carries | OfPart | OfDate | AllOf | AnyOf | NoneOf | AtLeast | NoPath
ALWAYS, NEVER = AllOf(()), AnyOf(())


def all_of(conditions: Iterable[Condition]) -> Condition:
    """Returns the simplest condition which says that all of these hold."""
    kept = tuple(dict.fromkeys(each for each in conditions if each != ALWAYS))
    if NEVER in kept:
        return NEVER
    return kept[0] if len(kept) == 1 else AllOf(kept)


def any_of(conditions: Iterable[Condition]) -> Condition:
    """Returns the simplest condition which says that one of these holds."""
    kept = tuple(dict.fromkeys(each for each in conditions if each != NEVER))
    if ALWAYS in kept:
        return ALWAYS
    return kept[0] if len(kept) == 1 else AnyOf(kept)


def opposite(condition: Condition) -> Condition:
    """Returns the simplest condition that holds when this one does not."""
    if isinstance(condition, NoneOf):
        return any_of(condition.conditions)
    if condition == ALWAYS:
        return NEVER
    return ALWAYS if condition == NEVER else NoneOf((condition,))


def leaves(condition: Condition | Compound) -> frozenset[Condition]:
    """Returns the simple conditions that this one is made of."""
    return condition.leaves if isinstance(condition, Compound) else frozenset([condition])


@functools.lru_cache(maxsize=4096)
def reads_date(condition: Condition) -> bool:
    """Returns whether the condition depends on the date or the weather."""
    return any(isinstance(leaf, OfDate) for leaf in leaves(condition))


@functools.lru_cache(maxsize=4096)
def reads_state(condition: Condition) -> bool:
    """Returns whether the condition depends on the state of the plant."""
    return not all(isinstance(leaf, OfDate) for leaf in leaves(condition))


def replacing(change: Callable[[Condition], Condition]) -> Callable[[Condition], Condition]:
    """Returns a function that applies `change` to each leaf of a condition. It remembers what it has done."""

    @functools.cache
    def replaced(condition: Condition) -> Condition:
        if isinstance(condition, Compound):
            return dataclasses.replace(condition, conditions=tuple(map(replaced, condition.conditions)))
        return change(condition)

    return replaced
