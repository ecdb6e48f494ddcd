"""Charts drawn with Matplotlib."""

import colorsys
import io
import itertools
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxrel.report import digits
from jaxrel.report.content import Bars, Chart, HeatMap, Lines, Timeline
from jaxrel.results import Estimate
from jaxrel.terminal import printable

# Okabe and Ito's palette, which survives colour blindness. Lines differ in their dashes too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_STATE_COLOURS = {
    "down": "#000000",
    "short": "#666666",
    "idle": "#DDDDDD",
    "all busy": "#009E73",
    "some busy": "#8FD4BF",
    "in repair": "#D55E00",
    "failed for good": "#7A1F00",
    "failed, unseen": "#CC79A7",
    "waits for the crew": "#E69F00",
    "waits for a spare": "#56B4E9",
    "in maintenance": "#0072B2",
    "ages faster": "#FFBFB0",
    "waits out its delay": "#C9A77C",
    "paused, off hours": "#B8BEC9",
    "waits for the weather": "#6A3D9A",
    "paused": "#B39DDB",
    "mobilising": "#F0E442",
    "on site, idle": "#5B7F1B",
}
_DASHES = ("-", "--", "-.", ":")
_STYLE: Any = {
    "text.parse_math": False,  # A dollar sign in a name is a dollar sign.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#e3e3e3",
    "legend.frameon": False,
    "svg.hashsalt": "jaxrel",
}
_WIDTH, _DPI = 7.5, 150
# With no date in it, the same run gives the same file.
_UNDATED: dict[str, dict[str, None]] = {".svg": {"Date": None, "Creator": None}, ".pdf": {"CreationDate": None}}


class _Figure(Figure):
    """A figure that shows in a notebook without pyplot, which would keep it alive and might open a window."""

    def _repr_png_(self) -> bytes:
        return picture(self, ".png")


def figure(charts: Sequence[Chart]) -> Figure:
    """Returns the charts one under another."""
    heights = [_height(chart) for chart in charts]
    with matplotlib.rc_context(_STYLE):
        drawn = _Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
        # A subfigure each, so that one chart's long labels do not squeeze the others.
        panels = drawn.subfigures(len(charts), squeeze=False, height_ratios=heights)
        for chart, panel in zip(charts, panels[:, 0], strict=True):
            axes = panel.subplots()
            if chart.title:
                panel.suptitle(textwrap.fill(printable(chart.title), 90), x=0.01, ha="left", weight="bold", size=10)
            axes.set_xlabel(printable(chart.x_label))
            if isinstance(chart, Bars):
                _bars(axes, chart)
            elif isinstance(chart, Timeline):
                _timeline(axes, chart)
            else:
                axes.set_ylabel(textwrap.fill(printable(chart.y_label), 42))
                if isinstance(chart, Lines):
                    _lines(axes, chart)
                else:
                    _heat_map(axes, chart)
    return drawn


def picture(drawn: Figure, suffix: str) -> bytes:
    stream = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        drawn.savefig(stream, format=suffix[1:], dpi=_DPI, metadata=_UNDATED.get(suffix))
    return stream.getvalue()


def svg(chart: Chart) -> bytes:
    """Returns the chart as SVG. It is the same as `picture` gives, but is drawn once where `savefig` draws twice."""
    stream = io.BytesIO()
    drawn = figure([chart])
    drawn.set_dpi(_DPI)
    with matplotlib.rc_context(_STYLE):
        FigureCanvasSVG(drawn).print_svg(stream, metadata=_UNDATED[".svg"])
    return stream.getvalue()


def _height(chart: Chart) -> float:
    if isinstance(chart, Bars):
        return 1.0 + len(chart.labels) * (0.1 + 0.13 * len(chart.series))
    if isinstance(chart, Timeline):
        return 1.7 + 0.19 * len(chart.rows)
    return 3.2 if isinstance(chart, Lines) else 4.6


def _short(name: str, most: int = 60) -> str:
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 3]}…{name[-(most - most // 3 - 1) :]}"


def _legend(axes: Axes, handles: Sequence[Artist | tuple[Artist, ...]], names: Sequence[str]) -> None:
    if len(names) > 1:
        axes.legend(handles, [_short(name, 32) for name in names], loc="upper left", bbox_to_anchor=(1, 1))


def _log_scale(axes: Axes, axis: str) -> None:
    getattr(axes, f"set_{axis}scale")("log")
    # The default labels are mathematical text, which is off.
    ticks = getattr(axes, f"{axis}axis")
    low, high = getattr(axes, f"get_{axis}lim")()
    ticks.set_major_formatter("{x:g}")
    named = "23456789" if high < 5 * low else "25" if high < 300 * low else ""
    ticks.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in named else "")


def _lines(axes: Axes, chart: Lines) -> None:
    handles = []
    for place, line in enumerate(chart.lines):
        colour = _COLOURS[place % len(_COLOURS)]
        steps = line.style == "steps"
        dashes = "none" if line.style == "points" else _DASHES[place % len(_DASHES)]
        marker = "osD^v"[place % 5] if line.style in ("points", "marked") else None
        drawstyle = "steps-post" if steps else "default"
        handles += axes.plot(line.x, line.y, color=colour, ls=dashes, lw=1.5, marker=marker, ms=4, drawstyle=drawstyle)
        if line.band is not None:
            axes.fill_between(line.x, *line.band, color=colour, alpha=0.2, linewidth=0, step="post" if steps else None)
    for axis, is_log in (("x", chart.log_x), ("y", chart.log_y)):
        if is_log:
            _log_scale(axes, axis)
    if not chart.log_x and all(np.asarray(line.x).dtype.kind == "i" for line in chart.lines):
        axes.locator_params("x", integer=True)
    if chart.y_ticks:
        axes.set_yticks(list(chart.y_ticks), list(chart.y_ticks.values()))
    if chart.from_zero:
        axes.update_datalim([(0, 0)], updatex=False)
        axes.autoscale_view()
    axes.grid()
    _legend(axes, handles, [line.name for line in chart.lines])


def _bars(axes: Axes, chart: Bars) -> None:
    thickness = 0.75 / len(chart.series)
    handles = []
    for place, cells in enumerate(chart.series.values()):
        estimates = [cell if isinstance(cell, Estimate) else Estimate(float(cell)) for cell in cells]
        values = np.array([float(cell.value) for cell in estimates])
        rows = np.arange(len(values)) + (place - (len(chart.series) - 1) / 2) * thickness
        colours = [_COLOURS[int(v < 0) if len(chart.series) == 1 else place % len(_COLOURS)] for v in values]
        handles.append(axes.barh(rows, np.where(np.isfinite(values), values, np.nan), thickness, color=colours))
        for row, cell in zip(rows, estimates, strict=True):
            low, high = cell.interval
            if not math.isfinite(cell.value):
                axes.text(0.01, row, str(cell.value), transform=axes.get_yaxis_transform(), va="center")
                continue
            end = cell.value
            side = -1 if cell.value < 0 else 1
            if cell.stderr is not None and low < high < math.inf:
                axes.plot([low, high], [row, row], color="black", linewidth=1, marker="|", markersize=4)
                end = low if side < 0 else high
            # A bar may be too short to see beside the longest.
            words = digits.estimate(cell, False) if digits.is_bound(cell) else digits.number(cell.value, 3)
            label = axes.annotate(words, (end, row), (3 * side, 0), textcoords="offset points")
            label.set(ha="right" if side < 0 else "left", va="center", size=7.5, color="#4d5a66")
    axes.margins(x=0.14)
    axes.set_yticks(range(len(chart.labels)), [_short(label) for label in chart.labels])
    axes.set_ylim(len(chart.labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    if chart.log_x:
        _log_scale(axes, "x")
    else:
        axes.axvline(0, color="black", linewidth=0.8)
    _legend(axes, handles, list(chart.series))


def _further_colours() -> Iterator[str]:
    """Yields colours without end. Turning by the golden angle keeps each hue far from those before it."""
    yield from ("#B2DF5A", "#8C6D31", "#A0A000", "#1B3A6B", "#00C8D7", "#E7298A")
    for turn in itertools.count():
        yield to_hex(colorsys.hsv_to_rgb(turn * 0.382 % 1, 0.45 + 0.25 * (turn % 3), 0.9 - 0.3 * (turn % 2)))


def state_colours(states: Iterable[str]) -> dict[str, str]:
    """Returns a different colour for each state.

    A state like 'in repair (worn)' has that of 'in repair', if no other state took it.
    """
    colours = dict.fromkeys(states, "")
    others = _further_colours()
    for state in sorted(colours, key=lambda state: state not in _STATE_COLOURS):
        usual = _STATE_COLOURS.get(state.partition(" (")[0])
        colours[state] = usual if usual and usual not in colours.values() else next(others)
    return colours


def _timeline(axes: Axes, chart: Timeline) -> None:
    colours = state_colours(state for _, periods in chart.rows for _, _, state in periods)
    for row, (_, periods) in enumerate(chart.rows):
        spans = [(start, end - start) for start, end, _ in periods]
        own = [colours[state] for _, _, state in periods]
        # The edge keeps an hour's outage in sight on an axis of years.
        axes.broken_barh(spans, (row - 0.35, 0.7), facecolors=own, edgecolors=own, linewidth=0.6)
    axes.set_yticks(range(len(chart.rows)), [_short(name, 40) for name, _ in chart.rows])
    axes.set(xlim=(0, chart.end), ylim=(len(chart.rows) - 0.4, -0.6))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y")
    if keys := [Patch(color=colour, label=_short(state, 32)) for state, colour in colours.items()]:
        axes.figure.legend(handles=keys, loc="outside lower center", ncols=4)


def _edges(points: np.ndarray, is_log: bool) -> np.ndarray:
    """Returns the edges of the cells around the points. They lie half way between them, on the axis's scale."""
    at = np.sort(np.log(points) if is_log else points)
    at = np.pad(at, 1, "reflect", reflect_type="odd") if len(at) > 1 else at + np.arange(-1, 2)
    return np.exp((at[1:] + at[:-1]) / 2) if is_log else (at[1:] + at[:-1]) / 2


def _heat_map(axes: Axes, chart: HeatMap) -> None:
    x, y = np.asarray(chart.x, float), np.asarray(chart.y, float)
    values = np.asarray(chart.values, float)[np.argsort(y)][:, np.argsort(x)]
    norm = LogNorm() if chart.log else None
    mesh = axes.pcolormesh(_edges(x, chart.log_x), _edges(y, chart.log_y), values, cmap="viridis", norm=norm)
    for axis, is_log in (("x", chart.log_x), ("y", chart.log_y)):
        if is_log:
            _log_scale(axes, axis)
    mesh.set_rasterized(values.size > 2500)
    bar = axes.figure.colorbar(mesh, ax=axes, label=printable(chart.value_label), format="{x:g}")
    if chart.log:
        low, high = mesh.get_clim()
        bar.ax.yaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")
    for points, set_ticks in ((x, axes.set_xticks), (y, axes.set_yticks)):
        if len(points) <= 8:
            set_ticks(points, [f"{point:.4g}" for point in points])
