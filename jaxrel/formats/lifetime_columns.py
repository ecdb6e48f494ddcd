"""What each column of a table of lifetimes holds: by the user's word, by its heading, or by its cells."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxrel.errors import ModelError, suggest
from jaxrel.formats.lifetime_status import ANSWERS, WORDS, code
from jaxrel.formats.tables.headings import COUNT, Column, Vocabulary, is_unit, squashed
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
    entry="entry, entry age, entry time, age at entry, age first seen, truncation, left truncation",
    temperature="temperature, temp, ambient, ambient temperature",
    count=f"{COUNT}, number in state",
    frequency="freq, counts, frequencies, number in group, number of events, number of items, number of parts, "
    "no of items, no of parts, num units, n units, unit count",
)
# The roles that a user can give, each with those that it takes from the other columns.
_STATUS = ("event", "censored", "failures", "suspensions", "removed")
_ROLES = {
    "time": ("time",),
    "event": _STATUS,
    "censored": _STATUS,
    "count": ("count",),
    "failures": ("event", "failures"),
    "suspensions": ("censored", "suspensions", "removed"),
    "entry": ("entry",),
    "temperature": ("temperature",),
}
# These headings have other uses too, so the cells must bear them out.
_FLAGS = {
    "event": re.compile("(is|has)?(fail(ed|ure)?|dead|died|death|broken|event)(flag|indicator|observed)?|fustat"),
    "censored": re.compile("(is|still)?(survived|alive|running|working|suspension|suspended)"),
}
_CENSOR = re.compile(r"(?<![a-z])(cens(?!us)|cnsr)")
_LIKELY_COUNT, _POSSIBLE_COUNT = ("n", "frequency"), ("number", "num", "units", "items", "weight", "weights", "wt")
_OF_PARTS = re.compile("(?<!li)cens|susp|surviv|withdr|remov|^(count|quantity|qty|freq|frequency|n|failures)$")
_IDENTIFIER = re.compile(r"\b(id|serial|s/?n|tag|year|date)\b")
_START = re.compile(r"last ?(inspected|seen)|\bt?start\b")
_MAINS_HERTZ = {50, 60}


class Source(NamedTuple):
    """The columns that give one record in each row."""

    time: Column
    counts: Column | None
    status: Column | bool  # Or whether all of them are failures.


class Layout(NamedTuple):
    sources: list[Source]
    entry: Column | None
    temperature: Column | None
    at_risk: Column | None

    @property
    def columns(self) -> list[Column]:
        given = [*(each for source in self.sources for each in source), self.entry, self.temperature, self.at_risk]
        return [each for each in given if isinstance(each, Column)]


def find_layout(table: Table, named: Mapping[str, str], ignored: Sequence[str], has_codes: bool) -> Layout:
    """`named` gives a heading for each role. With `has_codes`, the user has said which status is a failure."""
    finder = _Finder(table, named, ignored)
    sources = finder.sources(has_codes)
    counts_failures = sources[0].status is True and sources[0].counts and sources[0].counts.role in _STATUS
    at_risk = finder.one("at_risk") if counts_failures else None
    layout = Layout(sources, finder.one("entry"), finder.one("temperature"), at_risk)
    finder.warn_of_unused(layout)
    return layout


def _headed(table: Table, heading: str, option: str) -> Column:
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


def _is_numbering(values: Sequence[int]) -> bool:
    """Whether they look like row numbers or serial numbers."""
    if len(values) < 3 or len(set(values)) < len(values):
        return False
    is_rising = len(values) > 7 and list(values) == sorted(values)
    return is_rising or max(values) - min(values) < len(values) or min(values) >= 100


class _Finder:
    def __init__(self, table: Table, named: Mapping[str, str], ignored: Sequence[str]) -> None:
        self.table, self.named = table, named
        given = [(_headed(table, heading, "ignore").place, "ignore") for heading in dict.fromkeys(ignored)]
        for role, heading in named.items():
            if role not in _ROLES:
                raise ModelError(f"a column cannot be '{role}'. {suggest(role, _ROLES)}", "column")
            given.append((_headed(table, heading, "column").place, role))
        if len(roles := dict(given)) < len(set(given)):
            raise ModelError("one column is named for two things", "column")
        if named.keys() & {"event", "censored"} and len(named.keys() & set(_STATUS)) > 1:
            raise ModelError("name one column of status, or else the counts of failures and suspensions", "column")
        taken = {other for role in named for other in _ROLES[role]}
        kept = [each for each in table.columns if roles.get(each.place) != "ignore"]
        self.columns = [c._replace(role=roles.get(c.place, "" if c.role in taken else c.role)) for c in kept]
        self._codes: dict[int, list[str]] = {}

    def one(self, *roles: str) -> Column | None:
        """The column with the first of these roles that any has."""
        for role in roles:
            if matching := [each for each in self.columns if each.role == role]:
                return self._only(matching, role if role in _ROLES else roles[0])
        return None

    def _only(self, matching: list[Column], role: str) -> Column | None:
        if len(matching) > 1:
            choice = f'Choose one, as in --column "{role}={matching[0].heading}"' if role in _ROLES else "Use --ignore"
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

    def _whole_numbers(self, column: Column) -> list[int]:
        """None, unless all its cells are such."""
        codes = self.codes(column)
        return list(map(int, codes)) if all(len(each) < 16 and each.isdecimal() for each in codes) else []

    def _is_flag(self, column: Column) -> bool:
        codes = set(self.codes(column))
        return bool(codes) and codes <= {*ANSWERS, *WORDS}

    def sources(self, has_codes: bool) -> list[Source]:
        time = self.one("time", "age", "other_time") or (self.columns[0] if len(self.columns) == 1 else None)
        if time is None:
            return self._side_by_side()
        self.columns.remove(time)
        count = self._count()
        if not has_codes and (counted := self._life_table(time, count)):
            return counted
        if status := self._status(has_codes):
            return [Source(time, count, status)]
        if has_codes:
            raise ModelError("no column has the status. Name it, as in --column event=Mode", "failed", self.table.file)
        if survivors := self.one("censoring_time"):
            return [Source(time, count, True), Source(survivors, count, False)]
        self.table.notes.append("there is no column 'event', so every record is taken as a failure")
        return [Source(time, count, True)]

    def _side_by_side(self) -> list[Source]:
        """The ages of failures in one column and those of survivors in another, each perhaps with its counts."""
        sources = []
        for failed, headings, role in [
            (True, ("failures",), "failures"),
            (False, ("rightcensored", "censored", "suspensions"), "suspensions"),
        ]:
            times = [each for each in self.columns if squashed(each.heading.partition("(")[0]) in headings]
            counts = [each for each in self.columns if each.role == role and each not in times]
            if len(times) == 1 and len(counts) < 2:
                sources.append(Source(times[0], counts[0] if counts else None, failed))
        used = [each for source in sources for each in source[:2] if each]
        # Beside another column, these would more likely be counts at a time whose heading is not known.
        if not sources or not sources[0].status or len(used) < len(self.columns):
            hint = f"Head one 'time', or name it with --column time=HEADING. It has {listed(self.table.columns)}"
            raise self.table.error(f"no column has the lifetimes. {hint}")
        return [source._replace(counts=source.counts and source.counts._replace(role="count")) for source in sources]

    def _count(self) -> Column | None:
        def holds_counts(column: Column) -> bool:
            heading = squashed(column.heading)
            if column.role or column.unit or heading not in _LIKELY_COUNT + _POSSIBLE_COUNT:
                return False
            if not (values := self._whole_numbers(column)) or _is_numbering(values) or set(values) <= _MAINS_HERTZ:
                return False
            return heading in _LIKELY_COUNT or (1 in values and len(set(values)) < len(values))

        if headed := self.one("count", "frequency"):
            return headed
        if guessed := self._only(list(filter(holds_counts, self.columns)), "count"):
            self.table.notes.append(f"took '{guessed.heading}' as the number of parts that a row stands for")
        return guessed

    def _life_table(self, time: Column, count: Column | None) -> list[Source]:
        """For a table that counts the failures and the censored parts at each time; else nothing."""
        if self.named.keys() & {"event", "censored"}:
            return []
        is_named = bool(self.named.keys() & {"failures", "suspensions"})
        event, failures = self.one("event"), self.one("failures")
        is_status = event and (not self._whole_numbers(event) or re.match("stat", event.heading, re.IGNORECASE))
        if is_status and not is_named:
            return []
        failures = failures or event
        others = (each for role in ("censored", "removed") for each in self.columns if each.role == role)
        suspensions = self.one("suspensions") or next(others, None)
        if not is_named and not self._are_counts(failures, suspensions, count):
            return []
        if not failures or (count and not suspensions and not is_named):
            counted = listed(each for each in (failures, suspensions, count) if each)
            raise self.table.error(
                f"it is not clear which parts are counted under {counted}. Name the columns, with "
                "--column failures=HEADING and --column suspensions=HEADING, or --column event=HEADING for a status"
            )
        if not suspensions:
            self.table.notes.append(f"took '{failures.heading}' as counts of failures; no column counts censored parts")
            return [Source(time, failures, True)]
        self.table.notes.append(f"took {listed([failures, suspensions])} as counts of failed and of censored parts")
        return [Source(time, failures, True), Source(time, suspensions, False)]

    def _are_counts(self, failures: Column | None, suspensions: Column | None, count: Column | None) -> bool:
        """Columns of 0 and 1 may be either counts or a status."""
        failed, censored = (self._whole_numbers(each) if each else [] for each in (failures, suspensions))
        if not failures:
            return bool(suspensions and suspensions.role == "suspensions" and censored and count)
        if not suspensions or not censored:
            is_checked = bool(self.one("at_risk"))
            if failures.role == "event":
                return is_checked and max(failed, default=0) > 1 and not suspensions
            return bool(failed) and (is_checked or bool(count) or (min(failed) > 0 and max(failed) > 1))
        if max(failed + censored) > 1:
            return True
        if suspensions.role == "removed" and failures.role == "event":
            return False
        if failed == censored and len(failed) == len(self.table.rows):
            raise self.table.error(f"{listed([failures, suspensions])} contradict each other. Use --ignore for one")
        rows = ([code(self.table.text(row, each)) for each in (failures, suspensions)] for row in self.table.rows)
        if any(sorted(pair) != ["0", "1"] for pair in rows):
            return True
        self.columns.remove(suspensions)  # It only says the opposite of the other.
        return False

    def _status(self, has_codes: bool) -> Column | None:
        """Its role says what 1 means: a failure ('event'), none ('censored'), or either ('censor')."""
        if column := self.one("event", "censored", "failures", "suspensions"):
            return column._replace(role="event" if column.role in ("event", "failures") else "censored")
        unknown = [each for each in self.columns if not each.role]
        candidates = [each._replace(role="censor") for each in unknown if self._is_censor(each, has_codes)]
        headed = ((c, role) for c in unknown for role in _FLAGS if _FLAGS[role].fullmatch(squashed(c.heading)))
        candidates = candidates or [each._replace(role=role) for each, role in headed if self._is_flag(each)]
        candidates = candidates or [each._replace(role="event") for each in unknown if self._is_in_words(each)]
        if column := self._only(candidates, "event"):
            self.table.notes.append(f"took '{column.heading}' as the status: failed or censored")
        return column

    def _is_censor(self, column: Column, has_codes: bool) -> bool:
        is_coded = has_codes or self._is_flag(column) or 0 < len(set(self.codes(column))) <= 4
        return bool(_CENSOR.search(column.heading.lower())) and is_coded

    def _is_in_words(self, column: Column) -> bool:
        """Most of it says 'failed' or 'censored' in some way. The rest is then refused, and not passed over."""
        meanings = [WORDS.get(each) for each in self.codes(column)]
        return {True, False} <= set(meanings) and meanings.count(None) <= len(meanings) / 4

    def warn_of_unused(self, layout: Layout) -> None:
        used = {each.place for each in layout.columns}
        has_counts = any(source.counts for source in layout.sources)
        has_status = any(source.status is not True for source in layout.sources)
        for column in self.columns:
            if column.place not in used and (doubt := self._could_hold(column, has_counts, has_status)):
                what, role = doubt
                self.table.notes.append(
                    f"the column '{column.heading}' was not used, but could hold {what}, which would change the fit. "
                    f'Use it with --column "{role}={column.heading}", or leave it out with --ignore "{column.heading}"'
                )

    def _could_hold(self, column: Column, has_counts: bool, has_status: bool) -> tuple[str, str] | None:
        """In words, and as a role."""
        heading, codes = column.heading.lower().replace("_", " "), self.codes(column)
        values, kinds = self._whole_numbers(column), set(codes)
        if not codes or _IDENTIFIER.search(heading):
            return None
        if _START.search(heading) and kinds != {"0"} and all(each[:1].isdecimal() for each in kinds):
            return "entry ages, or the starts of intervals (which cannot be fitted)", "entry"
        is_telling = bool(_OF_PARTS.search(squashed(heading)))
        if is_unit(column.unit) and not is_telling:
            return None
        if self._is_in_words(column) or (is_telling and self._is_flag(column) and kinds != {"1"}):
            return "the status", "event"
        could_count = bool(values) and kinds != {"1"} and not (_is_numbering(values) and not is_telling)
        if not has_status and (kinds & WORDS.keys() or (len(kinds) in (2, 3) and len(codes) > len(kinds))):
            return ("counts or the status", "count") if could_count and min(values) else ("the status", "event")
        if (could_count and not has_counts) or (is_telling and kinds != {"1"}):
            return "counts", "suspensions" if re.search("cens|susp|surviv|withdr|remov", heading) else "count"
        if could_count and not has_status:
            return "counts of censored parts", "suspensions"
        return None
