"""Which columns hold the times of a record: ages or dates, exact or as the ends of an interval."""

import contextlib
import re
from collections.abc import Callable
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

_SERIAL = re.compile(r"[1-5]\d{4}(\.\d+)?")
_TIME_UNITS = (1, 24, 168, 730, 8760)  # In hours.


class Clocks(NamedTuple):
    time: Column | None
    working: Column | None
    seen: Column | None
    entry: Column | None
    installed: Column | None
    are_dates: bool

    @property
    def marks_failures(self) -> bool:
        """Whether a row with no `time` is a survivor."""
        return bool(self.time and (self.time.role in ("found", "failure_date") or self.seen))


def find_clocks(roles: Roles) -> Clocks:
    table, has_installed = roles.table, bool(roles.having("installed"))

    def is_serial(column: Column) -> bool:
        return bool(codes := roles.codes(column)) and all(map(_SERIAL.fullmatch, codes))

    def holds_dates(column: Column) -> bool:
        cell = roles.first_cell(column)
        if cell is None or is_date(cell, packed=has_installed):
            return cell is not None or (has_installed and column.role not in AGES)
        # Reading them as dates refuses a spreadsheet's serial numbers, which must not pass for ages.
        if not column.unit and any(all(map(is_serial, [column, each])) for each in roles.having("installed")):
            return True
        # Beside an installation, 'Failed: 2011' is a year.
        is_year = re.fullmatch(r"(19|20)\d\d(\.0)?", str(cell)) and not column.unit
        return bool(has_installed and is_year and column.role not in AGES)

    for column in roles.having("", "event", "failures"):
        is_headed = VOCABULARY.column(0, column.heading).role in ("event", "failures")
        is_free = column.place not in roles.places.values() and squashed(column.heading) != "status"
        if is_headed and is_free and holds_dates(column):
            roles.give(column, "failure_date")
    if not roles.having(*AGES, "exposure", "found", "failure_date") or roles.having("found", "working"):
        _pair_up(roles)
    time = _time(roles, holds_dates)
    are_dates = bool(time and (holds_dates(time) or "installed" in roles.named))
    if time and not are_dates and time.role in ("date", "failure_date") and has_installed:
        are_dates = True  # Reading them will say what is wrong with them.

    def alike(role: str) -> Column | None:
        """Beside ages, a column of dates is a remark."""
        matching = roles.having(role)
        if not are_dates and role not in roles.named and role != "entry":
            matching = [each for each in matching if not holds_dates(each)]
        return roles.only(matching, role)

    working, seen = alike("working"), alike("seen")
    if time and time.role == "found" and not working:
        working, seen = seen, None
        if not working:
            message = f"'{time.heading}' ends an interval, and no column says when the part was last seen working"
            exact = Choice("If the times are exact", naming(table, time=time))
            raise Question(table.error(message), [exact, *candidates(table, "working", roles.having("")[:3])])
    if time and time.role == "failure_date" and working and not seen and "working" not in roles.named:
        working, seen = None, working
    clocks = Clocks(time, working, seen, alike("entry"), roles.one("installed") if are_dates else None, are_dates)
    if time and not are_dates:
        _ask_about_dates(roles, time)
        _ask_about_start(roles, time)
    return clocks


def _pair_up(roles: Roles) -> None:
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
        message = f"{listed([start, stop])} could bound an interval that holds a failure, or a part's watching"
        raise Question(table.error(message), choices)


def _time(roles: Roles, holds_dates: Callable[[Column], bool]) -> Column | None:
    """What the user named; else ages, before dates."""
    if named := roles.named.keys() & {"time", "found", "exposure"}:
        if len(named) > 1:
            raise roles.table.error("name a column for just one of 'time', 'found' and 'exposure'")
        return roles.one(*named)
    time, found = roles.one(*AGES) or roles.one("exposure"), roles.one("found")
    if time and found and (earlier := roles.having("working", "seen")):
        exact = naming(roles.table, time=time) + ignoring(roles.table, found, *earlier)
        choices = [Choice("To use the intervals", naming(roles.table, found=found)), Choice("To use the times", exact)]
        raise Question(roles.table.error(f"both {listed([time, found])} could hold the failures"), choices)
    if time and not holds_dates(time):
        return time
    dated = roles.only([each for each in (time, found, roles.one("failure_date")) if each], "time")
    is_lone = len(roles.columns) == 1 and not roles.having("working", "seen", "installed")
    return dated or roles.one("date") or (roles.columns[0] if is_lone else None)


def _ask_about_dates(roles: Roles, time: Column) -> None:
    """Beside the date of a failure, a duration is more often that of the repair than the life."""
    table, is_vague = roles.table, bool(ANY_TIME.fullmatch(spaced(time.heading))) and time.role in AGES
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
        message = f"'{time.heading}' could be the part's age at '{end.heading}', or another time, as of its repair"
        choices = [Choice("To go by the dates", by_dates), Choice("If it is the age", naming(table, time=time))]
        raise Question(table.error(message), choices)


def _lies_between(roles: Roles, time: Column, start: Column, end: Column) -> bool:
    """Whether each time is that from the one date to the other, but for rounding."""
    table, unit = replace(roles.table, notes=[]), parse_unit(time.unit)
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
            message = f"'{column.heading}' could start an interval that holds the failure, or the part's watching"
            raise Question(table.error(message), choices)
