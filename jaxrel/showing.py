"""The methods by which every result shows itself."""

import copy
import os
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, Self

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Shown:
    """The base class of results, which gives them their text, tables, plots and files."""

    report: ClassVar[Callable[[], ModuleType]]  # Loads the code that draws results. The package's root supplies it.
    device: str = ""  # The device that the result was worked out on.
    is_by_copy = False

    def by_copy(self) -> Self:
        """Returns the same result, whose tables and plots list each copy of a part by itself, as `--by-copy` does."""
        listed = copy.copy(self)
        listed.is_by_copy = True
        return listed

    def to_dict(self) -> dict[str, object]:
        """Returns the object that `--json` prints."""
        return Shown.report().to_dict(self)

    def to_pandas(self) -> "DataFrame":
        """Returns the main table as a DataFrame. Needs pandas."""
        return Shown.report().to_pandas(self)

    def plot(self) -> "Figure":
        """Returns the result's plots as a Matplotlib figure."""
        return Shown.report().plot(self)

    def write(self, file: str | os.PathLike[str]) -> None:
        """Writes the result to a file, as `--out` does.

        The suffix picks the format, such as .html for a report or .xlsx for a workbook.
        """
        Shown.report().write(self, file)

    def __repr__(self) -> str:
        return Shown.report().to_text(self)

    def _repr_html_(self) -> str:
        return Shown.report().to_html(self)
