"""Exact derivatives for capacities. Freeing one splits levels that were equal, so a few are freed at a time."""

import functools
from typing import NamedTuple

from jaxrel.exact import engine
from jaxrel.exact.plan import plan
from jaxrel.model import measures
from jaxrel.model.system import Ref, System
from jaxrel.model.variation import with_free

_FEW_OUTCOMES = 512


class Groups(NamedTuple):
    systems: tuple[System, ...]  # Each has some of the capacities free.
    reasons: dict[Ref, str]  # Why the others have no exact derivative.


def is_cheap(system: System, name: str) -> bool:
    return not engine.why_unsupported(system, name) and (
        measures.split(name)[1] == "reliability_index" or plan(system).outcome_count <= _FEW_OUTCOMES
    )


@functools.lru_cache(maxsize=32)
def groups(system: System, name: str, refs: tuple[Ref, ...]) -> Groups:
    """For `refs` in a system that has none free. A measure that only jumps needs none: its derivatives are 0."""
    if not refs or not measures.is_continuous(name):
        return Groups((), {})
    freed = with_free(system, refs)
    if len(refs) == 1 or is_cheap(freed, name):
        reason = engine.why_unsupported(freed, name)
        return Groups((), {refs[0]: reason}) if reason else Groups((freed,), {})
    first, second = (groups(system, name, half) for half in (refs[: len(refs) // 2], refs[len(refs) // 2 :]))
    return Groups(first.systems + second.systems, first.reasons | second.reasons)
