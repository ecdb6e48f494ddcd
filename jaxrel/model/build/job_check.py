"""Refuses jobs that can never start, and crews whose orders of service do not fit together."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError, counted, some
from jaxrel.model.conditions import ALWAYS, Condition, Within, all_of, leaves
from jaxrel.model.rules import calendars, jobs
from jaxrel.model.system import Needs, System


class _Job(NamedTuple):
    name: str
    path: str
    needs: Needs
    only_while: Condition = ALWAYS


def check_jobs(
    system: System, paths: Mapping[str, str], numbers: Sequence[float], series: Sequence[np.ndarray]
) -> None:
    """Refuses jobs that can never start, and crews whose orders of service conflict.

    `paths` has the path of each crew and task, by 'crews.NAME' and 'maintenance.NAME'.
    """
    for job in {(job.needs, job.only_while): job for job in reversed(list(_jobs(system, paths)))}.values():
        _check_members(system, job)
        _check_dates(system, job, np.array(numbers), series)
    for group in dict.fromkeys(jobs.crew_groups(system).values()):
        if not group.is_simple:
            _check_order(system, group, paths)
    for number, crew in enumerate(system.crews):
        waiting = len(system.by_component(crew.parts))
        waiting += Counter(c for visit in system.visits for c, _ in system.policies[visit.policy].needs)[number]
        if crew.charter and 0 < waiting < crew.charter.after:
            raise ModelError(
                f"at most {counted(waiting, 'job')} can wait for '{crew.name}', so it is never called and "
                "its jobs can never start",
                f"{paths[f'crews.{crew.name}']}.charter.after",
            )
    for index in jobs.repair_needs(system):
        part = system.parts[index]
        if any(each.is_immediate and part.is_repair(each) for each in part.transitions):
            message = f"'{part.name}' has a crew, so its repair cannot be instant 'while' a condition holds"
            raise ModelError(f"{message}. Give the repair a time", part.path)


def _jobs(system: System, paths: Mapping[str, str]) -> Iterator[_Job]:
    for index, needs in jobs.repair_needs(system).items():
        part = system.parts[index]
        yield _Job(f"the repair of '{system.without_copy_numbers(part.name)}'", part.path, needs)
    for policy in system.policies:
        yield _Job(f"the task '{policy.name}'", paths[f"maintenance.{policy.name}"], policy.needs, policy.only_while)


def _check_members(system: System, job: _Job) -> None:
    for number, members in job.needs:
        if members > (crew := system.crews[number]).size:
            message = f"{job.name} can never start: it needs {members} members of '{crew.name}', which has {crew.size}"
            raise ModelError(message, job.path)


def _check_dates(system: System, job: _Job, numbers: np.ndarray, series: Sequence[np.ndarray]) -> None:
    condition = jobs.by_date(all_of((jobs.at_work(system, job.needs), job.only_while)))
    limits = [leaf for leaf in leaves(condition) if isinstance(leaf, Within)]
    given = [numbers[[each.value, each.limit]] for each in limits]
    given += [series[each.series] for each in limits if each.series is not None]
    if condition == ALWAYS or any(np.isnan(values).any() for values in given):
        return
    if not np.any(calendars.truth(condition, calendars.grid_for([condition], system), system, numbers, series, np)):
        crews = some([f"'{system.crews[number].name}'" for number, _ in job.needs])
        sources = [f"the hours and limits of {crews}"] if job.needs else []
        if job.only_while != ALWAYS:
            sources.append("its 'only_while'")
        raise ModelError(f"{job.name} can never start: no date and weather meet {' and '.join(sources)}", job.path)


def _check_order(system: System, group: jobs.CrewGroup, paths: Mapping[str, str]) -> None:
    crews = [system.crews[number] for number in group.crews]
    if not (ranking := [crew for crew in crews if crew.by_priority]):
        return
    first = ranking[0]
    path = paths[f"crews.{ranking[-1].name}"]
    if len(ranking) > 1:
        message = f"'{first.name}' and '{ranking[-1].name}' share jobs, so only one of them can set their order"
        raise ModelError(message, f"{path}.order")
    if first.interrupts:
        message = "a crew cannot interrupt jobs that need a charter or several members. Add 'interrupts: false'"
        raise ModelError(message, f"{path}.order")
    if unranked := sorted({part for crew in crews for part in crew.parts} - {*group.ranking}):
        names = some([f"'{system.parts[part].name}'" for part in unranked])
        raise ModelError(f"its 'serves' must give the order of all repairs that it affects, and lacks {names}", path)
