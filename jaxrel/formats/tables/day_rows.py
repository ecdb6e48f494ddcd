"""Tables with a row for each day, and a column for each of its hours or periods."""

import re
from collections.abc import Sequence

import numpy as np

from jaxrel.formats.tables.dates import DAY, timestamp
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.table import Table
from jaxrel.formats.tables.timestamps import period_number

_COUNTS = (24, 25, 48, 50, 96, 100, 144, 288)  # 25, 50 and 100 leave room for the hour that comes twice.


def find(table: Table, times: Sequence[Column]) -> list[Column]:
    """Returns the columns of the day's periods, or none if numbered columns may as well be buses or zones."""
    labels = [(column, re.sub(r" ?[(\[].*", "", column.heading)) for column in table.columns]
    numbers = {column: number for column, label in labels if (number := period_number(label)) is not None}
    clocks = {column: stamp.clock for column, label in labels if (stamp := timestamp(label)) and not stamp.date}
    columns = list(numbers or clocks)
    others = [column for column in times if column.place not in {each.place for each in columns}]
    has_clock = any(column.role in ("time", "hour", "period") for column in others)
    if not table.header_line or len(columns) not in _COUNTS or has_clock:
        return []
    if numbers:
        is_even = (np.diff(list(numbers.values())) == 1).all() and numbers[columns[0]] <= 1
    else:
        is_even = len(set(np.diff([clock or 0 for clock in clocks.values()]) % DAY)) == 1
    days = [column for column in others if column.role in ("date", "day")]
    stamps = [timestamp(row.cells[column.place]) for column in days for row in table.rows[:3]]
    return columns if is_even and days and len({stamp and stamp.clock for stamp in stamps}) == 1 else []


def unfold(table: Table, times: Sequence[Column], periods: Sequence[Column], role: str) -> list[Column]:
    """Gives the table a row for each period, with the value in a column of that role. Returns its columns of time."""
    rows: list[Row] = []
    width = len(table.rows[0].cells)
    regular = len(periods) // 24 * 24
    for row in table.rows:
        for number, column in enumerate(periods, 1):
            value = None if table.is_missing(row, column) else table.number(row, column)[0]
            # An empty cell shows as a gap in time, except at the start. Some exports fill the spare hour with zeros.
            if (value is not None or not rows) and (number <= regular or value):
                rows.append(Row(row.line, [*row.cells, float(number), row.cells[column.place]]))
    heading = f"{periods[0].heading} to {periods[-1].heading}"
    period = Column(width, heading, "period", "")
    values = Column(width + 1, heading, role, periods[0].unit)
    places = {column.place for column in periods}
    table.columns = [*(column for column in table.columns if column.place not in places), values]
    table.rows = rows
    table.notes.append("took each row as a day")
    return [*(column for column in times if column.place not in places), period]
