"""What a report of an optimum adds for those who carry it out: the tasks, their calendar, and the crews' use."""

import math
from collections import Counter
from collections.abc import Mapping

from jaxrel.analysis.optimize import tasks
from jaxrel.analysis.optimize.answer import Optimum
from jaxrel.errors import some
from jaxrel.model.conditions import ALWAYS
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.report import copies
from jaxrel.report.content import Cell, Table
from jaxrel.report.sections import Section
from jaxrel.results import Estimate, Result
from jaxrel.runtime import Progress

_MOST_ROWS = 60


def sections(best: Optimum, progress: Progress | None) -> list[Section]:
    system = best.model.system
    shown = []
    if system.policies:
        shown.append(Section("Tasks", [_tasks(best, progress)]))
        shown.append(Section("Calendar", _calendar(best.model, best.is_by_copy)))
    if not system.crews:
        return shown
    if isinstance(run := tasks.use_of_crews(best, progress), str):
        return [*shown, Section("Crews", remark=f"Left out: {run}")]
    shown.append(Section("Crews", [_crews(run, best.is_by_copy)]))
    return shown + ([Section("Charters", [_charters(run, best.is_by_copy)])] if run.charters else [])


def _tasks(best: Optimum, progress: Progress | None) -> Table:
    model = best.model
    system = best.model.system
    rows: list[list[Cell]] = []
    note = [f"Each saving is how much worse {best.goal.name} is without that one task. Savings do not add up."]
    for path, policies, saving in tasks.tasks(best, progress):
        first = policies[0]
        parts = [part for policy in policies for part in policy.parts]
        name = path.removeprefix("maintenance.")
        every = first.every - len(CONSTANTS)
        modes = dict.fromkeys(system.parts[part].mode for part in parts if system.parts[part].mode)
        interval = float(model.values[every]), model.form.parameters[every].unit.text
        clock = "running time" if first.by_age else "calendar"
        if opportunity := first.opportunity:
            share = float(model.inputs().numbers[opportunity.after])
            clock += f"; or when {opportunity.blocks[-1].name} goes down after {100 * share:.3g} % of it"
        names = (system.crews[number].name for number, _ in first.needs)
        crew = ", ".join(map(system.without_copy_numbers, names)) or None
        known = saving if isinstance(saving, Estimate) else None
        part_names = copies.listed(system, system.by_component(parts), best.is_by_copy)
        rows.append([name, part_names, some(list(modes)), *interval, clock, crew, known])
        note += [] if known else [f"Without {name}, there is no {best.goal.name}: {saving}."]
    return Table(
        "", ["task", "parts", "modes", "interval", "unit", "by", "crew", "saves"], rows, "\n".join(note), _MOST_ROWS
    )


def _calendar(model: Model, by_copy: bool) -> list[Table]:
    dates, end = tasks.calendar(model)
    years = range(1, math.ceil(end / HOURS_A_YEAR - 1e-9) + 1)
    rows: list[list[Cell]] = []
    for hours, task, component in dates:
        year, rest = divmod(round(hours, 6), HOURS_A_YEAR)
        rows.append([int(year) + 1, int(rest // 24) + 1, hours, task, component])
    counts = Counter((task, year) for year, _, _, task, _ in rows)
    groups = copies.groups(model.system, [policy.name for policy in model.system.policies], by_copy)
    by_year: list[list[Cell]] = [
        [name, *(sum(counts[task, year] for task in group) for year in years)] for name, group in groups.items()
    ]
    note = f"Visits to parts in the first {end / HOURS_A_YEAR:.3g} yr, if nothing fails."
    note += " Failures move the visits by running time, and a busy crew or an opportunity may move any."
    return [
        Table("", ["task", *(f"year {year}" for year in years)], by_year, note, _MOST_ROWS),
        Table("Visits", ["year", "day", "time (h)", "task", "part"], rows, only="data"),
    ]


def _listed(run: Result, key: str, by_copy: bool) -> Mapping[str, Estimate]:
    """Returns one of the run's figures by crew."""
    return getattr(run, key) if by_copy else run.added_up(key, getattr(run, key))


def _crews(run: Result, by_copy: bool) -> Table:
    crews = {crew.name: crew for crew in run.model.system.crews}
    groups = copies.groups(run.model.system, crews, by_copy)
    hours, days_on_site = _listed(run, "crew_hours", by_copy), _listed(run, "days_on_site", by_copy)
    rows: list[list[Cell]] = []
    for name, group in groups.items():
        crew = crews[group[0]]
        works = hours.get(name, Estimate(0.0, "h/yr", "simulation", 0.0))
        hours_present = 24 * days_on_site[name].value if name in days_on_site else len(group) * HOURS_A_YEAR
        on_duty = crew.size * crew.share_on_duty * hours_present
        rows.append([name, len(group) * crew.size, works, on_duty, works.value / on_duty if on_duty else None])
    note = "The hours of repairs and visits, over all of a crew's members. ± is one standard error."
    if any(crew.only_while != ALWAYS for crew in crews.values()):
        note += " The hours on duty include those in which 'only_while' stops the work."
    note += " A chartered crew is on duty only while it is on site." * bool(days_on_site)
    note += f" {copies.ADDED}" * (len(groups) < len(crews))
    return Table("", ["crew", "size", "works", "on duty (h/yr)", "share busy"], rows, note, _MOST_ROWS)


def _charters(run: Result, by_copy: bool) -> Table:
    days_on_site = _listed(run, "days_on_site", by_copy)
    rows: list[list[Cell]] = [
        [name, charters, days_on_site.get(name)] for name, charters in _listed(run, "charters", by_copy).items()
    ]
    note = "How often each chartered crew is called, and how long it is on site. ± is one standard error."
    return Table("", ["crew", "charters", "on site"], rows, note, _MOST_ROWS)
