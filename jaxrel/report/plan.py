"""What a report of an optimum adds for those who carry it out: the tasks, their calendar, and the crews' hours."""

import math
from collections import Counter

from jaxrel.analysis.optimize import tasks
from jaxrel.analysis.optimize.answer import Optimum
from jaxrel.errors import some
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS, Crew
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.report.content import Cell, Table
from jaxrel.report.sections import Section
from jaxrel.results import Estimate
from jaxrel.runtime import Progress

_MOST_ROWS = 60


def sections(best: Optimum, progress: Progress | None) -> list[Section]:
    system, made = best.model.system, []
    if system.policies:
        made.append(Section("Tasks", [_tasks(best, progress)]))
        made.append(Section("Calendar", _calendar(best.model)))
    return made + ([_crews(best.model, tasks.crew_hours(best, progress))] if system.crews else [])


def _tasks(best: Optimum, progress: Progress | None) -> Table:
    model, system = best.model, best.model.system
    rows: list[list[Cell]] = []
    note = [f"Each saving is how much worse {best.goal.name} is without that one task. Savings do not add up."]
    for path, policies, saving in tasks.tasks(best, progress):
        first, parts = policies[0], [part for policy in policies for part in policy.parts]
        name, every = path.removeprefix("maintenance."), first.every - len(CONSTANTS)
        modes = dict.fromkeys(system.parts[part].mode for part in parts if system.parts[part].mode)
        interval = float(model.values[every]), model.form.parameters[every].unit.text
        clock = "running time" if first.by_age else "calendar"
        if chance := first.opportunity:
            share = float(model.inputs().numbers[chance.after])
            clock += f"; or when {chance.blocks[-1].name} goes down after {100 * share:.3g} % of it"
        crew = ", ".join(system.crews[number].name for number, _ in first.needs) or None
        known = saving if isinstance(saving, Estimate) else None
        rows.append([name, some(list(system.by_component(parts))), some(list(modes)), *interval, clock, crew, known])
        note += [] if known else [f"Without {name}, there is no {best.goal.name}: {saving}."]
    return Table(
        "", ["task", "parts", "modes", "interval", "unit", "by", "crew", "saves"], rows, "\n".join(note), _MOST_ROWS
    )


def _calendar(model: Model) -> list[Table]:
    dates, end = tasks.calendar(model)
    years = range(1, math.ceil(end / HOURS_A_YEAR - 1e-9) + 1)
    rows: list[list[Cell]] = []
    for hours, task, component in dates:
        year, rest = divmod(round(hours, 6), HOURS_A_YEAR)
        rows.append([int(year) + 1, int(rest // 24) + 1, hours, task, component])
    counts = Counter((task, year) for year, _, _, task, _ in rows)
    by_year: list[list[Cell]] = [[p.name, *(counts[p.name, year] for year in years)] for p in model.system.policies]
    note = f"Visits to parts in the first {end / HOURS_A_YEAR:.3g} yr, if nothing fails."
    note += " Failures move the visits by running time, and a busy crew or an opportunity may move any."
    return [
        Table("", ["task", *(f"year {year}" for year in years)], by_year, note, _MOST_ROWS),
        Table("Visits", ["year", "day", "time (h)", "task", "part"], rows, only="data"),
    ]


def _crews(model: Model, hours: dict[str, Estimate] | str) -> Section:
    if isinstance(hours, str):
        return Section("Crews", remark=f"Left out: {hours}")

    def on_duty(crew: Crew) -> float:
        return crew.size * crew.share_on_duty * HOURS_A_YEAR

    rows: list[list[Cell]] = [
        [crew.name, crew.size, hours[crew.name], on_duty(crew), hours[crew.name].value / on_duty(crew)]
        for crew in model.system.crews
    ]
    note = "The hours of repairs and visits, over all of a crew's members. ± is one standard error."
    columns = ["crew", "size", "works", "on duty (h/yr)", "share busy"]
    return Section("Crews", [Table("", columns, rows, note, _MOST_ROWS)])
