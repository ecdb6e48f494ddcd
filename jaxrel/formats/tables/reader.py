"""Finds the header and the rows of a table, in one way for equipment, weather, load and lifetimes."""

import contextlib
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from jaxrel.errors import ModelError
from jaxrel.formats.tables.grids import Grid, Row, grids
from jaxrel.formats.tables.headings import Column, Vocabulary, is_unit, squashed, tidy
from jaxrel.formats.tables.table import MISSING, Table, cell_text, is_number, letters, listed
from jaxrel.formats.tables.timestamps import written

HEADER_WITHIN = 100  # rows
_MOST_COMMENTS = 1000  # Above the header.
_NOT_CONVERTED = re.compile("|-|units?|pcs|text|[cm]?m|mbar|h?pa|[$€£]|usd|eur", re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|average|mean):?", re.IGNORECASE)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _heads_hours(row: Row) -> bool:
    """Whether it is a word, and then the hours or periods of a day."""
    first, *others = (cell_text(cell).removesuffix(".0") for cell in row.cells[:60])
    if len(others) < 23 or any(map(str.isdigit, first)):
        return False
    return ",".join(map(str, range(1, 24))) in ",".join(others) or sum(":" in cell for cell in others) > 22


class _Start(NamedTuple):
    """Where a grid's table starts, and how well that reading fits."""

    known: int  # Headings.
    width: int
    line: int
    grid: Grid


def _known(row: Row, vocabulary: Vocabulary) -> int:
    words = [cell for cell in row.cells[:500] if isinstance(cell, str) and cell and not cell[0].isdigit()]
    return len({vocabulary.column(0, word).role for word in words} - {""})


def _is_words(row: Row) -> bool:
    return not any(isinstance(cell, float) or re.match(r"[-+.]?\d", str(cell)) for cell in row.cells)


def _without_comments(rows: list[Row], vocabulary: Vocabulary) -> list[Row]:
    """A line that begins with '#' is the header only where it fits the rows below, and they have none."""
    plain = [row for row in rows if not _is_comment(row)]
    if not plain or _is_words(first := plain[0]):
        return plain or rows
    above = [row for row in rows if row.line < first.line and _is_words(row)]
    if len(first.cells) == 1:
        return [row for row in above if _known(row, vocabulary)] + plain
    return [row for row in above if len(row.cells) == len(first.cells)] + plain


def _start(grid: Grid, vocabulary: Vocabulary) -> _Start:
    rows: list[Row] = []
    with contextlib.suppress(ModelError):  # Under the wrong separator, quotes may seem not to close.
        comments = 0
        for row in grid.rows():
            rows.append(row)
            comments += _is_comment(row)
            if len(rows) - comments == HEADER_WITHIN or comments == _MOST_COMMENTS:
                break
    rows = _without_comments(rows, vocabulary)
    known = [_known(row, vocabulary) for row in rows]
    usual = max(Counter(map(_filled, rows)).most_common(), key=lambda pair: pair[::-1], default=(0, 0))[0]
    # One known word in a line above the table, such as 'Date: 3 May', does not make it the header.
    fits = [
        (count, _filled(row), -row.line)
        for count, row in zip(known, rows, strict=True)
        if count > 1
        or (count and not any(str(cell)[:1].isdigit() for cell in row.cells) and _filled(row) >= usual)
        or _heads_hours(row)
    ]
    if fits:
        return _Start(max(fits)[0], max(fits)[1], -max(fits)[2], grid)
    numeric = [n for n, row in enumerate(rows) if _filled(row) >= usual and any(map(is_number, row.cells))]
    first = numeric[0] if numeric else 0
    # A line about the site may stand above the headings, and a line of units below them.
    if len(numeric) > 1 and first == 0 and _filled(rows[0]) > usual and 2 < numeric[1] < 6:
        first = numeric[1]
    above = first > 0 and _filled(rows[first - 1]) >= usual - 1
    if above and first > 1 and _filled(rows[first - 2]) >= usual > 1:
        first -= _is_words(rows[first - 2]) and _is_units_row(rows[first - 1], rows[first - 2], vocabulary)
    return _Start(0, min(usual, 2), rows[first - above].line if rows else 0, grid)


def _is_units_row(row: Row, header: Row, vocabulary: Vocabulary) -> bool:
    """A heading that is merged over both rows stands in this one too. Unknown columns may have any word for a unit."""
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
    """The header is the row with the most known headings. Without one, the columns are called 1, 2 and so on.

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
    if sheets := [other for other in starts if other.grid.sheet and other.width and other is not start]:
        notes.append(f"read the sheet '{start.grid.sheet}', and not {listed(each.grid.sheet for each in sheets)}")
    for other in sheets:
        first, *more = itertools.islice((row for row in other.grid.rows() if row.line >= other.line), 2)
        if more:
            table.others[other.grid.sheet] = _columns(first, vocabulary)
    for first, below in itertools.pairwise(all_rows[: len(all_rows) - len(rows)]):
        if (
            _is_words(first)
            and not _is_comment(first)
            and _filled(below) >= _filled(first) > 1
            and not _is_words(below)
        ):
            table.others[first.line] = _columns(first, vocabulary)
    header, units = rows[0], None
    headings = [str(place + 1) for place in range(len(header.cells))]
    if start.known or _heads_hours(header) or not any(map(is_number, header.cells)):
        headings, table.header_line, rows = [cell_text(cell) for cell in header.cells], header.line, rows[1:]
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


def _columns(header: Row, vocabulary: Vocabulary) -> list[Column]:
    return [vocabulary.column(place, cell_text(cell)) for place, cell in enumerate(header.cells[:500]) if cell != ""]


def _above_next_table(table: Table, rows: list[Row], header: Row, vocabulary: Vocabulary) -> list[Row]:
    """Another table begins with a header of its own. Other words among the rows are left to be refused."""
    end = len(rows)
    first_values = next((place for place, row in enumerate(rows) if written(row.cells[0])), 0)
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
    """A column of units serves the one on its left, unless that has a unit in its heading or holds times of day."""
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
    """The first column that holds digits tells a row of the table from a line of text below it."""

    def pattern(row: Row, place: int) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", cell_text(row.cells[place]))) if row.cells[place:] else ""

    # Rows that describe the columns have a word where the others begin with their time.
    start = next((n for n, row in enumerate(rows[:10]) if written(row.cells[0])), 0)
    top = rows[start : start + max(min((len(rows) - start) // 2, 20), 1)]
    places = [p for p in range(len(top[0].cells)) if all("0" in pattern(row, p) for row in top)] if rows else []
    if not places:
        return rows
    usual, end = {pattern(row, places[0]) for row in top}, len(rows)
    while pattern(row := rows[end - 1], places[0]) not in usual:
        text = cell_text(row.cells[places[0]]) if row.cells[places[0] :] else ""
        is_row = re.match(r"[-+.,]?\d(?!.*[^\W\d]{4})", text) or (text and text.lower() in MISSING)
        if is_row or (not text and any(map(is_number, row.cells[places[0] :]))):
            break
        end -= 1
    # One word right below a single column of numbers is more likely a bad value.
    if end == len(rows) or (
        len(places) == 1 and rows[end].line == rows[end - 1].line + 1 and " " not in cell_text(rows[end].cells[0])
    ):
        return rows
    if not all(map(_is_comment, rows[end:])):
        table.notes.append(f"left out the text below the table, from line {rows[end].line}")
    return rows[:end]


def _is_comment(row: Row) -> bool:
    """Whether it begins with a '#' that is no heading, no spreadsheet's error, and no part of a name such as '#2'."""
    first = next(cell for cell in row.cells if cell != "")
    if not isinstance(first, str) or not first.startswith("#"):
        return False
    if first == "#":
        return _filled(row) == 1
    is_name = re.fullmatch(r"# ?\d+( .*)?|#[^\s#]*", first) and not _is_words(row)
    return not is_name and not re.fullmatch(r"#\d+|#N/A|#[A-Z/0]+[!?]", first)


def _body(table: Table, rows: list[Row], header: Row) -> list[Row]:
    width, kept = len(header.cells), []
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
        if table.separator == " " and len(row.cells) != width:
            raise table.error(
                f"the row has {len(row.cells)} cells, and the header {width}. Put commas between them", row
            )
        # A stray separator shifts the cells after it. Remarks beside a sheet's table shift nothing.
        if table.separator and len(row.cells) > width and (len(row.cells) > shortest or any(row.cells[width:])):
            message = f"the row has {len(row.cells)} cells, and the header {width}"
            raise table.error(f"{message}. Put quotes around a cell that holds a '{table.separator}'", row)
        kept.append(Row(row.line, row.cells[:width] + [""] * (width - len(row.cells))))
    return kept
