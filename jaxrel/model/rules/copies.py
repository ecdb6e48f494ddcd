"""The copies that a `count` makes, which results add up and lists name together."""

import functools
from collections.abc import Iterable

from jaxrel.model.system import System

_TASK = "maintenance."  # Begins the name of a task among the causes of downtime.


def common_name(system: System, name: str) -> str:
    """Returns the name without its copy numbers, also for a task that is named as a cause."""
    prefix = _TASK if name.startswith(_TASK) else ""
    return prefix + system.without_copy_numbers(name.removeprefix(prefix))


def by_common_name(system: System, names: Iterable[str]) -> dict[str, list[str]]:
    """Returns the names in groups of copies. A name that has no copies is a group of one."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(common_name(system, name), []).append(name)
    return groups


def rows_of_copies(system: System, names: Iterable[str]) -> dict[str, list[int]]:
    """Returns the positions of the names in each group of two or more copies."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(common_name(system, name), []).append(row)
    return {name: group for name, group in rows.items() if len(group) > 1}


def pattern(copies: list[str]) -> str:
    """Returns the name of some copies, with a * for each copy number in which they differ."""
    steps = zip(*(name.split("/") for name in copies), strict=True)
    return "/".join(step[0] if len(set(step)) == 1 else "*" for step in steps)


@functools.lru_cache(maxsize=4)
def _copies_of_parts(system: System) -> dict[str, list[str]]:
    return by_common_name(system, system.part_names)


def abridged(system: System, names: Iterable[str]) -> list[str]:
    """Returns names of parts with their copies counted, as in 'pump/* (3)'. If one is missing, the rest stay apart."""
    shown = []
    for common, copies in by_common_name(system, names).items():
        steps = pattern(copies).split("/")
        if len(copies) > 1 and len(copies) == sum(_matches(steps, name) for name in _copies_of_parts(system)[common]):
            shown.append(f"{'/'.join(steps)} ({len(copies):,})")
        else:
            shown += copies
    return shown


def _matches(steps: list[str], name: str) -> bool:
    return all(step in ("*", own) for step, own in zip(steps, name.split("/"), strict=True))
