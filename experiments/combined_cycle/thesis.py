"""Each case by the thesis's own rules, beside what it prints."""

from typing import NamedTuple

import numpy as np

import jaxrel
from experiments.combined_cycle import cases
from experiments.combined_cycle.cases import CASES, YEARS, Case
from experiments.combined_cycle.scores import plant_score
from experiments.output import Output


class Curves(NamedTuple):
    mean_index: float
    index: np.ndarray
    spread: np.ndarray
    mean_unavailability: float | None  # By the thesis's rule.


def curves_of(case: Case, plant: jaxrel.Model, years: np.ndarray, by_library: bool) -> Curves:
    """The index is the library's if asked, and if it can score the case. The rest is from the closed forms."""
    model, measure = case.model(plant), case.measure
    exact = None
    if by_library and case.scenario != "standby":
        result = jaxrel.run(model, method="exact", measures=measure, points=len(years))
        exact = result[measure].value, result.curves[measure.removeprefix("mean.")].values
    if exact and case.scenario == "no_events":
        return Curves(*exact, np.zeros_like(years), None)
    score, unavailability = plant_score(case, model, years), None
    if case.scenario != "standby":
        unavailability = 1 - plant_score(case, model, years, of_availability=True).mean.mean()
    mean, index = exact or (np.trapezoid(score.mean, years) / YEARS, score.mean)
    return Curves(mean, index, score.spread, unavailability)


def results(out: Output, found: dict[str, Curves], years: np.ndarray) -> None:
    def index(name: str, printed: float, is_fitted: bool) -> list[str]:
        ours = found[name].mean_index
        return [name, f"{printed}" + "†" * is_fitted, f"{ours:.4f}", f"{ours - printed:+.4f}"]

    rows = []
    for name, case in CASES.items():
        ours, printed, beside = found[name].mean_unavailability, case.unavailability, ["", "", ""]
        if ours and printed:
            mark = "†" * (name in cases.FITTED_UNAVAILABILITY)
            beside = [f"{printed}{mark}", f"{ours:.6f}", f"{ours / printed - 1:+.1%}"]
        rows.append([case.table, *index(name, case.mean_index, name in cases.FITTED_INDEX), *beside])
    rows += [["4.11", *index(name, printed, False), "", "", ""] for name, printed in cases.RESTATED.items()]
    headings = ["Table", "Case", "Index: thesis", "Ours", "Difference", "Its unavailability", "Ours", "Difference"]
    out.table("The thesis's results († used in the calibration)", headings, rows)
    rows = []
    for name, points in cases.CURVES.items():
        own = (np.interp(10, years, found[name].index), found[name].index[-1], found[name].spread.max())
        rows.append([name, *(f"{y}, {x:.4f} ({x - y:+.4f})" for x, y in zip(own, points, strict=True))])
    headings = ["Case", "At 10 yr", "At 40 yr", "Peak spread"]
    out.table("Points of the curves: the thesis's, ours (difference)", headings, rows)


def svc(out: Output) -> None:
    ours = jaxrel.series_rates(cases.SVC_MAIN_CIRCUIT, cases.SVC_CONTROLLER)
    pairs = {
        "λ": (cases.SVC[0], ours.failure),
        "μ": (cases.SVC[1], ours.repair),
        "λ that stops the plant: 3 %, from table 4.5": (0.002721, 0.03 * float(ours.failure)),
    }
    rows = [[name, f"{x:g}", f"{y:.5g}", f"{float(y) / x - 1:+.2%}"] for name, (x, y) in pairs.items()]
    out.table("The SVC of table 4.4 with its controller (/yr)", ["", "Thesis", "Ours", "Difference"], rows)
