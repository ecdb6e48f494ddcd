"""The importance of each part."""

import math
from typing import NamedTuple

from jaxrel.analysis.importance import Importance, PartImportance, rank
from jaxrel.errors import some
from jaxrel.model.rules.copies import by_common_name, common_name
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Shading, Table, labelled
from jaxrel.results import Estimate

_MOST_ROWS, _MOST_BARS = 30, 15
_ALIKE = 0.01  # The relative difference within which the figures of copies are taken as the same.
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


class Row(NamedTuple):
    name: str
    copies: int
    figures: PartImportance  # The figures of one copy.


def listed(result: Importance, of_modes: bool = False) -> list[Row]:
    """Returns the rows of the parts or of the modes. Those whose copies matter most in all come first."""
    system = result.model.system
    figures = result.modes if of_modes else result.components
    if result.is_by_copy:
        return [Row(name, 1, part) for name, part in figures.items()]
    modes = {common_name(system, part.name) for part in system.parts if part.mode}
    rows = [Row(name, *each) for name, each in result.of_one_copy.items() if (name in modes) == of_modes]
    rows += [Row(n, 1, part) for n, part in figures.items() if common_name(system, n) not in result.of_one_copy]
    return sorted(rows, key=lambda row: rank(row.figures, row.copies))


def shading(result: Importance) -> Shading:
    rows = [*listed(result), *listed(result, of_modes=True)]
    shares = {row.name: row.figures.criticality.value for row in rows}
    system = result.model.system
    by_part = {name: shares.get(name, shares.get(common_name(system, name), 0.0)) for name in system.part_names}
    return Shading(f"its criticality: the share of {result.measure} that would go if it never failed", by_part)


def data(result: Importance) -> dict[str, object]:
    def figures(by_name: dict[str, PartImportance]) -> dict[str, dict[str, Estimate]]:
        return {
            name: {k: item for k, item in part._asdict().items() if item is not None} for name, part in by_name.items()
        }

    entry: dict[str, object] = {"measure": result.measure, "measures": {result.measure: result.value}}
    entry |= {"components": figures(result.components), "omitted": result.omitted}
    means = figures({name: part for name, (_, part) in result.of_one_copy.items()})
    return entry | {key: item for key, item in (("modes", figures(result.modes)), ("of_one_copy", means)) if item}


def _keys(result: Importance) -> list[str]:
    parts = [*result.components.values(), *result.modes.values(), *(part for _, part in result.of_one_copy.values())]
    return [key for key in _HEADINGS if any(getattr(part, key) is not None for part in parts)]


def _unlike_copies(result: Importance) -> list[str]:
    """Returns the parts whose copies have other exact figures, as their places in the system differ."""
    unlike = []
    for common, names in by_common_name(result.model.system, () if result.stories else result.components).items():
        shares = [result.components[name].criticality.value for name in names]
        if max(shares) - min(shares) > _ALIKE * max(map(abs, shares)):
            unlike.append(common)
    return unlike


def _note(result: Importance, has_copies: bool) -> str:
    note = "Criticality is the share of the measure that would go if the part never failed."
    if has_copies:
        note += "\nThese figures do not add up, so they are for one copy: the mean of all. Parts are ranked by their"
        note += " criticality times their copies. --by-copy lists each copy."
        if unlike := _unlike_copies(result):
            note += f" The copies of {some(unlike)} differ in importance."
    note += "".join(f"\n{_HEADINGS[key]} is left out: {why}." for key, why in result.omitted.items())
    if result.stories:
        note += f"\n{result.stories:,} stories, seed {result.seed}. ± is one standard error."
    return note


def tables(result: Importance) -> list[Table]:
    keys = _keys(result)
    parts = listed(result)
    modes = listed(result, of_modes=True)
    has_copies = any(row.copies > 1 for row in (*parts, *modes))

    def cells(rows: list[Row]) -> list[list[Cell]]:
        return [[name, *[count] * has_copies, *(getattr(part, key) for key in keys)] for name, count, part in rows]

    counts = ["copies"] * has_copies
    note = _note(result, has_copies)
    headings = [*counts, *(_HEADINGS[key] for key in keys)]
    meanings: list[list[Cell]] = [[_HEADINGS[key], _MEANINGS[key]] for key in keys]
    return [
        Table("Importance", ["part", *counts, *keys], cells(parts), note, only="data"),
        Table("", ["part", *headings], cells(parts), note, _MOST_ROWS, "readers"),
        *[Table("By failure mode", ["mode", *headings], cells(modes), most=_MOST_ROWS)] * bool(modes),
        Table("What the columns mean", ["column", "meaning"], meanings, only="report"),
    ]


def charts(result: Importance) -> list[Chart]:
    shown = listed(result)[:_MOST_BARS]
    labels = [f"{name} (each of {count:,})" if count > 1 else name for name, count, _ in shown]

    def series(*keys: str) -> dict[str, list[Estimate]]:
        by_key = {_HEADINGS[k]: [getattr(row.figures, k) for row in shown] for k in keys if k in _keys(result)}
        return {name: bars for name, bars in by_key.items() if all(math.isfinite(bar.value) for bar in bars)}

    plots = [(f"Share of {result.measure}", "share", series("criticality", "fussell_vesely"))]
    plots += [("What a part's failure adds", labelled("Birnbaum importance", result.value.unit), series("birnbaum"))]
    return [Bars(heading, axis, labels, bars) for heading, axis, bars in plots if bars]
