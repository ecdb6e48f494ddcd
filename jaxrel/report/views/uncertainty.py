"""Percentiles of measures, and shares of their variance."""

from typing import Any

import numpy as np

from jaxrel.analysis.uncertainty import PERCENTILES, Uncertainty
from jaxrel.report import digits
from jaxrel.report.content import Bars, Chart, Line, Lines, Table, labelled
from jaxrel.report.views.result import omissions
from jaxrel.report.views.sweep import is_wide
from jaxrel.results import Estimate

_MOST_ROWS = 12
_FIGURES = ("nominal", "mean", "sd", *PERCENTILES)


def title(result: Uncertainty) -> str:
    return result.model.name


def _count(result: Uncertainty) -> int:
    return len(next(iter(result.draws.values())))


def data(result: Uncertainty) -> dict[str, Any]:
    return {"measures": result.measures, "shares": result.shares, "samples": _count(result), "omitted": result.omitted}


def headline(result: Uncertainty) -> list[tuple[str, Estimate]]:
    name, figures = next(iter(result.measures.items()))
    return [(f"{name}, {key.upper()}", figures[key]) for key in PERCENTILES]


def _percent(share: Estimate) -> str:
    value = f"{round(100 * share.value, 1) + 0.0:.1f}"
    return value if share.stderr is None else f"{value} ± {100 * share.stderr:.1f}"


def tables(result: Uncertainty) -> list[Table]:
    measures, shares = result.measures, result.shares
    rows: list[Any] = [[name, *(found.get(key) for key in _FIGURES)] for name, found in measures.items()]
    found = [Table("Uncertainty", ["measure", *_FIGURES], rows, only="data")]
    turned: list[Any] = [
        [key.upper() if key in PERCENTILES else key]
        + [digits.estimate(own[key], with_unit=False) if key in own else None for own in measures.values()]
        for key in _FIGURES
    ]
    each = f", each of {result.stories:,} stories" if result.stories else ""
    note = (
        f"{_count(result):,} samples{each}, seed {result.seed}. ± is one standard error of the sampling. "
        "'nominal' is with the model's own numbers."
    )
    columns = ["", *(labelled(name, own["mean"].unit) for name, own in measures.items())]
    found.append(Table("", columns, turned, note, only="readers"))
    for name, own in shares.items():
        rows = [[path, _percent(share["first_order"]), _percent(share["total"])] for path, share in own.items()]
        columns = ["number", "alone (%)", "with others (%)"]
        found.append(Table(f"Shares of the variance of {name}", columns, rows, most=_MOST_ROWS, only="readers"))
    rows = [[name, path, *share.values()] for name, own in shares.items() for path, share in own.items()]
    if rows:
        found.append(Table("Shares of the variance", ["measure", "number", "first order", "total"], rows, only="data"))
    return found + ([omissions(result.omitted)] if result.omitted else [])


def charts(result: Uncertainty) -> list[Chart]:
    found: list[Chart] = []
    for name, figures in result.measures.items():
        chances = np.linspace(0.005, 0.995, 199)
        values, marked = np.quantile(result.samples[name], chances), [figures[key].value for key in PERCENTILES]
        lines = [
            Line("samples", values, chances),
            Line("P5, P50, P95", marked, list(PERCENTILES.values()), style="points"),
        ]
        if "nominal" in figures:
            lines.append(Line("nominal", [figures["nominal"].value] * 2, [0, 1]))
        label, log = labelled(name, figures["mean"].unit), is_wide(values**1.5 if values.min() > 0 else values)
        found.append(Lines(f"Distribution of {name}", label, "chance of a lower value", lines, log_x=log))
        if len(own := dict(list(result.shares.get(name, {}).items())[:_MOST_ROWS])) > 1:
            series: Any = {
                words: [share[key] for share in own.values()]
                for key, words in (("first_order", "alone"), ("total", "with others"))
            }
            found.append(Bars(f"Shares of the variance of {name}", "Sobol index", list(own), series))
    return found
