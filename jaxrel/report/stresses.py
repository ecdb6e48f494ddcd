"""A part's laws and heating with their conditions, as they follow from the cases of its stress."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from jaxrel.model.conditions import ALWAYS, NEVER, Condition, all_of, any_of, opposite
from jaxrel.model.system import Part, Stress, System

Item = TypeVar("Item")


def conditions_of(
    system: System, part: Part, items: Callable[[Stress], Iterable[tuple[Item, Condition]]]
) -> dict[Item, Condition]:
    """Returns when each of the part's laws, or each piece of its heating, applies.

    The lowest bits of a case say which conditions on the plant hold, and the rest which loads it has.
    """
    first = system.stresses[part.stress]
    loads = math.prod(len(system.sharings[sharing].missing) for sharing, _ in first.load_cases)
    cases = [dict(items(system.stresses[row])) for row in part.stress_rows[: len(part.stress_rows) // loads]]
    switches = part.stress_case.conditions if part.stress_case else ()
    listed = dict.fromkeys(item for case in cases for item in case)
    return {item: _joined([case.get(item, NEVER) for case in cases], switches) for item in listed}


def _joined(by_case: Sequence[Condition], switches: Sequence[Condition]) -> Condition:
    """Returns one condition from what is left of it in each case of the switches."""
    if len(by_case) == 1:
        return by_case[0]
    switch = switches[0]
    if_false, if_true = (_joined(by_case[bit::2], switches[1:]) for bit in (0, 1))
    if if_true == if_false:
        return if_true
    if if_true == ALWAYS or if_false == ALWAYS:
        return any_of((switch, if_false) if if_true == ALWAYS else (opposite(switch), if_true))
    return any_of((all_of((switch, if_true)), all_of((opposite(switch), if_false))))
