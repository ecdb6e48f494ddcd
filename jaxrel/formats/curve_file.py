"""Reads a power curve from two columns of a table: a quantity of the environment, and the output at it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrel.formats.tables.headings import Column, Vocabulary, is_unit
from jaxrel.formats.tables.reader import read_table
from jaxrel.formats.tables.table import Table, is_number, numbered_list

_SPEED = "wind, wind speed, hub wind speed, speed, wind velocity, velocity, ws, v"
_POWER = "power, output, power output, active power, electrical power, generation, p, kw, mw, capacity factor"


class Curve(NamedTuple):
    points: list[list[str]]  # As a model file writes them, with their units.
    lines: list[int]  # The line of each point in the file.
    notes: list[str]


def read_curve(
    file: Path,
    quantity: str,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
    units: Sequence[str | None] = (None, None),
) -> Curve:
    """Returns the output as a function of `quantity`. `columns` and `units` give those two, in that order."""
    vocabulary = Vocabulary(speed=_SPEED, power=_POWER, quantity=quantity.replace(",", " "))
    table = read_table(file, vocabulary, sheet, has_legend=True)
    chosen = [table.named(name) for name in columns] if columns else _likeliest(table, quantity)
    if chosen[0] == chosen[1]:
        raise table.error(f"'columns' names the column '{chosen[0].heading}' twice")
    table.refuse_other_tables(chosen, "give 'sheet: {}'")
    if len(table.rows) < 2:
        raise table.error("a curve needs two or more rows")
    if not columns and (len(table.columns) > 2 or not all(column.role for column in chosen)):
        table.notes.append(f"took the curve from '{chosen[0].heading}' to '{chosen[1].heading}'")
    by_column = [_quantities(table, column, unit) for column, unit in zip(chosen, units, strict=True)]
    points = [list(point) for point in zip(*by_column, strict=True)]
    return Curve(points, [row.line for row in table.rows], table.notes)


def _likeliest(table: Table, quantity: str) -> list[Column]:
    """Returns the column of the quantity and that of the output."""
    numeric = [column for column in table.columns if any(is_number(row.cells[column.place]) for row in table.rows)]
    if table.header_line is None and len(numeric) == 2:
        return numeric
    inputs = table.having("quantity") or table.having("speed")
    outputs = table.having("power")
    if len(numeric) == 2:
        inputs = inputs or [column for column in numeric if column not in outputs][:1]
        # A column with no unit could be a coefficient of power or thrust, which would pass for a share.
        outputs = outputs or [column for column in numeric if column not in inputs and is_unit(column.unit)]
    if len(inputs) != 1 or len(outputs) != 1:
        raise table.error(
            f"say which columns hold '{quantity}' and the output, as in 'columns: [1, 2]'. "
            f"Its columns are {numbered_list(table.columns)}"
        )
    return inputs + outputs


def _quantities(table: Table, column: Column, asked: str | None) -> list[str]:
    numbers = [table.number(row, column) for row in table.rows]
    unit = table.unit(column, asked, [(text, row) for (_, text), row in zip(numbers, table.rows, strict=True)])
    return [f"{value:.15g} {unit.text}".strip() for value, _ in numbers]
