"""Measures over a line or a grid of values."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxrel.analysis.sweep import Sweep
from jaxrel.report import digits
from jaxrel.report.content import Cell, Chart, HeatMap, Line, Lines, Table, labelled
from jaxrel.report.views.result import omissions
from jaxrel.results import Estimate

_MOST_ROWS = 40
# With so few values of the second path, a line for each reads better than a heat map.
_MOST_LINES = 4
_MOST_COLUMNS = 6


def title(sweep: Sweep) -> str:
    return sweep.model.name


def data(sweep: Sweep) -> dict[str, object]:
    points = []
    for point, values in enumerate(_grid(sweep)):
        known = {name: each[point] for name, each in sweep.measures.items() if each[point] is not None}
        points.append({"at": dict(zip(sweep.axes, values, strict=True)), "measures": known})
    units = {path: {"unit": unit} if unit else {} for path, unit in sweep.units.items()}
    axes = {path: {"values": values, **units[path]} for path, values in sweep.axes.items()}
    return {"axes": axes, "points": points, "omitted": sweep.omitted}


def _grid(sweep: Sweep) -> list[tuple[float, ...]]:
    return list(itertools.product(*(values.tolist() for values in sweep.axes.values())))


def _labels(sweep: Sweep) -> list[str]:
    return [labelled(path, unit) for path, unit in sweep.units.items()]


def _measure_label(sweep: Sweep, name: str) -> str:
    return labelled(name, next(filter(None, sweep.measures[name])).unit)


def _without_unit(estimate: Estimate | None) -> str:
    return "" if estimate is None else digits.estimate(estimate, with_unit=False)


def tables(sweep: Sweep) -> list[Table]:
    labels = _labels(sweep)
    grid = _grid(sweep)
    names = list(sweep.measures)
    rows: list[list[Cell]] = [[*at, *at_points] for at, *at_points in zip(grid, *sweep.measures.values(), strict=True)]
    whole = Table("Sweep", [*labels, *names], rows, only="data")
    note = "All values are exact."
    if sweep.stories:
        note = f"± is one standard error, of {sweep.stories:,} stories at each point, all with the seed {sweep.seed}."
    first, *second = sweep.axes.values()
    shown = []
    if second and len(second[0]) <= _MOST_COLUMNS:
        for name, at_points in sweep.measures.items():
            width = len(second[0])
            cells = [
                [f"{x:.6g}", *map(_without_unit, at_points[n * width : (n + 1) * width])] for n, x in enumerate(first)
            ]
            heading = f"{_measure_label(sweep, name)}, with {labels[1]} across"
            columns = [labels[0], *(f"{y:.6g}" for y in second[0])]
            shown.append(Table(heading, columns, cells, "", _MOST_ROWS, "readers"))
    else:
        by_point = zip(grid, *sweep.measures.values(), strict=True)
        cells = [[*(f"{x:.6g}" for x in at), *map(_without_unit, at_point)] for at, *at_point in by_point]
        columns = [*labels, *(_measure_label(sweep, name) for name in names)]
        shown.append(Table("", columns, cells, most=_MOST_ROWS, only="readers"))
    left_out = [omissions(sweep.omitted)] if sweep.omitted else []
    return [whole, *shown, Table("", [], [], note, only="readers"), *left_out]


def is_wide(values: np.ndarray) -> bool:
    """Returns whether values read better on a logarithmic scale."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > 50 * finite.min())


def _is_geometric(values: np.ndarray) -> bool:
    """Returns whether the values span a decade, and lie more evenly on a logarithmic scale."""
    values = np.unique(values)
    if len(values) < 3 or not 0 < 10 * values[0] <= values[-1]:
        return False
    steps = np.diff(values)
    ratios = np.diff(np.log(values))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def line(name: str, x: np.ndarray, estimates: Sequence[Estimate | None]) -> Line:
    """Returns a line through the estimates in the order of `x`, with a 95 % band if they were simulated."""
    order = np.argsort(x, kind="stable")
    ordered = [estimates[place] or Estimate(np.nan) for place in order]
    band = None
    if any(each.stderr is not None for each in ordered):
        low, high = np.array([each.interval for each in ordered]).T
        band = np.maximum(low, 0.0), high
    return Line(name, x[order], np.array([each.value for each in ordered]), band, "marked" if len(x) <= 25 else "line")


def charts(sweep: Sweep) -> list[Chart]:
    labels = _labels(sweep)
    axes = list(sweep.axes.values())
    drawn: list[Chart] = []
    for name, estimates in sweep.measures.items():
        values = sweep[name]
        label = _measure_label(sweep, name)
        if len(axes) == 2 and min(values.shape) > _MOST_LINES:
            logs = {"log_x": _is_geometric(axes[0]), "log_y": _is_geometric(axes[1])}
            heat_map = HeatMap(name, labels[0], labels[1], label, axes[0], axes[1], values.T, is_wide(values), **logs)
            drawn.append(heat_map)
            continue
        along = 0
        lines = [line(name, axes[0], estimates)] if len(axes) == 1 else []
        heading = name
        if len(axes) == 2:
            along = int(len(axes[1]) > _MOST_LINES)
            path, unit = list(sweep.units.items())[1 - along]
            rows = np.array(estimates, object).reshape(values.shape)
            for value, row in zip(axes[1 - along], rows if along else rows.T, strict=True):
                lines.append(line(f"{value:.6g} {unit}".strip(), axes[along], row))
            heading = f"{name}, for each {path}"
        drawn.append(Lines(heading, labels[along], label, lines, _is_geometric(axes[along]), is_wide(values)))
    return drawn
