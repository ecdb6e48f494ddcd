"""The one way of reading a table: for equipment, weather, load and lifetimes alike."""

import contextlib
import datetime
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.errors import ModelError
from jaxrel.formats.tables.grids import Grid, Row, grids
from jaxrel.formats.tables.headings import Column, Vocabulary, is_unit, squashed
from jaxrel.formats.tables.numerals import Habit, Numeral, numeral
from jaxrel.formats.tables.workbooks import UNCALCULATED
from jaxrel.model.units import EXAMPLES, Unit, parse_unit

HEADER_WITHIN = 100  # rows

_BLANKS = frozenset(["", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "null", "none"])
_MISSING = _BLANKS | {"m", "missing", "#n/a", "?", "n/e"}  # From a series.
_NOT_CONVERTED = re.compile("|-|units?|pcs|text|[cm]?m|mbar|h?pa|[$€£]|usd|eur", re.IGNORECASE)
_GUESSED_POINT = "in numbers like 1.200, the point was taken as a decimal point"
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|average|mean):?", re.IGNORECASE)


@dataclass
class Table:
    file: str
    columns: list[Column]
    rows: list[Row]
    separator: str = ""
    header_line: int | None = None
    notes: list[str] = field(default_factory=list)
    units: dict[int, Column] = field(default_factory=dict)  # By a column's place: the one that holds its units.
    _habits: dict[int | None, Habit] = field(default_factory=dict)

    def having(self, *roles: str) -> list[Column]:
        """The columns with these roles, in the order of `roles`."""
        return [column for role in roles for column in self.columns if column.role == role]

    def one(self, role: str) -> Column | None:
        matching = self.having(role)
        if len(matching) > 1:
            raise self.error(f"the columns {listed(matching)} say the same thing. Remove or rename all but one")
        return matching[0] if matching else None

    def error(self, message: str, row: Row | None = None, column: Column | None = None) -> ModelError:
        where = f"column '{column.heading}'" if column else ""
        if row and column:
            where = f"cell {_letters(column.place)}{row.line}, {where}"
        return ModelError(message, where, self.file, row.line if row else self.header_line)

    def text(self, row: Row, column: Column | None) -> str:
        return _text(self._cell(row, column)) if column else ""

    def _cell(self, row: Row, column: Column) -> Any:
        if (cell := row.cells[column.place]) is UNCALCULATED:
            message = "its formula has no saved value. Open the workbook in a spreadsheet, and save it"
            raise self.error(message, row, column)
        return cell

    def is_blank(self, row: Row, column: Column | None) -> bool:
        cell = row.cells[column.place] if column else ""
        return isinstance(cell, str) and cell.lower() in _BLANKS

    def is_missing(self, row: Row, column: Column) -> bool:
        return isinstance(cell := row.cells[column.place], str) and cell.lower() in _MISSING

    def number(self, row: Row, column: Column) -> tuple[float, str]:
        """The cell's number, and the unit written in the cell or beside it."""
        cell = self._cell(row, column)
        if isinstance(cell, float):
            value, unit = cell, ""
        elif isinstance(cell, datetime.timedelta):
            value, unit = cell.total_seconds() / 3600, "h"
        elif parsed := numeral(cell):
            decimal = self._settled(parsed, row, column) if parsed.decimal == "?" else parsed.decimal
            value, unit = parsed.value(decimal), parsed.unit
        else:
            raise self.error(f"expected a number, not '{_text(cell)[:60]}'" if cell else "it is empty", row, column)
        if not math.isfinite(value):
            raise self.error(f"'{_text(cell)[:60]}' is not a finite number", row, column)
        return value, unit or self.text(row, self.units.get(column.place))

    def _settled(self, doubtful: Numeral, row: Row, column: Column) -> str:
        """The decimal mark of a number like 1,200."""
        habit = self._habit(column)
        if (decimal := habit.settle(doubtful, self.separator)) is None:
            small, large = doubtful.value(doubtful.digits[-4]), re.sub("[.,]", "", doubtful.sign + doubtful.digits)
            raise self.error(f"'{self.text(row, column)}' is ambiguous. Write {large}, or {small:.4f}", row, column)
        if not habit.decimals and self.separator != "," and _GUESSED_POINT not in self.notes:
            self.notes.append(_GUESSED_POINT)
        return decimal

    def quantity(self, row: Row, column: Column, dimensions: Sequence[str], default: str = "") -> tuple[float, Unit]:
        """The cell's number, in the unit of the cell, or else of the heading, or else in `default`."""
        value, written_unit = self.number(row, column)
        text = written_unit or column.unit or default
        if (unit := parse_unit(text)) and unit.dimension in dimensions:
            return value, unit
        fault = f"the unit '{text[:40]}' does not fit here" if text else f"{value:g} has no unit"
        hint = f"Write it in the heading, in brackets, or in the cell, as in {EXAMPLES[dimensions[0]]}"
        raise self.error(f"{fault}. {hint}", row, column)

    def _habit(self, column: Column) -> Habit:
        """The column's, or where it proves nothing, that of all known columns."""
        for key, columns in [(column.place, [column]), (None, [known for known in self.columns if known.role])]:
            if key not in self._habits:
                self._habits[key] = Habit.of(row.cells[each.place] for row in self.rows for each in columns)
            if self._habits[key].decimals:
                break
        return self._habits[key]

    def usage(self, used: Iterable[Column | None]) -> str:
        """Says which columns were used and which were not."""
        places = {column.place for column in used if column}
        unused = [column for column in self.columns if column.place not in places]
        said = f"used the columns {listed(column for column in self.columns if column.place in places)}"
        return f"{said}; did not use {listed(unused)}" if unused else said


def listed(items: Iterable[Column | str], most: int = 20) -> str:
    names = [f"'{item.heading if isinstance(item, Column) else item}'" for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _text(cell: Any) -> str:
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    text = " ".join(re.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1b\x7f\u200b\ufeff]", "", text).split())
    return unicodedata.normalize("NFC", text)


def _letters(place: int) -> str:
    return (_letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def is_number(cell: Any) -> bool:
    return isinstance(cell, float) or bool((parsed := numeral(cell)) and (not parsed.unit or is_unit(parsed.unit)))


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _heads_hours(row: Row) -> bool:
    """Whether it is a word, and then the hours or periods of a day."""
    first, *others = (_text(cell).removesuffix(".0") for cell in row.cells[:60])
    if len(others) < 23 or any(map(str.isdigit, first)):
        return False
    return ",".join(map(str, range(1, 24))) in ",".join(others) or sum(":" in cell for cell in others) > 22


class _Start(NamedTuple):
    """Where a grid's table starts, and how well that reading fits."""

    known: int  # Headings.
    width: int
    place: int
    grid: Grid


def _start(grid: Grid, vocabulary: Vocabulary) -> _Start:
    rows: list[Row] = []
    with contextlib.suppress(ModelError):  # Under the wrong separator, quotes may seem not to close.
        for row in itertools.islice(grid.rows(), HEADER_WITHIN):
            rows.append(row)
    known = []
    for row in rows:
        words = [cell for cell in row.cells[:500] if isinstance(cell, str) and cell and not cell[0].isdigit()]
        known.append(len({vocabulary.column(0, word).role for word in words} - {""}))
    usual = max(Counter(map(_filled, rows)).most_common(), key=lambda pair: pair[::-1], default=(0, 0))[0]
    # One known word in a line above the table, such as 'Date: 3 May', does not make it the header.
    fits = [
        (count, _filled(row), -place)
        for place, (count, row) in enumerate(zip(known, rows, strict=True))
        if count > 1
        or (count and not any(str(cell)[:1].isdigit() for cell in row.cells) and _filled(row) >= usual)
        or _heads_hours(row)
    ]
    if fits:
        return _Start(max(fits)[0], max(fits)[1], -max(fits)[2], grid)
    first = next((n for n, row in enumerate(rows) if _filled(row) >= usual and any(map(is_number, row.cells))), 0)
    above = first > 0 and _filled(rows[first - 1]) >= usual - 1
    return _Start(0, min(usual, 2), first - above, grid)


def _is_units_row(row: Row, header: Row, vocabulary: Vocabulary) -> bool:
    """A heading that is merged over both rows stands in this one too. Unknown columns may have any word for a unit."""
    pairs = itertools.zip_longest(map(_text, row.cells), map(_text, header.cells), fillvalue="")
    words = [(cell.strip("()[] "), vocabulary.column(0, above).role) for cell, above in pairs if cell != above]
    doubtful = [(word, role) for word, role in words if not is_unit(word) and not _NOT_CONVERTED.fullmatch(word)]
    if not any(is_unit(word) for word, _ in words):
        return len(row.cells) > 1 and not doubtful
    return not any(role or word[:1].isdigit() for word, role in doubtful)


def read_table(file: Path, vocabulary: Vocabulary, sheet: str | None = None, has_legend: bool = False) -> Table:
    """The header is the row with the most known headings. Without one, the columns are called 1, 2 and so on.

    With `has_legend`, text may follow below the rows.
    """
    notes: list[str] = []
    starts = [_start(grid, vocabulary) for grid in grids(file, sheet, notes)]
    start = max(starts, key=lambda s: (s.known, s.width if s.grid.separator else s.width > 0), default=None)
    rows = list(start.grid.rows())[start.place :] if start else []
    if not start or not rows:
        raise ModelError("the file is empty", file=str(file))
    if others := [other.grid.sheet for other in starts if other.grid.sheet and other.width and other is not start]:
        notes.append(f"read the sheet '{start.grid.sheet}', and not {listed(others)}")
    table = Table(str(file), [], [], start.grid.separator, notes=notes)
    header = rows[0]
    headings = [str(place + 1) for place in range(len(header.cells))]
    if start.known or _heads_hours(header) or not any(map(is_number, header.cells)):
        headings, table.header_line, rows = [_text(cell) for cell in header.cells], header.line, rows[1:]
        if rows and _is_units_row(rows[0], header, vocabulary):
            for place, cell in enumerate(rows.pop(0).cells[: len(headings)]):
                if is_unit(unit := _text(cell).strip("()[] ")) and unit != vocabulary.column(0, headings[place]).unit:
                    headings[place] += f" ({unit})"
    table.rows = _body(table, _above_legend(table, rows) if has_legend else rows, header)
    for place, heading in enumerate(headings):
        if heading:
            table.columns.append(vocabulary.column(place, heading))
        elif any(row.cells[place] != "" for row in table.rows):
            table.columns.append(Column(place, _letters(place), "", ""))
    if not table.rows:
        raise table.error("the table has no rows below its header")
    _find_units(table)
    return table


def _find_units(table: Table) -> None:
    """A column of units serves the one on its left, unless that has a unit in its heading."""
    for left, column in itertools.pairwise(list(table.columns)):
        if not left.unit and not column.role and squashed(column.heading).endswith(("unit", "units", "uom")):
            words = {_text(row.cells[column.place]) for row in table.rows} - {""}
            if words and all(map(is_unit, words)):
                table.columns.remove(column)
                table.units[left.place] = column
                table.notes.append(f"took the units of '{left.heading}' from the column '{column.heading}'")


def _above_legend(table: Table, rows: list[Row]) -> list[Row]:
    """The first column that holds digits tells a row of the table from a line of text below it."""

    def pattern(row: Row, place: int) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", _text(row.cells[place]))) if row.cells[place:] else ""

    top = rows[: max(min(len(rows) // 2, 20), 1)]
    places = [p for p in range(len(top[0].cells)) if all("0" in pattern(row, p) for row in top)] if rows else []
    if not places:
        return rows
    usual, end = {pattern(row, places[0]) for row in top}, len(rows)
    while pattern(row := rows[end - 1], places[0]) not in usual:
        text = _text(row.cells[places[0]]) if row.cells[places[0] :] else ""
        is_row = re.match(r"[-+.,]?\d(?!.*[^\W\d]{4})", text) or (text and text.lower() in _MISSING)
        if is_row or (not text and any(map(is_number, row.cells[places[0] :]))):
            break
        end -= 1
    # One word right below a single column of numbers is more likely a bad value.
    if end == len(rows) or (
        len(places) == 1 and rows[end].line == rows[end - 1].line + 1 and " " not in _text(rows[end].cells[0])
    ):
        return rows
    if not all(_is_comment(row) for row in rows[end:]):
        table.notes.append(f"left out the text below the table, from line {rows[end].line}")
    return rows[:end]


def _is_comment(row: Row) -> bool:
    first = next(cell for cell in row.cells if cell != "")
    return isinstance(first, str) and (first.startswith("# ") or first[:2] in ("#", "##")) and _filled(row) == 1


def _body(table: Table, rows: list[Row], header: Row) -> list[Row]:
    width, kept = len(header.cells), []
    shortest = min((len(row.cells) for row in rows), default=0)
    for row in rows:
        first = next(cell for cell in row.cells if cell != "")
        if _is_comment(row) or (table.header_line and row.cells == header.cells):
            continue
        if isinstance(first, str) and _TOTAL.fullmatch(first):
            table.notes.append(f"left out the row '{first}' on line {row.line}")
            continue
        # A stray separator shifts the cells after it. Remarks beside a sheet's table shift nothing.
        if table.separator and len(row.cells) > width and (len(row.cells) > shortest or any(row.cells[width:])):
            message = f"the row has {len(row.cells)} cells, and the header {width}"
            raise table.error(f"{message}. Put quotes around a cell that holds a '{table.separator}'", row)
        kept.append(Row(row.line, row.cells[:width] + [""] * (width - len(row.cells))))
    return kept
