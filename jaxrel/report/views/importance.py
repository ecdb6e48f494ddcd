"""The importance of each part."""

import math
from typing import Any

from jaxrel.analysis.importance import Importance, PartImportance
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Shading, Table, labelled
from jaxrel.results import Estimate

_MOST_ROWS, _MOST_BARS = 30, 15
_HEADINGS = dict(
    zip(PartImportance._fields, ("Birnbaum", "criticality", "Fussell-Vesely", "RAW", "RRW", "λ/μ"), strict=True)
)
_MEANINGS = {
    "birnbaum": "The measure with the part down, less the measure with it working",
    "criticality": "The share of the measure that would go if the part never failed",
    "fussell_vesely": "Given that the system is down, the probability that a cut set with this part has failed",
    "raw": "Risk achievement worth: how many times larger the measure is with the part down",
    "rrw": "Risk reduction worth: how many times smaller it is with the part always working",
    "lambda_over_mu": "The part's mean repair time over its mean life",
}


def title(result: Importance) -> str:
    return f"{result.model.name}: importance for {result.measure} = {digits.estimate(result.value)}"


def headline(result: Importance) -> list[tuple[str, Estimate]]:
    return [(result.measure, result.value)]


def shading(result: Importance) -> Shading:
    shares = {name: part.criticality.value for name, part in (result.components | result.modes).items()}
    return Shading(f"its criticality: the share of {result.measure} that would go if it never failed", shares)


def data(result: Importance) -> dict[str, Any]:
    def figures(by_name: dict[str, PartImportance]) -> dict[str, dict[str, Estimate]]:
        return {
            name: {k: item for k, item in part._asdict().items() if item is not None} for name, part in by_name.items()
        }

    entry = {"measure": result.measure, "measures": {result.measure: result.value}}
    entry |= {"components": figures(result.components), "omitted": result.omitted}
    return entry | ({"modes": figures(result.modes)} if result.modes else {})


def _keys(result: Importance) -> list[str]:
    parts = [*result.components.values(), *result.modes.values()]
    return [key for key in _HEADINGS if any(getattr(part, key) is not None for part in parts)]


def tables(result: Importance) -> list[Table]:
    keys = _keys(result)
    rows, modes = (
        [[name, *(getattr(part, key) for key in keys)] for name, part in by_name.items()]
        for by_name in (result.components, result.modes)
    )
    note = "Criticality is the share of the measure that would go if the part never failed."
    note += "".join(f"\n{_HEADINGS[key]} is left out: {why}." for key, why in result.omitted.items())
    if result.stories:
        note += f"\n{result.stories:,} stories, seed {result.seed}. ± is one standard error."
    meanings: list[list[Cell]] = [[_HEADINGS[key], _MEANINGS[key]] for key in keys]
    return [
        Table("Importance", ["part", *keys], rows, note, only="data"),
        Table("", ["part", *(_HEADINGS[key] for key in keys)], rows, note, _MOST_ROWS, "readers"),
        *[Table("By failure mode", ["mode", *(_HEADINGS[key] for key in keys)], modes, most=_MOST_ROWS)] * bool(modes),
        Table("What the columns mean", ["column", "meaning"], meanings, only="report"),
    ]


def charts(result: Importance) -> list[Chart]:
    shown = dict(list(result.components.items())[:_MOST_BARS])

    def series(*keys: str) -> dict[str, Any]:
        by_key = {_HEADINGS[k]: [getattr(each, k) for each in shown.values()] for k in keys if k in _keys(result)}
        return {name: bars for name, bars in by_key.items() if all(math.isfinite(bar.value) for bar in bars)}

    plots = [(f"Share of {result.measure}", "share", series("criticality", "fussell_vesely"))]
    plots += [("What a part's failure adds", labelled("Birnbaum importance", result.value.unit), series("birnbaum"))]
    return [Bars(heading, axis, list(shown), bars) for heading, axis, bars in plots if bars]
