"""The age that a cell stands for: as it is written, or as the time since its part's installation."""

import math
from typing import NamedTuple

from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.columns import Layout
from jaxrel.formats.lifetimes.status import Status, label
from jaxrel.formats.tables.calendar_dates import option_day, read_days
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.table import Table
from jaxrel.model.schema.quantities import TIME
from jaxrel.model.units import HOURS_A_YEAR, Unit, parse_unit

_ENDLESS = ("inf", "+inf", "infinity", "∞")


class Window(NamedTuple):
    """The options `since`, `until` and `dates`."""

    since: object
    until: object
    order: str | None


class Ages:
    def __init__(self, table: Table, layout: Layout, wanted: Unit | None, window: Window) -> None:
        self.table, time = table, layout.sources[0].time
        clocks = [*(source.time for source in layout.sources), layout.clocks.working, layout.clocks.seen]
        cells = ((row, each) for row in table.rows for each in clocks if each and not self.is_blank(row, each))
        first, column = next(cells, (table.rows[0], time))
        units = (each.unit or "h" * each.heading.lower().endswith("hours") for each in clocks if each)
        heading_unit = next(filter(None, units), "")
        if not (bare := wanted.text if wanted else heading_unit or table.number(first, column)[1]):
            message = "the times have no unit. Give one, as in --unit yr, or head the column 'time (yr)'"
            raise table.error(message, None, time)
        self.default = heading_unit or (wanted.text if wanted else "")
        self.unit = wanted or table.quantity(first, column._replace(unit=bare), ("time",))[1]
        if (stated := parse_unit(heading_unit)) and stated.dimension == "time" and stated.scale != self.unit.scale:
            table.notes.append(f"the times are in {stated.text}, as their heading says, and were converted to {bare}")
        given = {"since": window.since, "until": window.until}
        self.ends = {key: TIME.read(end, key).base_value / self.unit.scale for key, end in given.items() if end}

    def is_blank(self, row: Row, column: Column | None) -> bool:
        """An interval's open end counts too."""
        ends = ("-inf", "*") if column and column.role in ("working", "seen") else (*_ENDLESS, "*")
        return self.table.is_blank(row, column) or self.table.text(row, column).lower() in ends

    def at(self, row: Row, column: Column) -> float:
        value, unit = self.table.quantity(row, column, ("time",), self.default)
        return value if unit.scale == self.unit.scale else value * unit.scale / self.unit.scale

    def end(self, row: Row, which: str) -> float:
        """At `since` or `until`; NaN if that was not given."""
        return self.ends.get(which, math.nan)

    def birth(self, row: Row) -> float:
        return 0.0


class Dates(Ages):
    def __init__(
        self, table: Table, layout: Layout, wanted: Unit | None, window: Window, statuses: list[Status]
    ) -> None:
        self.table, self.unit = table, wanted or Unit("yr", "time", HOURS_A_YEAR)
        clocks = layout.clocks
        self.days = read_days(table, [each for each in clocks if isinstance(each, Column)], window.order)
        given = {"since": window.since, "until": window.until}
        self.ends = {key: option_day(end, key) for key, end in given.items() if end}
        self.births = self._births(layout, statuses)

    def _births(self, layout: Layout, statuses: list[Status]) -> dict[int, float]:
        """By line. An asset's installation may stand on just one of its rows."""
        table, installed, time = self.table, layout.clocks.installed, layout.sources[0].time
        names = [label(table.text(row, layout.asset)) for row in table.rows]
        own, by_asset = {}, dict[str, set[float]]()
        for row, name, status in zip(table.rows, names, statuses, strict=True):
            column = time if status is Status.INSTALLED else installed
            if column and not table.is_blank(row, column):
                own[row.line] = self.days[row.line, column.place]
                by_asset.setdefault(name, set()).add(own[row.line])
        if not own:
            message = (
                "dates need the day on which each part was installed. Name its column with --column installed=HEADING"
            )
            raise table.error(message, None, time)
        for row, name in zip(table.rows, names, strict=True):
            if row.line not in own:
                if not name or len(days := by_asset.get(name, set())) != 1:
                    lack = "its asset has several" if name and name in by_asset else "it has none"
                    raise table.error(f"this row needs its date of installation, and {lack}", row, installed or time)
                (own[row.line],) = days
        if renewed := sum(len(days) > 1 for name, days in by_asset.items() if name):
            table.notes.append(
                f"{renewed:,} of the assets have several dates of installation, each taken as a new part"
            )
        return own

    def birth(self, row: Row) -> float:
        return self.births[row.line]

    def _since_birth(self, row: Row, day: float) -> float:
        return (day - self.birth(row)) * 24 / self.unit.scale

    def at(self, row: Row, column: Column) -> float:
        if (day := self.days.get((row.line, column.place))) is None:
            raise self.table.error("it is empty", row, column)
        if day < self.birth(row) and column.role != "entry":
            raise self.table.error("this comes before the part was installed", row, column)
        return max(self._since_birth(row, day), 0.0)

    def end(self, row: Row, which: str) -> float:
        if (age := self._since_birth(row, self.ends.get(which, math.nan))) < 0 and which == "until":
            raise ModelError("this part was installed after --until", "", self.table.file, row.line)
        return 0.0 if age < 0 else age
