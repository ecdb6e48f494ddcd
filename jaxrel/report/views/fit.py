"""Distributions fitted to lifetimes."""

import math
from typing import Any

import numpy as np

from jaxrel.analysis.fit import Fit
from jaxrel.report.content import Cell, Chart, Line, Lines, Table, labelled
from jaxrel.report.inputs import flow
from jaxrel.results import Estimate

_DRAWN = 3  # Of the ranking.


def title(fit: Fit) -> str:
    at = "" if fit.reference is None else f", at {fit.reference:g} C"
    return f"{fit.distribution.capitalize()} fit to {fit.records:,} lifetimes with {fit.failures:,} failures{at}"


def _yaml(fit: Fit) -> str:
    return "\n".join(f"{key}: {flow(value)}" for key, value in fit.component.items())


def data(fit: Fit) -> dict[str, Any]:
    ranking = {
        name: {"parameters": parameters, "log_likelihood": {"value": log_likelihood}, "aic": {"value": aic}}
        for name, (parameters, log_likelihood, aic) in fit.ranking.items()
    }
    fields = {"distribution": fit.distribution, **ranking[fit.distribution]}
    fields |= {"records": fit.records, "failures": fit.failures}
    fields |= {} if fit.reference is None else {"reference": {"value": fit.reference, "unit": "C"}}
    return fields | {"ranking": ranking, "omitted": fit.omitted, "yaml": _yaml(fit)}


def headline(fit: Fit) -> list[tuple[str, Estimate]]:
    return list(fit.parameters.items())


def _interval(key: str, estimate: Estimate) -> tuple[float, ...]:
    if key == "activation_energy" or estimate.value <= 0:
        return estimate.interval
    # The rest are positive, so their intervals are taken on a log scale.
    return tuple(estimate.value * math.exp(min(end / estimate.value - 1, 300)) for end in estimate.interval)


def tables(fit: Fit) -> list[Table]:
    rows: list[list[Cell]] = [[key, each, *_interval(key, each)] for key, each in fit.parameters.items()]
    least = fit.ranking[fit.distribution].aic
    scores = {name: (each.log_likelihood, each.aic, each.aic - least) for name, each in fit.ranking.items()}
    ranks: list[list[Cell]] = [[name, *(round(x, 2) for x in each)] for name, each in scores.items()]
    hint = "Less than about 2 above the best, the data cannot tell two apart." if len(ranks) > 1 else ""
    return [
        Table("Parameters", ["parameter", "value", "95 % from", "to"], rows),
        Table("Ranking by AIC", ["distribution", "log-likelihood", "AIC", "above the best"], ranks, hint),
        Table("To paste into a component", [], [], _yaml(fit)),
    ]


def charts(fit: Fit) -> list[Chart]:
    seen = fit.kaplan_meier
    times = np.linspace(seen.times[0], seen.times[-1], 200)
    lines = [Line("Kaplan-Meier", seen.times, seen.values, (seen.low, seen.high), "steps")]
    for name in list(fit.ranking)[:_DRAWN]:
        survival = fit.survival(times, name)
        lines.append(Line(name, times, survival / survival[0]))
    age = "age" if fit.reference is None else f"equivalent age at {fit.reference:g} C"
    label = f"survival from age {times[0]:.3g}" if times[0] else "survival"
    return [Lines("Fitted and observed survival", labelled(age, fit.unit), label, lines)]
