"""What was understood of a model, and which engine fits it."""

from jaxrel.analysis.check import Check
from jaxrel.errors import counted, some
from jaxrel.model.unknown import needed_unknowns
from jaxrel.report import copies, inputs
from jaxrel.report.content import Table
from jaxrel.report.views.result import listed, why_left_out
from jaxrel.results import Estimate

SHOWS_INPUTS = True


def title(check: Check) -> str:
    return f"{check.model.name}: the model is valid"


def data(check: Check) -> dict[str, object]:
    system = check.model.system
    shown = [table for table in inputs.tables(check.model, check.is_by_copy) if table.only != "readers"]
    understood = {t.title.lower(): [dict(zip(t.columns, row, strict=True)) for row in t.rows] for t in shown}
    return {
        "understood": understood,
        "unused": [system.parts[place].name for place in inputs.outside_system(system)[1]],
        "parameters": {
            path: Estimate(float(value), check.model.number(path).unit.text, method="")
            for path, value in check.model.parameters.items()
        },
        "engines": {name: {"exact": why is None, "reason": why} for name, why in check.obstacles.items()},
        "modules": [{"parts": parts, "solved_by": how} for parts, how in check.modules],
        "scenarios": check.scenarios,
    }


def tables(check: Check) -> list[Table]:
    by_reason: dict[str | None, list[str]] = {}
    for name, why in check.obstacles.items():
        by_reason.setdefault(why, []).append(name)
    engines = [[listed(names), "yes" if why is None else f"no: {why}"] for why, names in by_reason.items()]
    scenarios = [[name, some(paths)] for name, paths in check.scenarios.items()]
    can_simulate = any(by_reason) and not needed_unknowns(check.model.system)
    shown = [
        Table("Scenarios, all valid", ["scenario", "changes"], scenarios),
        Table("Independent modules", ["solved by", "parts"], _modules(check), most=20),
        Table("Engines", ["measures", "exact"], engines, "'run' simulates the rest where it can." * can_simulate),
        Table("What 'run' leaves out", ["measures", "why"], _left_out(check) if can_simulate else []),
    ]
    return inputs.tables(check.model, check.is_by_copy) + [table for table in shown if table.rows]


def _modules(check: Check) -> list[list[str]]:
    system = check.model.system
    by_copy = check.is_by_copy
    alone: dict[str, list[str]] = {}
    together: dict[tuple[str, ...], list[list[str]]] = {}
    for parts, how in check.modules:
        if len(parts) == 1:
            alone.setdefault(how, []).extend(parts)
        else:
            names = parts if by_copy else map(system.without_copy_numbers, parts)
            together.setdefault((how, *names), []).append(parts)
    rows = []
    for (how, *_), (first, *others) in together.items():
        likewise = f". Likewise in {counted(len(others), 'more module')}" if others else ""
        rows.append([how, f"together: {copies.listed(system, first, by_copy)}{likewise}"])
    return rows + [[how, f"each alone: {copies.listed(system, parts, by_copy)}"] for how, parts in alone.items()]


def _left_out(check: Check) -> list[list[str]]:
    by_reason: dict[str, list[str]] = {}
    for name, obstacle in check.obstacles.items():
        if obstacle and (reason := why_left_out(check.model, name)):
            by_reason.setdefault(reason, []).append(name)
    return [[listed(names), reason] for reason, names in by_reason.items()]
