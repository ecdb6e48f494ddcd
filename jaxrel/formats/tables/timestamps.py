"""Reads one of a series' columns of time: dates, times of day, or the numbers of hours and periods."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.formats.tables.dates import DAY, Timestamp, full_year, month_number, ordinal, timestamp, year_month_day
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.table import Table
from jaxrel.model.units import parse_unit

OR_GIVE_STEP = "Or give 'step', to take the rows as evenly spaced"

# As in 'HE 01', '2*' for the hour that comes twice, and '00 - 01'.
_PERIOD = re.compile(r"(?:he|hr?|hour(?: ending)?|s?p|period)?[ _]?(\d{1,4})(?:[.,]00?| ?[*xab]| ?[-–] ?\d\d?)?")
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()  # From which spreadsheets count days.
_UNIX_ZERO = datetime.date(1970, 1, 1).toordinal()
_LEAP_YEAR, _COMMON_YEAR = 2004, 2001


class Dates(NamedTuple):
    days: np.ndarray  # Ordinals.
    clocks: np.ndarray  # Seconds since midnight.
    is_standard: bool  # The clock does not change for daylight saving.


def period_number(cell: object) -> int | None:
    """Returns the number of the hour or the period that the cell names, if it names one."""
    match = _PERIOD.fullmatch(f"{cell:.15g}" if isinstance(cell, float) else str(cell)[:40].lower())
    return int(match[1]) if match else None


def numbers(table: Table, column: Column) -> np.ndarray:
    """Returns the column's numbers, which may be spelt as those of periods."""
    values: list[float] = []
    for row in table.rows:
        whole = period_number(row.cells[column.place])
        value, unit = table.number(row, column) if whole is None else (whole, "")
        if (unit and not parse_unit(unit)) or abs(value) > 1e13:
            raise _not_a_time(table, row, column)
        values.append(value)
    return np.array(values, float)


def _not_a_time(table: Table, row: Row, column: Column) -> ModelError:
    message = f"'{table.text(row, column)[:40]}' is not a date or time like 2024-01-31 13:00. {OR_GIVE_STEP}"
    return table.error(message, row, column)


def _timestamps(table: Table, column: Column) -> list[Timestamp]:
    stamps = []
    for row in table.rows:
        if not (stamp := timestamp(row.cells[column.place])):
            raise _not_a_time(table, row, column)
        stamps.append(stamp)
    return stamps


def _times_of_day(stamps: list[Timestamp]) -> np.ndarray:
    """Returns them less their offsets from UTC. Offsets that change with most rows are the ends of periods."""
    times = np.array([each.clock or 0 for each in stamps], float)
    offsets = np.array([each.offset for each in stamps], float)
    are_ends = np.count_nonzero(np.diff(offsets)) > max(len(stamps) / 2, 1)
    return times if are_ends else times - offsets


def clocks(table: Table, column: Column) -> np.ndarray:
    """Returns the column's times of day."""
    return _times_of_day(_timestamps(table, column))


def days_passed(clocks: np.ndarray) -> np.ndarray:
    """Returns how many midnights have passed at each of some times of day that have no dates."""
    return np.cumsum(np.diff(clocks, prepend=clocks[0]) < -DAY / 2)


def dates(table: Table, column: Column) -> Dates:
    """Returns the column's dates and times of day."""
    if not timestamp(table.rows[0].cells[column.place]):
        return _counted_dates(table, column)
    stamps = _timestamps(table, column)
    times = _times_of_day(stamps)
    days = _days(table, column, stamps) if any(each.date for each in stamps) else days_passed(times)
    return Dates(days, times, stamps[0].is_standard)


def _counted_dates(table: Table, column: Column) -> Dates:
    """Reads Unix time, in seconds or milliseconds, or a spreadsheet's serial numbers."""
    given = numbers(table, column)
    if given.min() > 1e11:
        given = given / 1000
    if given.min() > 1e8 and given.max() < 1e10:
        return Dates(given // DAY + _UNIX_ZERO, given % DAY, True)
    if given.min() < 1000 or given.max() > 1e5:
        raise _not_a_time(table, table.rows[0], column)
    return Dates(given // 1 + _SERIAL_ZERO, 60 * np.rint(given % 1 * 1440), False)


def _days(table: Table, column: Column, stamps: list[Timestamp]) -> np.ndarray:
    """Returns the ordinals, in the order of day and month under which the rows follow each other most closely."""
    for row, each in zip(table.rows, stamps, strict=True):
        if len(each.date) != len(stamps[0].date) or any(len(field) > 4 for field in each.date):
            raise _not_a_time(table, row, column)
    month_first, day_first = (_as_numbers(stamps, order) for order in ("month-first", "day-first"))
    orders = [month_first] if np.array_equal(month_first, day_first) else [month_first, day_first]
    possible = [fields for fields in orders if fields[1].max() <= 12] or orders[:1]
    has_years = len(stamps[0].date) == 3
    readings = [ordinals(table, column, years if has_years else None, months, days) for years, months, days in possible]
    # Hourly rows run on from one day into the next under just one reading. One row a day could be one a month.
    moves = [np.diff(reading) for reading in readings]
    if len(moves) > 1 and not np.array_equal(moves[0], moves[1]) and moves[0].all():
        message = f"'{table.text(table.rows[-1], column)}' may be day or month first. Write dates as in 2024-01-31"
        raise table.error(f"{message}. {OR_GIVE_STEP}", table.rows[-1], column)
    return min(readings, key=lambda days: np.abs(np.diff(days)).sum())


def _as_numbers(stamps: list[Timestamp], order: str) -> np.ndarray:
    """Returns three rows: the years, the months and the days. A field that is no number gives 0, which no date has."""
    by_date = {}
    for date in {each.date for each in stamps}:
        year, month, day = year_month_day(date, order)
        # A typical year may be written as the year 0000 or 0001.
        number_of_year = full_year(str(int(year))) if year.isdigit() else 0
        by_date[date] = number_of_year, month_number(month), int(day) if day.isdigit() else 0
    return np.array([by_date[each.date] for each in stamps]).T


def ordinals(
    table: Table, column: Column, years: np.ndarray | None, months: np.ndarray, days: np.ndarray
) -> np.ndarray:
    """Returns the ordinal of each row's date.

    A typical year joins months from different years. Its rows, like those with no year, go into a year that fits.
    """
    month_moves = np.diff(months)
    if years is None or ((np.diff(years) != 0) & (month_moves == 1)).any():
        years_passed = np.cumsum(np.concatenate([[0], month_moves == -11]))
        with_leap_day = years_passed[(months == 2) & (days == 29)]
        years = years_passed + (_LEAP_YEAR - with_leap_day[0] if len(with_leap_day) else _COMMON_YEAR)
    found = list(map(ordinal, years.tolist(), months.tolist(), days.tolist()))
    if None in found:
        raise _not_a_time(table, table.rows[found.index(None)], column)
    return np.array(found, float)
