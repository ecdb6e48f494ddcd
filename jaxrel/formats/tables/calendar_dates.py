"""Dates of events, in any order and in several columns, as days. Those of a series are in `timestamps`."""

import datetime
import re
from collections.abc import Sequence

from jaxrel.errors import ModelError
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.numerals import numeral
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import Table, is_number
from jaxrel.formats.tables.timestamps import DAY, MONTHS, Written, full_year, month_number, written
from jaxrel.model.units import parse_unit

ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}  # Of the year, month and day.

_YEARS = range(1901, 2200)  # Databases write 1900 and 9999 for 'never'.
_YEAR_2000 = datetime.date(2000, 7, 1).toordinal()  # A whole year stands for its middle.
_WORDS = re.compile(r"[^\W\d_]{2,}")
_KNOWN_WORDS = re.compile("|".join([*MONTHS, "mon|tue|wed|thu|fri|sat|sun|st|nd|rd|th|of|at|am|pm"]))


def is_date(cell: object, packed: bool = False) -> bool:
    """With `packed`, 20240131 is one too."""
    number = numeral(cell)
    unit = parse_unit(number.unit) if number else None
    if isinstance(cell, float) or (number and (not number.unit or (unit and unit.dimension == "time"))):
        return packed and bool(re.fullmatch(r"\d{8}(\.0)?", str(cell)) and written(cell))
    return bool((stamp := written(cell)) and len(stamp.date) == 3)


def _stamp(cell: object) -> Written | None:
    """None also for 'before 1 May 2020', and for a span of dates."""
    if not is_date(cell, packed=True) or not (stamp := written(cell)):
        return None
    text = str(cell).lower()
    words = _WORDS.findall(re.split(r"\d:\d", text)[0])
    is_vague = re.search(r"[<>~?]|\s[-–]\s.*[./-]", text)
    is_plain = not is_vague and all(_KNOWN_WORDS.fullmatch(word[:3]) for word in words)
    return stamp if is_plain and all(len(field) <= 4 for field in stamp.date) else None


def _day(stamp: Written, order: str) -> float | None:
    fields = stamp.date
    if len(fields[0]) == 4:
        order = "year-first"
    elif fields[0] in MONTHS:
        order = "month-first"
    elif fields[1] in MONTHS and order == "month-first":
        order = "day-first"
    year, month, day = (fields[place] for place in ORDERS[order])
    if not (year + day).isdecimal() or len(year) not in (2, 4):
        return None
    try:
        date = datetime.date(full_year(year), month_number(month), int(day))
    except ValueError:
        return None
    return date.toordinal() + ((stamp.clock or 0) - stamp.offset) / DAY if date.year in _YEARS else None


def option_day(text: object, option: str) -> float:
    if (stamp := _stamp(text)) is None or len(stamp.date[0]) != 4 or (day := _day(stamp, "year-first")) is None:
        raise ModelError(f"'{text}' is not a date like 2024-01-31", option)
    return day


def read_days(table: Table, columns: Sequence[Column], order: str | None) -> dict[tuple[int, int], float]:
    """By line and place, for the cells that are not blank. The whole file has one order of day and month."""
    cells = [(row, column) for row in table.rows for column in columns if not table.is_blank(row, column)]
    if all(_is_year(table.text(*cell)) for cell in cells):
        table.notes.append("the dates are whole years, so each age may be out by up to a year")
        return {
            (row.line, column.place): 365.0 * (int(table.text(row, column)) - 2000) + _YEAR_2000
            for row, column in cells
        }
    stamps = []
    for row, column in cells:
        if (stamp := _stamp(row.cells[column.place])) is None:
            raise _not_a_date(table, row, column)
        stamps.append(stamp)
    readings = [[_day(stamp, each) for stamp in stamps] for each in ([order] if order else list(ORDERS)[:2])]
    days = min(readings, key=lambda days: days.count(None))
    if None in days:
        raise _not_a_date(table, *cells[days.index(None)])
    if None not in readings[-1] and readings[-1] != days:
        row, column = next(cell for cell, a, b in zip(cells, days, readings[-1], strict=True) if a != b)
        choices = [Choice(f"If the {first} comes first", [("dates", f"{first}-first")]) for first in ("day", "month")]
        raise Question(table.error(f"'{table.text(row, column)}' may be day or month first", row, column), choices)
    for cell, stamp, day in zip(cells, stamps, days, strict=True):
        if max(map(len, stamp.date)) < 4:
            date = datetime.date.fromordinal(int(day or 0))
            table.notes.append(f"read '{table.text(*cell)}' as {date}, and the other dates alike; see --dates")
            break
    return {(row.line, column.place): day or 0.0 for (row, column), day in zip(cells, days, strict=True)}


def _is_year(text: str) -> bool:
    return len(text) == 4 and text.isdecimal() and int(text) in _YEARS


def _not_a_date(table: Table, row: Row, column: Column) -> ModelError:
    message = f"'{table.text(row, column)[:40]}' is not a date like 2024-01-31, or like the file's others"
    if is_number(row.cells[column.place]):
        return table.error(f"{message}. Format the column as dates", row, column)
    return table.error(f"{message}. Leave the cell empty if there is none", row, column)
