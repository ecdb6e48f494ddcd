"""Conditions on the state of the plant. Speeds and triggers are stated in them, and both engines read them."""

import functools
import operator
from dataclasses import dataclass
from typing import TypeAlias, assert_never

import numpy as np

from jaxrel.model.structure import Level, Levels
from jaxrel.model.system import Block, System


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
class KnownDown:
    """The last of these blocks is down as far as anyone knows. The system need not use them."""

    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class AllOf:
    conditions: tuple["Condition", ...]


@dataclass(frozen=True)
class AnyOf:
    conditions: tuple["Condition", ...]


@dataclass(frozen=True)
class Not:
    condition: "Condition"


Condition: TypeAlias = Down | Carries | ComponentDown | Undetected | KnownDown | AllOf | AnyOf | Not

NEVER = AnyOf(())


def holds(condition: Condition, levels: Levels) -> Level:
    """Returns whether the condition holds in each of the states that `levels` describes."""
    match condition:
        case Down(block):
            return ~levels.works(block)
        case Carries(standby, position):
            return levels.carries(standby, position)
        case ComponentDown(part):
            return functools.reduce(operator.or_, (levels.of_part(mode) == 0 for mode in levels.system.modes_of(part)))
        case AllOf(conditions):
            return functools.reduce(operator.and_, (holds(each, levels) for each in conditions), np.True_)
        case AnyOf(conditions):
            return functools.reduce(operator.or_, (holds(each, levels) for each in conditions), np.False_)
        case Not(opposite):
            return ~holds(opposite, levels)
        case Undetected() | KnownDown():
            raise NotImplementedError("what the parts deliver does not tell which failures are known")
    assert_never(condition)


@functools.lru_cache(maxsize=4096)
def reads(condition: Condition, system: System) -> frozenset[int]:
    """Returns the parts whose states can decide the condition."""
    match condition:
        case Down(block) | Carries(block, _):
            return frozenset(system.parts_under(block, with_required=True))
        case ComponentDown(part) | Undetected(part):
            return frozenset(system.modes_of(part))
        case KnownDown(blocks):
            return frozenset(block.part for block in blocks if block.kind == "part")
        case AllOf(conditions) | AnyOf(conditions):
            return frozenset().union(*(reads(each, system) for each in conditions))
        case Not(opposite):
            return reads(opposite, system)
    assert_never(condition)
