"""Which crews each job needs, which crews work together, and when they are at work. A job is a repair or a visit."""

import functools
from collections import defaultdict
from typing import NamedTuple

from jaxrel.model.conditions import AllOf, Condition, InShifts, Outage, all_of, reads_state
from jaxrel.model.graphs import connected
from jaxrel.model.rules.conditions import as_known
from jaxrel.model.system import Needs, System


class CrewGroup(NamedTuple):
    """Crews that jobs tie together, and that so choose their next jobs together."""

    crews: tuple[int, ...]
    ranking: tuple[int, ...]  # The parts that they repair, if they serve them by priority.
    # A simple group is one crew that is always there, and each job takes one member. So any free member can take any
    # job.
    is_simple: bool


@functools.lru_cache(maxsize=32)
def repair_needs(system: System) -> dict[int, Needs]:
    """Returns what the repair of each part needs, for the parts that have a crew."""
    needs = defaultdict[int, Needs](tuple)
    for number, crew in enumerate(system.crews):
        for part, members in crew.repairs:
            needs[part] += ((number, members),)
    return dict(needs)


def all_needs(system: System) -> list[Needs]:
    """Returns each distinct set of crews and members that some job needs."""
    every = (*repair_needs(system).values(), *(policy.needs for policy in system.policies))
    return [needs for needs in dict.fromkeys(every) if needs]


@functools.lru_cache(maxsize=32)
def crew_groups(system: System) -> dict[int, CrewGroup]:
    """Returns the group of each crew."""
    needs = all_needs(system)
    in_teams = {crew for each in needs for crew, members in each if members > 1 or len(each) > 1}
    groups: dict[int, CrewGroup] = {}
    for numbers in connected(range(len(system.crews)), ([crew for crew, _ in each] for each in needs)):
        crews = [system.crews[number] for number in numbers]
        ranking = next((crew.ranking or crew.parts for crew in crews if crew.by_priority), ())
        is_simple = in_teams.isdisjoint(numbers) and crews[0].charter is None and crews[0].interrupts
        groups |= dict.fromkeys(numbers, CrewGroup(numbers, ranking, is_simple))
    return groups


@functools.lru_cache(maxsize=32)
def shared_crews(system: System) -> dict[str, tuple[int, ...]]:
    """Returns, for each crew whose repairs and visits may have to wait for each other, the parts that they are for."""
    jobs = [list(crew.repairs) for crew in system.crews]
    for policy in system.policies:
        for crew, members in policy.needs:
            jobs[crew] += [(part, members) for part in policy.parts]
    shared = (pair for pair in zip(system.crews, jobs, strict=True) if pair[0].size < system.most_members(pair[1]))
    return {crew.name: tuple(part for part, _ in own) for crew, own in shared}


def at_work(system: System, needs: Needs) -> Condition:
    """Returns the condition that all crews of a job are at work."""
    crews = [system.crews[crew] for crew, _ in needs]
    in_hours = (InShifts(crew.shifts) for crew in crews if crew.shifts)
    return all_of([*in_hours, *(as_known(system)(crew.only_while) for crew in crews)])


def by_date(condition: Condition) -> Condition:
    """Returns what the condition asks of the date and the weather, whatever the state of the plant."""
    if isinstance(condition, AllOf) and not isinstance(condition, Outage):
        return all_of(map(by_date, condition.conditions))
    return all_of([] if reads_state(condition) else [condition])
