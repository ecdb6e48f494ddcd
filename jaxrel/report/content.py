"""What a view returns: tables and charts as plain data, which every output format draws in its own way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.results import Estimate

# Text is printed as it is, None is an empty cell, and numbers get the digits that they earn.
Cell = str | int | float | Estimate | None


@dataclass(frozen=True)
class Table:
    """A table of cells.

    In CSV, Excel and pandas, a column of Estimates becomes value, standard error, unit and method.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""  # Printed under the table.
    most: int | None = None  # The most rows that the terminal and a page show. CSV, Excel and pandas hold all.
    # Where it is shown, if not everywhere. "readers" is the terminal and pages, "data" is CSV, Excel and pandas, and
    # "report" is pages and Excel.
    only: Literal["readers", "data", "report"] | None = None
    is_detail: bool = False  # A detail is not part of the answer, so a terminal shows it only with --all.


@dataclass(frozen=True)
class Line:
    name: str
    x: np.ndarray
    y: np.ndarray
    band: tuple[ArrayLike, ArrayLike] | None = None  # Low and high, shaded.
    style: Literal["line", "marked", "steps", "points"] = "line"


@dataclass(frozen=True, eq=False)
class Lines:
    """A chart of lines. Its axis labels carry their units, as in 'time (yr)'."""

    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    log_x: bool = False
    log_y: bool = False
    from_zero: bool = False
    # Labels by place, for an axis that is neither linear nor logarithmic.
    y_ticks: dict[float, str] | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Bars:
    """Horizontal bars, the first on top. Estimates get 95 % whiskers. Signed values make a tornado plot."""

    title: str
    x_label: str
    labels: Sequence[str]
    series: Mapping[str, Sequence[float | Estimate]]  # Several are drawn side by side, with a legend.
    log_x: bool = False


@dataclass(frozen=True, eq=False)
class HeatMap:
    title: str
    x_label: str
    y_label: str
    value_label: str
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray  # Of shape (len(y), len(x)).
    log: bool = False
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True, eq=False)
class Timeline:
    """Named rows of periods, each with its start, its end and a state, which gives it its colour."""

    title: str
    x_label: str
    end: float
    rows: Sequence[tuple[str, Sequence[tuple[float, float, str]]]]


Chart = Lines | Bars | HeatMap | Timeline


@dataclass(frozen=True)
class Shading:
    """How much each part matters, for the block diagram."""

    meaning: str  # Completes "A part is shaded by ...".
    shares: Mapping[str, float]  # From 0 to 1, by the name of a part or a failure mode.


def labelled(name: str, unit: str) -> str:
    """Returns the name with its unit, as an axis label or a column heading."""
    return f"{name} ({unit})" if unit else name
