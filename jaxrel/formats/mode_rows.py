"""Equipment tables with a row for each failure mode, as an FMECA sheet has."""

import re
from collections.abc import Sequence

from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.table import Table

HEADINGS = {
    "mode": "mode, failure mode, failure modes, mode of failure, potential failure mode, fault mode, mode name",
    "mode_rate": "mode failure rate, failure mode rate, mode rate, modal failure rate",
    "ratio": "mode ratio, failure mode ratio, mode share, mode fraction, failure mode distribution, mode distribution, "
    "mode probability, failure mode probability, ratio, share, alpha, α",
    "hidden": "hidden, hidden failure, dormant, latent",
    "evident": "evident, evident failure, revealed",
}
_ANSWERS = dict.fromkeys(("yes", "y", "true", "x", "1"), True) | dict.fromkeys(("no", "n", "false", "0"), False)
_ROUNDING = 0.011  # The sum of a part's ratios may miss 1 by this much.

Keys = dict[str, object]


def _filled_down(table: Table, column: Column) -> list[str]:
    """Returns the column's texts, in which an empty cell repeats the one above."""
    texts = [""]
    for row in table.rows:
        texts.append(table.text(row, column) or texts[-1])
    return texts[1:]


def name_column(table: Table, candidates: Sequence[Column]) -> Column | None:
    """Returns the column that names the components, if some component has several rows, one for each mode."""
    if not table.having("mode"):
        return None
    modes = [table.text(row, table.having("mode")[0]) for row in table.rows]
    fitting = (c for c in candidates if len(set(zip(_filled_down(table, c), modes, strict=True))) == len(modes))
    column = next(fitting, candidates[0])
    return column if len(set(_filled_down(table, column))) < len(modes) else None


class ModeRows:
    """Reads the columns about modes. `shared` are the columns that say something of the whole component."""

    def __init__(self, table: Table, names: Column, shared: Sequence[Column | None], failure: list[Column]) -> None:
        self.table = table
        self.mode = table.one("mode")
        self.failure = table.having("mode_rate") or failure
        self.ratio = None if table.having("mode_rate") else table.one("ratio")
        self.flag = table.one("hidden") or table.one("evident")
        self.used = [self.mode, self.ratio, self.flag]
        by_name: dict[str, list[Row]] = {}
        spellings: dict[str, str] = {}
        for row, written in zip(table.rows, _filled_down(table, names), strict=True):
            name = row.cells[names.place] = spellings.setdefault(written.casefold(), written)
            by_name.setdefault(name, []).append(row)
        self.partial: list[str] = []  # The components whose ratios add up to less than 1.
        for name, rows in by_name.items():
            for column in filter(None, [*shared, *(failure if self.ratio else ())]):
                self._copy_to_all(name, rows, column)
            if self.ratio and (total := sum(map(self.share_of_rate, rows))) > 1 + _ROUNDING:
                hint = "If they are in per cent, add (%) to the heading"
                raise table.error(f"the mode ratios of '{name}' add up to {total:g}. {hint}", rows[-1], self.ratio)
            if self.ratio and total < 1 - _ROUNDING:
                self.partial.append(name)

    def _copy_to_all(self, name: str, rows: list[Row], column: Column) -> None:
        """Copies a cell to all of a component's rows. One of them is enough to give it, and no two may differ."""
        given = [row for row in rows if not self.table.is_blank(row, column)]
        for row in rows if given else ():
            if row in given and self.table.text(row, column) != self.table.text(given[0], column):
                message = f"this holds for all modes of '{name}', and line {given[0].line} says otherwise"
                raise self.table.error(message, row, column)
            row.cells[column.place] = given[0].cells[column.place]

    def share_of_rate(self, row: Row) -> float:
        """Returns the share of its component's failure rate that the row's mode has."""
        if self.ratio is None or (self.table.is_blank(row, self.ratio) and self.table.is_blank(row, self.mode)):
            return 1.0
        value, unit = self.table.quantity(row, self.ratio, ("plain", "share"))
        if value < 0:
            raise self.table.error(f"{value:g} is negative", row, self.ratio)
        return value * unit.scale

    def add(self, row: Row, name: str, keys: Keys, component: Keys | None) -> tuple[Keys, str]:
        """Returns the `component` so far with this row's `keys`, and the name of its mode, if it has one."""
        mode = re.sub("[./]", "_", "" if self.table.is_blank(row, self.mode) else self.table.text(row, self.mode))
        modes = (component or {}).get("modes", {})
        assert isinstance(modes, dict)
        if component is not None and not (mode and modes):
            raise self.table.error(f"'{name}' has several rows, so each needs a failure mode", row, self.mode)
        if mode in modes:
            raise self.table.error(f"'{name}' has the mode '{mode}' twice", row, self.mode)
        keys = keys | ({"hidden": True} if self._is_hidden(row) else {})
        if not mode:
            return keys, ""
        if "probability" in keys:
            raise self.table.error("a failure mode needs a failure rate, or a mean time", row, self.mode)
        of_component = {key: item for key, item in keys.items() if key in ("type", "count", "capacity")}
        of_mode = {key: item for key, item in keys.items() if key not in of_component}
        return of_component | {"modes": modes | {mode: of_mode}}, mode

    def _is_hidden(self, row: Row) -> bool:
        if self.flag is None or self.table.is_blank(row, self.flag):
            return False
        word = self.table.text(row, self.flag).lower()
        if word in ("hidden", "evident"):
            return word == "hidden"
        if word not in _ANSWERS:
            raise self.table.error(f"expected yes or no, not '{word[:60]}'", row, self.flag)
        return _ANSWERS[word] == (self.flag.role == "hidden")
