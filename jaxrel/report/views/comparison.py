"""Several models side by side."""

from collections.abc import Sequence
from dataclasses import replace

from jaxrel.analysis.compare import Comparison
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.report import inputs, provenance
from jaxrel.report.content import Bars, Cell, Chart, Table, labelled
from jaxrel.report.sections import Section
from jaxrel.report.views import result as single
from jaxrel.results import Estimate
from jaxrel.runtime import Progress

_KEY_MEASURES = ("unavailability", "production", "production_availability", "failure_frequency", "eens", "cost_rate")


def title(comparison: Comparison) -> str:
    names = {result.model.name for result in comparison.results.values()}
    return names.pop() if len(names) == 1 else f"{len(comparison.results)} models compared"


def subject(comparison: Comparison) -> Model | None:
    """Returns the first model, if the rest are its scenarios."""
    (_, first), *rest = comparison.results.items()
    return first.model if all(name in first.model.scenarios for name, _ in rest) else None


def further_sections(comparison: Comparison, progress: Progress | None) -> list[Section]:
    if subject(comparison) is not None:
        return []
    results = comparison.results.items()
    by_copy = comparison.is_by_copy
    return [Section(f"Inputs of {name}", inputs.tables(each.model, by_copy)) for name, each in results]


def notes(comparison: Comparison) -> list[str]:
    models_by_note: dict[str, list[str]] = {}
    for name, result in comparison.results.items():
        for note in provenance.notes(result):
            models_by_note.setdefault(note, []).append(name)
    everyone = len(comparison.results)
    return [note if len(names) == everyone else f"{', '.join(names)}: {note}" for note, names in models_by_note.items()]


def data(comparison: Comparison) -> dict[str, object]:
    by_name = comparison.results.items()
    results = {name: single.data(result) | {"model": provenance.identity(result.model)} for name, result in by_name}
    return {"results": results, "differences": comparison.differences}


def _names(comparison: Comparison) -> list[str]:
    """Returns the measures that readers see: all if few were asked for, or else those that decide between designs."""
    results = comparison.results.values()
    asked = {name for result in results for name in (*result.measures, *result.omitted)}
    available = {name for result in results for name in single.worth_showing(result.measures, result.model.system)}
    if any(asked < set(measures.defaults(result.model.system)) for result in results):
        return [name for name in measures.NAMES if any(name in result.measures for result in results)]
    wanted = ["final.reliability", "mean.present_cost"]
    for what in _KEY_MEASURES:
        options = [f"{when}.{what}" for when in ("mean", "steady", "final") if f"{when}.{what}" in available]
        wanted += sorted(options, key=lambda name: -sum(name in result.measures for result in results))[:1]
    return [name for name in measures.NAMES if name in wanted and name in available]


def _change(difference: Estimate | None, base: Estimate | None) -> str:
    """Returns the difference relative to the base, in per cent or as a factor."""
    if difference is None or base is None or not 0 < abs(base.value) < float("inf") or not difference.value:
        return ""
    if difference.interval[0] <= 0 <= difference.interval[1]:
        return "not significant"
    share = difference.value / abs(base.value)
    if share >= 99:
        return f"× {1 + share:,.0f}"
    return f"{100 * share:+.3g} %" if share < 9.99 else f"× {1 + share:.3g}"


def _table(comparison: Comparison, name: str) -> Table:
    results = comparison.results
    when, what = measures.split(name)
    estimates = [result.measures.get(name) for result in results.values()]
    differences = [comparison.differences.get(key, {}).get(name) for key in results]
    columns: dict[str, Sequence[Cell]] = {"model": list(results), "value": estimates}
    if when != "final" and what in single.TIME_SHARES:
        years = [single.year(result.model) for result in results.values()]
        pairs = zip(estimates, years, strict=True)
        columns["hours a year"] = [each and single.scaled(each, year, "") for each, year in pairs]
    if any(name in result.cross_check for result in results.values()):
        columns["simulated"] = [result.cross_check.get(name) for result in results.values()]
    columns["difference"] = differences
    columns["change"] = [_change(difference, estimates[0]) for difference in differences]
    columns["method"] = [
        each.method if each else f"left out: {result.omitted.get(name, 'the model has no such measure')}"
        for each, result in zip(estimates, results.values(), strict=True)
    ]
    return Table(name, list(columns), list(zip(*columns.values(), strict=True)), only="readers")


def tables(comparison: Comparison) -> list[Table]:
    results = comparison.results
    names = _names(comparison)
    given = [(key, name) for name in measures.NAMES for key, result in results.items() if name in result.measures]
    rows: list[list[Cell]] = [[k, n, results[k][n], comparison.differences.get(k, {}).get(n)] for k, n in given]
    note = f"Differences are from {next(iter(results))}."
    if simulated := next((result for result in results.values() if result.stories), None):
        note += f" {single.sampling(simulated)}"
    if any(name not in names for result in results.values() for name in result.measures):
        note += "\nOther measures: --measure NAME, or --json."
    model = subject(comparison)
    changes = [] if model is None else [replace(inputs.scenarios(model, list(results)[1:]), only="report")]
    whole = Table("Comparison", ["model", "measure", "value", "difference"], rows, only="data")
    return [whole, *changes, *(_table(comparison, name) for name in names), Table("", [], [], note, only="readers")]


def charts(comparison: Comparison) -> list[Chart]:
    drawn: list[Chart] = []
    for name in _names(comparison):
        values = {key: result[name] for key, result in comparison.results.items() if name in result.measures}
        label = labelled(name, next(iter(values.values())).unit)
        drawn.append(Bars(f"{name} of each model", label, list(values), {name: list(values.values())}))
    return drawn
