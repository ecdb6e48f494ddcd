"""From the rows of a table to records: failures, exact or within an interval, and survivals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.fit.records import Fault, Lifetimes
from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.ages import Ages, Dates, Window
from jaxrel.formats.lifetimes.columns import Layout, Source
from jaxrel.formats.lifetimes.status import Status, read_status
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.table import Table
from jaxrel.model.units import Unit


class Record(NamedTuple):
    row: Row
    source: Source
    failed: bool
    parts: float
    time: float
    working: float


class Reader:
    def __init__(
        self, table: Table, layout: Layout, wanted: Unit | None, failure_codes: Sequence[str], window: Window
    ) -> None:
        self.table, self.layout, self.clocks = table, layout, layout.clocks
        statuses = [self._statuses(source, failure_codes) for source in layout.sources]
        given = table, layout, wanted, window
        self.ages = Dates(*given, statuses[0]) if self.clocks.are_dates else Ages(*given)
        self.records: list[Record] = []
        self.installations: list[Record] = []  # Rows that only say so.
        for source, of_source in zip(layout.sources, statuses, strict=True):
            self._read(source, of_source)
        self.records += self._left_at_risk()
        if not self.records:
            raise table.error("no row counts any part")

    def _statuses(self, source: Source, failure_codes: Sequence[str]) -> list[Status]:
        if not isinstance(source.status, bool):
            return read_status(self.table, source.status, failure_codes)
        return [Status.FAILED if source.status else Status.CENSORED] * len(self.table.rows)

    def _count(self, row: Row, column: Column) -> float:
        return self.table.quantity(row, column._replace(unit=""), ("plain",))[0]

    def age(self, row: Row, column: Column | None) -> float:
        """NaN if there is none."""
        return math.nan if column is None or self.ages.is_blank(row, column) else self.ages.at(row, column)

    def entry(self, row: Row) -> float:
        given = [age for age in (self.age(row, self.clocks.entry), self.ages.end(row, "since")) if not math.isnan(age)]
        return max(given, default=0.0)

    def _read(self, source: Source, statuses: list[Status]) -> None:
        table, sources = self.table, self.layout.sources
        # Where failures and survivors have columns of their own, a row may have just one of the two.
        unshared = [column for column in source[:2] if sum(column in other[:2] for other in sources) == 1]
        for row, status in zip(table.rows, statuses, strict=True):
            if len(sources) > 1 and all(table.is_blank(row, column) for column in unshared):
                continue
            if parts := self._count(row, source.counts) if source.counts else 1.0:
                if status is Status.INSTALLED and not self.clocks.are_dates and self.ages.at(row, source.time):
                    raise table.error("a part is installed at the age of 0", row, source.time)
                failed, time, working = self._outcome(row, source, status)
                if time > self.ages.end(row, "until"):
                    raise table.error("this comes after --until", row, source.time)
                records = self.installations if status is Status.INSTALLED else self.records
                records.append(Record(row, source, failed, parts, time, working))

    def _outcome(self, row: Row, source: Source, status: Status) -> tuple[bool, float, float]:
        """Whether it failed, by what age, and the last age at which it is known to have worked."""
        table, clocks = self.table, self.clocks
        working, seen = self.age(row, clocks.working), self.age(row, clocks.seen)
        has_status = isinstance(source.status, Column)
        may_lack_time = status is Status.CENSORED if has_status else clocks.marks_failures
        if may_lack_time and (clocks.marks_failures or clocks.working) and self.ages.is_blank(row, source.time):
            for age in (seen, working, self.ages.end(row, "until")):
                if not math.isnan(age):
                    return False, age, age
            message = "this part has no failure, and nothing says how long it was watched"
            raise table.error(f"{message}. Fill in when it was last seen, or give --until", row, source.time)
        time = self.ages.at(row, source.time)
        if status in (Status.CENSORED, Status.INSTALLED):
            if source.time.role == "found" and working < time:
                raise table.error("its status says that it did not fail, yet it was found failed", row, source.time)
            return False, time, time
        if seen < time and clocks.seen and "seen" not in self.layout.named:
            raise table.error(
                f"it was last seen before it failed, so '{source.time.heading}' could be the exact time, "
                f'or when it was found. Give --column "seen={clocks.seen.heading}" for the first, or '
                f'--column "found={source.time.heading}" for the second',
                row,
                clocks.seen,
            )
        if math.isnan(working):
            if status is Status.INTERVAL:
                message = "an interval needs its start. Name that column with --column working=HEADING, and fill it in"
                raise table.error(message, row, clocks.working or source.time)
            working = self.entry(row) if status is Status.LEFT or source.time.role == "found" else time
        return True, time, working

    def _left_at_risk(self) -> list[Record]:
        """The parts that outlive a life table. Any that leave it earlier must be counted, since their age matters."""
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
                raise table.error(
                    f"this row leaves {remaining:g} parts at risk, and {following:g} follow. Count the censored ones "
                    "at their ages in a column 'censored', or leave this column out with --ignore",
                    row,
                    column,
                )
        if not left[-1]:
            return []
        table.notes.append(f"took the {left[-1]:g} parts still at risk after the last row as censored at its time")
        time = self.ages.at(table.rows[-1], source.time)
        return [Record(table.rows[-1], source, False, left[-1], time, time)]

    def lifetimes(self) -> Lifetimes:
        def kelvin(row: Row, column: Column) -> float:
            value, unit = self.table.quantity(row, column, ("temperature",))
            return value * unit.scale + unit.shift

        rows, _, *numbers = zip(*self.records, strict=True)
        failed, parts, time, working = np.array(numbers, float)
        temperature = self.layout.temperature
        kelvins = np.array([kelvin(row, temperature) for row in rows]) if temperature else None
        data = Lifetimes(time, failed, np.array([self.entry(row) for row in rows]), parts, kelvins, working)
        if fault := data.fault():
            raise self.error(fault)
        return data

    def error(self, fault: Fault) -> ModelError:
        row, source, *_ = self.records[fault[0]]
        columns = {"entry": self.clocks.entry, "working": self.clocks.working, "temperature": self.layout.temperature}
        return self.table.error(fault[2], row, (columns | {"count": source.counts}).get(fault[1]) or source.time)
