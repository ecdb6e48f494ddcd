"""A table that has been read: its columns by name, and its cells as text, numbers and quantities."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from jaxrel.errors import ModelError, suggest
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column, is_remark, is_unit, spaced, squashed
from jaxrel.formats.tables.numerals import NumberStyle, Numeral, numeral
from jaxrel.formats.tables.workbooks import UNCALCULATED, Cell
from jaxrel.model.units import EXAMPLES, Unit, parse_unit, per_time, power_of

_BLANKS = frozenset(["", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "null", "none"])
MISSING = _BLANKS | {"m", "missing", "#n/a", "?", "n/e"}  # What a series may have in place of a value.
_GUESSED_POINT = "in numbers like 1.200, the point was taken as a decimal point"


@dataclass
class Table:
    """The rows below a header. A reader adds to `notes` what it had to guess, fill in or leave out."""

    file: str
    columns: list[Column]
    rows: list[Row]
    separator: str = ""
    header_line: int | None = None
    notes: list[str] = field(default_factory=list)
    units: dict[int, Column] = field(default_factory=dict)  # By a column's place: the one that holds its units.
    sheet: str = ""
    others: dict[int | str, list[Column]] = field(default_factory=dict)  # The file's other tables, by line or sheet.
    _styles: dict[int | None, NumberStyle] = field(default_factory=dict)

    def having(self, *roles: str) -> list[Column]:
        """Returns the columns with these roles, in the order of `roles`."""
        return [column for role in roles for column in self.columns if column.role == role]

    def one(self, role: str) -> Column | None:
        """Returns the column with this role, if there is one. Two are refused."""
        matching = self.having(role)
        if len(matching) > 1:
            raise self.error(f"the columns {numbered_list(matching)} say the same thing. {keep_one(matching[1:])}")
        return matching[0] if matching else None

    def at(self, place: int) -> Column:
        return next(column for column in self.columns if column.place == place)

    def named(self, name: str, option: str = "") -> Column:
        """Returns the column with this heading, in any letter case and with or without its unit, or this number."""
        for matching in (
            [column for column in self.columns if column.heading == name],
            [column for column in self.columns if squashed(column.heading) == squashed(name) != ""],
            [column for column in self.columns if squashed(spaced(column.heading)) == squashed(name) != ""],
            [column for column in self.columns if str(column.place + 1) == name.strip()],
        ):
            if len(matching) == 1:
                return matching[0]
            if matching and not name.isdecimal():
                message = f"'{name}' could be any of the columns {numbered_list(matching)}. Give the number of one"
                raise ModelError(message, option, self.file, self.header_line)
        hint = suggest(name, [column.heading for column in self.columns])
        raise ModelError(f"there is no column '{name}'. {hint}", option, self.file, self.header_line)

    def selector(self, column: Column) -> str:
        """Returns the heading for an option, or the number if the heading is shared or a shell would change it."""
        is_shared = sum(each.heading == column.heading for each in self.columns) > 1
        return str(column.place + 1) if is_shared or re.search(r'["$`\\!=]', column.heading) else column.heading

    def refuse_other_tables(self, needed: Iterable[Column], how: str) -> None:
        """Refuses a file with another table that has two of the `needed` columns, or all of them.

        `how` says how to choose a sheet, with {} for its name.
        """
        wanted = {column.role or squashed(column.heading) for column in needed}
        for where, columns in self.others.items():
            shared = wanted & {column.role or squashed(column.heading) for column in columns}
            if not shared or len(shared) < min(len(wanted), 2):
                continue
            if isinstance(where, int):
                raise self.error(f"another table of this kind is on line {where}. Join the two, or take one away")
            choice = f"For '{self.sheet}' alone, {how.format(self.sheet)}"
            raise self.error(f"another table of this kind is on the sheet '{where}'. Join the two. {choice}")

    def error(self, message: str, row: Row | None = None, column: Column | None = None) -> ModelError:
        where = f"column '{column.heading}'" if column else ""
        if row and column:
            where = f"cell {letters(column.place)}{row.line}, {where}"
        return ModelError(message, where, self.file, row.line if row else self.header_line)

    def text(self, row: Row, column: Column | None) -> str:
        return cell_text(self._cell(row, column)) if column else ""

    def _cell(self, row: Row, column: Column) -> Cell:
        if (cell := row.cells[column.place]) is UNCALCULATED:
            message = "its formula has no saved value. Open the workbook in a spreadsheet, and save it"
            raise self.error(message, row, column)
        return cell

    def is_blank(self, row: Row, column: Column | None) -> bool:
        cell = row.cells[column.place] if column else ""
        return isinstance(cell, str) and cell.lower() in _BLANKS

    def is_missing(self, row: Row, column: Column) -> bool:
        return isinstance(cell := row.cells[column.place], str) and cell.lower() in MISSING

    def number(self, row: Row, column: Column) -> tuple[float, str]:
        """Returns the cell's number, and the unit written in the cell or beside it."""
        cell = self._cell(row, column)
        if isinstance(cell, float):
            value, unit = cell, ""
        elif isinstance(cell, datetime.timedelta):
            value, unit = cell.total_seconds() / 3600, "h"
        elif parsed := numeral(cell):
            decimal = self._decimal_mark(parsed, row, column) if parsed.decimal == "?" else parsed.decimal
            value, unit = parsed.value(decimal), parsed.unit
        else:
            raise self.error(f"expected a number, not '{cell_text(cell)[:60]}'" if cell else "it is empty", row, column)
        if not math.isfinite(value):
            raise self.error(f"'{cell_text(cell)[:60]}' is not a finite number", row, column)
        return value, unit or self.text(row, self.units.get(column.place))

    def _decimal_mark(self, ambiguous: Numeral, row: Row, column: Column) -> str:
        """Returns the decimal mark of a number like 1,200, as the table's other numbers show it."""
        style = self._number_style(column)
        if (decimal := style.decimal_mark(ambiguous, self.separator)) is None:
            small = ambiguous.value(ambiguous.digits[-4])
            large = re.sub("[.,]", "", ambiguous.sign + ambiguous.digits)
            raise self.error(f"'{self.text(row, column)}' is ambiguous. Write {large}, or {small:.4f}", row, column)
        if not style.decimals and self.separator != "," and _GUESSED_POINT not in self.notes:
            self.notes.append(_GUESSED_POINT)
        return decimal

    def quantity(self, row: Row, column: Column, dimensions: Sequence[str], default: str = "") -> tuple[float, Unit]:
        """Returns the cell's number, with the unit of the cell, or else of the heading, or else `default`."""
        value, written_unit = self.number(row, column)
        text = written_unit or column.unit or default
        if (unit := parse_unit(text)) and unit.dimension in dimensions:
            return value, unit
        fault = f"the unit '{text[:40]}' does not fit here" if text else f"{value:g} has no unit"
        hint = f"Write it in the heading, in brackets, or in the cell, as in {EXAMPLES[dimensions[0]]}"
        raise self.error(f"{fault}. {hint}", row, column)

    def unit(self, column: Column, asked: str | None, in_cells: Iterable[tuple[str, Row]], default: str = "") -> Unit:
        """Returns the unit that the model, the heading and the cells agree on. `asked` is the model's."""
        heading = column.unit
        if asked and heading and is_remark(heading):  # The model's unit overrules a remark in the heading's brackets.
            self.notes.append(f"took the column '{column.heading}' to be in {asked}, as the model says")
            heading = ""
        first_rows: dict[str, Row | None] = {text: None for text in (asked, heading) if text}
        for text, row in in_cells:
            if text:
                first_rows.setdefault(text, row)
        units: list[Unit] = []
        for text, first_row in (first_rows or {default: None}).items():
            unit = parse_unit(text)
            if unit is None or (units and first_row and not is_unit(text)):
                raise self.error(f"'{text[:40]}' is not a unit", first_row, column)
            if units and _differ(unit, units[0]):
                raise self.error(f"the unit is given as both '{units[0].text}' and '{text}'", first_row, column)
            units.append(unit)
        return units[0]

    def _number_style(self, column: Column) -> NumberStyle:
        """Returns the column's style or, where that proves nothing, the style of all known columns."""
        for key, columns in [(column.place, [column]), (None, [known for known in self.columns if known.role])]:
            if key not in self._styles:
                self._styles[key] = NumberStyle.of(row.cells[each.place] for row in self.rows for each in columns)
            if self._styles[key].decimals:
                break
        return self._styles[key]

    def usage(self, used: Iterable[Column | None]) -> str:
        """Says which columns were used and which were not."""
        places = {column.place for column in used if column}
        unused = [column for column in self.columns if column.place not in places]
        said = f"used the columns {listed(column for column in self.columns if column.place in places)}"
        return f"{said}; did not use {listed(unused)}" if unused else said


def _differ(first: Unit, second: Unit) -> bool:
    """Returns whether two units surely differ. A process unit has many spellings, but its energy or its time tells."""
    if (first_power := power_of(first)) and (second_power := power_of(second)):
        first, second = first_power, second_power
    elif first.dimension == second.dimension == "process":
        first_flow, second_flow = per_time(first.text), per_time(second.text)
        if first_flow and second_flow:
            return first_flow[1] != second_flow[1]
    return replace(first, text="") != replace(second, text="")


def listed(items: Iterable[Column | str], most: int = 20) -> str:
    names = [f"'{item.heading if isinstance(item, Column) else item}'" for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def numbered_list(columns: Sequence[Column]) -> str:
    return ", ".join(f"{column.place + 1} ('{column.heading}')" for column in columns[:20])


def keep_one(others: Iterable[Column]) -> str:
    places = [column.place + 1 for column in others]
    return f"Keep one of them, or give 'ignore: {places}' in the table's entry under 'tables'"


def cell_text(cell: object) -> str:
    """Returns the cell as text on one line, without control characters and a terminal's colours."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    text = " ".join(re.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1b\x7f\u200b\ufeff]", "", text).split())
    return unicodedata.normalize("NFC", text)


def letters(place: int) -> str:
    """Returns a column's name in a spreadsheet, such as AB."""
    return (letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def is_number(cell: object) -> bool:
    return isinstance(cell, float) or bool((parsed := numeral(cell)) and (not parsed.unit or is_unit(parsed.unit)))
