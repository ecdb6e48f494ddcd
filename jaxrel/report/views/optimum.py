"""The best plan, beside the present one and beside no maintenance."""

import math
from dataclasses import replace

import numpy as np

from jaxrel.analysis.optimize.answer import Choice, Optimum
from jaxrel.analysis.optimize.baselines import Plan
from jaxrel.model import measures
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Line, Lines, Table, labelled
from jaxrel.report.sections import Section
from jaxrel.report.views import result as single
from jaxrel.report.views.sweep import is_wide, line
from jaxrel.results import Estimate
from jaxrel.runtime import Progress

_MOST_ROWS = 12
_MOST_CURVES = 6
_MOST_COLUMNS = 4  # Of paths, in the front's table.
_PLANS = {"optimum": "optimum", "present": "present plan", "no_maintenance": "no maintenance"}


def title(best: Optimum) -> str:
    return best.model.name


def _goal(best: Optimum) -> str:
    goal = best.goal
    limits = f", with {' and '.join(map(str, goal.limits))}" if goal.limits else ""
    return f"{'Least' if goal.sign > 0 else 'Greatest'} {goal.name}{limits}"


def _plan_data(plan: Plan) -> dict[str, object]:
    fields = {key: item for key, item in single.data(plan.result).items() if key in ("measures", "costs")}
    return fields | {"meets_constraints": plan.meets_constraints} | ({"saving": plan.saving} if plan.saving else {})


def data(best: Optimum) -> dict[str, object]:
    optimum = {
        path: {
            "value": choice.value,
            **({"unit": choice.unit} if choice.unit else {}),
            "at_bound": choice.at_bound,
            "present": choice.present,
            "within_1_percent": choice.near,
            "curve": {"at": choice.settings, "objective": choice.curve, "meets_constraints": choice.allowed},
        }
        for path, choice in best.optimum.items()
    }
    return {
        "objective": {"minimize" if best.goal.sign > 0 else "maximize": best.goal.name},
        "constraints": [str(limit) for limit in best.goal.limits],
        "optimum": optimum,
        **_plan_data(best.plans["optimum"]),
        "converged": best.converged,
        "maintenance_pays": best.maintenance_pays,
        "against": {key: _plan_data(plan) for key, plan in best.plans.items() if key != "optimum"},
        "front": [point._asdict() for point in best.front],
    }


def headline(best: Optimum) -> list[tuple[str, Estimate]]:
    savings = [(f"gain over {_PLANS[key]}", plan.saving) for key, plan in best.plans.items() if plan.saving]
    return [(f"{best.goal.name} at the optimum", best[best.goal.name]), *savings]


def further_sections(best: Optimum, progress: Progress | None) -> list[Section]:
    from jaxrel.report import plan

    return plan.sections(best, progress)


def _setting(value: float, unit: str, count: int = 4) -> str:
    """Returns a setting as text.

    A number with a unit is not a probability, so it needs no further digits just below 1.
    """
    if isinstance(value, int):
        return str(value)
    return f"{value:.{count}g}" if unit and 0.5 < value < 1 else digits.number(value, count)


def _amount(value: float | None, unit: str = "") -> str:
    return "" if value is None else f"{_setting(value, unit)} {unit}".strip()


def _near(choice: Choice) -> str:
    ends = dict.fromkeys(_setting(end, choice.unit, 3) for end in choice.near)
    return f"{' to '.join(ends)} {choice.unit}".strip()


def _choices(best: Optimum) -> list[Table]:
    rows: list[list[Cell]] = [
        [path, c.value, c.unit, c.at_bound, c.present, *c.near] for path, c in best.optimum.items()
    ]
    columns = ["path", "optimum", "unit", "at bound", "present", "within 1 % from", "to"]
    shown: list[list[Cell]] = []
    for path, choice in best.optimum.items():
        value = _amount(choice.value, choice.unit) + (f" ({choice.at_bound} bound)" if choice.at_bound else "")
        shown.append([path, value, _near(choice), _amount(choice.present, choice.unit)])
    heading = _goal(best) + ("" if best.converged else " (NOT CONVERGED)")
    return [
        Table("Optimum", columns, rows, only="data"),
        Table(heading, ["path", "optimum", "within 1 %", "present"], shown, only="readers"),
    ]


def _saving(best: Optimum, plan: Plan) -> str:
    if plan.saving is None:
        return ""
    base = plan.result[best.goal.name].value
    if abs(plan.saving.value) <= (plan.saving.accuracy or 0.0):
        return "0"
    share = f" ({100 * plan.saving.value / base:.1f} %)" if 0 < base < math.inf and best.goal.sign > 0 else ""
    return digits.estimate(plan.saving) + share


def _plans(best: Optimum) -> list[Table]:
    plans = best.plans.values()
    goal = best.goal
    names = [n for n in best.measures if n in goal.needed or not n.endswith(".availability")]
    rows: list[list[Cell]] = [[name, *(plan.result.measures.get(name) for plan in plans)] for name in names]
    verb = "saves" if goal.sign > 0 else "gains"
    more: list[list[Cell]] = [[f"the optimum {verb}", *(_saving(best, plan) for plan in plans)]]
    if goal.limits:
        more.append(["meets the constraints", *("yes" if plan.meets_constraints else "no" for plan in plans)])
    fresh = "fresh stories, not those of the search. ± is one standard error."
    note = f"On {best.stories:,} {fresh}" if best.stories else ""
    columns = ["measure", *(_PLANS[key] for key in best.plans)]
    return [Table("", columns, rows + more, note, only="readers"), Table("Plans", columns, rows, only="data")]


def _costs(best: Optimum, by: str) -> dict[str, list[Estimate | None]]:
    """Returns the cost of each kind or part in each plan. The dearest at the optimum comes first."""
    when = measures.split(best.goal.name)[0]
    splits = []
    for result in (plan.result for plan in best.plans.values()):
        own_when = when if result.costs.get(when) else next(iter(result.costs), when)
        splits.append(single.costs_by(result, own_when, by, best.is_by_copy))
    return {name: [split.get(name) for split in splits] for each in splits for name, _ in single.ranked(each)}


def _cost_table(best: Optimum, by: str) -> Table:
    rows: list[list[Cell]] = [[name, *costs] for name, costs in _costs(best, by).items()]
    note = single.note_on_costs(best.plans["optimum"].result, by, best.is_by_copy)
    return Table(f"Costs by {by}", [by, *(_PLANS[key] for key in best.plans)], rows, note, _MOST_ROWS)


def _short(path: str) -> str:
    return path.removeprefix("maintenance.").removeprefix("spares.")


def _fronts(best: Optimum) -> list[Table]:
    heading = "The front of cost against unavailability"
    names = list(best.goal.front)
    labels = [labelled(path, choice.unit) for path, choice in best.optimum.items()]
    rows: list[list[Cell]] = [[*point.measures.values(), *point.at.values()] for point in best.front]
    count = len(labels) if len(labels) <= _MOST_COLUMNS else 0
    shown = [row[: len(names) + count] for row in rows]
    note = "" if count else "The plans behind these are in --json and --out FILE.xlsx."
    for_readers = Table(heading, [*names, *map(_short, labels[:count])], shown, note, only="readers")
    return [for_readers, Table("Front", [*names, *labels], rows, only="data")]


def tables(best: Optimum) -> list[Table]:
    rest = [*(_cost_table(best, by) for by in ("kind", "part", "mode")), *_fronts(best)]
    if len(rest[1].rows) == 1:
        del rest[1]
    return [*_choices(best), *_plans(best), *(replace(table, is_detail=True) for table in rest if table.rows)]


def _curve(optimum: Optimum, path: str) -> Lines:
    choice = optimum.optimum[path]
    name = optimum.goal.name
    drawn = line(name, choice.settings, choice.curve)
    best = drawn.y[np.searchsorted(drawn.x, choice.value)]
    lines = [drawn, Line("within 1 %", np.array(choice.near), np.array([best] * 2), style="marked")]
    lines.append(Line("optimum", np.array([choice.value]), np.array([best]), style="points"))
    if optimum.goal.limits and not choice.allowed.all():
        lines.append(Line("breaks a constraint", drawn.x[~choice.allowed], drawn.y[~choice.allowed], style="points"))
    if choice.present is not None and drawn.x[0] <= choice.present <= drawn.x[-1]:
        extent = np.array([np.nanmin(drawn.y), np.nanmax(drawn.y)])
        lines.append(Line("present value", np.array([choice.present] * 2), extent))
    heading = f"{name} against {path}"
    if len(optimum.optimum) > 1:
        heading += ", with the others at their best" if isinstance(choice.value, int) else ", with the others held"
    log_x = not isinstance(choice.value, int) and bool(0 < 8 * drawn.x[0] < drawn.x[-1])
    is_near_one = name.endswith((".availability", "_availability", ".up", ".production"))
    log_y = is_wide(np.abs(drawn.y) ** 3) and not is_near_one
    return Lines(heading, labelled(path, choice.unit), labelled(name, optimum[name].unit), lines, log_x, log_y)


def charts(best: Optimum) -> list[Chart]:
    charts: list[Chart] = [_curve(best, path) for path in list(best.optimum)[:_MOST_CURVES]]
    if best.front:
        cost, down = best.goal.front
        x, y = (np.array([point.measures[name].value for point in best.front]) for name in (down, cost))
        lines = [Line("front", x, y, style="marked")]
        for key, plan in best.plans.items():
            if {cost, down} <= plan.result.measures.keys():
                x, y = (np.array([plan.result[name].value]) for name in (down, cost))
                lines.append(Line(_PLANS[key], x, y, style="points"))
        logs = [is_wide(np.concatenate([getattr(each, axis) for each in lines]) ** 2) for axis in "xy"]
        label = labelled(cost, best.front[0].measures[cost].unit)
        charts.append(Lines("Cost against unavailability", down, label, lines, log_x=logs[0], log_y=logs[1]))
    if costs := _costs(best, "kind"):
        series = {_PLANS[key]: [row[n] or 0.0 for row in costs.values()] for n, key in enumerate(best.plans)}
        charts.append(Bars("Costs by kind", "cost (/yr)", list(costs), series))
    return charts
