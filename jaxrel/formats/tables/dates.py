"""The one reader of a cell that holds a date or a time of day. Times are in seconds, and days are ordinals."""

import datetime
import functools
import re
from typing import NamedTuple

from jaxrel.model.units import plain_text

DAY, HOUR = 86400, 3600
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# The places of the year, the month and the day.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}

_CLOCK = re.compile(
    r"(?:^|t|[\s_-])(?P<hour>\d\d?)[ab]?[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|[a-z]{2,3}t)?"
    r" ?(?:(?P<sign>[-+])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)?\*?$"
)
_PACKED = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[t:_ -]?([012]\d)([0-5]\d)?([0-5]\d)?z?)?")
_FROM_TO = re.compile(r" (?:[-–—]|to|bis) |(?<=:\d\d)[–—]|(?<=[\dz])/(?=\d{4}-)|(?<=:\d\d)-(?=\d+[./-])")
_NAMED_ZONE = re.compile(r" ?\([a-z/ ]+\)|\[[a-z_/]+\]")


class Timestamp(NamedTuple):
    """A date, a time of day or both, before the order of day and month is known."""

    date: tuple[str, ...]  # Its fields, as they are written. There are three, two with no year, or none.
    clock: int | None
    offset: int = 0  # From UTC. A period such as 00:00-00:30 is read as if its end were an offset.
    is_standard: bool = False  # It names a time that does not change for daylight saving.


def timestamp(cell: object) -> Timestamp | None:
    """Returns the cell's date or time, or the start of its period. It is None for a plain number or other text."""
    if isinstance(cell, datetime.timedelta):
        return Timestamp((), round(cell.total_seconds()))
    if isinstance(cell, datetime.datetime):
        cell = (cell + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    text = f"{cell:.15g}" if isinstance(cell, float) else plain_text(str(cell)[:100]).lower()
    halves = _FROM_TO.split(_NAMED_ZONE.sub("", text))
    if len(halves) == 2 and (start := _parsed(halves[0])) and (end := _parsed(halves[1])):
        is_date_then_time = start.clock is None and not end.date  # As in '1 May 2024 - 13:00'.
        return end._replace(date=start.date) if is_date_then_time else start
    return _parsed(" ".join(halves))


@functools.lru_cache(maxsize=4096)
def _parsed(text: str) -> Timestamp | None:
    if packed := _PACKED.fullmatch(text):
        date, time = packed.groups()[:3], packed.groups()[3:]
        return Timestamp(date, _seconds(*time) if time[0] else None)
    if not (clock := _CLOCK.search(text)):
        date = _date_fields(text)
        return Timestamp(date, None) if date and len(date) == 3 else None
    date = _date_fields(text[: clock.start()])
    if date is None or len(date) not in (0, 2, 3):
        return None
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = _seconds(clock["offset_hours"], clock["offset_minutes"]) * (-1 if clock["sign"] == "-" else 1)
    is_standard = bool(clock["sign"]) or clock["zone"] in ("z", "utc", "gmt")
    return Timestamp(date, _seconds(hour, clock["minute"], clock["second"]), offset, is_standard)


def _seconds(hours: str | int | None, minutes: str | None, seconds: str | None = None) -> int:
    return HOUR * int(hours or 0) + 60 * int(minutes or 0) + int(seconds or 0)


def _date_fields(text: str) -> tuple[str, ...] | None:
    """Returns the numbers and the names of months in the text, or None if it has a number like 1.5e-3."""
    if (packed := _PACKED.fullmatch(text)) and not packed[4]:
        return packed.groups()[:3]
    if re.search(r"\de[-+]\d", text):
        return None
    words = (word[:3] if word.isalpha() else word for word in re.findall(r"[0-9]+|[a-z]+", text))
    return tuple(word for word in words if word.isdigit() or word in MONTHS)


def year_month_day(date: tuple[str, ...], order: str) -> tuple[str, str, str]:
    """Returns a date's fields in this order. The year is empty if it has none.

    `order` is one of `ORDERS`. A first field of four digits overrules it, and so does the name of a month.
    """
    if len(date) == 3 and len(date[0]) == 4:
        order = "year-first"
    elif date[0] in MONTHS:
        order = "month-first"
    elif date[1] in MONTHS and order == "month-first":
        order = "day-first"
    year, month, day = ((*date, "")[place] for place in ORDERS[order])
    return year, month, day


def full_year(digits: str) -> int:
    """Returns the year. Two digits stand for one from 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year > 68 else 2000)


def month_number(field: str) -> int:
    return MONTHS.index(field) + 1 if field in MONTHS else int(field)


def ordinal(year: float, month: float, day: float) -> int | None:
    """Returns the number of the day, or None if there is no such date."""
    try:
        return datetime.date(int(year), int(month), int(day)).toordinal()
    except (ValueError, OverflowError):
        return None
