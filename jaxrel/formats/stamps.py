"""When each row of a table holds, from whichever columns tell it."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from jaxrel.formats.grids import Row
from jaxrel.formats.headings import Column, is_unit
from jaxrel.formats.table import Table
from jaxrel.model.units import parse_unit, plain_text

ROLES = {
    "date": "date, datetime, timestamp, date time utc, timestamp utc, date time local, valid time, datum, fecha",
    "time": "time, time utc, local time, time of day, elapsed time, zeit, uhrzeit",
    "year": "year, yr",
    "month": "month, mo",
    "day": "day, dy, day of year, doy",
    "hour": "hour, hours, hr, h, hour of year, hour of day, hour ending, he, hour beginning",
    "minute": "minute, min",
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"(?:^|t|\s)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|[a-z]{2,3}t)? ?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
_UNIX_ZERO = datetime.date(1970, 1, 1).toordinal()
_DAY = 86400
_ESCAPE = "Or give 'step', to take the rows as evenly spaced"


class Stamps(NamedTuple):
    seconds: np.ndarray
    columns: list[Column]
    dated: bool  # If so, `seconds // 86400` is the date's ordinal.


class _Written(NamedTuple):
    """A cell's date as its fields in their order, and its time of day in seconds."""

    date: tuple[str, ...]
    clock: int


def read_stamps(table: Table, value: Column) -> Stamps | None:
    """None if no column tells the time."""
    found = {c.role: c for c in reversed(table.columns) if c.role in ROLES and c != value}
    if "hour" not in found and len(found) > 1:
        found.pop("minute", None)  # Beside a date, 'min' is the day's lowest value.
    first = table.columns[0]
    if not found and first != value and _written(table.rows[0].cells[first.place]):
        found["date"] = first
    if "time" in found and "date" not in found and _holds_dates(table, found["time"]):
        found["date"] = found.pop("time")
    if not found:
        return None
    clock = found.get("time") or found.get("hour")
    seconds = _clock(table, clock) if clock else np.zeros(len(table.rows))
    if "date" in found:
        days, own = _dates(table, found["date"])
        if own.any():
            return Stamps(days * _DAY + own, [found["date"]], True)
    elif "month" in found and "day" in found:
        years = _numbers(table, found["year"]) if "year" in found else None
        days = _ordinals(table, found["day"], years, _numbers(table, found["month"]), _numbers(table, found["day"]))
    elif "day" in found:
        days = _unwrapped(_numbers(table, found["day"]))
    elif clock:
        falls = (np.diff(seconds, prepend=seconds[0]) < -_DAY / 2) & (seconds.max() <= _DAY)
        days = np.cumsum(falls)
    elif "minute" in found:
        days = np.zeros(len(table.rows))
    else:
        raise table.error(f"months and years are not of one length. Add a column of dates. {_ESCAPE}")
    if "minute" in found and "time" not in found:
        seconds = seconds + 60 * _numbers(table, found["minute"])
    return Stamps(
        np.rint(days * _DAY + seconds), list(found.values()), "date" in found or {"month", "day"} <= set(found)
    )


def _numbers(table: Table, column: Column) -> np.ndarray:
    values = []
    for row in table.rows:
        value, unit = table.number(row, column)
        if (unit and not parse_unit(unit)) or abs(value) > 1e13:
            raise _not_a_time(table, row, column)
        values.append(value)
    return np.array(values)


def _not_a_time(table: Table, row: Row, column: Column) -> Exception:
    message = f"'{table.text(row, column)[:40]}' is not a date or time like 2024-01-31 13:00. {_ESCAPE}"
    return table.error(message, row, column)


def _unwrapped(days: np.ndarray) -> np.ndarray:
    """Days of the week or of the year begin again at 1."""
    before = np.concatenate([days[:1], days[:-1]])
    return days + np.cumsum(np.where((days == 1) & (before > 1), before, 0))


def _written(cell: Any) -> _Written | None:
    """None for a plain number, and for what is no date or time."""
    if isinstance(cell, datetime.timedelta):
        return _Written((), round(cell.total_seconds()))
    if isinstance(cell, datetime.datetime):
        cell = (cell + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    text, clock = plain_text(str(cell)[:80]).lower(), 0
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        zone = (3600 * int(match[6]) + 60 * int(match[7] or 0)) * (1 if match[5] == "+" else -1) if match[5] else 0
        text, clock = text[: match.start()], 3600 * hour + 60 * int(match[2]) + int(match[3] or 0) - zone
    elif compact := re.fullmatch(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t: ]?([012]\d)(\d\d)?(?:\d\d)?)?", text):
        return _Written(compact.groups()[:3], 3600 * int(compact[4] or 0) + 60 * int(compact[5] or 0))
    fields = tuple(word[:3] if word.isalpha() else word for word in re.findall(r"[0-9]+|[a-z]+", text))
    fields = tuple(word for word in fields if word.isdigit() or word in _MONTHS)
    if len(fields) == 3 or (match and len(fields) in (0, 2)):
        return None if re.search(r"\de[-+]\d", text) else _Written(fields, clock)
    return None


def _holds_dates(table: Table, column: Column) -> bool:
    if written := _written(table.rows[0].cells[column.place]):
        return bool(written.date)
    return not is_unit(column.unit) and table.number(table.rows[0], column)[0] > 20_000


def _clock(table: Table, column: Column) -> np.ndarray:
    """In seconds."""
    if _written(table.rows[0].cells[column.place]):
        written = _all_written(table, column)
        return np.array([each.clock for each in written], float)
    values, unit = _numbers(table, column), parse_unit(column.unit)
    if unit and unit.dimension == "time":
        return values * unit.scale * 3600
    if column.role == "time" and len(values) > 1 and np.median(np.abs(np.diff(values))) != 1:
        raise table.error(f"its unit is not known. Head it 'time (h)' or 'time (min)'. {_ESCAPE}", None, column)
    return values * 3600


def _all_written(table: Table, column: Column) -> list[_Written]:
    found = []
    for row in table.rows:
        if not (written := _written(row.cells[column.place])):
            raise _not_a_time(table, row, column)
        found.append(written)
    return found


def _dates(table: Table, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Each row's day as an ordinal, and its seconds in that day."""
    if not _written(table.rows[0].cells[column.place]):
        numbers = _numbers(table, column)
        if numbers.min() > 1e8 and numbers.max() < 1e10:
            return numbers // _DAY + _UNIX_ZERO, numbers % _DAY
        if numbers.min() < 1000 or numbers.max() > 1e5:
            raise _not_a_time(table, table.rows[0], column)
        return numbers // 1 + _SERIAL_ZERO, 60 * np.rint(numbers % 1 * 1440)
    written = _all_written(table, column)
    clocks = np.array([each.clock for each in written], float)
    if not any(each.date for each in written):
        return np.cumsum(np.diff(clocks, prepend=clocks[0]) < -_DAY / 2), clocks
    sample = written[0].date
    for row, each in zip(table.rows, written, strict=True):
        if len(each.date) != len(sample) or any(len(word) > 4 for word in each.date):
            raise _not_a_time(table, row, column)
    fields = np.array([[_MONTHS.index(w) + 1 if w in _MONTHS else int(w) for w in each.date] for each in written]).T
    if len(sample[0]) == 4 and len(sample) == 3:
        return _ordinals(table, column, *fields), clocks
    years = fields[2] + 2000 * (fields[2] < 100) if len(sample) == 3 else None
    orders = [(0, 1), (1, 0)]  # The places of the month and the day.
    orders = (
        [o for o in orders if sample[o[0]] in _MONTHS] or [o for o in orders if fields[o[0]].max() <= 12] or orders[:1]
    )
    readings = [_ordinals(table, column, years, fields[month], fields[day]) for month, day in orders]
    # Hourly rows run on from one day into the next under just one reading. One row a day could be one a month.
    if (
        len(readings) > 1
        and not np.array_equal(np.diff(readings[0]), np.diff(readings[1]))
        and np.diff(readings[0]).all()
    ):
        message = f"'{table.text(table.rows[-1], column)}' may be day or month first. Write dates as in 2024-01-31"
        raise table.error(f"{message}. {_ESCAPE}", table.rows[-1], column)
    return min(readings, key=lambda days: np.abs(np.diff(days)).sum()), clocks


def _ordinals(table: Table, column: Column, years: Any, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    # A typical year joins months from different years. Its rows, like those with no year, go into a year that fits.
    turns = np.diff(months)
    if years is None or ((np.diff(years) != 0) & (turns == 1)).any():
        passed = np.cumsum(np.concatenate([[0], turns == -11]))
        leap_days = passed[(months == 2) & (days == 29)]
        years = passed + (2004 - leap_days[0] if len(leap_days) else 2001)
    found = []
    for row, *date in zip(table.rows, years.tolist(), months.tolist(), days.tolist(), strict=True):
        try:
            found.append(datetime.date(*map(int, date)).toordinal())
        except (ValueError, OverflowError):
            raise _not_a_time(table, row, column) from None
    return np.array(found, float)
