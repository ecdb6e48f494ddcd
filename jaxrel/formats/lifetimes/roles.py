"""The roles that a column of field data can have, and the headings that give them."""

import contextlib
import re
from collections.abc import Mapping, Sequence

from jaxrel.errors import ModelError, suggest
from jaxrel.formats.lifetimes.status import code
from jaxrel.formats.tables.headings import COUNT, Column, Vocabulary, squashed
from jaxrel.formats.tables.table import Table, listed

VOCABULARY = Vocabulary(
    time="time, times, lifetime, lifetimes, life, ttf, time to failure, failure time, time to event, time in service",
    age="age, duration, hours, days, years, operating hours, running hours, age at failure, exit, exit age, end time, "
    "state end time, time to f or s",
    other_time="event time, event times, event at, failure times, times to failure, time failed, survival time, "
    "futime, service life, operating time, run time, months, weeks, minutes",
    censoring_time="censoring time, censoring times, censored time, censored times, right censored times, "
    "suspension time, suspension times, time to suspension",
    event="event, events, failed, failure, status, state, observed, f or s, state f or s",
    censored="censored, is censored, right censored, suspended",
    failures="failures, number of failures, no of failures, num failures, n failures, number failed, no failed, "
    "num failed, n failed, n fail, units failed, failed units, qty failed, quantity failed, failure count, "
    "failed count, n event, n events, deaths, number of deaths",
    suspensions="suspensions, number of suspensions, no of suspensions, num suspensions, n suspensions, "
    "number suspended, no suspended, n suspended, units suspended, suspended units, qty suspended, suspension count, "
    "number censored, no censored, num censored, n censored, n censor, number of censored, units censored, "
    "censored units, qty censored, censored count, number of right censored, num right censored",
    removed="removed, withdrawn, withdrawals, lost, number removed, number withdrawn",
    at_risk="at risk, n risk, n at risk, number at risk, no at risk, units at risk, number entering",
    entry="entry, entry age, entry time, age at entry, age first seen, truncation, left truncation, "
    "first seen, watched since, observed since, start of observation, entry date",
    temperature="temperature, temp, ambient, ambient temperature",
    count=f"{COUNT}, number in state",
    frequency="freq, counts, frequencies, number in group, number of events, number of items, number of parts, "
    "no of items, no of parts, num units, n units, unit count",
    working="last seen working, last working, last known working, last found working, last seen ok, last ok, "
    "last good, last known good, last good inspection, last passed, last seen running, last seen intact, "
    "age last seen working, date last seen working, interval start, start of interval, left endpoint",
    found="found failed, first found failed, first seen failed, seen failed, failed by, failure found, found broken, "
    "age found failed, date found failed, interval end, end of interval, right endpoint",
    seen="last seen, last seen on, date last seen, last seen date, age last seen, last observed, observed until, "
    "watched until, end of observation, observation end, end of watching, censoring date, as of",
    installed="installed, installed on, install date, installed date, installation date, date installed, "
    "date of installation, commissioned, commissioning date, date commissioned, in service date, in service since, "
    "install year, year installed, installation year",
    failure_date="failure date, date failed, failed on, failed at, failed date, fail date, date of failure, "
    "repair date, breakdown date, failure year, year failed",
    date="date, event date, work order date, wo date, order date, date reported, reported, timestamp",
    asset="asset, asset id, asset no, asset number, asset tag, asset name, tag, tag no, tag number, id, serial, "
    "serial no, serial number, equipment id, equipment no, equipment number, equipment tag, unit id, system, "
    "system id, machine, machine id, functional location",
    type="type, asset type, equipment type, part type, component type, asset class, equipment class",
    mode="mode, failure mode, mode of failure, failure type, cause, failure cause, cause of failure, failure code, "
    "failure mechanism",
)
# The roles that a user can give, each with those that it takes from the other columns.
STATUS = ("event", "censored", "failures", "suspensions", "removed")
ROLES = {
    "time": ("time", "found"),
    "found": ("found", "time", "age", "other_time", "failure_date", "date"),
    "working": ("working",),
    "seen": ("seen", "working"),
    "installed": ("installed",),
    "event": STATUS,
    "censored": STATUS,
    "count": ("count",),
    "failures": ("event", "failures"),
    "suspensions": ("censored", "suspensions", "removed"),
    "entry": ("entry",),
    "temperature": ("temperature",),
    "asset": ("asset",),
    "type": ("type",),
    "mode": ("mode",),
}


def headed(table: Table, heading: str, option: str) -> Column:
    """The unit in brackets may be left out."""
    bare = {each: squashed(re.split(r"[(\[]", each.heading)[0]) for each in table.columns}
    matching = [each for each in table.columns if each.heading == heading]
    matching = matching or [each for each in bare if squashed(heading) in (squashed(each.heading), bare[each])]
    if not matching:
        hint = suggest(heading, [each.heading for each in table.columns])
        raise ModelError(f"there is no column '{heading}'. {hint}", option, table.file)
    if len(matching) > 1:
        raise ModelError(f"'{heading}' could be any of {listed(matching)}. Rename one", option, table.file)
    return matching[0]


class Roles:
    """The columns that are not ignored, each with its role: by the user's word, or else by its heading."""

    def __init__(self, table: Table, named: Mapping[str, str], ignored: Sequence[str]) -> None:
        self.table, self.named = table, named
        given = [(headed(table, heading, "ignore").place, "ignore") for heading in dict.fromkeys(ignored)]
        for role, heading in named.items():
            if role not in ROLES:
                raise ModelError(f"a column cannot be '{role}'. {suggest(role, ROLES)}", "column")
            given.append((headed(table, heading, "column").place, role))
        if len(roles := dict(given)) < len(set(given)):
            raise ModelError("one column is named for two things", "column")
        if named.keys() & {"event", "censored"} and len(named.keys() & set(STATUS)) > 1:
            raise ModelError("name one column of status, or else the counts of failures and suspensions", "column")
        taken = {other for role in named for other in ROLES[role]}
        kept = [each for each in table.columns if roles.get(each.place) != "ignore"]
        self.columns = [c._replace(role=roles.get(c.place, "" if c.role in taken else c.role)) for c in kept]
        self._codes: dict[int, list[str]] = {}

    def having(self, *roles: str) -> list[Column]:
        return [each for each in self.columns if each.role in roles]

    def one(self, *roles: str) -> Column | None:
        """The column with the first of these roles that any has."""
        for role in roles:
            if matching := [each for each in self.columns if each.role == role]:
                return self.only(matching, role if role in ROLES else roles[0])
        return None

    def only(self, matching: list[Column], role: str) -> Column | None:
        if len(matching) > 1:
            choice = f'Choose one, as in --column "{role}={matching[0].heading}"' if role in ROLES else "Use --ignore"
            raise self.table.error(f"the columns {listed(matching)} say the same thing. {choice}")
        return matching[0] if matching else None

    def codes(self, column: Column) -> list[str]:
        """Of the cells that are not blank. A column that is not used must raise no error."""
        if column.place not in self._codes:
            table, self._codes[column.place] = self.table, []
            with contextlib.suppress(ModelError):
                texts = [table.text(row, column) for row in table.rows if not table.is_blank(row, column)]
                self._codes[column.place] = list(map(code, texts))
        return self._codes[column.place]
