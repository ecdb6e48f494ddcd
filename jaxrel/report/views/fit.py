"""Distributions fitted to lifetimes."""

from dataclasses import replace

import numpy as np

from jaxrel.analysis.fit import Fit, observed
from jaxrel.analysis.fit.records import WorkOrders
from jaxrel.errors import counted
from jaxrel.report.content import Cell, Chart, Line, Lines, Table, labelled
from jaxrel.report.inputs import flow
from jaxrel.results import Estimate

_DRAWN = 3  # How many of the best distributions are drawn.
_MOST_POINTS = 500
_PERCENTS = (0.001, 0.01, 0.1, 1, 2, 5, 10, 20, 40, 63.2, 90, 99)


def title(fit: Fit) -> str:
    at = "" if fit.reference is None else f", at {fit.reference:g} C"
    what = "asset" if isinstance(fit.data, WorkOrders) else "lifetime"
    counts = f"{counted(fit.records, what)} with {counted(fit.failures, 'failure')}"
    return f"{fit.distribution.capitalize()} fit to {counts}{at}"


def _yaml(fit: Fit) -> str:
    return "\n".join(f"{key}: {flow(value)}" for key, value in fit.component.items())


def data(fit: Fit) -> dict[str, object]:
    ranking = {
        name: {"parameters": parameters, "log_likelihood": {"value": log_likelihood}, "aic": {"value": aic}}
        for name, (parameters, log_likelihood, aic) in fit.ranking.items()
    }
    fields: dict[str, object] = {"distribution": fit.distribution, **ranking[fit.distribution]}
    fields |= {"records": fit.records, "failures": fit.failures}
    fields |= {} if fit.reference is None else {"reference": {"value": fit.reference, "unit": "C"}}
    fields |= {} if fit.fixed_restores is None else {"repair_restores": {"value": fit.fixed_restores}}
    return fields | {"ranking": ranking, "omitted": fit.omitted, "yaml": _yaml(fit)}


def headline(fit: Fit) -> list[tuple[str, Estimate]]:
    """Returns the parameters without their bounds, which would be printed in place of the values."""
    return [(key, replace(each, lower_bound=None, upper_bound=None)) for key, each in fit.parameters.items()]


def parameter_rows(fit: Fit) -> list[list[Cell]]:
    return [[key, each, *fit.parameters[key].interval] for key, each in headline(fit)]


def tables(fit: Fit) -> list[Table]:
    least = fit.ranking[fit.distribution].aic
    scores = {name: (each.log_likelihood, each.aic, each.aic - least) for name, each in fit.ranking.items()}
    ranks: list[list[Cell]] = [[name, *(round(x, 2) for x in each)] for name, each in scores.items()]
    hint = "The data cannot tell the best from one that is less than about 2 above it." if len(ranks) > 1 else ""
    return [
        Table("Parameters", ["parameter", "value", "95 % from", "to"], parameter_rows(fit)),
        Table("Ranking by AIC", ["distribution", "log-likelihood", "AIC", "above the best"], ranks, hint),
        Table("To paste into a component", [], [], _yaml(fit)),
    ]


def charts(fit: Fit) -> list[Chart]:
    age = "age" if fit.reference is None else f"equivalent age at {fit.reference:g} C"
    if isinstance(fit.data, WorkOrders):
        return [_repairs(fit, fit.data, age), *_probability_plot(fit, f"virtual {age}")]
    return [_survival(fit, age), *_probability_plot(fit, age)]


def _observed(seen: observed.Observed) -> Line:
    band = None if seen.low is None or seen.high is None else (seen.low, seen.high)
    # Turnbull's estimate does not say where in an interval it falls, so it is drawn straight across.
    return Line(seen.name, seen.times, seen.values, band, "line" if seen.name == "Turnbull" else "steps")


def _survival(fit: Fit, age: str) -> Lines:
    seen = fit.kaplan_meier
    times = np.linspace(seen.times[0], seen.times[-1], 200)
    lines = [_observed(seen)]
    for name in list(fit.ranking)[:_DRAWN]:
        survival = fit.survival(times, name)
        lines.append(Line(name, times, survival / survival[0]))
    label = f"survival from age {times[0]:.3g}" if times[0] else "survival"
    return Lines("Fitted and observed survival", labelled(age, fit.unit), label, lines)


def _repairs(fit: Fit, orders: WorkOrders, age: str) -> Lines:
    seen = observed.mean_cumulative(orders)
    times = np.linspace(seen.times[0], seen.times[-1], 200)
    lines = [_observed(seen)]
    for name in list(fit.ranking)[:_DRAWN]:
        repairs = fit.mean_repairs(times, name)
        lines.append(Line(name, times, repairs - repairs[0]))
    label = "mean repairs of an asset" + (f" from age {times[0]:.3g}" if times[0] else "")
    return Lines("Fitted and observed mean cumulative function", labelled(age, fit.unit), label, lines)


def _probability_plot(fit: Fit, age: str) -> list[Chart]:
    """Returns the plot of ln(-ln S) against ln t, on which a Weibull is straight.

    The fit supplies the survival before the first entry.
    """
    seen = fit.kaplan_meier
    falls = np.flatnonzero(np.diff(seen.values) < 0)
    before = seen.values[falls]
    after = seen.values[falls + 1]
    times = seen.times[falls + 1]
    # An exact failure is drawn at the middle of its step, and an interval at its end.
    is_exact = (seen.times[falls] == times) | (seen.name != "Turnbull")
    survival = np.where(is_exact, (before + after) / 2, after) * fit.survival(seen.times[0])
    shown = np.flatnonzero((survival > 0) & (survival < 1) & (times > 0))
    if not len(shown):
        return []
    if len(shown) > _MOST_POINTS:
        shown = shown[np.unique(np.geomspace(1, len(shown), _MOST_POINTS).round().astype(int) - 1)]
    heights = _weibull_scale(survival[shown])
    ages = np.geomspace(times[shown[0]] / 1.2, times[shown[-1]] * 1.2, 200)
    low = heights.min() - 1
    high = heights.max() + 1
    lines = [Line(seen.name, times[shown], heights, style="points")]
    for name in list(fit.ranking)[:_DRAWN]:
        fitted = _weibull_scale(fit.survival(ages, name))
        lines.append(Line(name, ages, np.where((fitted > low) & (fitted < high), fitted, np.nan)))
    places = _weibull_scale(1 - np.array(_PERCENTS) / 100).tolist()
    ticks = {place: f"{percent:g}" for place, percent in zip(places, _PERCENTS, strict=True) if low < place < high}
    return [Lines("Weibull probability plot", labelled(age, fit.unit), "failed (%)", lines, log_x=True, y_ticks=ticks)]


def _weibull_scale(survival: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(-np.log(survival))
