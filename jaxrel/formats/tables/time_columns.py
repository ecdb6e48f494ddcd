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
from jaxrel.formats.tables.headings import Column, is_unit, squashed, words
from jaxrel.formats.tables.table import Table
from jaxrel.formats.tables.timestamps import DAY, ESCAPE, HOUR, Dates, numbered, numbers, written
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


class Stamps(NamedTuple):
    seconds: np.ndarray
    columns: list[Column]
    dated: bool  # If so, `seconds // DAY` is the date's ordinal.
    is_standard: bool = False  # The clock does not change for daylight saving.
    has_long_day: bool = False


def find(table: Table) -> list[Column]:
    """Those with a known heading first. The role 'period' is for numbers within a day or an hour."""
    top = replace(table, rows=table.rows[:_SAMPLE], notes=[])
    known = [column for column in table.columns if column.role in ROLES]
    guessed = [column._replace(role=_role(top, column)) for column in table.columns if not column.role]
    for place, column in enumerate(known):
        moment = written(table.rows[0].cells[column.place])
        has_dates = column.role in ("time", "day", "hour") and moment and moment.date
        if has_dates or (column.role == "time" and not moment and _holds_serial_dates(top, column)):
            known[place] = column._replace(role="date")
    return known + [column for column in guessed if column.role]


def _holds_serial_dates(table: Table, column: Column) -> bool:
    with contextlib.suppress(ModelError):
        return not is_unit(column.unit) and table.number(table.rows[0], column)[0] > 20_000
    return False


def _role(table: Table, column: Column) -> str:
    cells, heading_words = [row.cells[column.place] for row in table.rows], words(column.heading)
    moments = [moment for moment in map(written, cells) if moment]
    if len(moments) > len(cells) / 2:
        return "date" if moments[0].date else "time"
    hints = (role for role, known in _HINTS.items() if any(re.fullmatch(known, word) for word in heading_words))
    hint = next(hints, "")
    unit = parse_unit(column.unit)
    if is_unit(column.unit) and unit and unit.dimension != "time":
        return ""
    is_time = is_unit(column.unit) and hint != "hour"
    with contextlib.suppress(ModelError):
        moves = np.diff(given := numbers(table, column))
        is_even = len(moves) > 1 and moves[0] != 0 and np.allclose(moves, moves[0], rtol=1e-2, atol=0)
        if is_time and is_even:
            return "time"
        if (given.min() > 20_000 and hint == "date") or (given.min() > 1e9 and is_even and not moves[0] % 60):
            return "date"
        counts_on = np.isin(moves, (0, 1, -1)).mean() > 0.6 if len(moves) else True
        if None not in map(numbered, cells) and hint != "date" and not is_time:
            return hint if counts_on or (hint == "hour" and _are_packed(given)) else ""
    return ""


def look_like_time(table: Table, value: Column) -> list[Column]:
    def does(column: Column) -> bool:
        cells = [str(row.cells[column.place]) for row in table.rows[:_SAMPLE]]
        unit = parse_unit(column.unit)
        is_headed = any(map(_OF_TIME.fullmatch, words(column.heading))) or bool(unit and unit.dimension == "time")
        return is_headed or sum(bool(_LIKE_TIME.search(cell)) for cell in cells) > len(cells) / 2

    return [column for column in table.columns if column.place != value.place and does(column)]


def readings(columns: Sequence[Column]) -> Iterator[Callable[[Table], Stamps]]:
    """Each way in which the columns might tell the time, the likeliest first."""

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
        yield from (functools.partial(_stamps, day_column, time) for time in [*times, []])
    if not days:
        yield from (functools.partial(_stamps, [], time) for time in times or [minutes] * len(minutes))


def _stamps(of_day: list[Column], of_time: list[Column], table: Table) -> Stamps:
    columns, roles = of_day + of_time, {column.role: column for column in of_day}
    dates, is_dated = _dates(table, roles), "date" in roles or {"month", "day"} <= roles.keys()
    is_standard = any(map(_STANDARD_TIME.fullmatch, (word for each in columns for word in words(each.heading))))
    if dates and not of_time:
        seconds = dates.days * DAY + _past_midnight(dates.days, dates.clocks)
        return Stamps(np.rint(seconds), columns, is_dated, is_standard or dates.is_standard)
    if dates and len(np.unique(dates.clocks)) > 2:
        return _stamps(of_day, [], table)
    first, *finer = of_time
    clock = _periods(table, first, dates) if first.role == "period" else _clock(table, first, dates is not None)
    for column in finer:
        given = numbers(table, column)
        clock = clock + (60 * given if column.role == "minute" else (given - 1) * HOUR / max(given.max(), 1))
    if not dates:
        days = timestamps.days_passed(clock) if clock.max() <= DAY else 0
        return Stamps(np.rint(days * DAY + clock), columns, False)
    clock = _past_midnight(dates.days, clock)
    extra = _extra_hours(dates.days, clock, is_dated and not is_standard)
    if extra.any():
        table.notes.append("its clock changes for daylight saving, so a day may have 23 or 25 hours")
    return Stamps(np.rint(dates.days * DAY + clock + extra), columns, is_dated, is_standard, bool(extra.any()))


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
    """Whether they can be times of day such as 0030 and 2400."""
    return bool(100 <= given.max() <= 2500 and given.min() >= 0 and (given % 100 < 60).all() and not (given % 1).any())


def _clock(table: Table, column: Column, has_days: bool) -> np.ndarray:
    if written(table.rows[0].cells[column.place]):
        return timestamps.clocks(table, column)
    given, unit = numbers(table, column), parse_unit(column.unit)
    moves, is_stated = np.diff(given), squashed(column.unit) != squashed(column.heading)
    has_zeros = any(re.fullmatch(r"0\d{3}", str(row.cells[column.place])) for row in table.rows[:_SAMPLE])
    if unit and unit.dimension == "time" and (is_stated or unit.scale != 1):
        return given * unit.scale * HOUR
    if _are_packed(given) and (has_days or has_zeros or moves.min(initial=0) < -1200):
        return given // 100 * HOUR + given % 100 * 60
    if column.role == "minute":
        return given * 60
    if column.role == "time" and len(moves) and np.median(np.abs(moves)) != 1:
        if has_days and 0 <= given.min() <= given.max() <= 1:
            return 60 * np.rint(given * 1440)  # A spreadsheet's share of a day.
        raise table.error(f"its unit is not known. Head it 'time (h)' or 'time (min)'. {ESCAPE}", None, column)
    return given * HOUR


def _periods(table: Table, column: Column, dates: Dates | None) -> np.ndarray:
    """The highest number in a day tells how long its periods are."""
    given = numbers(table, column)
    given += given.min() == 0
    days = dates.days if dates else np.cumsum(np.abs(np.diff(given, prepend=given[0])) > 12)
    _, day = np.unique(days, return_inverse=True)
    highest = np.zeros(day.max() + 1)
    np.maximum.at(highest, day, given)
    highest = np.maximum.accumulate(highest)
    counts = _PERIODS_A_DAY[np.minimum(np.searchsorted(_PERIODS_A_DAY * 25 / 24, highest), len(_PERIODS_A_DAY) - 1)]
    if dates and len(highest) > 1 and highest[0] == highest[-1] and not 24 % highest[0]:
        counts = highest
    if not 23 / 24 <= highest[-1] / counts[-1] <= 25 / 24 or not (dates or day.any()):
        raise table.error(f"its numbers do not tell how long a period is. {ESCAPE}", None, column)
    table.notes.append(f"took the periods under '{column.heading}' to last {1440 / counts[0]:g} min")
    return (given - 1) * DAY / counts[day]


def _past_midnight(days: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """A day that ends at 24:00 may write that as 00:00."""
    falls = (np.diff(days, prepend=np.nan) == 0) & (clock == 0) & (np.roll(clock, 1) > DAY / 2)
    return clock + DAY * (falls & (np.diff(days, append=np.nan) != 0))


def _extra_hours(days: np.ndarray, clock: np.ndarray, may_be_short: bool) -> np.ndarray:
    """By row: what earlier days gained by counting on to hour 25, less what they lost by ending at hour 23."""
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
    """Whether clocks go on that day in North America, Europe, Australia or New Zealand."""
    date = datetime.date.fromordinal(int(min(max(ordinal, 1), 3e6)))
    first_days = {3: (8, 25), 9: (24,), 10: (1,)}.get(date.month, ())
    return date.weekday() == 6 and any(0 <= date.day - first < 7 for first in first_days)
