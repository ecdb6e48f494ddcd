"""Which columns hold the times of a record: ages or dates, exact or as the ends of an interval."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxrel.formats.lifetimes.roles import Roles
from jaxrel.formats.tables.calendar_dates import is_date
from jaxrel.formats.tables.headings import Column, Vocabulary, squashed
from jaxrel.formats.tables.table import is_number, listed

_AGES = ("time", "age", "other_time")
# These words have other uses, so they count only in pairs, and only where no column has the lifetimes.
PAIRS = Vocabulary(
    working="left, lower, lower bound, lower limit, left bound, left time, lower time, l, working",
    found="right, upper, upper bound, upper limit, right bound, right time, upper time, r, u, found",
    start="start, from, begin, tstart, start time, start age, start date, time1, t1",
    stop="end, to, stop, tstop, stop time, end age, end date, time2, t2",
)
_START = re.compile(r"last ?(inspect|seen|check|test)|\bt?start\b")
_SERIAL = re.compile(r"[1-5]\d{4}(\.\d+)?")
_NO_AGE = re.compile(r"\b(year|date)\b")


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
        cell = next((row.cells[column.place] for row in table.rows if not table.is_blank(row, column)), None)
        if cell is None or is_date(cell, packed=has_installed):
            return cell is not None or (has_installed and column.role not in _AGES)
        # Reading them as dates refuses a spreadsheet's serial numbers, which must not pass for ages.
        if not column.unit and any(all(map(is_serial, [column, each])) for each in roles.having("installed")):
            return True
        # Beside an installation, 'Failed: 2011' is a year.
        is_year = re.fullmatch(r"(19|20)\d\d(\.0)?", str(cell)) and not column.unit
        return bool(has_installed and is_year and column.role not in _AGES)

    for index, column in enumerate(roles.columns):
        if column.role in ("event", "failures") and not roles.named.keys() & {"event", "failures"}:
            is_dated = holds_dates(column) and squashed(column.heading) != "status"
            roles.columns[index] = column._replace(role="failure_date") if is_dated else column
    if not roles.having(*_AGES, "found", "failure_date") or roles.having("found", "working"):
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
            raise table.error(
                f"a failure under '{time.heading}' came at some time before, and no column says when the part was "
                f'last seen working. Name one with --column working=HEADING, or give --column "time={time.heading}" '
                "if the times are exact"
            )
    if time and time.role == "failure_date" and working and not seen and "working" not in roles.named:
        working, seen = None, working
    clocks = Clocks(time, working, seen, alike("entry"), roles.one("installed") if are_dates else None, are_dates)
    if time and not are_dates:
        _refuse_doubtful_start(roles, clocks)
    return clocks


def _pair_up(roles: Roles) -> None:
    pairs = {role: roles.having(role) for role in ("working", "found", "start", "stop")}
    for column in roles.having(""):
        if role := PAIRS.column(column.place, column.heading).role:
            pairs[role].append(column)
    if pairs["working"] and pairs["found"]:
        for role in ("working", "found"):
            if not roles.having(role) and (chosen := roles.only(pairs[role], role)):
                roles.columns[roles.columns.index(chosen)] = chosen._replace(role=role)
    elif pairs["start"] and pairs["stop"] and not roles.having("found", "working"):
        start, stop = pairs["start"][0], pairs["stop"][0]
        is_dated = any(is_date(row.cells[start.place]) for row in roles.table.rows[:5])
        raise roles.table.error(
            f"{listed([start, stop])} could be the ends of an interval that holds a failure, or those of a part's "
            f'watching. Give --column "working={start.heading}" --column "found={stop.heading}", or else '
            f'--column "{"installed" if is_dated else "entry"}={start.heading}" --column "time={stop.heading}"'
        )


def _time(roles: Roles, holds_dates: Callable[[Column], bool]) -> Column | None:
    """What the user named; else ages, before dates."""
    if named := roles.named.keys() & {"time", "found"}:
        if len(named) > 1:
            raise roles.table.error("name a column for 'time' or for 'found', and not both")
        return roles.one(*named)
    time, found = roles.one(*_AGES), roles.one("found")
    if time and found and roles.having("working", "seen"):
        raise roles.table.error(
            f'both {listed([time, found])} could hold the failures. Give --column "found={found.heading}", or '
            f'--column "time={time.heading}" --ignore "{roles.having("working", "seen")[0].heading}"'
        )
    if time and not holds_dates(time):
        return time
    dated = roles.only([each for each in (time, found, roles.one("failure_date")) if each], "time")
    is_lone = len(roles.columns) == 1 and not roles.having("working", "seen", "installed")
    return dated or roles.one("date") or (roles.columns[0] if is_lone else None)


def _refuse_doubtful_start(roles: Roles, clocks: Clocks) -> None:
    table = roles.table
    has_status = bool(roles.having("event", "censored"))
    for column in roles.having("", *(["seen"] if has_status and "seen" not in roles.named else [])):
        heading = column.heading.lower().replace("_", " ")
        if not _START.search(heading) or _NO_AGE.search(heading) or set(roles.codes(column)) <= {"0"}:
            continue
        rows = [row for row in table.rows if not table.is_blank(row, column)]
        if column.role and all(table.is_blank(row, clocks.time) for row in rows):
            continue
        if all(is_number(cell := row.cells[column.place]) and not is_date(cell) for row in rows):
            raise table.error(
                f"'{column.heading}' could start an interval that holds the failure, or be the age at which the part "
                f'was first watched. Give --column "working={column.heading}", --column "entry={column.heading}" or '
                f'--ignore "{column.heading}"'
            )
