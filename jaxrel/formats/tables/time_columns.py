"""Which columns of a table tell the time, by their headings or their cells, and how they combine."""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.formats.tables import timestamps
from jaxrel.formats.tables.dates import DAY, HOUR, timestamp
from jaxrel.formats.tables.headings import Column, is_unit, squashed, words
from jaxrel.formats.tables.table import Table
from jaxrel.formats.tables.timestamps import OR_GIVE_STEP, Dates, numbers, period_number
from jaxrel.model.units import parse_unit

ROLES = {
    "date": "date, datetime, timestamp, date time utc, timestamp utc, date time local, valid time, datum, fecha",
    "time": "time, time utc, local time, time of day, elapsed time, zeit, uhrzeit",
    "year": "year, yr",
    "month": "month, mo",
    "day": "day, dy, day of year, doy",
    "hour": "hour, hours, hr, h, hour of year, hour of day, hour ending, he, hour beginning",
    "minute": "minute, min, mn",
}
_SAMPLE = 30  # Rows by which a column is told.
_LEAST_SERIAL_DATE = 20_000  # In 1954, as a spreadsheet counts days.
_PERIODS_A_DAY = np.array([24, 48, 96, 144, 288, 1440])
# Headings that have other uses too, so the cells must bear them out.
_HINTS = {
    "hour": r"hours?|hr|he|hh|hhmm|hrmn|hora|heure|stunde|utc|gmt|[lecmp][sdp]?t|[acew]e[sd]?t|[bij]st",
    "period": r"\w*period[eo]?|\w*interval|sp|tp|[ip][st][pu]|slot|block|halfhour",
    "date": r"\w*date|\w*time|\w*stamp|datum|epoch|unix|t|ts|dt",
    "year": "yyyy|jahr",
    "month": "mm|mon|monat",
    "day": "dd|tag",
}
_OF_TIME = re.compile("|".join([_HINTS["period"], r"\w*date|\w*time|\w*stamp|datum|epoch|hours?|weeks?|quarter|step"]))
_LIKE_TIME = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d{4}-?[wq]\d|^pt\d", re.IGNORECASE)
_STANDARD_TIME = re.compile("utc|gmt|z|[lecmp]st|aest|standard")


class Times(NamedTuple):
    """The time of each row, and the columns that tell it."""

    seconds: np.ndarray
    columns: list[Column]
    is_dated: bool  # If so, `seconds // DAY` is the date's ordinal.
    is_standard: bool = False  # The clock does not change for daylight saving.
    has_uneven_days: bool = False  # Some day counts 23 or 25 hours.


def find(table: Table) -> list[Column]:
    """Returns the columns that may tell the time, each with its role. Those with a known heading come first.

    The role 'period' is for numbers within a day or an hour.
    """
    top = replace(table, rows=table.rows[:_SAMPLE], notes=[])
    known = [column for column in table.columns if column.role in ROLES]
    guessed = [column._replace(role=_role_by_cells(top, column)) for column in table.columns if not column.role]
    for place, column in enumerate(known):
        stamp = timestamp(table.rows[0].cells[column.place])
        has_dates = column.role in ("time", "day", "hour") and stamp and stamp.date
        if has_dates or (column.role == "time" and not stamp and _holds_serial_dates(top, column)):
            known[place] = column._replace(role="date")
    return known + [column for column in guessed if column.role]


def _holds_serial_dates(table: Table, column: Column) -> bool:
    with contextlib.suppress(ModelError):
        return not is_unit(column.unit) and table.number(table.rows[0], column)[0] > _LEAST_SERIAL_DATE
    return False


def _role_by_cells(table: Table, column: Column) -> str:
    """Returns the role of a column whose heading is not known, or '' if it does not tell the time."""
    cells = [row.cells[column.place] for row in table.rows]
    heading_words = words(column.heading)
    stamps = [stamp for stamp in map(timestamp, cells) if stamp]
    if len(stamps) > len(cells) / 2:
        return "date" if stamps[0].date else "time"
    hints = (role for role, known in _HINTS.items() if any(re.fullmatch(known, word) for word in heading_words))
    hint = next(hints, "")
    unit = parse_unit(column.unit)
    if is_unit(column.unit) and unit and unit.dimension != "time":
        return ""
    is_time = is_unit(column.unit) and hint != "hour"
    with contextlib.suppress(ModelError):
        given = numbers(table, column)
        moves = np.diff(given)
        is_even = len(moves) > 1 and moves[0] != 0 and np.allclose(moves, moves[0], rtol=1e-2, atol=0)
        if is_time and is_even:
            return "time"
        is_serial_date = given.min() > _LEAST_SERIAL_DATE and hint == "date"
        is_unix_time = given.min() > 1e9 and is_even and not moves[0] % 60
        if is_serial_date or is_unix_time:
            return "date"
        counts_on = np.isin(moves, (0, 1, -1)).mean() > 0.6 if len(moves) else True
        if None not in map(period_number, cells) and hint != "date" and not is_time:
            return hint if counts_on or (hint == "hour" and _are_packed(given)) else ""
    return ""


def look_like_time(table: Table, value: Column) -> list[Column]:
    """Returns the columns, other than `value`, whose headings or cells suggest time."""

    def looks_like_time(column: Column) -> bool:
        cells = [str(row.cells[column.place]) for row in table.rows[:_SAMPLE]]
        unit = parse_unit(column.unit)
        is_headed = any(map(_OF_TIME.fullmatch, words(column.heading))) or bool(unit and unit.dimension == "time")
        return is_headed or sum(bool(_LIKE_TIME.search(cell)) for cell in cells) > len(cells) / 2

    return [column for column in table.columns if column.place != value.place and looks_like_time(column)]


def readings(columns: Sequence[Column]) -> Iterator[Callable[[Table], Times]]:
    """Yields a function for each way in which the columns might tell the time, the likeliest first."""

    def having(*roles: str) -> list[Column]:
        return [column for role in roles for column in columns if column.role == role][:4]

    calendar = [*having("year")[:1], *having("month")[:1], *having("day")[:1]]
    days = [[column] for column in having("date")] + ([calendar] if having("day") else [])
    clocks, periods = having("time", "hour"), having("period")
    # Beside a date alone, 'min' is the day's lowest value.
    minutes = having("minute")[:1] if having("hour") or len(columns) == 1 else []
    times = [[clock, *minutes] if clock.role == "hour" else [clock] for clock in clocks]
    times += [[period] for period in periods] + [[clock, period] for clock in clocks for period in periods]
    for day_column in days:
        yield from (functools.partial(_times, day_column, time) for time in [*times, []])
    if not days:
        if minutes and not times:
            times = [minutes]
        yield from (functools.partial(_times, [], time) for time in times)


def _times(of_day: list[Column], of_time: list[Column], table: Table) -> Times:
    """Combines the columns that give the day with those that give the time within it. Either may be empty."""
    columns = of_day + of_time
    roles = {column.role: column for column in of_day}
    dates = _dates(table, roles)
    is_dated = "date" in roles or {"month", "day"} <= roles.keys()
    is_standard = any(map(_STANDARD_TIME.fullmatch, (word for each in columns for word in words(each.heading))))
    if dates and not of_time:
        seconds = dates.days * DAY + _past_midnight(dates.days, dates.clocks)
        return Times(np.rint(seconds), columns, is_dated, is_standard or dates.is_standard)
    if dates and len(np.unique(dates.clocks)) > 2:  # The dates have their own times of day.
        return _times(of_day, [], table)
    first, *finer = of_time
    clock = _periods(table, first, dates) if first.role == "period" else _clock(table, first, dates is not None)
    for column in finer:
        given = numbers(table, column)
        clock = clock + (60 * given if column.role == "minute" else (given - 1) * HOUR / max(given.max(), 1))
    if not dates:
        days = timestamps.days_passed(clock) if clock.max() <= DAY else 0
        return Times(np.rint(days * DAY + clock), columns, False)
    clock = _past_midnight(dates.days, clock)
    extra = _extra_hours(dates.days, clock, is_dated and not is_standard)
    if extra.any():
        table.notes.append("its clock changes for daylight saving, so a day may have 23 or 25 hours")
    return Times(np.rint(dates.days * DAY + clock + extra), columns, is_dated, is_standard, bool(extra.any()))


def _dates(table: Table, roles: dict[str, Column]) -> Dates | None:
    if "date" in roles:
        return timestamps.dates(table, roles["date"])
    if "day" not in roles:
        return None
    days = numbers(table, roles["day"])
    if "month" in roles:
        years = numbers(table, roles["year"]) if "year" in roles else None
        days = timestamps.ordinals(table, roles["day"], years, numbers(table, roles["month"]), days)
    else:  # Days of the week or of the year begin again at 1.
        before = np.concatenate([days[:1], days[:-1]])
        days = days + np.cumsum(np.where((days == 1) & (before > 1), before, 0))
    return Dates(days, 0 * days, False)


def _are_packed(given: np.ndarray) -> bool:
    """Returns whether the numbers can be times of day such as 0030 and 2400."""
    return bool(100 <= given.max() <= 2500 and given.min() >= 0 and (given % 100 < 60).all() and not (given % 1).any())


def _clock(table: Table, column: Column, has_days: bool) -> np.ndarray:
    """Returns the column's times in seconds: since midnight, or since the start if there are no days."""
    if timestamp(table.rows[0].cells[column.place]):
        return timestamps.clocks(table, column)
    given = numbers(table, column)
    moves = np.diff(given)
    unit = parse_unit(column.unit)
    is_unit_stated = squashed(column.unit) != squashed(column.heading)  # The heading 'hour' alone states none.
    has_leading_zeros = any(re.fullmatch(r"0\d{3}", str(row.cells[column.place])) for row in table.rows[:_SAMPLE])
    if unit and unit.dimension == "time" and (is_unit_stated or unit.scale != 1):
        return given * unit.scale * HOUR
    if _are_packed(given) and (has_days or has_leading_zeros or moves.min(initial=0) < -1200):
        return given // 100 * HOUR + given % 100 * 60
    if column.role == "minute":
        return given * 60
    if column.role == "time" and len(moves) and np.median(np.abs(moves)) != 1:
        if has_days and 0 <= given.min() <= given.max() <= 1:
            return 60 * np.rint(given * 1440)  # A spreadsheet's share of a day.
        raise table.error(f"its unit is not known. Head it 'time (h)' or 'time (min)'. {OR_GIVE_STEP}", None, column)
    return given * HOUR


def _periods(table: Table, column: Column, dates: Dates | None) -> np.ndarray:
    """Returns the start of each period, in seconds since midnight. A day's highest number tells how long they are."""
    given = numbers(table, column)
    if given.min() == 0:
        given += 1
    days = dates.days if dates else np.cumsum(np.abs(np.diff(given, prepend=given[0])) > 12)
    _, day = np.unique(days, return_inverse=True)
    highest = np.zeros(day.max() + 1)
    np.maximum.at(highest, day, given)
    highest = np.maximum.accumulate(highest)
    counts = _PERIODS_A_DAY[np.minimum(np.searchsorted(_PERIODS_A_DAY * 25 / 24, highest), len(_PERIODS_A_DAY) - 1)]
    if dates and len(highest) > 1 and highest[0] == highest[-1] and not 24 % highest[0]:  # Periods of some hours.
        counts = highest
    if not 23 / 24 <= highest[-1] / counts[-1] <= 25 / 24 or not (dates or day.any()):
        raise table.error(f"its numbers do not tell how long a period is. {OR_GIVE_STEP}", None, column)
    table.notes.append(f"took the periods under '{column.heading}' to last {1440 / counts[0]:g} min")
    return (given - 1) * DAY / counts[day]


def _past_midnight(days: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Returns the times of day, with 24:00 where a day writes its own end as 00:00."""
    falls = (np.diff(days, prepend=np.nan) == 0) & (clock == 0) & (np.roll(clock, 1) > DAY / 2)
    return clock + DAY * (falls & (np.diff(days, append=np.nan) != 0))


def _extra_hours(days: np.ndarray, clock: np.ndarray, may_be_short: bool) -> np.ndarray:
    """Returns, for each row, the seconds that earlier days gained with a 25th hour, less those lost with only 23."""
    ends = np.flatnonzero(np.diff(days) == 1)
    moves = np.diff(clock)
    if not len(ends) or not (moves > 0).any():
        return np.zeros(len(days))
    steps = np.where(ends > 0, moves[ends - 1], np.median(moves[moves > 0]))
    excess = clock[ends] + steps - DAY - clock[ends + 1]
    is_short = [may_be_short and is_spring_forward(day) for day in days[ends].tolist()]
    is_long = (excess == HOUR) & (clock[ends] >= DAY)
    extra = np.zeros(len(days))
    extra[ends + 1] = np.where(is_long | ((excess == -HOUR) & is_short), excess, 0)
    return np.cumsum(extra)


def is_spring_forward(ordinal: float) -> bool:
    """Returns whether clocks go forward on that day in North America, Europe, Australia or New Zealand."""
    date = datetime.date.fromordinal(int(min(max(ordinal, 1), 3e6)))
    first_days = {3: (8, 25), 9: (24,), 10: (1,)}.get(date.month, ())
    return date.weekday() == 6 and any(0 <= date.day - first < 7 for first in first_days)
