"""Reads the dates of events, which stand in any order and in several columns, as days."""

import datetime
import re
from collections.abc import Sequence

from jaxrel.errors import ModelError
from jaxrel.formats.tables.dates import (
    DAY,
    MONTHS,
    Timestamp,
    full_year,
    month_number,
    ordinal,
    timestamp,
    year_month_day,
)
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.numerals import numeral
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import Table, is_number
from jaxrel.model.units import parse_unit

_YEARS = range(1901, 2200)  # Databases write 1900 and 9999 for 'never'.
_MIDDLE_OF_2000 = datetime.date(2000, 7, 1).toordinal()  # A whole year stands for its middle.
_WORDS = re.compile(r"[^\W\d_]{2,}")
_KNOWN_WORDS = re.compile("|".join([*MONTHS, "mon|tue|wed|thu|fri|sat|sun|st|nd|rd|th|of|at|am|pm"]))
_VAGUE = re.compile(r"[<>~?]|\s[-–]\s.*[./-]")

Place = tuple[Row, Column]


def is_date(cell: object, packed: bool = False) -> bool:
    """Returns whether the cell holds a date with its year. With `packed`, 20240131 is one too."""
    number = numeral(cell)
    unit = parse_unit(number.unit) if number else None
    if isinstance(cell, float) or (number and (not number.unit or (unit and unit.dimension == "time"))):
        return packed and bool(re.fullmatch(r"\d{8}(\.0)?", str(cell)) and timestamp(cell))
    return bool((stamp := timestamp(cell)) and len(stamp.date) == 3)


def _plain_date(cell: object) -> Timestamp | None:
    """Returns the cell's date. It is None also for 'before 1 May 2020', and for a span of dates."""
    if not is_date(cell, packed=True) or not (stamp := timestamp(cell)):
        return None
    text = str(cell).lower()
    words = _WORDS.findall(re.split(r"\d:\d", text)[0])
    is_plain = not _VAGUE.search(text) and all(_KNOWN_WORDS.fullmatch(word[:3]) for word in words)
    return stamp if is_plain and all(len(field) <= 4 for field in stamp.date) else None


def _day(stamp: Timestamp, order: str) -> float | None:
    """Returns the ordinal, with the time of day as its fraction, or None if it is no date in that order."""
    year, month, day = year_month_day(stamp.date, order)
    if not (year + day).isdecimal() or len(year) not in (2, 4) or full_year(year) not in _YEARS:
        return None
    whole_days = ordinal(full_year(year), month_number(month), int(day))
    return None if whole_days is None else whole_days + ((stamp.clock or 0) - stamp.offset) / DAY


def option_day(text: object, option: str) -> float:
    """Returns the day that an option gives. It must begin with its year."""
    stamp = _plain_date(text)
    if stamp is None or len(stamp.date[0]) != 4 or (day := _day(stamp, "year-first")) is None:
        raise ModelError(f"'{text}' is not a date like 2024-01-31", option)
    return day


def read_days(table: Table, columns: Sequence[Column], order: str | None) -> dict[tuple[int, int], float]:
    """Returns the day in each cell that is not blank, by its line and its column's place."""
    cells = [(row, column) for row in table.rows for column in columns if not table.is_blank(row, column)]
    if all(_is_year(table.text(*cell)) for cell in cells):
        table.notes.append("the dates are whole years, so each age may be out by up to a year")
        days = [365.0 * (int(table.text(*cell)) - 2000) + _MIDDLE_OF_2000 for cell in cells]
    else:
        days = _in_one_order(table, cells, order)
    return {(row.line, column.place): day for (row, column), day in zip(cells, days, strict=True)}


def _in_one_order(table: Table, cells: list[Place], order: str | None) -> list[float]:
    """Returns the days. The whole file has one order of day and month, which the user gives or its dates show."""
    stamps = []
    for row, column in cells:
        if (stamp := _plain_date(row.cells[column.place])) is None:
            raise _not_a_date(table, row, column)
        stamps.append(stamp)
    orders = [order] if order else ["day-first", "month-first"]
    readings = [[_day(stamp, each) for stamp in stamps] for each in orders]
    best = min(readings, key=lambda days: days.count(None))
    if None in best:
        raise _not_a_date(table, *cells[best.index(None)])
    if None not in readings[-1] and readings[-1] != best:
        row, column = next(cell for cell, a, b in zip(cells, best, readings[-1], strict=True) if a != b)
        choices = [Choice(f"If the {first} comes first", [("dates", f"{first}-first")]) for first in ("day", "month")]
        raise Question(table.error(f"'{table.text(row, column)}' may be day or month first", row, column), choices)
    days = [day for day in best if day is not None]
    for cell, stamp, day in zip(cells, stamps, days, strict=True):
        if max(map(len, stamp.date)) < 4:  # Its year has two digits.
            date = datetime.date.fromordinal(int(day))
            table.notes.append(f"read '{table.text(*cell)}' as {date}, and the other dates alike; see --dates")
            break
    return days


def _is_year(text: str) -> bool:
    return len(text) == 4 and text.isdecimal() and int(text) in _YEARS


def _not_a_date(table: Table, row: Row, column: Column) -> ModelError:
    message = f"'{table.text(row, column)[:40]}' is not a date like 2024-01-31, or like the file's others"
    if is_number(row.cells[column.place]):
        return table.error(f"{message}. Format the column as dates", row, column)
    return table.error(f"{message}. Leave the cell empty if there is none", row, column)
