"""What each column of a table of lifetimes holds: by the user's word, by its heading, or by its cells."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.options import Options
from jaxrel.formats.lifetimes.roles import Roles, candidates, ignoring, naming
from jaxrel.formats.lifetimes.status import ANSWERS, DONE, WORDS, cell_code, code
from jaxrel.formats.lifetimes.time_columns import TimeColumns, find_time_columns
from jaxrel.formats.lifetimes.vocabulary import (
    CENSOR,
    FLAGS,
    LIKELY_COUNT,
    NOT_AMBIENT,
    PAIRS,
    POSSIBLE_COUNT,
    STATUS,
    VOCABULARY,
)
from jaxrel.formats.tables.headings import Column, spaced, squashed
from jaxrel.formats.tables.numerals import numeral
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.reader import read_table
from jaxrel.formats.tables.table import Table, is_number, listed
from jaxrel.model.units import parse_unit

_LABELS = ("", "asset", "type", "mode")  # Such a column may turn out to hold the status.
_GROUPS = ("type", "mode")
_MAINS_HERTZ = {50, 60}


class Source(NamedTuple):
    """The columns that give one record in each row."""

    time: Column
    counts: Column | None
    status: Column | bool  # With no column, it says whether all the records are failures.


class Layout(NamedTuple):
    """The use of each column."""

    sources: list[Source]
    times: TimeColumns
    temperature: Column | None
    at_risk: Column | None
    fleet: Column | None  # Beside an exposure: how many parts each had it.
    asset: Column | None
    groups: dict[str, Column]  # Of the 'type' and the 'mode', if the fit is by these.
    failure_codes: dict[Column, set[str]]  # From --failed: the codes that a failure has in each of these columns.
    roles: Roles

    @property
    def columns(self) -> list[Column]:
        """The columns that are used, but for that of the asset."""
        given = [*(each for source in self.sources for each in source), *self.times, *self.groups.values()]
        given += [self.temperature, self.at_risk, self.fleet, *self.failure_codes]
        return [each for each in given if isinstance(each, Column)]

    @property
    def left_out(self) -> list[Column]:
        used = {each.place for each in [*self.columns, self.asset] if each}
        return [each for each in self.roles.columns if each.place not in used]

    @property
    def is_exposure(self) -> bool:
        """Whether a row has all the failures in a total of time, and no ages."""
        return self.sources[0].time.role == "exposure"


def read_field_table(file: Path, sheet: str | None) -> Table:
    table = read_table(file, VOCABULARY, sheet)
    # Words such as 'left' also stand in cells, so they show the header only where nothing else does.
    if not any(each.role for each in table.columns) and (paired := read_table(file, PAIRS, sheet)).header_line:
        paired.columns = [VOCABULARY.column(each.place, each.heading) for each in paired.columns]
        table = paired
    table.refuse_other_tables([each for each in table.columns if each.role], 'give --sheet "{}"')
    return table


def find_layout(table: Table, options: Options) -> Layout:
    finder = _Finder(table, options)
    groups = finder.groups(options.by)
    times = find_time_columns(finder)
    sources = finder.sources(times, "mode" in groups)
    first = sources[0]
    is_exposure = first.time.role == "exposure"
    counts_failures = first.status is True and first.counts and first.counts.role in STATUS and not is_exposure
    at_risk = finder.one("at_risk") if counts_failures else None
    fleet = finder.one("count") if is_exposure and "count" in options.columns else None
    failure_codes = finder.failure_codes(first.status)
    layout = Layout(sources, times, finder.temperature(), at_risk, fleet, finder.asset(), groups, failure_codes, finder)
    for column in layout.left_out:
        if column.place in finder.places.values():
            raise table.error(f"as '{column.role}', it does not go with the other columns", None, column)
    return layout


def _is_numbering(values: Sequence[int]) -> bool:
    """Returns whether they look like row numbers or serial numbers."""
    if len(values) < 3 or len(set(values)) < len(values):
        return False
    is_rising = len(values) > 7 and list(values) == sorted(values)
    return is_rising or max(values) - min(values) < len(values) or min(values) >= 100


class _Finder(Roles):
    """Finds each piece of a `Layout`."""

    def _is_flag(self, column: Column) -> bool:
        codes = set(self.codes(column))
        return bool(codes) and codes <= {*ANSWERS, *WORDS}

    def groups(self, by: Sequence[str]) -> dict[str, Column]:
        """Returns the columns to fit by: those that `by` gives by role or heading, and those that the user named."""
        wanted = {role for role in _GROUPS if role in self.named}
        for word in by:
            role = word.strip().lower()
            wanted.add(role if role in _GROUPS and self.having(role) else self._group_headed(word))
        return {role: each for role in _GROUPS if role in wanted and (each := self.one(role))}

    def _group_headed(self, heading: str) -> str:
        """Returns the role of the column that `--by` names, and drops the others with that role."""
        table, word = self.table, heading.strip().lower()
        if word in _GROUPS and word not in (squashed(each.heading) for each in self.columns):
            message = f"no column has the {word}. Name it with --column {word}=HEADING, in place of --by"
            raise ModelError(f"{message}. It has {listed(table.columns)}", "by", table.file)
        column = table.named(heading, "by")
        role = next((each.role for each in self.columns if each.place == column.place), "")
        if role not in _GROUPS:
            message = f"'{column.heading}' could hold types of part or failure modes, which are fitted differently"
            choices = [Choice(f"For {each}s", naming(table, **{each: column})) for each in _GROUPS]
            raise Question(table.error(message), choices)
        self.columns = [each for each in self.columns if each.role != role or each.place == column.place]
        return role

    def asset(self) -> Column | None:
        """Returns the column in which names repeat, since a work order's own number may be headed alike."""
        names = {each: [self.table.text(row, each) for row in self.table.rows] for each in self.having("asset")}
        repeating = [each for each in names if len(set(names[each]) - {""}) < len(names[each]) - names[each].count("")]
        # An asset's tag and its name are one choice.
        combinations = len(set(zip(*(names[each] for each in repeating), strict=True)))
        if repeating and all(len(set(names[each])) == combinations for each in repeating):
            return repeating[0]
        return self.only(repeating, "asset") or next(iter(names), None)

    def temperature(self) -> Column | None:
        """Returns the column that is headed as a temperature, or else the one whose numbers are in degrees."""

        def is_in_degrees(column: Column) -> bool:
            cell = self.first_cell(column)
            written = number.unit if (number := numeral(cell)) else ""
            unit = parse_unit(written or column.unit)
            # The C of 'Group C' is no unit.
            is_stated = written or len(column.unit) > 1 or re.search(r"(?i)[(\[°]|temp|^t[ _]", column.heading)
            is_temperature = unit and unit.dimension == "temperature" and not NOT_AMBIENT.search(spaced(column.heading))
            return bool(is_temperature and is_stated and is_number(cell) and len(set(self.codes(column))) > 1)

        if headed := self.one("temperature"):
            return headed
        if column := self.only(list(filter(is_in_degrees, self.having(""))), "temperature"):
            self.table.notes.append(f"took '{column.heading}' as each part's constant temperature")
        return column

    def failure_codes(self, status: Column | bool) -> dict[Column, set[str]]:
        """Reads `--failed`: HEADING=VALUE, a value of the status, or a word that just one other column has."""
        by_column: dict[Column, set[str]] = {}
        for given in self.options.failed:
            heading, is_headed, value = given.partition("=")
            if is_headed:
                column = self.table.named(heading, "failed")
            else:
                value = given
                column = self.table.at(self._column_with(value, status).place)
            codes = {cell_code(self.table, row, column) for row in self.table.rows}
            if code(value) not in codes:
                message = f"the column '{column.heading}' never has '{value}'. It has {listed(sorted(codes), 8)}"
                raise ModelError(message, "failed", self.table.file)
            by_column.setdefault(column, set()).add(code(value))
        return by_column

    def _column_with(self, value: str, status: Column | bool) -> Column:
        """Returns the column of a value that was given with no heading: the status, unless only another has it."""
        columns = [status] if isinstance(status, Column) else []
        if not columns or code(value) not in self.codes(columns[0]):
            others = self.having("mode") if is_number(value) else self.having(*_LABELS, *STATUS)
            columns = [each for each in others if code(value) in self.codes(each)] or columns
        if len(columns) != 1:
            problem = f"{listed(columns)} all have '{value}'" if columns else "no column has the status"
            raise ModelError(f"{problem}. Name its column, in the form HEADING={value}", "failed", self.table.file)
        return columns[0]

    def sources(self, times: TimeColumns, by_mode: bool) -> list[Source]:
        """Returns one source, or two if failures and survivors have columns of their own."""
        time = times.time
        has_codes = any("=" not in each for each in self.options.failed)  # The user has said which status is a failure.
        if time is None:
            return self._side_by_side()
        taken = {each.place for each in times if isinstance(each, Column)}
        self.columns = [each for each in self.columns if each.place not in taken]
        if time.role == "exposure":
            return [Source(time, self._failures_in_exposure(times, by_mode), True)]
        count = self._count()
        if not has_codes and not times.marks_failures and (counted := self._life_table(time, count)):
            return counted
        if status := self._status(has_codes):
            return [Source(time, count, status)]
        if times.marks_failures or self.options.failed:
            return [Source(time, count, True)]
        if status := self._mode_as_status(by_mode):
            return [Source(time, count, status)]
        if survivors := self.one("censoring_time"):
            return [Source(time, count, True), Source(survivors, count, False)]
        self.table.notes.append("there is no column 'event', so every record is taken as a failure")
        return [Source(time, count, True)]

    def _failures_in_exposure(self, times: TimeColumns, by_mode: bool) -> Column:
        options = self.options
        if any(times[1:]) or by_mode or options.since or options.until or options.has_restores or options.failed:
            raise self.table.error("an exposure is a total of time, and goes with no ages, dates, modes or status")
        if failures := self.one("failures", "event"):
            return failures
        counts = [each for each in self.columns if self.whole_numbers(each)][:3]
        error = self.table.error("no column counts the failures in each exposure")
        raise Question(error, candidates(self.table, "failures", counts))

    def _side_by_side(self) -> list[Source]:
        """Returns sources for a table with failures' ages in one column and survivors' in another, and their counts."""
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
            columns = [each for each in self.having("") if self.is_dated(each) or is_number(self.first_cell(each))]
            message = f"no column has the lifetimes. Head one 'time'. It has {listed(self.table.columns)}"
            raise Question(self.table.error(message), candidates(self.table, "time", columns[:5]))
        return [source._replace(counts=source.counts and source.counts._replace(role="count")) for source in sources]

    def _count(self) -> Column | None:
        """Returns the column that says how many parts a row stands for."""

        def holds_counts(column: Column) -> bool:
            heading = squashed(column.heading)
            if column.role or column.unit or heading not in LIKELY_COUNT + POSSIBLE_COUNT:
                return False
            if not (values := self.whole_numbers(column)) or _is_numbering(values) or set(values) <= _MAINS_HERTZ:
                return False
            return heading in LIKELY_COUNT or (1 in values and len(set(values)) < len(values))

        if headed := self.one("count", "frequency"):
            return headed
        if guessed := self.only(list(filter(holds_counts, self.columns)), "count"):
            self.table.notes.append(f"took '{guessed.heading}' as the number of parts that a row stands for")
        return guessed

    def _life_table(self, time: Column, count: Column | None) -> list[Source]:
        """Returns the sources if the table counts the failures and the censored parts at each time, and else none."""
        if self.named.keys() & {"event", "censored"}:
            return []
        is_named = bool(self.named.keys() & {"failures", "suspensions"})
        event, failures = self.one("event"), self.one("failures")
        is_status = event and (not self.whole_numbers(event) or re.match("stat", event.heading, re.IGNORECASE))
        if is_status and not is_named:
            return []
        failures = failures or event
        others = (each for role in ("censored", "removed") for each in self.columns if each.role == role)
        suspensions = self.one("suspensions") or next(others, None)
        if not is_named and not self._are_counts(failures, suspensions, count):
            return []
        table, counted = self.table, [each for each in (failures, suspensions, count) if each]
        if not failures or (count and not suspensions and not is_named):
            first, last = counted[0], counted[-1]
            as_status = naming(table, event=first) if failures else naming(table, censored=first)
            choices = [Choice(f"If '{first.heading}' is a status", as_status)]
            if failures:
                choices += self._counted_failures(time, failures)
            elif last != first:
                choices.append(Choice(f"If '{last.heading}' counts failures", naming(table, failures=last)))
            raise Question(table.error(f"it is not clear which parts are counted under {listed(counted)}"), choices)
        if not suspensions:
            if not self._is_life_table(time, failures):
                message = f"'{failures.heading}' could count the failures within a row's time, or those at that age"
                raise Question(table.error(message), self._counted_failures(time, failures))
            table.notes.append(f"took '{failures.heading}' as counts of failures; no column counts censored parts")
            return [Source(time, failures, True)]
        self.table.notes.append(f"took {listed([failures, suspensions])} as counts of failed and of censored parts")
        return [Source(time, failures, True), Source(time, suspensions, False)]

    def _counted_failures(self, time: Column, failures: Column) -> list[Choice]:
        as_total, as_age = (naming(self.table, **{role: time}, failures=failures) for role in ("exposure", "time"))
        return [Choice(f"If '{time.heading}' is a total", as_total), Choice("If it is their age", as_age)]

    def _is_life_table(self, time: Column, failures: Column) -> bool:
        """Returns whether the rows stand for rising ages, and not for assets with their totals of time and failures."""
        if self.named.keys() >= {"time", "failures"} or self.having("at_risk"):
            return True
        times = [self.table.number(row, time)[0] for row in self.table.rows]
        return times == sorted(times) and 0 not in self.whole_numbers(failures) and not self.having(*_LABELS)

    def _are_counts(self, failures: Column | None, suspensions: Column | None, count: Column | None) -> bool:
        """Returns whether these columns count parts. A column of 0 and 1 may as well be a status."""
        failed, censored = (self.whole_numbers(each) if each else [] for each in (failures, suspensions))
        if not failures:
            return bool(suspensions and suspensions.role == "suspensions" and censored and count)
        if not suspensions or not censored:
            is_checked = bool(self.one("at_risk"))
            if failures.role == "event":
                return is_checked and max(failed, default=0) > 1 and not suspensions
            return bool(failed) and (is_checked or bool(count) or max(failed) > 1)
        if max(failed + censored) > 1:
            return True
        if suspensions.role == "removed" and failures.role == "event":
            return False
        if failed == censored and len(failed) == len(self.table.rows):
            both = [failures, suspensions]
            choices = [Choice(f"If '{each.heading}' is wrong", ignoring(self.table, each)) for each in both]
            raise Question(self.table.error(f"{listed(both)} contradict each other"), choices)
        rows = ([code(self.table.text(row, each)) for each in (failures, suspensions)] for row in self.table.rows)
        if any(sorted(pair) != ["0", "1"] for pair in rows):
            return True
        self.columns.remove(suspensions)  # It only says the opposite of the other.
        return False

    def _status(self, has_codes: bool) -> Column | None:
        """Returns the column that says which records are failures.

        Its role says what 1 means: a failure ('event'), none ('censored'), or either ('censor').
        """
        for each in self.having("event"):
            if "event" not in self.named and set(self.codes(each)) <= DONE and self.codes(each):
                self.give(each, "")
        if column := self.one("event", "censored", "failures", "suspensions"):
            return column._replace(role="event" if column.role in ("event", "failures") else "censored")
        unknown = [each for each in self.columns if each.role in _LABELS]
        possible = [each._replace(role="censor") for each in unknown if self._is_censor(each, has_codes)]
        headed = ((c, role) for c in unknown for role in FLAGS if FLAGS[role].fullmatch(squashed(c.heading)))
        possible = possible or [each._replace(role=role) for each, role in headed if self._is_flag(each)]
        possible = possible or [each._replace(role="event") for each in unknown if self._is_in_words(each)]
        if column := self.only(possible, "event"):
            self.table.notes.append(f"took '{column.heading}' as the status: failed or censored")
        return column

    def _mode_as_status(self, is_wanted: bool) -> Column | None:
        """Returns a column of modes in which survivors have a word of their own, or any if the fit is by mode."""
        modes = self.having("mode")
        says_censored = [c for c in modes if any(WORDS.get(word) is False for word in self.codes(c) if word[2:])]
        return self.only(modes if is_wanted else says_censored, "mode")

    def _is_censor(self, column: Column, has_codes: bool) -> bool:
        """Returns whether the column is headed like 'Censor', and holds a few codes."""
        is_coded = has_codes or self._is_flag(column) or 0 < len(set(self.codes(column))) <= 4
        return bool(CENSOR.search(spaced(column.heading))) and is_coded

    def _is_in_words(self, column: Column) -> bool:
        """Returns whether most cells say 'failed' or 'censored' in some way. The others are then refused."""
        meanings = [WORDS.get(each) for each in self.codes(column)]
        return {True, False} <= set(meanings) and meanings.count(None) <= len(meanings) / 4
