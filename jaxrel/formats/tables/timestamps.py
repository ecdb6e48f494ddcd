"""Dates and times of day, as the cells of one column spell them. Times are in seconds, and days are ordinals."""

import datetime
import functools
import re
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.table import Table
from jaxrel.model.units import parse_unit, plain_text

DAY, HOUR = 86400, 3600
ESCAPE = "Or give 'step', to take the rows as evenly spaced"

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"(?:^|t|[\s_-])(\d\d?)[ab]?[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?)? ?(z|utc|[a-z]{2,3}t)? ?"
    r"(?:([-+])(\d\d):?(\d\d)?)?\*?$"
)
_PACKED = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[t:_ -]?([012]\d)([0-5]\d)?([0-5]\d)?z?)?")
_FROM_TO = re.compile(r" (?:[-–—]|to|bis) |(?<=:\d\d)[–—]|(?<=[\dz])/(?=\d{4}-)|(?<=:\d\d)-(?=\d+[./-])")
# As in 'HE 01', '2*' for the hour that comes twice, and '00 - 01'.
_NUMBERED = re.compile(r"(?:he|hr?|hour(?: ending)?|s?p|period)?[ _]?(\d{1,4})(?:[.,]00?| ?[*xab]| ?[-–] ?\d\d?)?")
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
_UNIX_ZERO = datetime.date(1970, 1, 1).toordinal()


class Written(NamedTuple):
    date: tuple[str, ...]  # Its fields, in their order.
    clock: int | None
    offset: int = 0  # From UTC, or else minus the end of a period such as 00:00-00:30.
    is_standard: bool = False  # It names a time that does not change for daylight saving.


class Dates(NamedTuple):
    days: np.ndarray
    clocks: np.ndarray
    is_standard: bool


def written(cell: object) -> Written | None:
    """None for a plain number, and for what is no date or time. A period gives its start."""
    if isinstance(cell, datetime.timedelta):
        return Written((), round(cell.total_seconds()))
    if isinstance(cell, datetime.datetime):
        cell = (cell + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    text = f"{cell:.15g}" if isinstance(cell, float) else plain_text(str(cell)[:100]).lower()
    halves = _FROM_TO.split(re.sub(r" ?\([a-z/ ]+\)|\[[a-z_/]+\]", "", text))
    if len(halves) == 2 and (start := _one(halves[0])) and (end := _one(halves[1])):
        return start if start.clock is not None or end.date else end._replace(date=start.date)
    return _one(" ".join(halves))


@functools.lru_cache(maxsize=4096)
def _one(text: str) -> Written | None:
    if packed := _PACKED.fullmatch(text):
        hour, minute, second = (int(digits or 0) for digits in packed.groups()[3:])
        return Written(packed.groups()[:3], HOUR * hour + 60 * minute + second if packed[4] else None)
    clock, offset = None, 0
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
        offset = (HOUR * int(match[7]) + 60 * int(match[8] or 0)) * (1 if match[6] == "+" else -1) if match[6] else 0
        text, clock = text[: match.start()], HOUR * hour + 60 * int(match[2]) + int(match[3] or 0)
        if (packed := _PACKED.fullmatch(text)) and not packed[4]:
            text = "-".join(packed.groups()[:3])
    words = (word[:3] if word.isalpha() else word for word in re.findall(r"[0-9]+|[a-z]+", text))
    fields = tuple(word for word in words if word.isdigit() or word in MONTHS)
    if (len(fields) != 3 and not (match and len(fields) in (0, 2))) or re.search(r"\de[-+]\d", text):
        return None
    return Written(fields, clock, offset, bool(match and (match[6] or match[5] in ("z", "utc", "gmt"))))


def full_year(digits: str) -> int:
    """Two digits stand for a year from 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year > 68 else 2000)


def month_number(field: str) -> int:
    return MONTHS.index(field) + 1 if field in MONTHS else int(field)


def numbered(cell: object) -> int | None:
    """The number of an hour or a period."""
    match = _NUMBERED.fullmatch(f"{cell:.15g}" if isinstance(cell, float) else str(cell)[:40].lower())
    return int(match[1]) if match else None


def numbers(table: Table, column: Column) -> np.ndarray:
    values: list[float] = []
    for row in table.rows:
        whole = numbered(row.cells[column.place])
        value, unit = table.number(row, column) if whole is None else (whole, "")
        if (unit and not parse_unit(unit)) or abs(value) > 1e13:
            raise _not_a_time(table, row, column)
        values.append(value)
    return np.array(values, float)


def _not_a_time(table: Table, row: Row, column: Column) -> ModelError:
    message = f"'{table.text(row, column)[:40]}' is not a date or time like 2024-01-31 13:00. {ESCAPE}"
    return table.error(message, row, column)


def _all_written(table: Table, column: Column) -> tuple[list[Written], np.ndarray]:
    """With the times of day."""
    stamps = []
    for row in table.rows:
        if not (moment := written(row.cells[column.place])):
            raise _not_a_time(table, row, column)
        stamps.append(moment)
    offsets = np.array([each.offset for each in stamps], float)
    are_ends = np.count_nonzero(np.diff(offsets)) > max(len(stamps) / 2, 1)
    return stamps, np.array([each.clock or 0 for each in stamps], float) - offsets * (not are_ends)


def clocks(table: Table, column: Column) -> np.ndarray:
    return _all_written(table, column)[1]


def days_passed(clocks: np.ndarray) -> np.ndarray:
    """For times of day that have no dates."""
    return np.cumsum(np.diff(clocks, prepend=clocks[0]) < -DAY / 2)


def dates(table: Table, column: Column) -> Dates:
    if not written(table.rows[0].cells[column.place]):
        given = numbers(table, column)
        given = given / 1000 if given.min() > 1e11 else given
        if given.min() > 1e8 and given.max() < 1e10:
            return Dates(given // DAY + _UNIX_ZERO, given % DAY, True)
        if given.min() < 1000 or given.max() > 1e5:
            raise _not_a_time(table, table.rows[0], column)
        return Dates(given // 1 + _SERIAL_ZERO, 60 * np.rint(given % 1 * 1440), False)
    stamps, times = _all_written(table, column)
    days = _days(table, column, stamps) if any(each.date for each in stamps) else days_passed(times)
    return Dates(days, times, stamps[0].is_standard)


def _days(table: Table, column: Column, stamps: list[Written]) -> np.ndarray:
    sample = stamps[0].date
    for row, each in zip(table.rows, stamps, strict=True):
        if len(each.date) != len(sample) or any(len(word) > 4 for word in each.date):
            raise _not_a_time(table, row, column)
    fields = np.array([list(map(month_number, each.date)) for each in stamps]).T
    if len(sample[0]) == 4 and len(sample) == 3:
        return ordinals(table, column, *fields)
    years = np.array([full_year(str(year)) for year in fields[2]]) if len(sample) == 3 else None
    orders = [(0, 1), (1, 0)]  # The places of the month and the day.
    named = [order for order in orders if sample[order[0]] in MONTHS]
    orders = named or [order for order in orders if fields[order[0]].max() <= 12] or orders[:1]
    readings = [ordinals(table, column, years, fields[month], fields[day]) for month, day in orders]
    # Hourly rows run on from one day into the next under just one reading. One row a day could be one a month.
    steps = [np.diff(reading) for reading in readings]
    if len(steps) > 1 and not np.array_equal(steps[0], steps[1]) and steps[0].all():
        message = f"'{table.text(table.rows[-1], column)}' may be day or month first. Write dates as in 2024-01-31"
        raise table.error(f"{message}. {ESCAPE}", table.rows[-1], column)
    return min(readings, key=lambda days: np.abs(np.diff(days)).sum())


def ordinals(
    table: Table, column: Column, years: np.ndarray | None, months: np.ndarray, days: np.ndarray
) -> np.ndarray:
    # A typical year joins months from different years. Its rows, like those with no year, go into a year that fits.
    turns = np.diff(months)
    if years is None or ((np.diff(years) != 0) & (turns == 1)).any():
        passed = np.cumsum(np.concatenate([[0], turns == -11]))
        leap_days = passed[(months == 2) & (days == 29)]
        years = passed + (2004 - leap_days[0] if len(leap_days) else 2001)
    day_numbers = []
    for row, *date in zip(table.rows, years.tolist(), months.tolist(), days.tolist(), strict=True):
        try:
            day_numbers.append(datetime.date(*map(int, date)).toordinal())
        except (ValueError, OverflowError):
            raise _not_a_time(table, row, column) from None
    return np.array(day_numbers, float)
