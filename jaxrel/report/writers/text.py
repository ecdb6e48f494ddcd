"""Tables for the terminal, as plain text."""

import numbers
import textwrap
import unicodedata
from collections.abc import Sequence

from jaxrel.report import digits
from jaxrel.report.content import Cell, Table
from jaxrel.results import Estimate
from jaxrel.terminal import WIDEST, printable

_NARROWEST = 40  # The least width of a last column that wraps.


def cell_text(cell: Cell) -> str:
    if cell is None or isinstance(cell, str):
        return printable(cell or "").replace("\n", " ")
    if isinstance(cell, Estimate):
        return digits.estimate(cell)
    return f"{cell:,}" if isinstance(cell, numbers.Integral) else digits.number(float(cell))


def for_readers(table: Table) -> tuple[list[list[str]], str]:
    """Returns the rows that a reader sees, and the note, which says what was left out."""
    rows = [[cell_text(cell) for cell in row] for row in table.rows[: table.most]]
    left = len(table.rows) - len(rows)
    more = f"And {left:,} more, which --json and --out FILE.xlsx hold." if left else ""
    return rows, printable(" ".join(filter(None, (more, table.note))))


def table_text(table: Table, width: int = WIDEST) -> str:
    rows, note = for_readers(table)
    headings = [cell_text(column) for column in table.columns]
    widths = [max(map(_width, column)) for column in zip(headings, *rows, strict=True)]
    lines = [printable(table.title)] if table.title else []
    if rows:
        head = [headings, ["-" * size for size in widths]] if any(headings) else []
        for turn, chosen in enumerate(_column_groups(widths, width)):
            lines += [""] * bool(turn)
            for row in (*head, *rows):
                lines += _lines([row[n] for n in chosen], [widths[n] for n in chosen], width)
    lines += [line for piece in note.splitlines() for line in textwrap.wrap(piece, width, break_on_hyphens=False)]
    return "\n".join(lines)


def _column_groups(widths: Sequence[int], width: int) -> list[list[int]]:
    """Returns the columns in groups that fit the width. Each group begins with the first column again."""
    groups = [[0]]
    needed = [*widths[:-1], min(widths[-1], _NARROWEST)]
    for column in range(1, len(widths)):
        if len(groups[-1]) > 1 and width < min(sum(needed[n] + 2 for n in groups[-1]) + needed[column], WIDEST):
            groups.append([0])
        groups[-1].append(column)
    return groups


def _lines(row: Sequence[str], widths: Sequence[int], width: int) -> list[str]:
    """Returns a row as one line, or as several if its last cell is a long sentence."""
    start = "".join(cell + " " * (size - _width(cell) + 2) for cell, size in zip(row[:-1], widths, strict=False))
    room = max(width - _width(start), _NARROWEST)
    last = row[-1][:room] if set(row[-1]) == {"-"} else row[-1]
    first, *rest = textwrap.wrap(last, room, break_long_words=False, break_on_hyphens=False) or [""]
    return [(start + first).rstrip(), *(" " * _width(start) + piece for piece in rest)]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
