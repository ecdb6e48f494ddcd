"""What each column of a table of lifetimes holds: by the user's word, by its heading, or by its cells."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.clock_columns import PAIRS, Clocks, find_clocks
from jaxrel.formats.lifetimes.roles import STATUS, VOCABULARY, Roles, headed
from jaxrel.formats.lifetimes.status import ANSWERS, WORDS, code
from jaxrel.formats.tables.headings import Column, is_unit, squashed
from jaxrel.formats.tables.table import Table, listed, read_table

_LABELS = ("", "asset", "type", "mode")  # Such a column may turn out to hold the status.
# These headings have other uses too, so the cells must bear them out.
_FLAGS = {
    "event": re.compile("(is|has)?(fail(ed|ure)?|dead|died|death|broken|event)(flag|indicator|observed)?|fustat"),
    "censored": re.compile("(is|still)?(survived|alive|running|working|suspension|suspended)"),
}
_CENSOR = re.compile(r"(?<![a-z])(cens(?!us)|cnsr)")
_LIKELY_COUNT, _POSSIBLE_COUNT = ("n", "frequency"), ("number", "num", "units", "items", "weight", "weights", "wt")
_OF_PARTS = re.compile("(?<!li)cens|susp|surviv|withdr|remov|^(count|quantity|qty|freq|frequency|n|failures)$")
_IDENTIFIER = re.compile(r"\b(id|serial|s/?n|tag|year|date)\b")
_MAINS_HERTZ = {50, 60}


class Source(NamedTuple):
    """The columns that give one record in each row."""

    time: Column
    counts: Column | None
    status: Column | bool  # Or whether all of them are failures.


class Layout(NamedTuple):
    sources: list[Source]
    clocks: Clocks
    temperature: Column | None
    at_risk: Column | None
    asset: Column | None
    groups: dict[str, Column]  # Of the 'type' and the 'mode', if the fit is by these.
    named: Mapping[str, str]
    unknown: list[Column]  # Those with no role.

    @property
    def columns(self) -> list[Column]:
        given = [*(each for source in self.sources for each in source), *self.clocks, *self.groups.values()]
        return [each for each in (*given, self.temperature, self.at_risk) if isinstance(each, Column)]


def read_field_table(file: Path, sheet: str | None) -> Table:
    table = read_table(file, VOCABULARY, sheet)
    # Words such as 'left' also stand in cells, so they show the header only where nothing else does.
    if not any(each.role for each in table.columns) and (paired := read_table(file, PAIRS, sheet)).header_line:
        paired.columns = [VOCABULARY.column(each.place, each.heading) for each in paired.columns]
        return paired
    return table


def find_layout(
    table: Table, named: Mapping[str, str], ignored: Sequence[str], has_codes: bool, by: Sequence[str]
) -> Layout:
    """`named` gives a heading for each role. With `has_codes`, the user has said which status is a failure."""
    finder = _Finder(table, named, ignored)
    groups = finder.groups(by)
    clocks = find_clocks(finder)
    sources = finder.sources(clocks, has_codes, "mode" in groups)
    counts_failures = sources[0].status is True and sources[0].counts and sources[0].counts.role in STATUS
    at_risk = finder.one("at_risk") if counts_failures else None
    temperature, unknown = finder.one("temperature"), finder.having("")
    layout = Layout(sources, clocks, temperature, at_risk, finder.asset(), groups, named, unknown)
    finder.warn_of_unused(layout)
    return layout


def _is_numbering(values: Sequence[int]) -> bool:
    """Whether they look like row numbers or serial numbers."""
    if len(values) < 3 or len(set(values)) < len(values):
        return False
    is_rising = len(values) > 7 and list(values) == sorted(values)
    return is_rising or max(values) - min(values) < len(values) or min(values) >= 100


class _Finder(Roles):
    def _whole_numbers(self, column: Column) -> list[int]:
        """None, unless all its cells are such."""
        codes = self.codes(column)
        return list(map(int, codes)) if all(len(each) < 16 and each.isdecimal() for each in codes) else []

    def _is_flag(self, column: Column) -> bool:
        codes = set(self.codes(column))
        return bool(codes) and codes <= {*ANSWERS, *WORDS}

    def groups(self, by: Sequence[str]) -> dict[str, Column]:
        """Each of `by` is 'type', 'mode', or the heading of either. To name such a column asks for it too."""
        wanted = {role for role in ("type", "mode") if role in self.named}
        for word in by:
            if (role := word.strip().lower()) not in ("type", "mode") or not self.having(role):
                if role in ("type", "mode") and role not in (squashed(each.heading) for each in self.columns):
                    message = f"no column has the {role}. Name it with --column {role}=HEADING"
                    raise ModelError(f"{message}. It has {listed(self.table.columns)}", "by", self.table.file)
                column = headed(self.table, word, "by")
                role = next((each.role for each in self.columns if each.place == column.place), "")
                if role not in ("type", "mode"):
                    raise self.table.error(
                        f"'{column.heading}' could hold types of part or failure modes, which are fitted differently. "
                        f'In place of --by, give --column "type={column.heading}" or --column "mode={column.heading}"'
                    )
                self.columns = [each for each in self.columns if each.role != role or each.place == column.place]
            wanted.add(role)
        return {role: each for role in ("type", "mode") if role in wanted and (each := self.one(role))}

    def asset(self) -> Column | None:
        """Of several, as a work order's own number and its asset's, the one in which names repeat."""
        names = {each: [self.table.text(row, each) for row in self.table.rows] for each in self.having("asset")}
        repeating = [each for each in names if len(set(names[each]) - {""}) < len(names[each]) - names[each].count("")]
        return self.only(repeating, "asset") or next(iter(names), None)

    def sources(self, clocks: Clocks, has_codes: bool, by_mode: bool) -> list[Source]:
        time = clocks.time
        if time is None:
            return self._side_by_side()
        taken = {each.place for each in clocks if isinstance(each, Column)}
        self.columns = [each for each in self.columns if each.place not in taken]
        count = self._count()
        if not has_codes and not clocks.marks_failures and (counted := self._life_table(time, count)):
            return counted
        if status := self._status(has_codes):
            return [Source(time, count, status)]
        if clocks.marks_failures and not has_codes:
            return [Source(time, count, True)]
        if status := self._mode_as_status(has_codes or by_mode):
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
        if guessed := self.only(list(filter(holds_counts, self.columns)), "count"):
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
        unknown = [each for each in self.columns if each.role in _LABELS]
        candidates = [each._replace(role="censor") for each in unknown if self._is_censor(each, has_codes)]
        headed = ((c, role) for c in unknown for role in _FLAGS if _FLAGS[role].fullmatch(squashed(c.heading)))
        candidates = candidates or [each._replace(role=role) for each, role in headed if self._is_flag(each)]
        candidates = candidates or [each._replace(role="event") for each in unknown if self._is_in_words(each)]
        if column := self.only(candidates, "event"):
            self.table.notes.append(f"took '{column.heading}' as the status: failed or censored")
        return column

    def _mode_as_status(self, is_wanted: bool) -> Column | None:
        modes = self.having("mode")
        says_censored = [
            each for each in modes if any(WORDS.get(word) is False for word in self.codes(each) if word[2:])
        ]
        return self.only(modes if is_wanted else says_censored, "mode")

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
        has_status = layout.clocks.marks_failures or any(source.status is not True for source in layout.sources)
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
        if not codes or _IDENTIFIER.search(heading) or (column.role == "asset" and not self._is_in_words(column)):
            return None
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
