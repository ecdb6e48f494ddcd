"""The derivatives of one measure."""

from typing import Any

from jaxrel.analysis.sensitivity import Effect, Sensitivity
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Table

_MOST_ROWS, _MOST_BARS = 20, 15


def title(found: Sensitivity) -> str:
    return f"{found.model.name}: sensitivity of {found.measure}"


def data(found: Sensitivity) -> dict[str, Any]:
    def entries(effects: dict[str, Effect]) -> dict[str, Any]:
        return {path: effect._asdict() for path, effect in effects.items()}

    checks = {"cross_check": entries(found.cross_check)} if found.cross_check else {}
    return {"measures": {found.measure: found.value}, "parameters": entries(found.parameters), **checks}


def tables(found: Sensitivity) -> list[Table]:
    values, effects = found.model.parameters, found.parameters
    columns: dict[str, list[Cell]] = {
        "parameter": list(effects),
        "at": [
            f"{digits.number(float(values[path]), 6)} {found.model.number(path).unit.text}".strip() for path in effects
        ],
        "elasticity": [effect.elasticity for effect in effects.values()],
        "derivative": [effect.derivative for effect in effects.values()],
    }
    if found.cross_check:
        columns["simulated derivative"] = [found.cross_check[path].derivative for path in effects]
    if found.stories:
        columns["estimator"] = [(found.cross_check or effects)[path].estimator for path in effects]
    note = "An elasticity of 2 means that 1 % more of the number gives 2 % more of the measure; temperatures in kelvin."
    if found.stories:
        note += f"\n{found.stories:,} stories, seed {found.seed}. ± is one standard error."
    return [
        Table("", list(columns), list(zip(*columns.values(), strict=True)), note, most=_MOST_ROWS),
        Table("", ["measure", "value", "method"], [[found.measure, found.value, found.value.method]], only="readers"),
    ]


def charts(found: Sensitivity) -> list[Chart]:
    largest = {path: effect.elasticity for path, effect in found.parameters.items() if effect.elasticity is not None}
    largest = dict(list(largest.items())[:_MOST_BARS])
    label = "elasticity (% of the measure per % of the number)"
    return (
        [Bars(f"What drives {found.measure}", label, list(largest), {"elasticity": list(largest.values())})]
        if largest
        else []
    )
