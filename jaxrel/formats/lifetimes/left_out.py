"""Stops at a column that is left out and could change the fit. Only those that are known to be harmless pass."""

import contextlib
import re
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.histories import assets_of, first_without_one_end
from jaxrel.formats.lifetimes.roles import ignoring, naming
from jaxrel.formats.lifetimes.rows import Reader
from jaxrel.formats.lifetimes.status import (
    ANSWERS,
    DONE,
    WORDS,
    cell_code,
    failure_choices,
    is_no_failure,
    is_other_work,
)
from jaxrel.formats.lifetimes.vocabulary import AGES, ANY_TIME, DESCRIPTION, IDENTIFIER, OF_PARTS, REMARK
from jaxrel.formats.tables.headings import Column, is_unit, spaced, squashed
from jaxrel.formats.tables.numerals import numeral
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import listed

_COUNTS = ("count", "frequency", "failures", "suspensions", "removed", "at_risk")
_FEW = 12  # Values that may each stand for a type or a test condition.
_CONDITION = re.compile(r"\d(deg)?([cfk]|k?v)$")  # As in the code of 'oven at 85 C'.
_SHORT_UNIT = re.compile(r"[^\d\s]{0,4}")


def ask_about_left_out(reader: Reader, assets: np.ndarray | None) -> None:
    """Raises a `Question` about the first such column. `assets` are those of the records, if they are work orders."""
    table, layout = reader.table, reader.layout
    # A mode that serves as the status may name work that was no repair.
    modes = [
        each for each in layout.columns if each.role == "mode" and table.at(each.place) not in layout.failure_codes
    ]
    doubts = []
    for column in dict.fromkeys(layout.left_out + modes):
        with contextlib.suppress(ModelError):  # A formula with no saved value says nothing.
            unused = _LeftOut(reader, assets, column)
            if reason := unused.other_work() or (column not in modes and unused.doubt()):
                doubts.append((unused, reason))
    if not doubts:
        return
    unused, reason = doubts[0]
    choices = [*unused.uses(), Choice("If it has no bearing", ignoring(table, unused.column))]
    if unused.column in modes:  # It cannot be left out.
        modes_of_failures = sorted({cell_code(table, row, unused.column) for row in unused.failures})
        values = [("failed", f"{table.selector(unused.column)}={each}") for each in modes_of_failures]
        choices[-1] = Choice("If these are failure modes too", values)
    elif others := [each.column for each, _ in doubts[1:]]:
        choices.append(Choice(f"If the same holds for {listed(others, 5)}", ignoring(table, unused.column, *others)))
    message = f"the column '{unused.column.heading}' could change the fit, and is not taken into account: {reason}"
    raise Question(table.error(message), choices)


def _is_determined_by(cells: Sequence[Hashable], keys: Sequence[Hashable]) -> bool:
    """Returns whether rows with the same key always have the same cell."""
    return len(set(zip(keys, cells, strict=True))) == len(set(keys))


class _LeftOut:
    """A column that is not used, and what its cells are like."""

    def __init__(self, reader: Reader, assets: np.ndarray | None, column: Column) -> None:
        self.reader, self.table, self.layout = reader, reader.table, reader.layout
        self.column = column
        self.heading = spaced(column.heading)
        # An empty cell tells something only of a failure, as where a cross marks some of them.
        kept = [n for n, each in enumerate(reader.records) if each.failed or not self.table.is_blank(each.row, column)]
        self.records = [reader.records[n] for n in kept]
        self.assets = None if assets is None else assets[kept].tolist()
        self.cells = self._cells(column)
        self.values = set(self.cells) - {""}
        self.failures = [each.row for each in self.records if each.failed]
        self.is_dated = self.layout.roles.is_dated(column)
        self.whole_numbers = [] if column.unit else self.layout.roles.whole_numbers(column)
        numbers = [numeral(self.table.text(row, column)) for row, *_ in self.records]
        numbers_found = sum(bool(n and (is_unit(n.unit) or _SHORT_UNIT.fullmatch(n.unit))) for n in numbers)
        self.is_numeric = 2 * numbers_found > len(self.cells) - self.cells.count("") and not self.is_dated
        self.is_flag = self.values <= {*ANSWERS, "x"} or not any(map(squashed, self.values))
        rows = {row.line: cell for (row, *_), cell in zip(self.records, self.cells, strict=True) if cell}
        self.repeats = len(self.values) < len(rows)

    def _cells(self, column: Column) -> list[str]:
        return [cell_code(self.table, each.row, column) for each in self.records]

    def other_work(self) -> str | None:
        """Says how the column shows that some of the failures were other work, or returns None if it does not."""
        texts = dict.fromkeys(self.table.text(row, self.column) for row in self.failures)
        if marks := list(filter(is_no_failure, texts)):
            return f"it says {listed(marks, 3)} in rows that count as failures"
        if is_other_work(self.heading) and len(texts) > 1 and ("" in texts or self.is_flag):
            return "it sets apart some of the rows that count as failures"
        return None

    def doubt(self) -> str | None:
        """Says why the column could change the fit, or returns None if it cannot."""
        column, layout = self.column, self.layout
        if not self.values or self.values <= DONE:
            return None
        if self.is_dated:
            return "it could begin or end the observation of the parts" if self._could_bound_observation() else None
        if self.is_numeric and (column.role in _COUNTS or OF_PARTS.search(squashed(column.heading))):
            return None if self._counts_nothing_new() else "it could count parts"
        if len(set(self.cells)) == 1:
            return None
        if self._could_describe_other_work():
            return "no column says which orders were repairs. Repeat --failed for each value, or add a column 'event'"
        if column.role == "mode" and not layout.is_exposure:
            return None
        if self._could_name_assets():
            return "it could name assets that failed repeatedly"
        if column.role in AGES and self.is_numeric:
            return None if self._is_lesser_time() else "it could hold the ages"
        is_remark = REMARK.search(self.heading) and not (self.repeats and all(map(_CONDITION.search, self.values)))
        if is_remark or self._repeats_a_label() or self._names_rows():
            return None
        shown = dict.fromkeys(self.table.text(row, column) for row, *_ in self.records)
        lacks_degrees = "temp" in self.heading and not column.unit
        hint = ". A temperature needs its unit, as in 'Oven (C)'" if lacks_degrees else ""
        return f"its rows differ, with {listed(shown, 4)}{hint}"

    def _could_describe_other_work(self) -> bool:
        """Returns whether it describes orders in a dated log. No list of words can tell repairs from other work."""
        source, failure_codes = self.layout.sources[0], self.layout.failure_codes
        has_status = isinstance(source.status, Column) and self.table.at(source.status.place) not in failure_codes
        is_log = self.reader.times.are_dates and source.time.role in ("date", "time") and not has_status
        is_description = self.column.role == "mode" or DESCRIPTION.search(self.heading)
        return bool(is_log and is_description) and all(codes <= DONE for codes in failure_codes.values())

    def _could_bound_observation(self) -> bool:
        times, options = self.reader.times, self.reader.options
        if not times.are_dates or self.column.role in ("date", "failure_date") or REMARK.search(self.heading):
            return False
        if self.assets is not None:
            filled = [(cell, asset) for cell, asset in zip(self.cells, self.assets, strict=True) if cell]
            if not _is_determined_by(*zip(*filled, strict=True)):
                return False  # These are dates of the orders, and not of the assets.
        has_end = times.seen or (options.until and len(set(self.cells)) == 1)
        return not (self.reader.has_ages and has_end)

    def _counts_nothing_new(self) -> bool:
        """Returns whether it is 1 throughout, or the sum of the counts that are used."""
        counted = Counter[int]()
        # In a life table, the last record may hold the parts that outlive it.
        for each in self.reader.records[:-1] if self.layout.at_risk else self.reader.records:
            counted[each.row.line] += round(each.parts)
        last = self.table.rows[-1].line
        is_sum = all(
            cell == str(counted[row.line]) or (row.line == last and self.layout.at_risk)
            for (row, *_), cell in zip(self.records, self.cells, strict=True)
        )
        return is_sum or set(self.cells) == {"1"} or self.values == {"0"} or (self.is_flag and self._repeats_a_label())

    def _could_name_assets(self) -> bool:
        """Returns whether it could name assets. Their ages at repairs, taken as lifetimes, would be far too long."""
        reader, sources = self.reader, self.layout.sources
        if self.assets is not None or len(sources) > 1 or sources[0].counts or not self.repeats:
            return False
        births = [reader.ages.birth(each.row) for each in self.records]
        assets = assets_of(reader, reader.records, self.column)
        repairs = Counter(asset for asset, each in zip(assets.tolist(), reader.records, strict=True) if each.failed)
        is_repaired = max(repairs.values(), default=0) > 1 and _is_determined_by(births, self.cells)
        return is_repaired and first_without_one_end(reader, assets) is None

    def _is_lesser_time(self) -> bool:
        """Returns whether the column of times that is used was named by the user, or has the clearer heading."""
        time = self.layout.sources[0].time
        is_vague = ANY_TIME.fullmatch(self.heading) and not ANY_TIME.fullmatch(spaced(time.heading))
        return bool(is_vague) or time.place in self.layout.roles.places.values()

    def _repeats_a_label(self) -> bool:
        """Returns whether it says no more than the columns that are used: the status, the type or the temperature."""
        layout = self.layout
        if "type" in layout.groups and _is_determined_by(self.cells, self._cells(layout.groups["type"])):
            return True
        if self.is_numeric and not self.is_flag:
            return False
        labels = [self._cells(each) for each in (layout.temperature, *layout.failure_codes) if each]
        if self.is_flag or self.values & WORDS.keys():
            labels.append([str(each.failed) for each in self.records])
        return any(_is_determined_by(self.cells, keys) for keys in labels)

    def _names_rows(self) -> bool:
        """Returns whether each row, or each asset, has a name or a number of its own."""
        assets = self.assets
        is_of_assets = (
            assets is not None and _is_determined_by(self.cells, assets) and _is_determined_by(assets, self.cells)
        )
        is_like_status = self.values & WORDS.keys() or OF_PARTS.search(squashed(self.heading))
        could_be_status = self.layout.sources[0].status is True and not self.reader.times.marks_failures
        if could_be_status and is_like_status and self.column.role != "asset":
            return False
        if self.is_flag or self.column.role == "type" or (self.repeats and not is_of_assets):
            return False
        if not self.is_numeric or self.column.role == "asset" or IDENTIFIER.search(self.heading):
            return True
        numbers = self.whole_numbers
        is_consecutive = len(set(numbers)) > 2 and max(numbers) - min(numbers) < len(set(numbers))
        is_numbering = is_consecutive and (numbers == sorted(numbers) or len(set(numbers)) > _FEW or min(numbers) > 99)
        return is_numbering or min(numbers, default=0) >= 10**6

    def uses(self) -> list[Choice]:
        """Returns the roles that the column might have. Those that the file does not bear out are dropped later."""
        table, column, source = self.table, self.column, self.layout.sources[0]

        def use(condition: str, role: str, is_likely: object) -> list[Choice]:
            return [Choice(condition, naming(table, **{role: column}))] if is_likely else []

        if self.is_dated and not self.other_work():
            return use("If it is the installation", "installed", True) + use("If it ends the observation", "seen", True)
        is_few = self.repeats and len(self.values) <= _FEW
        is_digit = self.whole_numbers and max(self.whole_numbers) < 10
        is_code = not self.is_numeric or self.is_flag or (is_digit and is_few)
        is_mixed = len({cell for each, cell in zip(self.records, self.cells, strict=True) if each.failed}) > 1
        choices = failure_choices(table, column, self.failures) if is_code and is_mixed else []
        if self.other_work() or self._could_describe_other_work():
            return choices if self.repeats or self.other_work() else []
        if _is_determined_by(self.cells, self.assets) if self.assets else isinstance(source.status, Column):
            choices = []  # It tells parts apart, as a maker does, and not failures from other rows.
        if self._could_name_assets():
            choices = use("If it names assets", "asset", True) + (choices if len(self.values) == 2 else [])
        is_time = self.is_numeric and (column.role in AGES or is_unit(column.unit))
        is_count = self.whole_numbers and column.role not in AGES and not self.is_flag
        choices += use("To fit each kind of part or test condition alone", "type", is_few or column.role == "type")
        choices += use("If it holds the ages", "time", is_time)
        if column.role in AGES:
            choices.append(Choice(f"If '{source.time.heading}' does", naming(table, time=source.time)))
        choices += use("If the part was watched from that age", "entry", is_time)
        choices += use("If a row stands for that many parts", "count", is_count)
        choices += use("If it counts censored parts", "suspensions", is_count and source.counts)
        if is_count and source.status is True and not source.counts:
            totals = naming(table, exposure=source.time, failures=column)
            choices.append(Choice(f"If it counts the failures within the total '{source.time.heading}'", totals))
        return choices
