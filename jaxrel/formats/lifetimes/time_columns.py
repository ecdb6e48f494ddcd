"""Which columns hold the times of a record: ages or dates, exact or as the ends of an interval."""

import contextlib
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.roles import Roles, candidates, ignoring, naming
from jaxrel.formats.lifetimes.status import ANSWERS, WORDS
from jaxrel.formats.lifetimes.vocabulary import AGES, ANY_TIME, PAIRS, START, VOCABULARY
from jaxrel.formats.tables.event_dates import is_date, read_days
from jaxrel.formats.tables.headings import Column, spaced, squashed
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import is_number, listed
from jaxrel.model.units import parse_unit

_SERIAL = re.compile(r"[1-5]\d{4}(\.\d+)?")  # A date, as a spreadsheet counts it.
_TIME_UNITS = (1, 24, 168, 730, 8760)  # In hours.


class TimeColumns(NamedTuple):
    time: Column | None  # Of a failure, or of the end of a survival.
    working: Column | None  # When the part was last seen working, before it was found failed.
    seen: Column | None  # When a part that did not fail was last seen.
    entry: Column | None
    installed: Column | None
    are_dates: bool

    @property
    def marks_failures(self) -> bool:
        """Whether a row with no `time` is a survivor."""
        return bool(self.time and (self.time.role in ("found", "failure_date") or self.seen))


def find_time_columns(roles: Roles) -> TimeColumns:
    """Returns the columns of time, or raises a `Question` if they could be read in several ways."""
    for column in roles.having("", "event", "failures"):  # A column 'Failed' may hold the date of the failure.
        is_headed = VOCABULARY.column(0, column.heading).role in ("event", "failures")
        is_free = column.place not in roles.places.values() and squashed(column.heading) != "status"
        if is_headed and is_free and _holds_dates(roles, column):
            roles.give(column, "failure_date")
    if not roles.having(*AGES, "exposure", "found", "failure_date") or roles.having("found", "working"):
        _pair_up(roles)
    time = _time(roles)
    are_dates = time is not None and _are_dates(roles, time)

    def column_of(role: str) -> Column | None:
        matching = roles.having(role)
        if not are_dates and role not in roles.named and role != "entry":  # Beside ages, dates are only remarks.
            matching = [each for each in matching if not _holds_dates(roles, each)]
        return roles.only(matching, role)

    working, seen = column_of("working"), column_of("seen")
    if time and time.role == "found" and not working:
        working, seen = seen, None
        if not working:
            table = roles.table
            message = f"'{time.heading}' ends an interval, and no column says when the part was last seen working"
            exact = Choice("If the times are exact", naming(table, time=time))
            raise Question(table.error(message), [exact, *candidates(table, "working", roles.having("")[:3])])
    if time and time.role == "failure_date" and working and not seen and "working" not in roles.named:
        working, seen = None, working
    entry = column_of("entry")
    installed = roles.one("installed") if are_dates else None
    if time and not are_dates:
        _ask_about_dates(roles, time)
        _ask_about_start(roles, time)
    return TimeColumns(time, working, seen, entry, installed, are_dates)


def _are_dates(roles: Roles, time: Column) -> bool:
    """Returns whether the times are to be read as dates. If they are bad ones, reading them will say so."""
    is_headed = time.role in ("date", "failure_date") and bool(roles.having("installed"))
    return _holds_dates(roles, time) or "installed" in roles.named or is_headed


def _holds_dates(roles: Roles, column: Column) -> bool:
    def is_serial(each: Column) -> bool:
        return bool(codes := roles.codes(each)) and all(map(_SERIAL.fullmatch, codes))

    installed = roles.having("installed")
    is_likely = bool(installed) and column.role not in AGES
    if (cell := roles.first_cell(column)) is None:
        return is_likely
    if is_date(cell, packed=bool(installed)):
        return True
    if column.unit:
        return False
    # Reading them as dates refuses a spreadsheet's serial numbers, which must not pass for ages.
    if is_serial(column) and any(map(is_serial, installed)):
        return True
    # Beside an installation, 'Failed: 2011' is a year.
    return is_likely and bool(re.fullmatch(r"(19|20)\d\d(\.0)?", str(cell)))


def _pair_up(roles: Roles) -> None:
    """Gives roles to headings that count only in pairs, such as 'left' and 'right'."""
    pairs = {role: roles.having(role) for role in ("working", "found", "start", "stop")}
    for column in roles.having(""):
        if role := PAIRS.column(column.place, column.heading).role:
            pairs[role].append(column)
    if pairs["working"] and pairs["found"]:
        for role in ("working", "found"):
            if not roles.having(role) and (chosen := roles.only(pairs[role], role)):
                roles.give(chosen, role)
    elif pairs["start"] and pairs["stop"] and not roles.having("found", "working"):
        start, stop = pairs["start"][0], pairs["stop"][0]
        table = roles.table
        choices = [
            Choice("If a failure came at some time between the two", naming(table, working=start, found=stop)),
            Choice("If it was watched from the one to the other", naming(table, entry=start, time=stop)),
        ]
        if roles.is_dated(start):
            choices.append(Choice("If it was also new at the first", naming(table, installed=start, time=stop)))
        message = f"{listed([start, stop])} could bound an interval that holds a failure, or a part's observation"
        raise Question(table.error(message), choices)


def _time(roles: Roles) -> Column | None:
    """Returns the column that the user named, or else one of ages, or else one of dates."""
    if named := roles.named.keys() & {"time", "found", "exposure"}:
        if len(named) > 1:
            raise roles.table.error("name a column for just one of 'time', 'found' and 'exposure'")
        return roles.one(*named)
    time = roles.one(*AGES) or roles.one("exposure")
    found = roles.one("found")
    if time and found and (earlier := roles.having("working", "seen")):
        exact = naming(roles.table, time=time) + ignoring(roles.table, found, *earlier)
        choices = [Choice("To use the intervals", naming(roles.table, found=found)), Choice("To use the times", exact)]
        raise Question(roles.table.error(f"both {listed([time, found])} could hold the failures"), choices)
    if time and not _holds_dates(roles, time):
        return time
    dated = roles.only([each for each in (time, found, roles.one("failure_date")) if each], "time")
    is_lone = len(roles.columns) == 1 and not roles.having("working", "seen", "installed")
    return dated or roles.one("date") or (roles.columns[0] if is_lone else None)


def _ask_about_dates(roles: Roles, time: Column) -> None:
    """Asks about a duration beside the date of a failure, which is more often the repair's than the life."""
    table = roles.table
    is_vague = bool(ANY_TIME.fullmatch(spaced(time.heading))) and time.role in AGES
    if time.place in roles.places.values() or not (is_vague or spaced(time.heading) == "age"):
        return
    dated = [each for each in roles.columns if roles.is_dated(each)]
    starts = [each for each in dated if each.role == "installed"]
    ends = [each for each in dated if each.role != "installed"]
    failures = [each for each in ends if each.role in ("failure_date", "date")]
    meanings = {(WORDS | ANSWERS).get(code) for c in roles.having("", "event", "censored") for code in roles.codes(c)}
    has_survivors = meanings >= {True, False} or roles.having("suspensions", "censoring_time")
    is_doubtful = (is_vague and ends and not has_survivors) or (starts and failures)
    if is_doubtful and not any(_lies_between(roles, time, start, end) for start in starts for end in ends):
        end = (failures or ends)[0]
        by_dates = ignoring(table, time) + ([] if failures else naming(table, time=end))
        message = (
            f"'{time.heading}' could be the part's age at '{end.heading}', or another time, such as that of its repair"
        )
        choices = [Choice("To go by the dates", by_dates), Choice("If it is the age", naming(table, time=time))]
        raise Question(table.error(message), choices)


def _lies_between(roles: Roles, time: Column, start: Column, end: Column) -> bool:
    """Returns whether each time is that from the one date to the other, but for rounding."""
    table = replace(roles.table, notes=[])
    unit = parse_unit(time.unit)
    rows = [row for row in table.rows if not any(table.is_blank(row, each) for each in (time, start, end))]
    for order in ("day-first", "month-first"):
        with contextlib.suppress(ModelError):
            days = read_days(table, [start, end], order)
            hours = 24 * np.array([days[row.line, end.place] - days[row.line, start.place] for row in rows])
            times = np.array([table.number(row, time)[0] for row in rows])
            scales = [unit.scale] if unit and unit.dimension == "time" else _TIME_UNITS
            if rows and any(np.allclose(times * scale, hours, rtol=0.02, atol=max(scale, 24)) for scale in scales):
                return True
    return False


def _ask_about_start(roles: Roles, time: Column) -> None:
    """Asks about a column of earlier ages, such as 'start' or 'last inspected'."""
    table = roles.table
    has_status = bool(roles.having("event", "censored"))
    for column in roles.having("", *(["seen"] if has_status and "seen" not in roles.named else [])):
        if not START.search(spaced(column.heading)):
            continue
        rows = [row for row in table.rows if not table.is_blank(row, column)]
        if set(roles.codes(column)) <= {"0"} or (column.role and all(table.is_blank(row, time) for row in rows)):
            continue
        if all(is_number(cell := row.cells[column.place]) and not is_date(cell) for row in rows):
            choices = [
                Choice("If the failure came at some time after it", naming(table, working=column)),
                Choice("If the part was watched from that age", naming(table, entry=column)),
                Choice("If neither", ignoring(table, column)),
            ]
            message = f"'{column.heading}' could start an interval that holds the failure, or the part's observation"
            raise Question(table.error(message), choices)
