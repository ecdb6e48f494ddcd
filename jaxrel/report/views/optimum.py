"""The best plan, beside the present one and beside no maintenance."""

import math
from typing import Any

import numpy as np

from jaxrel.analysis.optimize.answer import Choice, Optimum
from jaxrel.analysis.optimize.baselines import Plan
from jaxrel.model import measures
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Line, Lines, Table, labelled
from jaxrel.report.views import result as single
from jaxrel.report.views.sweep import is_wide, line
from jaxrel.results import Estimate

_MOST_ROWS = 12
_MOST_CURVES = 6
_MOST_COLUMNS = 4  # Of paths, in the front's table.
_PLANS = {"optimum": "optimum", "present": "present plan", "no_maintenance": "no maintenance"}


def title(found: Optimum) -> str:
    return found.model.name


def _goal(found: Optimum) -> str:
    goal = found.goal
    limits = f", with {' and '.join(map(str, goal.limits))}" if goal.limits else ""
    return f"{'Least' if goal.sign > 0 else 'Greatest'} {goal.name}{limits}"


def _plan_data(plan: Plan) -> dict[str, Any]:
    own = {key: item for key, item in single.data(plan.result).items() if key in ("measures", "costs")}
    return own | {"meets_constraints": plan.meets_constraints} | ({"saving": plan.saving} if plan.saving else {})


def data(found: Optimum) -> dict[str, Any]:
    optimum = {
        path: {
            "value": own.value,
            **({"unit": own.unit} if own.unit else {}),
            "at_bound": own.at_bound,
            "present": own.present,
            "within_1_percent": own.near,
            "curve": {"at": own.settings, "objective": own.curve, "meets_constraints": own.allowed},
        }
        for path, own in found.optimum.items()
    }
    return {
        "objective": {"minimize" if found.goal.sign > 0 else "maximize": found.goal.name},
        "constraints": [str(limit) for limit in found.goal.limits],
        "optimum": optimum,
        **_plan_data(found.plans["optimum"]),
        "converged": found.converged,
        "maintenance_pays": found.maintenance_pays,
        "against": {key: _plan_data(plan) for key, plan in found.plans.items() if key != "optimum"},
        "front": [point._asdict() for point in found.front],
    }


def headline(found: Optimum) -> list[tuple[str, Estimate]]:
    savings = [(f"gain over {_PLANS[key]}", plan.saving) for key, plan in found.plans.items() if plan.saving]
    return [(f"{found.goal.name} at the optimum", found[found.goal.name]), *savings]


def _amount(value: float | None, unit: str = "") -> str:
    return "" if value is None else f"{value if isinstance(value, int) else digits.number(value)} {unit}".strip()


def _near(own: Choice) -> str:
    ends = dict.fromkeys(str(end) if isinstance(end, int) else digits.number(end, 3) for end in own.near)
    return f"{' to '.join(ends)} {own.unit}".strip()


def _choices(found: Optimum) -> list[Table]:
    rows = [[path, own.value, own.unit, own.at_bound, own.present, *own.near] for path, own in found.optimum.items()]
    columns = ["path", "optimum", "unit", "at bound", "present", "within 1 % from", "to"]
    shown: list[list[Cell]] = [
        [
            path,
            _amount(own.value, own.unit) + (f" ({own.at_bound} bound)" if own.at_bound else ""),
            _near(own),
            _amount(own.present, own.unit),
        ]
        for path, own in found.optimum.items()
    ]
    heading = _goal(found) + ("" if found.converged else " (NOT CONVERGED)")
    return [
        Table("Optimum", columns, rows, only="data"),  # type: ignore[arg-type]
        Table(heading, ["path", "optimum", "within 1 %", "present"], shown, only="readers"),
    ]


def _saving(found: Optimum, plan: Plan) -> str:
    if plan.saving is None:
        return ""
    base = plan.result[found.goal.name].value
    if abs(plan.saving.value) <= (plan.saving.accuracy or 0.0):
        return "0"
    share = f" ({100 * plan.saving.value / base:.1f} %)" if 0 < base < math.inf and found.goal.sign > 0 else ""
    return digits.estimate(plan.saving) + share


def _plans(found: Optimum) -> list[Table]:
    plans, goal = found.plans.values(), found.goal
    names = [n for n in found.measures if n in goal.needed or not n.endswith(".availability")]
    rows: list[list[Cell]] = [[name, *(plan.result.measures.get(name) for plan in plans)] for name in names]
    more: list[list[Cell]] = [
        ["the optimum " + ("saves" if goal.sign > 0 else "gains"), *(_saving(found, p) for p in plans)]
    ]
    if goal.limits:
        more.append(["meets the constraints", *("yes" if plan.meets_constraints else "no" for plan in plans)])
    note = (
        f"On {found.stories:,} fresh stories, not those of the search. ± is one standard error."
        if found.stories
        else ""
    )
    columns = ["measure", *(_PLANS[key] for key in found.plans)]
    return [Table("", columns, rows + more, note, only="readers"), Table("Plans", columns, rows, only="data")]


def _costs(found: Optimum, by: str) -> dict[str, list[Estimate | None]]:
    """For each kind or part, dearest at the optimum first, its cost in each plan."""
    when = measures.split(found.goal.name)[0]
    splits = [
        plan.result.costs.get(when) or next(iter(plan.result.costs.values()), {}) for plan in found.plans.values()
    ]
    ranked = (key for split in splits for key in sorted(split, key=lambda key: -split[key].value) if key[0] == by)
    return {key[1]: [split.get(key) for split in splits] for key in ranked}


def _cost_table(found: Optimum, by: str) -> Table:
    rows = [[name, *costs] for name, costs in _costs(found, by).items()]
    return Table(f"Costs by {by}", [by, *(_PLANS[key] for key in found.plans)], rows, most=_MOST_ROWS)  # type: ignore[arg-type]


def _short(path: str) -> str:
    return path.removeprefix("maintenance.").removeprefix("spares.")


def _fronts(found: Optimum) -> list[Table]:
    heading, names = "The front of cost against unavailability", list(found.goal.front)
    labels = [labelled(path, own.unit) for path, own in found.optimum.items()]
    rows: list[Any] = [[*point.measures.values(), *point.at.values()] for point in found.front]
    count = len(labels) if len(labels) <= _MOST_COLUMNS else 0
    shown = [row[: len(names) + count] for row in rows]
    note = "" if count else "The plans behind these are in --json and --out FILE.xlsx."
    return [
        Table(heading, [*names, *map(_short, labels[:count])], shown, note, only="readers"),
        Table("Front", [*names, *labels], rows, only="data"),
    ]


def tables(found: Optimum) -> list[Table]:
    rest = [_cost_table(found, "kind"), _cost_table(found, "part"), *_fronts(found)]
    if len(rest[1].rows) == 1:
        del rest[1]
    return [*_choices(found), *_plans(found), *(table for table in rest if table.rows)]


def _curve(found: Optimum, path: str) -> Lines:
    own, name = found.optimum[path], found.goal.name
    drawn = line(name, own.settings, own.curve)
    best = drawn.y[np.searchsorted(drawn.x, own.value)]
    lines = [drawn, Line("within 1 %", np.array(own.near), [best] * 2, style="marked")]
    lines.append(Line("optimum", np.array([own.value]), [best], style="points"))
    if found.goal.limits and not own.allowed.all():
        lines.append(Line("breaks a constraint", drawn.x[~own.allowed], drawn.y[~own.allowed], style="points"))
    if own.present is not None and drawn.x[0] <= own.present <= drawn.x[-1]:
        lines.append(Line("present value", np.array([own.present] * 2), [np.nanmin(drawn.y), np.nanmax(drawn.y)]))
    heading = f"{name} against {path}"
    if len(found.optimum) > 1:
        heading += ", with the others at their best" if isinstance(own.value, int) else ", with the others held"
    log_x = not isinstance(own.value, int) and bool(0 < 8 * drawn.x[0] < drawn.x[-1])
    log_y = is_wide(np.abs(drawn.y) ** 3) and not name.endswith((".availability", ".up", ".production"))
    return Lines(heading, labelled(path, own.unit), labelled(name, found[name].unit), lines, log_x, log_y)


def charts(found: Optimum) -> list[Chart]:
    charts: list[Chart] = [_curve(found, path) for path in list(found.optimum)[:_MOST_CURVES]]
    if found.front:
        cost, down = found.goal.front
        x, y = (np.array([point.measures[name].value for point in found.front]) for name in (down, cost))
        lines = [Line("front", x, y, style="marked")]
        for key, plan in found.plans.items():
            if {cost, down} <= plan.result.measures.keys():
                lines.append(Line(_PLANS[key], [plan.result[down].value], [plan.result[cost].value], style="points"))
        logs = [is_wide(np.concatenate([getattr(each, axis) for each in lines]) ** 2) for axis in "xy"]
        label = labelled(cost, found.front[0].measures[cost].unit)
        charts.append(Lines("Cost against unavailability", down, label, lines, *logs))
    if costs := _costs(found, "kind"):
        series: Any = {_PLANS[key]: [own[n] or 0.0 for own in costs.values()] for n, key in enumerate(found.plans)}
        charts.append(Bars("Costs by kind", "cost (/yr)", list(costs), series))
    return charts
