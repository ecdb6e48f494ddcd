"""The cells of a CSV or Excel file, before anything is known about what they mean."""

import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.errors import ModelError, suggest
from jaxrel.formats.files import decode, read_bytes

MAX_TABLE_BYTES = 128 * 2**20
MAX_CELLS = 50_000_000
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")

_END = "\uffff"


class Row(NamedTuple):
    line: int
    cells: list[Any]  # Trimmed text; from a workbook also numbers and dates.


class Grid(NamedTuple):
    """One way to read a file: with one separator, or from one sheet. Empty rows are left out."""

    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    sheet: str = ""


def grids(file: Path, sheet: str | None, notes: list[str]) -> list[Grid]:
    """The likeliest first. A file is told by what it holds, whatever its suffix."""
    data = read_bytes(file, MAX_TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("this is an old or encrypted workbook. Save it as .xlsx or .csv", file=str(file))
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, str(file), sheet)
    if sheet is not None:
        raise ModelError("'sheet' goes with a workbook, and this is a text file", file=str(file))
    text = decode(data, str(file), notes)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    separators = declared[1] if declared and declared[1] in "\t;|," else "\t;|,"
    return [Grid(functools.partial(_text_rows, text, mark, str(file)), mark) for mark in separators]


def _text_rows(text: str, separator: str, file: str) -> Iterator[Row]:
    reader = csv.reader(itertools.chain(io.StringIO(text), [_END]), delimiter=separator, skipinitialspace=True)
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


def _unreadable(file: str, error: Exception) -> ModelError:
    return ModelError(f"cannot be read as an .xlsx workbook ({str(error)[:80]}). Save it as .xlsx or .csv", file=file)


def _sheets(data: bytes, file: str, wanted: str | None) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TABLE_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {4 * MAX_TABLE_BYTES // 2**20} MiB")
        with warnings.catch_warnings(action="ignore"):  # About styles and other things that are not read.
            sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise _unreadable(file, error) from None
    if wanted is None:
        chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    elif not (chosen := [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted.strip().casefold()]):
        raise ModelError(f"there is no sheet '{wanted}'. {suggest(wanted, [s.title for s in sheets])}", file=file)
    return [Grid(functools.partial(_sheet_rows, sheet, file), sheet=sheet.title) for sheet in chosen]


def _sheet_rows(sheet: Any, file: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs write wrong ones.
    seen = 0
    try:
        for line, stored in enumerate(sheet.iter_rows(), 1):
            if (seen := seen + len(stored) + 1) > MAX_CELLS:
                raise ValueError(f"it has more cells than the limit of {MAX_CELLS:,}")
            cells = [_value(cell) for cell in stored]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                yield Row(line, cells)
    except Exception as error:
        raise _unreadable(file, error) from None


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value).strip()
    if isinstance(value, int | float):
        # A cell that shows 45 % holds 0.45. A quoted or escaped sign is only a label.
        shown = cell.number_format or ""
        is_share = "%" in shown and "%" in re.sub(r'"[^"]*"|\\.', "", shown)
        return f"{100 * value:.14e} %" if is_share else float(value)
    return value
