"""A report's tables as an Excel workbook, a sheet each."""

import io
import itertools
import re
from collections.abc import Sequence

from openpyxl import Workbook
from openpyxl.cell import Cell as SheetCell
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from jaxrel.errors import ModelError
from jaxrel.report.content import Cell, Table
from jaxrel.report.sections import Section
from jaxrel.report.writers import data
from jaxrel.terminal import printable

# Excel's own limits.
_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 16_384
_LONGEST_NAME = 31
_LONGEST_TEXT = 32_767


def workbook(sections: Sequence[Section], notes: Sequence[str]) -> bytes:
    tables = []
    remarks = [["", note] for note in notes]
    for section in sections:
        remarks += [[section.heading, line] for line in section.remark.splitlines()]
        for place, table in enumerate(table for table in section.tables if table.only != "readers"):
            # After the first section, a main table goes by the name of its section.
            is_named = table.title and (place or section is sections[0] or section.heading.startswith("Inputs"))
            name = table.title if is_named else section.heading
            name += section.heading.removeprefix("Inputs") * section.heading.startswith("Inputs")
            tables += [(name, table)] * bool(table.columns)
            remarks += [[name, line] for line in table.note.splitlines()]
    tables += [("Notes", Table("", ["on", "note"], remarks))] if remarks else []
    flat = [(name, *data.flat(table)) for name, table in tables]
    for name, headings, rows in flat:
        if len(rows) >= _MOST_ROWS or len(headings) > _MOST_COLUMNS:
            raise ModelError(f"the table '{name}' is larger than an Excel sheet. Write a .json file, or ask for less")
        texts = (cell for cell in itertools.chain(headings, *rows) if isinstance(cell, str))
        if any(len(printable(text)) > _LONGEST_TEXT for text in texts):
            raise ModelError(f"the table '{name}' has a text longer than an Excel cell. Write a .html or .json file")
    book = Workbook(write_only=True)
    stream = io.BytesIO()
    for name, headings, rows in flat:
        _fill(book.create_sheet(_free_name(name, book.sheetnames)), headings, rows)
    book.save(stream)
    return stream.getvalue()


def _free_name(title: str, taken: Sequence[str]) -> str:
    """Returns a name for a sheet that Excel allows, and that is not taken."""
    stem = re.sub(r"[\[\]:*?/\\'\s]+", " ", printable(title)).strip() or "Table"
    name = stem[:_LONGEST_NAME]
    count = 1
    while name.lower() in map(str.lower, taken):
        count += 1
        name = f"{stem[: _LONGEST_NAME - 4]} {count}"
    return name


def _fill(sheet: Worksheet, headings: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
    for place, column in enumerate(zip(headings, *rows[:200], strict=True), 1):
        longest = max(len(cell) if isinstance(cell, str) else 12 for cell in column)
        sheet.column_dimensions[get_column_letter(place)].width = min(longest, 80) + 2
    sheet.freeze_panes = "A2"
    head = [_text_cell(sheet, heading) for heading in headings]
    for cell in head:
        cell.font = Font(bold=True)
    sheet.append(head)
    for row in rows:
        values = (None if cell == "" else data.plain(cell) for cell in row)
        sheet.append([_text_cell(sheet, value) if isinstance(value, str) else value for value in values])


def _text_cell(sheet: Worksheet, text: str) -> SheetCell:
    cell = WriteOnlyCell(sheet, printable(text))
    # Otherwise text that begins with '=' is a formula, and '#N/A' an error.
    cell.data_type = "s"
    return cell
