"""The sheets of .xlsx, .xls and .ods workbooks, with cells that mean what they show.

A library that gives values alone would turn 45 % into 0.45, and an error or an uncalculated formula into an empty cell.
"""

import datetime
import functools
import io
import operator
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxrel.formats.tables.headings import is_unit
from jaxrel.formats.tables.numerals import numeral

MAX_UNPACKED_BYTES = 512 * 2**20
MAX_CELLS = 50_000_000
# In the place of a formula that no spreadsheet has worked out.
UNCALCULATED = "=(no saved value)"

_OLD, _ZIPPED = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:x:)?c ([^<>]*)>\s*<(?:x:)?f\b[^<>]*>(?:[^<]*</(?:x:)?f>)?\s*(?:<(?:x:)?v>([^<]*))?")
_ESCAPED = re.compile(r"_x(00[0-7][0-9A-Fa-f])_")
# The pieces of a number format: quoted text, an escaped sign, padding, a remark in brackets, or one sign.
_PIECE = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]|.')
_CONDITION = re.compile(r"\[([<>]=?|=)(-?\d+\.?\d*)\]")
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}" for space in ("office", "style", "table", "text")
)

Cell = str | float | datetime.datetime | datetime.time | datetime.timedelta  # Text is trimmed.
Rows = Iterator[tuple[int, list[Cell]]]  # Each with its line.
Merged = dict[int, dict[int, int]]  # By a merged cell's first line and its place in the row: its last line.


class Sheet(NamedTuple):
    name: str
    visible: bool
    stored: Callable[[Merged], Rows]  # It enters each merged cell before it gives that cell's row.

    def rows(self) -> Rows:
        """Yields the rows that are not empty. A cell that is merged over several rows stands in each."""
        merged: Merged = {}
        above: list[tuple[int, Cell, int]] = []  # The merged cells that reach down here: place, value and last line.
        cell_count = 0
        for line, cells in self.stored(merged):
            above = [(place, cell, last) for place, cell, last in above if last >= line]
            cell_count += 1 + max([len(cells), *(place for place, _, _ in above)])
            _check_size(cell_count)
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                for place, cell, _ in above:
                    cells += [""] * (place + 1 - len(cells))
                    cells[place] = cell
                spans = [(place, last) for place, last in merged.get(line, {}).items() if place < len(cells)]
                above += [(place, cells[place], last) for place, last in spans if cells[place] != ""]
                yield line, cells


def is_workbook(data: bytes) -> bool:
    return data.startswith((_OLD, _ZIPPED))


def sheets(data: bytes) -> list[Sheet]:
    """Returns the sheets. A damaged workbook can raise nearly anything, here or when its rows are read."""
    if data.startswith(_OLD):
        return _xls(data)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")
        if "xl/workbook.bin" in archive.namelist():
            raise ValueError("the binary format .xlsb is not supported")
        return _ods(archive.read("content.xml").decode()) if "content.xml" in archive.namelist() else _xlsx(data)


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"it has more cells than the limit of {MAX_CELLS:,}")


def _shown(value: Cell | None, number_format: str) -> Cell:
    """Returns the value as a cell. A number that its format shows with a unit becomes text with that unit."""
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value).strip()
    if isinstance(value, int | float):
        factor, unit = _scale_and_unit(_section(number_format, value))
        return f"{factor * value:.14e} {unit}" if unit else float(value)
    return value


def _section(number_format: str, value: float) -> str:
    """Returns the part of the format that shows this value."""
    sections = "".join("\0" if piece == ";" else piece for piece in _pieces(number_format)).split("\0")
    if not _CONDITION.search(number_format):
        return sections[0]
    for section in sections:
        if not (condition := _CONDITION.search(section)) or _COMPARE[condition[1]](value, float(condition[2])):
            return section
    return ""


@functools.lru_cache(maxsize=256)
def _pieces(number_format: str) -> list[str]:
    return _PIECE.findall(number_format.replace("General", "0"))


@functools.lru_cache(maxsize=256)
def _scale_and_unit(section: str) -> tuple[float, str]:
    """Returns the factor and the unit with which a format shows a number.

    A cell that shows 45 % holds 0.45, and each comma after the digits divides by a thousand.
    """
    pieces = [piece for piece in _pieces(section) if piece[0] not in "_*["]
    if "%" in pieces:
        return 100.0, "%"
    after = pieces[max((place + 1 for place, piece in enumerate(pieces) if piece in "0#?"), default=0) :]
    unit = "".join(piece.strip('"\\') for piece in after if piece not in ",.").strip()
    return 1e-3 ** after.count(","), unit if is_unit(unit) else ""


def _unescaped(cell: Cell | None) -> Cell | None:
    """Restores control characters. XML cannot hold a carriage return, so a workbook writes _x000D_."""
    return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), cell) if isinstance(cell, str) else cell


def _xlsx(data: bytes) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    with warnings.catch_warnings(action="ignore"):  # About styles and other things that are not read.
        reader.read()
    sources = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    # Programs that cannot calculate ask for it to be done on opening, and some save a 0 meanwhile.
    postponed = re.search(rb'fullCalcOnLoad="(1|true)"', reader.archive.read(reader.parser.workbook_part_name))

    def stored(sheet: Any, merged: Merged) -> Rows:
        # While it streams, openpyxl tells neither of merged cells nor of formulas.
        source = reader.archive.read(sources[sheet.title])
        uncalculated = set()
        for span in _MERGED.findall(source):
            column, first, _, last = range_boundaries(span.decode())
            merged.setdefault(first, {})[column - 1] = last
        for attributes, saved in _FORMULA.findall(source):
            unsaved = (postponed and saved == b"0") or (not saved and b't="str"' not in attributes)
            if unsaved and (name := re.search(rb'\br="(\w+)"', attributes)):
                uncalculated.add(coordinate_to_tuple(name[1].decode()))
        sheet.reset_dimensions()  # Some programs write wrong ones.
        for line, row in enumerate(sheet.iter_rows(), 1):
            cells = [_shown(_unescaped(cell.value), cell.number_format or "") for cell in row]
            yield line, [UNCALCULATED if (line, n) in uncalculated else cell for n, cell in enumerate(cells, 1)]

    sheets = reader.wb.worksheets
    return [Sheet(each.title, each.sheet_state == "visible", functools.partial(stored, each)) for each in sheets]


def _xls(data: bytes) -> list[Sheet]:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError("it has a password")
    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def value(cell: xlrd.sheet.Cell) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment if cell.value > 1000 else datetime.timedelta(days=cell.value)
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        given = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _shown(given, (number_format and number_format.format_str) or "")

    def stored(sheet: xlrd.sheet.Sheet, merged: Merged) -> Rows:
        for before, last, place, _ in sheet.merged_cells:
            merged.setdefault(before + 1, {})[place] = last
        return ((line, [value(cell) for cell in row]) for line, row in enumerate(sheet.get_rows(), 1))

    return [Sheet(sheet.name, not sheet.visibility, functools.partial(stored, sheet)) for sheet in book.sheets()]


def _ods(content: str) -> list[Sheet]:
    if "<!DOCTYPE" in content:
        raise ValueError("it has a DOCTYPE, which could define entities")
    root = ElementTree.fromstring(content)
    hiding = root.iterfind(f".//{_STYLE}table-properties[@{_TABLE}display='false']/..")
    hidden = {style.get(f"{_STYLE}name") for style in hiding}
    found = []
    for sheet in root.iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table"):
        is_visible = sheet.get(f"{_TABLE}style-name") not in hidden
        found.append(Sheet(sheet.get(f"{_TABLE}name", ""), is_visible, functools.partial(_ods_rows, sheet)))
    return found


def _ods_rows(sheet: ElementTree.Element, merged: Merged) -> Rows:
    """Yields the rows. Equal cells and rows are stored once, with their number, and a million empty ones are usual."""
    line = 1
    for row in sheet.iter(f"{_TABLE}table-row"):
        cells: list[Cell] = []
        place = 0
        repeats = int(row.get(f"{_TABLE}number-rows-repeated", 1))
        for cell in row:
            count = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if cell.tag == f"{_TABLE}table-cell" and (value := _ods_value(cell)) != "":
                _check_size((place + count) * repeats)
                cells += [""] * (place - len(cells)) + [value] * count
                if (span := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    merged.setdefault(line, {}).update(dict.fromkeys(range(place, place + count), line + span - 1))
            place += count
        yield from ((line + n, list(cells)) for n in range(repeats if cells else 0))
        line += repeats


def _ods_value(cell: ElementTree.Element) -> Cell:
    kind = cell.get(f"{_OFFICE}value-type")
    text = " ".join("".join(p.itertext()) for p in cell.iterfind(f"{_TEXT}p"))
    if f"{_TABLE}formula" in cell.attrib and (text.startswith(("#", "Err:")) or not (kind or len(cell))):
        return text or UNCALCULATED
    if kind in ("float", "currency", "percentage"):
        value = float(cell.attrib[f"{_OFFICE}value"])
        shown = numeral(text)
        if kind == "percentage" or not shown or not is_unit(shown.unit):
            return _shown(value, "%" * (kind == "percentage"))
        is_scaled = not shown.exponent and len(shown.digits) < len(f"{abs(value):.0f}")
        return text if is_scaled else f"{value:.14e} {shown.unit}"
    if kind == "date":
        return datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "time" and (span := re.fullmatch(r"PT(\d+)H(\d+)M([\d.]+)S", cell.get(f"{_OFFICE}time-value", ""))):
        return datetime.timedelta(hours=int(span[1]), minutes=int(span[2]), seconds=float(span[3]))
    return cell.get(f"{_OFFICE}boolean-value") or text.strip()
