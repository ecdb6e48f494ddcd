"""The age that a cell stands for: as it is written, or as the time since its part's installation."""

import datetime
import math
from collections.abc import Iterator

from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.columns import Layout
from jaxrel.formats.lifetimes.roles import candidates
from jaxrel.formats.lifetimes.status import Status, label
from jaxrel.formats.tables.event_dates import option_day, read_days
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import Table
from jaxrel.model.schema.quantities import TIME
from jaxrel.model.units import HOURS_A_YEAR, Unit, parse_unit

_ENDLESS = ("inf", "+inf", "infinity", "∞")


class Ages:
    is_from_new = True  # Else the ages count from when the records begin.

    def __init__(self, table: Table, layout: Layout) -> None:
        self.table, time, options = table, layout.sources[0].time, layout.roles.options
        wanted = parse_unit(options.unit) if options.unit else None
        if options.installed:
            raise ModelError("it goes with a file of dates, and this one has ages", "installed", table.file)
        clocks = [*(source.time for source in layout.sources), layout.clocks.working, layout.clocks.seen]
        self.clocks = [each for each in clocks if each]
        first, column = next(self._filled_cells(), (table.rows[0], time))
        units = (each.unit or "h" * each.heading.lower().endswith("hours") for each in self.clocks)
        heading_unit = next(filter(None, units), "")
        if not (bare := wanted.text if wanted else heading_unit or table.number(first, column)[1]):
            choices = [Choice("If they are hours", [("unit", "h")]), Choice("If years", [("unit", "yr")])]
            raise Question(table.error("the times have no unit, as 'time (d)' has", None, time), choices)
        self.default = heading_unit or (wanted.text if wanted else "")
        self.unit = wanted or table.quantity(first, column._replace(unit=bare), ("time",))[1]
        if (stated := parse_unit(heading_unit)) and stated.dimension == "time" and stated.scale != self.unit.scale:
            table.notes.append(f"the times are in {stated.text}, as their heading says, and were converted to {bare}")
        given = {"since": options.since, "until": options.until}
        self.ends = {key: TIME.read(end, key).base_value / self.unit.scale for key, end in given.items() if end}

    def _filled_cells(self) -> Iterator[tuple[Row, Column]]:
        return ((row, each) for row in self.table.rows for each in self.clocks if not self.is_blank(row, each))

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

    def last(self) -> str:
        """Returns the file's greatest time, as `until` takes it."""
        return f"{math.ceil(max((self.at(*cell) for cell in self._filled_cells()), default=1))} {self.unit.text}"


class Dates(Ages):
    def __init__(self, table: Table, layout: Layout, statuses: list[Status]) -> None:
        options = layout.roles.options
        self.table, self.unit = table, (options.unit and parse_unit(options.unit)) or Unit("yr", "time", HOURS_A_YEAR)
        self.days = read_days(table, [each for each in layout.clocks if isinstance(each, Column)], options.dates)
        given = {"since": options.since, "until": options.until, "installed": options.installed}
        self.ends = {key: option_day(end, key) for key, end in given.items() if end}
        self.births = self._births(layout, statuses) or self._start_of_records(layout)

    def _start_of_records(self, layout: Layout) -> dict[int, float]:
        """Where no age is known, the time for which the assets were watched still gives a constant rate."""
        table, clocks, options = self.table, layout.clocks, layout.roles.options
        first = min([*self.days.values(), self.ends.get("since", math.inf)])
        is_watched = bool(clocks.entry or options.since)
        if is_watched and not options.needs_ages:
            self.is_from_new = False
            return {row.line: first for row in table.rows}
        dated = [each for each in layout.left_out if layout.roles.is_dated(each)][:3]
        choices = candidates(table, "installed", dated)
        day = str(datetime.date.fromordinal(int(min(first, 3e6)) - (not is_watched)))
        choices.append(Choice("If all were new on one day, such as this", [("installed", day)]))
        constant = [("distribution", "exponential")] * options.needs_ages
        if is_watched:
            choices.append(Choice("For a constant rate, which needs no ages", constant))
        else:
            choices.append(Choice("For a constant rate, from when the records begin", [("since", day), *constant]))
        message = "ages need the day on which each part was installed"
        raise Question(table.error(message, None, clocks.time), choices)

    def _births(self, layout: Layout, statuses: list[Status]) -> dict[int, float]:
        """Returns each line's day of installation, if any is given. It may stand on just one row of an asset."""
        table, installed, time = self.table, layout.clocks.installed, layout.sources[0].time
        names = [label(table.text(row, layout.asset)) for row in table.rows]
        own, by_asset = {}, dict[str, set[float]]()
        for row, name, status in zip(table.rows, names, statuses, strict=True):
            column = time if status is Status.INSTALLED else installed
            if column and not table.is_blank(row, column):
                own[row.line] = self.days[row.line, column.place]
                by_asset.setdefault(name, set()).add(own[row.line])
        if not own and "installed" not in self.ends:
            return {}
        for row, name in zip(table.rows, names, strict=True):
            if row.line not in own:
                days = by_asset.get(name, set()) if name else set()
                if not days and "installed" in self.ends:
                    days = {self.ends["installed"]}
                if len(days) != 1:
                    lack = "its asset has several" if days else "it has none"
                    raise table.error(f"this row needs its date of installation, and {lack}", row, installed or time)
                (own[row.line],) = days
        if renewed := sum(len(days) > 1 for name, days in by_asset.items() if name):
            table.notes.append(f"{renewed:,} of the assets have several dates of installation, each a new part's")
        return own

    def birth(self, row: Row) -> float:
        return self.births[row.line]

    def last(self) -> str:
        return str(datetime.date.fromordinal(math.ceil(max(self.days.values(), default=1))))

    def _since_birth(self, row: Row, day: float) -> float:
        return (day - self.birth(row)) * 24 / self.unit.scale

    def at(self, row: Row, column: Column) -> float:
        if (day := self.days.get((row.line, column.place))) is None:
            raise self.table.error("it is empty", row, column)
        if day < self.birth(row) and column.role != "entry":
            start = "the part was installed" if self.is_from_new else "the records begin"
            raise self.table.error(f"this comes before {start}", row, column)
        return max(self._since_birth(row, day), 0.0)

    def end(self, row: Row, which: str) -> float:
        if (age := self._since_birth(row, self.ends.get(which, math.nan))) < 0 and which == "until":
            raise ModelError("this part was installed after --until", "", self.table.file, row.line)
        return 0.0 if age < 0 else age
