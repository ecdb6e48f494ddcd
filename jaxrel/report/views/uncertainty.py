"""Percentiles of measures, and shares of their variance."""

import numpy as np

from jaxrel.analysis.uncertainty import PERCENTILES, Uncertainty
from jaxrel.report import digits
from jaxrel.report.content import Bars, Cell, Chart, Line, Lines, Table, labelled
from jaxrel.report.views.result import omissions
from jaxrel.report.views.sweep import is_wide
from jaxrel.results import Estimate

_MOST_ROWS = 12
_FIGURES = ("nominal", "mean", "sd", *PERCENTILES)


def title(result: Uncertainty) -> str:
    return result.model.name


def _count(result: Uncertainty) -> int:
    return len(next(iter(result.draws.values())))


def data(result: Uncertainty) -> dict[str, object]:
    return {"measures": result.measures, "shares": result.shares, "samples": _count(result), "omitted": result.omitted}


def headline(result: Uncertainty) -> list[tuple[str, Estimate]]:
    name, figures = next(iter(result.measures.items()))
    return [(f"{name}, {key.upper()}", figures[key]) for key in PERCENTILES]


def _percent(share: Estimate) -> str:
    value = f"{round(100 * share.value, 1) + 0.0:.1f}"
    return value if share.stderr is None else f"{value} ± {100 * share.stderr:.1f}"


def _label(paths: str) -> str:
    """Returns the label of some correlated numbers, with the start that their paths share written once."""
    steps = [path.split(".") for path in paths.split(" + ")]
    shared = next((n for n, words in enumerate(zip(*steps, strict=False)) if len(set(words)) > 1), 0)
    rests = " + ".join(".".join(each[shared:]) for each in steps)
    return f"{'.'.join(steps[0][:shared])}: {rests}" if shared else paths


def tables(result: Uncertainty) -> list[Table]:
    measures, shares = result.measures, result.shares
    rows: list[list[Cell]] = [[name, *(shown.get(key) for key in _FIGURES)] for name, shown in measures.items()]
    shown = [Table("Uncertainty", ["measure", *_FIGURES], rows, only="data")]
    by_figure: list[list[Cell]] = []
    for key in _FIGURES:
        cells = [digits.estimate(each[key], with_unit=False) if key in each else None for each in measures.values()]
        by_figure.append([key.upper() if key in PERCENTILES else key, *cells])
    each = f", each of {result.stories:,} stories" if result.stories else ""
    note = f"{_count(result):,} samples{each}, seed {result.seed}. ± is one standard error of the sampling. "
    note += "'nominal' is with the model's own numbers."
    if choice := result.choice:
        note += f"\n'best' is each sample's optimum of {choice.variable.path}. 'regret' is how much worse "
        note += f"{choice.measure} is at the model's own value than there."
    columns = ["", *(labelled(name, of_measure["mean"].unit) for name, of_measure in measures.items())]
    shown.append(Table("", columns, by_figure, note, only="readers"))
    for name, of_measure in shares.items():
        rows = [[_label(path), *map(_percent, share.values())] for path, share in of_measure.items()]
        columns = ["number", "alone (%)", "with others (%)"]
        shown.append(Table(f"Shares of the variance of {name}", columns, rows, most=_MOST_ROWS, only="readers"))
    rows = [[name, path, *share.values()] for name, of_measure in shares.items() for path, share in of_measure.items()]
    if rows:
        shown.append(Table("Shares of the variance", ["measure", "number", "first order", "total"], rows, only="data"))
    return shown + ([omissions(result.omitted)] if result.omitted else [])


def charts(result: Uncertainty) -> list[Chart]:
    drawn: list[Chart] = []
    for name, figures in result.measures.items():
        probabilities = np.linspace(0.005, 0.995, 199)
        values = np.quantile(result.samples[name], probabilities)
        marked = [figures[key].value for key in PERCENTILES]
        marks = Line("P5, P50, P95", np.array(marked), np.array(list(PERCENTILES.values())), style="points")
        lines = [Line("samples", values, probabilities), marks]
        if "nominal" in figures:
            lines.append(Line("nominal", np.full(2, figures["nominal"].value), np.array([0, 1])))
        label = labelled(name, figures["mean"].unit)
        log = is_wide(values**1.5 if values.min() > 0 else values)
        drawn.append(Lines(f"Distribution of {name}", label, "probability of a lower value", lines, log_x=log))
        if len(largest := dict(list(result.shares.get(name, {}).items())[:_MOST_ROWS])) > 1:
            labels = {"first_order": "alone", "total": "with others"}
            series = {words: [share[key] for share in largest.values()] for key, words in labels.items()}
            drawn.append(Bars(f"Shares of the variance of {name}", "Sobol index", [*map(_label, largest)], series))
    return drawn
