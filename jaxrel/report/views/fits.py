"""A fit for each type of part or each failure mode."""

from dataclasses import replace

from jaxrel.analysis.fit import Fits
from jaxrel.report.content import Cell, Chart, Table
from jaxrel.report.inputs import flow
from jaxrel.report.views import fit as single

_MOST_DRAWN = 12


def title(fits: Fits) -> str:
    return f"Fits by {' and '.join(fits.by)}"


def data(fits: Fits) -> dict[str, object]:
    return {"by": fits.by, "fits": {name: single.data(fit) for name, fit in fits.fits.items()}, "omitted": fits.omitted}


def tables(fits: Fits) -> list[Table]:
    by = "/".join(fits.by)
    items = fits.fits.items()
    rows: list[list[Cell]] = [
        [name, fit.distribution, *row] for name, fit in items for row in single.parameter_rows(fit)
    ]
    counts: list[list[Cell]] = []
    for name, fit in items:
        least = fit.ranking[fit.distribution].aic
        others = ", ".join(f"{other} {each.aic - least:.1f}" for other, each in list(fit.ranking.items())[1:])
        counts.append([name, fit.records, fit.failures, *([others] if others else [None])])
    headings = [by, "records", "failures", "AIC above the best"][: 4 if any(row[3] for row in counts) else 3]
    keys = "\n".join(f"{flow(name)}: {flow(fit.component)}" for name, fit in items)
    drawn = f"Plots show the first {_MOST_DRAWN}." if len(items) > _MOST_DRAWN else ""
    return [
        Table("Parameters", [by, "distribution", "parameter", "value", "95 % from", "to"], rows),
        Table("Records", headings, [row[: len(headings)] for row in counts], drawn),
        Table("To paste into a model", [], [], keys),
    ]


def charts(fits: Fits) -> list[Chart]:
    shown = list(fits.fits.items())[:_MOST_DRAWN]
    return [replace(chart, title=f"{name}: {chart.title}") for name, fit in shown for chart in single.charts(fit)]
