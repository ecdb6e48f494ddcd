"""A plan as it is handed on: what each task saves, when its visits fall, and how long the crews work."""

from typing import NamedTuple

import numpy as np

from jaxrel import tally
from jaxrel.analysis.optimize.answer import Optimum
from jaxrel.analysis.optimize.baselines import saving, without
from jaxrel.analysis.optimize.trials import OPTIONS
from jaxrel.engines import select
from jaxrel.exact.renewal import regimes
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS, ONE, Policy
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.numerics.instants import just_before
from jaxrel.results import Estimate, Result
from jaxrel.runtime import Progress
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.warm_up import NEVER

_YEARS = 10  # Of the calendar.
_MOST_DATES = 20_000
_MOST_EXACT = 8  # Each exact plan without a task is a program to compile. Simulated ones share one.
_STORIES = 4096


class Task(NamedTuple):
    """A policy as the model's file has it, and what it saves."""

    path: str  # Of its policy. All copies of an assembly share it.
    policies: list[Policy]
    saving: Estimate | str  # How much worse the objective is without it, or why that is not known.


class Date(NamedTuple):
    """One planned visit."""

    hours: float
    task: str
    component: str


def _by_path(model: Model) -> dict[str, list[Policy]]:
    paths: dict[str, list[Policy]] = {}
    for policy in model.system.policies:
        interval = model.form.parameters[policy.every - len(CONSTANTS)]
        paths.setdefault(interval.path.removesuffix(".every"), []).append(policy)
    return paths


def _sampling(best: Optimum) -> Sampling:
    return Sampling(min(best.stories or _STORIES, _STORIES), (best.seed + 2) % 2**63)


def _never_due(model: Model, policies: list[Policy]) -> Model | None:
    """Returns the model with the task's interval made endless, which keeps its structure.

    It returns None if that is not the same as taking the task out.
    """
    parts = [model.system.parts[part] for policy in policies for part in policy.parts]
    is_plain = not any(part.hidden or part.is_markov or part.repair_restores != ONE for part in parts)
    if not is_plain or any(policy.opportunity for policy in policies):
        return None
    values = np.array(model.values)
    for ref in {policies[0].every, policies[0].offset}:
        values[ref - len(CONSTANTS)] = 2 * NEVER / model.form.parameters[ref - len(CONSTANTS)].unit.scale
    return model.with_values(values)


def tasks(best: Optimum, progress: Progress | None = None) -> list[Task]:
    """Returns the tasks with their savings. Each is taken out alone, with the others as they are."""
    model = best.model
    name = best.goal.name
    policies = _by_path(best.model)
    is_exact = best[name].method == "exact"
    alike = {path: _never_due(model, each) for path, each in policies.items()}
    shared = {path: each for path, each in alike.items() if each and not (is_exact and len(policies) <= _MOST_EXACT)}
    others = {path: without(model, [path]) for path in policies if path not in shared}
    savings: dict[str, Estimate | str] = {}
    for plans, method in ((shared, "simulate"), (others, "auto" if is_exact else "simulate")):
        if not plans:
            continue
        with tally.reporting(progress):
            evaluated = select.evaluate([model, *plans.values()], [name], method, OPTIONS, _sampling(best))
        (ours, *results), (_, *differences) = evaluated
        if ours.interrupted:
            raise KeyboardInterrupt
        for path, result, paired in zip(plans, results, differences, strict=True):
            reason = ours.omitted.get(name) or result.omitted.get(name)
            savings[path] = reason or saving(best.goal, ours[name], result[name], paired.get(name))
    return [Task(path, each, savings[path]) for path, each in policies.items()]


def calendar(model: Model) -> tuple[list[Date], float]:
    """Returns the planned visits, and the hours that they cover. Failures, waits and opportunities move some."""
    system, numbers = model.system, model.inputs().numbers
    visits = [regimes.visited(system, visit, visit.parts[0]) for visit in system.visits]
    firsts, periods, _ = regimes.dates(visits, numbers, np)
    mission = np.inf if system.mission is None else numbers[system.mission]
    end = float(min(_YEARS * HOURS_A_YEAR, mission, _MOST_DATES / (1 / periods).sum()))
    dates = []
    for visit, first, period in zip(system.visits, firsts.tolist(), periods.tolist(), strict=True):
        names = system.policies[visit.policy].name, system.parts[visit.parts[0]].component
        dates += [Date(hours, *names) for hours in np.arange(first, just_before(end), period).tolist()]
    return sorted(dates, key=lambda date: round(date.hours, 6)), end


def use_of_crews(best: Optimum, progress: Progress | None = None) -> Result | str:
    """Returns a run of the plan that has the crews' hours and charters, or why there is none."""
    is_steady = measures.split(best.goal.name)[0] == "steady" or best.model.system.mission is None
    name = f"{'steady' if is_steady else 'mean'}.unavailability"
    options = OPTIONS._replace(crew_hours=True)
    with tally.reporting(progress):
        (result,) = select.evaluate([best.model], [name], "simulate", options, _sampling(best)).results
    return result.omitted.get(name) or result
