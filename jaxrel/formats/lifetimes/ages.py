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


def _heading_unit(column: Column) -> str:
    return column.unit or ("h" if column.heading.lower().endswith("hours") else "")


class Ages:
    """Reads a file that gives ages. They are returned in `unit`."""

    is_from_new = True  # Otherwise the ages count from when the records begin.

    def __init__(self, table: Table, layout: Layout) -> None:
        options = layout.roles.options
        if options.installed:
            raise ModelError("it goes with a file of dates, and this one has ages", "installed", table.file)
        self.table = table
        columns = [*(source.time for source in layout.sources), layout.times.working, layout.times.seen]
        self._columns = [each for each in columns if each]
        heading_unit = next(filter(None, map(_heading_unit, self._columns)), "")
        asked = parse_unit(options.unit) if options.unit else None
        self._unit_of_bare_numbers = heading_unit or (asked.text if asked else "")
        self.unit = asked or self._own_unit(heading_unit, layout.sources[0].time)
        if (stated := parse_unit(heading_unit)) and stated.dimension == "time" and stated.scale != self.unit.scale:
            note = f"the times are in {stated.text}, as their heading says, and were converted to {self.unit.text}"
            table.notes.append(note)
        given = {"since": options.since, "until": options.until}
        self.ends = {key: TIME.read(end, key).base_value / self.unit.scale for key, end in given.items() if end}

    def _own_unit(self, heading_unit: str, time: Column) -> Unit:
        """Returns the unit of the first age in the file."""
        row, column = next(self._filled_cells(), (self.table.rows[0], time))
        if not (text := heading_unit or self.table.number(row, column)[1]):
            choices = [Choice("If they are hours", [("unit", "h")]), Choice("If years", [("unit", "yr")])]
            raise Question(self.table.error("the times have no unit, as 'time (d)' has", None, time), choices)
        return self.table.quantity(row, column._replace(unit=text), ("time",))[1]

    def _filled_cells(self) -> Iterator[tuple[Row, Column]]:
        return ((row, each) for row in self.table.rows for each in self._columns if not self.is_blank(row, each))

    def is_blank(self, row: Row, column: Column | None) -> bool:
        """Returns whether the cell is blank, or is an interval's open end."""
        ends = ("-inf", "*") if column and column.role in ("working", "seen") else (*_ENDLESS, "*")
        return self.table.is_blank(row, column) or self.table.text(row, column).lower() in ends

    def at(self, row: Row, column: Column) -> float:
        value, unit = self.table.quantity(row, column, ("time",), self._unit_of_bare_numbers)
        return value if unit.scale == self.unit.scale else value * unit.scale / self.unit.scale

    def end(self, row: Row, which: str) -> float:
        """Returns the age of the row's part at "since" or "until", or NaN if that option was not given."""
        return self.ends.get(which, math.nan)

    def birth(self, row: Row) -> float:
        return 0.0

    def last(self) -> str:
        """Returns the file's greatest time, as `until` takes it."""
        return f"{math.ceil(max((self.at(*cell) for cell in self._filled_cells()), default=1))} {self.unit.text}"


class Dates(Ages):
    """Reads a file that gives dates. An age is the time since the day in `births`."""

    def __init__(self, table: Table, layout: Layout, statuses: list[Status]) -> None:
        options = layout.roles.options
        self.table = table
        self.unit = (options.unit and parse_unit(options.unit)) or Unit("yr", "time", HOURS_A_YEAR)
        self.days = read_days(table, [each for each in layout.times if isinstance(each, Column)], options.dates)
        given = {"since": options.since, "until": options.until, "installed": options.installed}
        self.ends = {key: option_day(end, key) for key, end in given.items() if end}
        self.births = self._births(layout, statuses) or self._start_of_records(layout)

    def _start_of_records(self, layout: Layout) -> dict[int, float]:
        """Returns the first day for every line. With no ages, the time since then still gives a constant rate."""
        table, times, options = self.table, layout.times, layout.roles.options
        first = min([*self.days.values(), self.ends.get("since", math.inf)])
        is_watched = bool(times.entry or options.since)
        if is_watched and not options.needs_ages:
            self.is_from_new = False
            return {row.line: first for row in table.rows}
        dated = [each for each in layout.left_out if layout.roles.is_dated(each)][:3]
        choices = candidates(table, "installed", dated)
        # If the first date may be a failure's, the day that is offered lies before it.
        day = str(datetime.date.fromordinal(int(min(first, 3e6)) - (0 if is_watched else 1)))
        choices.append(Choice("If all were new on one day, such as this", [("installed", day)]))
        constant = [("distribution", "exponential")] if options.needs_ages else []
        if is_watched:
            choices.append(Choice("For a constant rate, which needs no ages", constant))
        else:
            choices.append(Choice("For a constant rate, from when the records begin", [("since", day), *constant]))
        message = "ages need the day on which each part was installed"
        raise Question(table.error(message, None, times.time), choices)

    def _births(self, layout: Layout, statuses: list[Status]) -> dict[int, float]:
        """Returns each line's day of installation, if any is given. It may stand on just one row of an asset."""
        table, installed, time = self.table, layout.times.installed, layout.sources[0].time
        names = [label(table.text(row, layout.asset)) for row in table.rows]
        births: dict[int, float] = {}
        by_asset: dict[str, set[float]] = {}
        for row, name, status in zip(table.rows, names, statuses, strict=True):
            column = time if status is Status.INSTALLED else installed
            if column and not table.is_blank(row, column):
                births[row.line] = self.days[row.line, column.place]
                by_asset.setdefault(name, set()).add(births[row.line])
        if not births and "installed" not in self.ends:
            return {}
        for row, name in zip(table.rows, names, strict=True):
            if row.line not in births:
                days = by_asset.get(name, set()) if name else set()
                if not days and "installed" in self.ends:
                    days = {self.ends["installed"]}
                if len(days) != 1:
                    lack = "its asset has several" if days else "it has none"
                    raise table.error(f"this row needs its date of installation, and {lack}", row, installed or time)
                (births[row.line],) = days
        if renewed := sum(len(days) > 1 for name, days in by_asset.items() if name):
            table.notes.append(f"{renewed:,} of the assets have several dates of installation, each a new part's")
        return births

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
