"""Finds the header and the rows of a table, in one way for equipment, weather, load and lifetimes."""

import contextlib
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from jaxrel.errors import ModelError, counted
from jaxrel.formats.tables.dates import timestamp
from jaxrel.formats.tables.grids import Grid, Row, grids
from jaxrel.formats.tables.headings import Column, Vocabulary, is_unit, squashed, tidy
from jaxrel.formats.tables.table import MISSING, Table, cell_text, is_number, letters, listed

HEADER_WITHIN = 100  # The header is among this many rows.
_MOST_COMMENTS = 1000  # Above the header.
_NOT_CONVERTED = re.compile("|-|units?|pcs|text|[cm]?m|mbar|h?pa|[$€£]|usd|eur", re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|average|mean):?", re.IGNORECASE)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _heads_hours(row: Row) -> bool:
    """Returns whether the row has a word, and then the hours or periods of a day."""
    first, *others = (cell_text(cell).removesuffix(".0") for cell in row.cells[:60])
    if len(others) < 23 or any(map(str.isdigit, first)):
        return False
    return ",".join(map(str, range(1, 24))) in ",".join(others) or sum(":" in cell for cell in others) > 22


class _Start(NamedTuple):
    """Where a grid's table starts, and how well that reading fits."""

    known: int  # The number of known headings.
    width: int  # The number of filled cells.
    line: int
    grid: Grid


def _known(row: Row, vocabulary: Vocabulary) -> int:
    """Returns how many different roles the row's cells have as headings."""
    words = [cell for cell in row.cells[:500] if isinstance(cell, str) and cell and not cell[0].isdigit()]
    return len({vocabulary.column(0, word).role for word in words} - {""})


def _is_words(row: Row) -> bool:
    return not any(isinstance(cell, float) or re.match(r"[-+.]?\d", str(cell)) for cell in row.cells)


def _without_comments(rows: list[Row], vocabulary: Vocabulary) -> list[Row]:
    """Returns the rows less their comments. One stays, as the header, if it fits the rows below and they have none."""
    plain = [row for row in rows if not _is_comment(row)]
    if not plain or _is_words(first := plain[0]):
        return plain or rows
    above = [row for row in rows if row.line < first.line and _is_words(row)]
    if len(first.cells) == 1:
        return [row for row in above if _known(row, vocabulary)] + plain
    return [row for row in above if len(row.cells) == len(first.cells)] + plain


def _first_rows(grid: Grid) -> list[Row]:
    """Returns the rows among which the header is sought."""
    rows: list[Row] = []
    with contextlib.suppress(ModelError):  # Under the wrong separator, quotes may seem not to close.
        comments = 0
        for row in grid.rows():
            rows.append(row)
            comments += _is_comment(row)
            if len(rows) - comments == HEADER_WITHIN or comments == _MOST_COMMENTS:
                break
    return rows


def _start(grid: Grid, vocabulary: Vocabulary) -> _Start:
    """Returns the first row with the most known headings, or else the row where a table with none begins."""
    rows = _without_comments(_first_rows(grid), vocabulary)
    widths = Counter(map(_filled, rows))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    headers = []
    for row in rows:
        known = _known(row, vocabulary)
        # One known word in a line above the table, such as 'Date: 3 May', does not make it the header.
        is_like_header = not any(str(cell)[:1].isdigit() for cell in row.cells) and _filled(row) >= usual
        if known > 1 or (known and is_like_header) or _heads_hours(row):
            headers.append(_Start(known, _filled(row), row.line, grid))
    if headers:
        return max(headers, key=lambda start: (start.known, start.width))
    return _Start(0, min(usual, 2), _line_above_numbers(rows, usual, vocabulary) if rows else 0, grid)


def _line_above_numbers(rows: list[Row], usual: int, vocabulary: Vocabulary) -> int:
    """Returns the line of the unknown headings above the first row of numbers, or else that row's own.

    `usual` is the number of filled cells that most rows have.
    """
    numeric = [n for n, row in enumerate(rows) if _filled(row) >= usual and any(map(is_number, row.cells))]
    first = numeric[0] if numeric else 0
    # A line about the site may stand above the headings, and a line of units below them.
    if len(numeric) > 1 and first == 0 and _filled(rows[0]) > usual and 2 < numeric[1] < 6:
        first = numeric[1]
    if first == 0 or _filled(rows[first - 1]) < usual - 1:
        return rows[first].line
    above = rows[first - 1]
    if first > 1 and _filled(header := rows[first - 2]) >= usual > 1:
        return header.line if _is_words(header) and _is_units_row(above, header, vocabulary) else above.line
    return above.line


def _is_units_row(row: Row, header: Row, vocabulary: Vocabulary) -> bool:
    """Returns whether the row gives the units of the headings above it.

    A heading that is merged over both rows stands in this one too. Unknown columns may have any word for a unit.
    """
    if _is_comment(row) and len(row.cells) == len(header.cells):
        return len(row.cells) > 1 and all(is_unit(cell_text(cell)) for cell in row.cells[1:])
    pairs = itertools.zip_longest(map(cell_text, row.cells), map(cell_text, header.cells), fillvalue="")
    words = [(tidy(cell.strip("()[]# ")), vocabulary.column(0, above).role) for cell, above in pairs if cell != above]
    doubtful = [(word, role) for word, role in words if not is_unit(word) and not _NOT_CONVERTED.fullmatch(word)]
    if not any(is_unit(word) for word, _ in words):
        return len(row.cells) > 1 and not doubtful
    return not any(role or word[:1].isdigit() for word, role in doubtful)


def take_units(table: Table, row: Row, vocabulary: Vocabulary) -> bool:
    """Adds the units in a row below the header to the headings. Returns whether it has any."""
    units = {place: tidy(cell_text(cell).strip("()[]# ")) for place, cell in enumerate(row.cells)}
    units = {place: unit for place, unit in units.items() if is_unit(unit)}
    for index, column in enumerate(table.columns):
        if (unit := units.get(column.place, column.unit)) != column.unit:
            table.columns[index] = vocabulary.column(column.place, f"{column.heading} ({unit})")
    return bool(units)


def read_table(file: Path, vocabulary: Vocabulary, sheet: str | None = None, has_legend: bool = False) -> Table:
    """Reads the table whose header has the most known headings. With no header, its columns are called 1, 2 and so on.

    With `has_legend`, text may follow below the rows.
    """
    notes: list[str] = []
    starts = [_start(grid, vocabulary) for grid in grids(file, sheet, notes)]
    start = max(starts, key=lambda s: (s.known, s.width if s.grid.separator else s.width > 0), default=None)
    all_rows = list(start.grid.rows()) if start else []
    rows = [row for row in all_rows if start and row.line >= start.line]
    if not start or not rows:
        raise ModelError("the file is empty", file=str(file))
    table = Table(str(file), [], [], start.grid.separator, notes=notes, sheet=start.grid.sheet)
    _note_other_sheets(table, [each for each in starts if each.grid.sheet and each is not start], vocabulary)
    _note_tables_above(table, all_rows[: len(all_rows) - len(rows)], vocabulary)
    header = rows[0]
    units = None
    headings = [str(place + 1) for place in range(len(header.cells))]
    if start.known or _heads_hours(header) or not any(map(is_number, header.cells)):
        headings = [cell_text(cell) for cell in header.cells]
        table.header_line = rows.pop(0).line
        if rows and _is_units_row(rows[0], header, vocabulary):
            units = rows.pop(0)
    if has_legend:
        rows = _above_legend(table, _above_next_table(table, rows, header, vocabulary))
    table.rows = _body(table, rows, header)
    for place, heading in enumerate(headings):
        if heading:
            table.columns.append(vocabulary.column(place, heading))
        elif any(row.cells[place] != "" for row in table.rows):
            table.columns.append(Column(place, letters(place), "", ""))
    if not table.rows:
        raise table.error("the table has no rows below its header")
    if units:
        take_units(table, units, vocabulary)
    _find_units(table)
    return table


def _note_other_sheets(table: Table, starts: list[_Start], vocabulary: Vocabulary) -> None:
    filled = [start for start in starts if start.width]
    if filled:
        table.notes.append(f"read the sheet '{table.sheet}', and not {listed(each.grid.sheet for each in filled)}")
    for start in filled:
        header, *below = itertools.islice((row for row in start.grid.rows() if row.line >= start.line), 2)
        if below:
            table.others[start.grid.sheet] = _columns(header, vocabulary)


def _note_tables_above(table: Table, rows: list[Row], vocabulary: Vocabulary) -> None:
    for row, below in itertools.pairwise(rows):
        is_header = _is_words(row) and not _is_comment(row) and _filled(row) > 1
        if is_header and _filled(below) >= _filled(row) and not _is_words(below):
            table.others[row.line] = _columns(row, vocabulary)


def _columns(header: Row, vocabulary: Vocabulary) -> list[Column]:
    return [vocabulary.column(place, cell_text(cell)) for place, cell in enumerate(header.cells[:500]) if cell != ""]


def _above_next_table(table: Table, rows: list[Row], header: Row, vocabulary: Vocabulary) -> list[Row]:
    """Returns the rows above the header of another table. Other words among the rows stay, to be refused later."""
    end = len(rows)
    first_values = next((place for place, row in enumerate(rows) if timestamp(row.cells[0])), 0)
    for place in range(first_values + 1, len(rows) - 1):
        above, row, below = rows[place - 1 : place + 2]
        if not _is_words(row) or _is_comment(row) or min(_filled(row), _filled(below)) < 2:
            continue
        is_repeat = end == len(rows) and header.cells in (row.cells, above.cells)
        follows_values = row.line > above.line + 1 or not _is_words(above)
        if not is_repeat and follows_values and (_known(row, vocabulary) or row.cells[0] == header.cells[0]):
            table.others[row.line] = _columns(row, vocabulary)
            end = min(end, place)
    if end < len(rows):
        table.notes.append(f"left out another table, from line {rows[end].line}")
    return rows[:end]


def _find_units(table: Table) -> None:
    """Moves columns of units to `table.units`. Each serves its left neighbour, or its right if the left is a clock."""
    columns = list(table.columns)
    for left, column, right in zip(columns, columns[1:], [*columns[2:], None], strict=False):
        served = right if right and re.search(r"\d:\d\d", cell_text(table.rows[0].cells[left.place])) else left
        if not served.unit and not column.role and squashed(column.heading).endswith(("unit", "units", "uom")):
            words = {cell_text(row.cells[column.place]) for row in table.rows} - {""}
            if words and all(map(is_unit, words)):
                table.columns.remove(column)
                table.units[served.place] = column
                table.notes.append(f"took the units of '{served.heading}' from the column '{column.heading}'")


def _above_legend(table: Table, rows: list[Row]) -> list[Row]:
    """Returns the rows above any text below the table. The first column that holds digits tells the two apart."""

    def pattern(row: Row, place: int) -> str:
        """Returns the cell with 0 for each number and a for each word."""
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", cell_text(row.cells[place]))) if row.cells[place:] else ""

    # Rows that describe the columns have a word where the others begin with their time.
    start = next((n for n, row in enumerate(rows[:10]) if timestamp(row.cells[0])), 0)
    top = rows[start : start + max(min((len(rows) - start) // 2, 20), 1)]
    places = [p for p in range(len(top[0].cells)) if all("0" in pattern(row, p) for row in top)] if rows else []
    if not places:
        return rows
    place = places[0]
    usual = {pattern(row, place) for row in top}
    end = len(rows)
    while pattern(row := rows[end - 1], place) not in usual:
        text = cell_text(row.cells[place]) if row.cells[place:] else ""
        is_row = re.match(r"[-+.,]?\d(?!.*[^\W\d]{4})", text) or (text and text.lower() in MISSING)
        if is_row or (not text and any(map(is_number, row.cells[place:]))):
            break
        end -= 1
    if end == len(rows):
        return rows
    # One word right below a single column of numbers is more likely a bad value.
    if len(places) == 1 and rows[end].line == rows[end - 1].line + 1 and " " not in cell_text(rows[end].cells[0]):
        return rows
    if not all(map(_is_comment, rows[end:])):
        table.notes.append(f"left out the text below the table, from line {rows[end].line}")
    return rows[:end]


def _is_comment(row: Row) -> bool:
    """Returns whether the row begins with a '#' that is no heading, spreadsheet's error or name such as '#2'."""
    first = next(cell for cell in row.cells if cell != "")
    if not isinstance(first, str) or not first.startswith("#"):
        return False
    if first == "#":
        return _filled(row) == 1
    is_name = re.fullmatch(r"# ?\d+( .*)?|#[^\s#]*", first) and not _is_words(row)
    return not is_name and not re.fullmatch(r"#\d+|#N/A|#[A-Z/0]+[!?]", first)


def _body(table: Table, rows: list[Row], header: Row) -> list[Row]:
    """Returns the rows of values, each as wide as the header: without comments, totals and repeats of the header."""
    width = len(header.cells)
    kept = []
    shortest = min((len(row.cells) for row in rows if not _is_comment(row)), default=0)
    for row in rows:
        first = next(cell for cell in row.cells if cell != "")
        if _is_comment(row) and len(row.cells) == width > 1 and not _is_words(row._replace(cells=row.cells[1:])):
            table.notes.append(f"left out the row on line {row.line}, which begins with '#'")
        if _is_comment(row) or (table.header_line and row.cells == header.cells):
            continue
        if isinstance(first, str) and _TOTAL.fullmatch(first):
            table.notes.append(f"left out the row '{first}' on line {row.line}")
            continue
        mismatch = f"the row has {counted(len(row.cells), 'cell')}, and the header {width}"
        if table.separator == " " and len(row.cells) != width:
            raise table.error(f"{mismatch}. Put commas between them", row)
        # A stray separator shifts the cells after it. Remarks beside a sheet's table shift nothing.
        if table.separator and len(row.cells) > width and (len(row.cells) > shortest or any(row.cells[width:])):
            raise table.error(f"{mismatch}. Put quotes around a cell that holds a '{table.separator}'", row)
        kept.append(Row(row.line, row.cells[:width] + [""] * (width - len(row.cells))))
    return kept
