"""From the rows of a table to records: failures, exact or within an interval, and survivals."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.fit.records import Fault, Lifetimes
from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.ages import Ages, Dates
from jaxrel.formats.lifetimes.columns import Layout, Source
from jaxrel.formats.lifetimes.roles import candidates, ignoring, naming
from jaxrel.formats.lifetimes.status import Status, read_status
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import Table


class Record(NamedTuple):
    """What a row says of some alike parts. The ages are those of `Lifetimes`."""

    row: Row
    source: Source
    failed: bool
    parts: float  # How many.
    time: float
    working: float
    entry: float
    is_end: bool = False  # Whether its status says that the part was watched no longer.


def _fail_at_one_of_several(kelvins: np.ndarray, is_failure: np.ndarray) -> bool:
    return bool(is_failure.any() and np.ptp(kelvins[is_failure]) == 0 and np.ptp(kelvins) > 0)


class Reader:
    """Reads the rows of a table into `records`."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self.table, self.layout = table, layout
        self.times = layout.times
        self.options = layout.roles.options
        statuses = [
            read_status(table, each.status, layout.failure_codes if each.status else {}) for each in layout.sources
        ]
        self.ages = Dates(table, layout, statuses[0]) if self.times.are_dates else Ages(table, layout)
        self.has_ages = self.ages.is_from_new and not layout.is_exposure
        self.records: list[Record] = []
        self.installations: list[Record] = []  # From rows that say only that a part was installed.
        if layout.is_exposure:
            self._read_exposures(layout.sources[0])
        else:
            for source, of_source in zip(layout.sources, statuses, strict=True):
                self._read(source, of_source)
        self.records += self._left_at_risk()
        if not self.records:
            raise table.error("no row counts any part")

    def _count(self, row: Row, column: Column) -> float:
        return self.table.quantity(row, column._replace(unit=""), ("plain",))[0]

    def age(self, row: Row, column: Column | None) -> float:
        """Returns the age in a cell, or NaN if there is none."""
        return math.nan if column is None or self.ages.is_blank(row, column) else self.ages.at(row, column)

    def entry(self, row: Row) -> float:
        given = [age for age in (self.age(row, self.times.entry), self.ages.end(row, "since")) if not math.isnan(age)]
        return max(given, default=0.0)

    def _read_exposures(self, source: Source) -> None:
        """Adds a record for each row. At a constant rate, n failures in a time are like n lives that share it."""
        assert source.counts is not None
        for row in self.table.rows:
            failures = self._count(row, source.counts)
            exposure = self.ages.at(row, source.time)
            if self.layout.fleet:
                exposure *= self._count(row, self.layout.fleet)
            time = exposure / (abs(failures) or 1)
            self.records.append(Record(row, source, bool(failures), failures or 1.0, time, time, 0.0))
        self.table.notes.append("took each row as a total of time, so a plot cannot show the ages at the failures")
        if self.options.needs_ages:
            choice = Choice("For a constant rate, which needs no ages", [("distribution", "exponential")])
            raise Question(self.table.error("totals of time do not say at what ages the failures came"), [choice])

    def _read(self, source: Source, statuses: list[Status]) -> None:
        table, sources = self.table, self.layout.sources
        # Where failures and survivors have columns of their own, a row may have just one of the two.
        unshared = [column for column in source[:2] if sum(column in other[:2] for other in sources) == 1]
        for row, status in zip(table.rows, statuses, strict=True):
            if len(sources) > 1 and all(table.is_blank(row, column) for column in unshared):
                continue
            if parts := self._count(row, source.counts) if source.counts else 1.0:
                records = self.installations if status is Status.INSTALLED else self.records
                records.append(self._record(row, source, status, parts))

    def _record(self, row: Row, source: Source, status: Status, parts: float) -> Record:
        if status is Status.INSTALLED and not self.times.are_dates and self.ages.at(row, source.time):
            raise self.table.error("a part is installed at the age of 0", row, source.time)
        failed, time, working = self._outcome(row, source, status)
        entry = self.entry(row)
        until = self.ages.end(row, "until")
        if time > until or time < self.ages.end(row, "since"):
            if status is not Status.OTHER:
                bound = "after --until" if time > until else "before --since"
                raise self.table.error(f"this comes {bound}. Leave out the rows outside that time", row, source.time)
            time = working = until if time > until else entry  # It still shows that the asset is there.
        is_end = not failed and status is not Status.OTHER
        return Record(row, source, failed, parts, time, working, entry, is_end)

    def _outcome(self, row: Row, source: Source, status: Status) -> tuple[bool, float, float]:
        """Returns whether the part failed, by what age, and the last age at which it is known to have worked."""
        table, times = self.table, self.times
        working, seen = self.age(row, times.working), self.age(row, times.seen)
        has_status = isinstance(source.status, Column)
        marks_failures = times.marks_failures or not self.has_ages or (times.are_dates and status is Status.OTHER)
        may_lack_time = status in (Status.CENSORED, Status.OTHER) or (marks_failures and not has_status)
        if may_lack_time and (marks_failures or times.working) and self.ages.is_blank(row, source.time):
            for age in (seen, working, self.ages.end(row, "until")):
                if not math.isnan(age):
                    return False, age, age
            message = "this part has no failure, and nothing says how long it was watched"
            raise self.without_end(message, row)
        time = self.ages.at(row, source.time)
        if status in (Status.CENSORED, Status.INSTALLED, Status.OTHER):
            if source.time.role == "found" and working < time:
                raise table.error("its status says that it did not fail, yet it was found failed", row, source.time)
            return False, time, time
        if seen < time and times.seen and "seen" not in self.options.columns:
            choices = [
                Choice(f"If '{source.time.heading}' is exact", naming(table, seen=times.seen)),
                Choice("If it is when the failure was found", naming(table, found=source.time)),
            ]
            raise Question(table.error("it was last seen before it failed", row, times.seen), choices)
        if math.isnan(working):
            if status is Status.INTERVAL:
                message = "an interval needs its start, in a column 'last seen working'"
                error = table.error(message, row, times.working or source.time)
                raise Question(error, candidates(table, "working", self.layout.left_out[:3]))
            working = self.entry(row) if status is Status.LEFT or source.time.role == "found" else time
        return True, time, working

    def without_end(self, message: str, row: Row) -> Question:
        """Returns the question about a part whose observation has no end."""
        message += ". Fill in when it was last seen"
        choice = Choice("If all were watched up to one time, such as the file's last", [("until", self.ages.last())])
        return Question(self.table.error(message, row, self.layout.sources[0].time), [choice])

    def _left_at_risk(self) -> list[Record]:
        """Returns the parts that outlive a life table. Any that leave it earlier must be counted at their age."""
        table, records, source = self.table, self.records, self.layout.sources[0]
        if not (column := self.layout.at_risk):
            return []
        leaving = dict.fromkeys((row.line for row in table.rows), 0.0)
        for record in records:
            leaving[record.row.line] += record.parts
        at_risk = [self._count(row, column) for row in table.rows]
        left = [parts - gone for parts, gone in zip(at_risk, leaving.values(), strict=True)]
        for row, remaining, following in zip(table.rows, left, [*at_risk[1:], max(left[-1], 0)], strict=True):
            if remaining != following:
                message = (
                    f"this row leaves {remaining:g} parts at risk, and {following:g} follow. Count the censored ones "
                    "at their ages in a column 'censored'"
                )
                choice = Choice("To fit the failures alone", ignoring(table, column))
                raise Question(table.error(message, row, column), [choice])
        if not left[-1]:
            return []
        table.notes.append(f"took the {left[-1]:g} parts still at risk after the last row as censored at its time")
        time = self.ages.at(table.rows[-1], source.time)
        return [Record(table.rows[-1], source, False, left[-1], time, time, self.entry(table.rows[-1]))]

    def lifetimes(self) -> Lifetimes:
        def kelvin(row: Row, column: Column) -> float:
            value, unit = self.table.quantity(row, column, ("temperature",))
            return value * unit.scale + unit.shift

        rows, _, *numbers = zip(*self.records, strict=True)
        failed, parts, time, working, entry, _ = np.array(numbers, float)
        temperature = self.layout.temperature
        kelvins = np.array([kelvin(row, temperature) for row in rows]) if temperature else None
        data = Lifetimes(time, failed, entry, parts, kelvins, working)
        if fault := data.fault():
            raise self.error(fault)
        if temperature and kelvins is not None and _fail_at_one_of_several(kelvins, failed == 1):
            choices = [
                Choice("To fit each temperature alone", naming(self.table, type=temperature)),
                Choice("If it has no bearing", ignoring(self.table, temperature)),
            ]
            message = "all failures are at one temperature. An activation energy needs failures at two or more"
            raise Question(self.table.error(message, None, temperature), choices)
        return data

    def error(self, fault: Fault) -> ModelError:
        """Returns the fault as an error that names its cell."""
        row, source, *_ = self.records[fault.record]
        columns = {"entry": self.times.entry, "working": self.times.working, "temperature": self.layout.temperature}
        column = (columns | {"count": source.counts}).get(fault.field)
        error = self.table.error(fault.reason, row, column or source.time)
        if fault.field == "temperature" and column:
            return Question(error, [Choice("To leave the temperatures out", ignoring(self.table, column))])
        if fault.field == "asset" and self.layout.asset:
            return Question(error, [Choice("If each row is a new part", ignoring(self.table, self.layout.asset))])
        return error
