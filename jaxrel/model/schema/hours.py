"""Working hours, such as `mon-fri 08:00-16:00`."""

import re
from collections.abc import Iterable, Iterator

from jaxrel.errors import ModelError, suggest
from jaxrel.model.conditions import Shifts
from jaxrel.model.schema.grammar import Rule, Schema, shown

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MINUTES_A_DAY = 24 * 60
MINUTES_A_WEEK = 7 * MINUTES_A_DAY

_SPAN = re.compile(r"(?P<days>[a-z]+(?:[-,][a-z]+)*)?\s*(?:(?P<start>\d\d?:\d\d)-(?P<end>\d\d?:\d\d))?", re.ASCII)
_EXAMPLE = "Write days and times like 'mon-fri 08:00-16:00', or a list of such spans"


class Hours(Rule):
    def read(self, value: object, path: str) -> str:
        if not isinstance(value, str):
            raise ModelError(f"expected working hours, not {shown(value)}. {_EXAMPLE}", path)
        list(_spans(value, path))
        return value

    def schema(self) -> Schema:
        return {"type": "string", "description": "days and times, like 'mon-fri 08:00-16:00'"}


def shifts(texts: Iterable[str]) -> Shifts:
    """Returns the shifts that the texts describe, with those that touch joined.

    There are none if they fill the week.
    """
    joined: list[tuple[int, int]] = []
    for start, end in sorted(span for text in texts for span in _spans(text, "")):
        if joined and start <= joined[-1][1]:
            start = joined[-1][0]
            end = max(end, joined.pop()[1])
        joined.append((start, end))
    return () if joined == [(0, MINUTES_A_WEEK)] else tuple(joined)


def spelt_out(week: Shifts) -> str:
    """Returns the shifts as text, with their hours a week."""

    def moment(minutes: int) -> str:
        return f"{minutes // 60:02}:{minutes % 60:02}"

    def span(start: int, end: int) -> str:
        day, first = divmod(start, MINUTES_A_DAY)
        last_day, last = divmod(end - 1, MINUTES_A_DAY)
        until = "-" if day == last_day else f" to {DAYS[last_day][:3]} "
        return f"{DAYS[day][:3]} {moment(first)}{until}{moment(last + 1)}"

    return f"{', '.join(span(*shift) for shift in week)} ({sum(end - start for start, end in week) / 60:g} h a week)"


def _spans(text: str, path: str) -> Iterator[tuple[int, int]]:
    """Yields the start and end of each shift in minutes. A shift that ends before it starts runs into the next day."""
    tidy = re.sub(r"\s*([-,])\s*", r"\1", text.strip().lower().replace("\N{EN DASH}", "-"))
    if not tidy or not (match := _SPAN.fullmatch(tidy)):
        raise ModelError(f"the hours {shown(text)} are not understood. {_EXAMPLE}", path)
    start, end = (_minutes(match[key] or usual, path) for key, usual in (("start", "0:00"), ("end", "24:00")))
    if start in (end, MINUTES_A_DAY):
        raise ModelError(f"the hours {shown(text)} hold no time. A whole day is 00:00-24:00", path)
    length = (end - start - 1) % MINUTES_A_DAY + 1
    for day in _days(match["days"] or "daily", path):
        first = day * MINUTES_A_DAY + start
        yield first, min(first + length, MINUTES_A_WEEK)
        if first + length > MINUTES_A_WEEK:
            yield 0, first + length - MINUTES_A_WEEK


def _minutes(clock: str, path: str) -> int:
    hours, minutes = map(int, clock.split(":"))
    if minutes > 59 or 60 * hours + minutes > MINUTES_A_DAY:
        raise ModelError(f"the hours hold '{clock}', which is not a time of day", path)
    return 60 * hours + minutes


def _days(text: str, path: str) -> Iterator[int]:
    for item in ("mon-sun" if text == "daily" else text).split(","):
        if item.count("-") > 1:
            raise ModelError(f"the hours hold '{item}', which is not a range of days. {_EXAMPLE}", path)
        ends = [_day(word, path) for word in item.split("-")]
        yield from ((ends[0] + later) % 7 for later in range((ends[-1] - ends[0]) % 7 + 1))


def _day(word: str, path: str) -> int:
    for number, name in enumerate(DAYS):
        if len(word) >= 3 and name.startswith(word):
            return number
    hint = suggest(word, [*(name[:3] for name in DAYS), "daily"])
    raise ModelError(f"the hours hold '{word}', which is not a day of the week. {hint}", path)
