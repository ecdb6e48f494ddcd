"""The cells of a CSV file or a workbook, before anything is known about what they mean."""

import contextlib
import csv
import functools
import io
import itertools
import re
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrel.errors import ModelError, suggest
from jaxrel.formats.files import decode, read_bytes
from jaxrel.formats.tables import workbooks
from jaxrel.formats.tables.numerals import numeral

MAX_TABLE_BYTES = 128 * 2**20
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")

_END = "\uffff"  # A last line, which ends up inside a cell if a quotation mark never closes.
_COMMENT = re.compile(r"#(?! ?\d|[,;\t|]|N/A)")
# Between spaces, a date keeps its time of day, and a heading its unit in brackets.
_DATE = r"\d+[-/.]\w+[-/.]\d+|\d\d? [a-z]{3,9} \d{4}|[a-z]{3,9} \d\d? \d{4}"
_SPACED_CELL = re.compile(
    rf'(?i)"[^"]*"|(?:#\s*)?(?:(?:date|{_DATE})(?:\s+(?:\d\d?:|time))?\S*|\S+)(?:\s+(?:[(\[][^(\[]*?[)\]]|[ap]m\b))?'
)


class Row(NamedTuple):
    line: int
    cells: list[workbooks.Cell]


class Grid(NamedTuple):
    """One way to read a file: with one separator, or from one sheet. Empty rows are left out."""

    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    sheet: str = ""


def grids(file: Path, sheet: str | None, notes: list[str]) -> list[Grid]:
    """Returns the ways to read the file, the likeliest first. It is told by what it holds, whatever its suffix."""
    data = read_bytes(file, MAX_TABLE_BYTES)
    if workbooks.is_workbook(data):
        return _sheets(data, str(file), sheet)
    if sheet is not None:
        raise ModelError("'sheet' goes with a workbook, and this is a text file", file=str(file))
    text = decode(data, str(file), notes)
    if width := _spaced_width(text):
        return [Grid(functools.partial(_spaced_rows, text, width), " ")]
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    separators = declared[1] if declared and declared[1] in "\t;|," else "\t;|,"
    return [Grid(functools.partial(_text_rows, text, mark, str(file)), mark) for mark in separators]


def _spaced_width(text: str) -> int:
    """Returns the number of columns if spaces alone separate them, and else 0."""
    lines = [line.strip() for line in text[:20_000].splitlines() if re.match(r"\s*[^#\s]", line)]
    lines = lines[len(lines) // 2 :]  # These are below any title.
    if not lines or re.search("[\t;|,]", "".join(lines)):
        return 0
    widths = (0 if _is_one_number(line) else len(_SPACED_CELL.findall(line)) for line in lines)
    return width if (width := statistics.mode(widths)) > 1 else 0


def _is_one_number(line: str) -> bool:
    """Returns whether the line is one number, such as '1 178 h', whose spaces separate no cells."""
    return bool((number := numeral(line)) and "  " not in line and not re.search(r"\d", number.unit))


def _spaced_rows(text: str, width: int) -> Iterator[Row]:
    for number, line in enumerate(text.split("\n"), 1):
        if len(cells := _SPACED_CELL.findall(line)) > width:  # Headings of several words stand further apart.
            cells = max(re.split(r"\s{2,}", line.strip()), cells, key=lambda each: len(each) == width)
        if cells:
            yield Row(number, [cell.strip('"') for cell in cells])


def _text_rows(text: str, separator: str, file: str) -> Iterator[Row]:
    # A comment's quotation marks need not close.
    lines = (each.replace('"', "") if _COMMENT.match(each) else each for each in io.StringIO(text))
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                break
            cells = [cell.strip().strip("\0\x1a\ufeff") for cell in cells]
            if any(cells) and not cells[0].lower().startswith(("```", "sep=")):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise ModelError("a quotation mark opens here and never closes, or a cell is far too long", file=file, line=line)


@contextlib.contextmanager
def _workbook_errors(file: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged workbook can raise nearly anything.
        message = f"cannot be read as a workbook ({str(error)[:80]}). Save it as .xlsx or .csv"
        raise ModelError(message, file=file) from None


def _sheets(data: bytes, file: str, wanted: str | None) -> list[Grid]:
    with _workbook_errors(file):
        sheets = workbooks.sheets(data)
    if wanted is None:
        chosen = [sheet for sheet in sheets if sheet.visible]
    elif not (chosen := [sheet for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]):
        raise ModelError(f"there is no sheet '{wanted}'. {suggest(wanted, [s.name for s in sheets])}", file=file)
    return [Grid(functools.partial(_sheet_rows, sheet, file), sheet=sheet.name) for sheet in chosen]


def _sheet_rows(sheet: workbooks.Sheet, file: str) -> Iterator[Row]:
    with _workbook_errors(file):
        yield from itertools.starmap(Row, sheet.rows())
