"""The rows between a series' header and its values, in which loggers and masts describe their columns."""

import itertools
import re

import numpy as np

from jaxrel.formats.tables.dates import timestamp
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column, Vocabulary, words
from jaxrel.formats.tables.numerals import numeral
from jaxrel.formats.tables.reader import take_units
from jaxrel.formats.tables.table import Table, cell_text, is_number
from jaxrel.formats.tables.time_columns import ROLES
from jaxrel.formats.tables.timestamps import period_number
from jaxrel.model.units import HOURS_A_YEAR

_MOST_ROWS = 20
_CHANGES_VALUES = re.compile(r"scal|factor|multipl|divis|gain|slope|offset|missing|no.?data|fill", re.IGNORECASE)
_OF_SENSORS = re.compile(r"^(?!.*unit).*(type|sensor|probe|channel|phase|name|stat|aggreg)", re.IGNORECASE)
_OF_A_MAST = {"temperature", "pressure", "speed", "direction"}  # The headings of the SRW format.
_FEWEST_VALUES = 12  # Among which the first can be told to stand apart.


def leave_out(table: Table, vocabulary: Vocabulary, skip: int | None) -> int | None:
    """Leaves out the rows that describe the columns, at least `skip` of them, and takes their units.

    Returns their number if nothing shows that the next row holds values, so that `check_first_row` must judge it.
    """
    if skip and skip >= len(table.rows):
        raise table.error(f"'skip' leaves none of its {len(table.rows)} rows")
    last = table.rows[: _MOST_ROWS + 1][-1]
    of_time = [each for each in table.columns if each.role in ROLES or timestamp(last.cells[each.place])]
    has_numbers = any(is_number(cell) for row in table.rows[:_MOST_ROWS] for cell in row.cells)
    count = 0
    for row, below in itertools.pairwise(table.rows[: max(_MOST_ROWS, skip or 0) + 1]):
        is_text = has_numbers and not any(map(is_number, row.cells))
        has_units = is_text and _take_units(table, row, vocabulary)
        if count >= (skip or 0) and not has_units:
            if of_time:
                is_description = _has_no_time(table, row, of_time)
            else:
                has_words = is_text and sum(not table.is_missing(row, each) for each in table.columns) > 1
                is_above_units = not any(map(is_number, below.cells)) and _take_units(table, below, vocabulary)
                is_description = has_words or is_above_units or (skip is None and _holds_heights(table, row))
            if not is_description:
                break
            _check_label(table, row, of_time, count + 1)
        count += 1
    if count:
        first = table.rows[0].line
        lines = f"line {first}" if count == 1 else f"lines {first} to {table.rows[count - 1].line}"
        table.notes.append(f"took {lines} to describe the columns, and to hold no values")
        del table.rows[:count]
    return None if of_time or skip is not None else count


def _take_units(table: Table, row: Row, vocabulary: Vocabulary) -> bool:
    """Takes the row's units, and returns whether it has any. A logger's 'Min' and a sensor's type K are none."""
    if _OF_SENSORS.search(str(row.cells[0])):
        return False
    return take_units(table, row._replace(cells=["" if cell == "Min" else cell for cell in row.cells]), vocabulary)


def _has_no_time(table: Table, row: Row, of_time: list[Column]) -> bool:
    """Returns whether the row has a label in place of its time, or has no time and numbers that could be heights."""
    labels = [table.text(row, each) for each in of_time]
    if any(timestamp(each) or period_number(each) is not None or len(re.findall(r"\d", each)) > 2 for each in labels):
        return False
    if any(is_number(each) and not each[-1].isalpha() for each in labels):
        return False
    return not all(table.is_missing(row, each) for each in of_time) or not any(map(_is_fraction, row.cells))


def _is_fraction(cell: object) -> bool:
    return bool(numeral(str(cell)) and re.search(r"[.,](\d*[1-9]|\d{3})", str(cell)))


def _numbers(table: Table, row: Row) -> dict[Column, float]:
    return {each: _value(cell) for each in table.columns if is_number(cell := row.cells[each.place])}


def _value(cell: object) -> float:
    """Returns the cell's number, or NaN. Unlike `Table.number`, it refuses nothing, since the column may be unused."""
    number = numeral(cell_text(cell))
    return number.value("." if number.decimal == "?" else number.decimal) if number else np.nan


def _holds_heights(table: Table, row: Row) -> bool:
    """Returns whether it is a first row that gives the height of each sensor on a mast."""
    if row is not table.rows[0] or any(map(_is_fraction, row.cells)):
        return False
    numbers = list(_numbers(table, row).values())
    headings = {(words(each.heading) or [""])[0] for each in table.columns}
    units = {each.unit for each in table.columns} - {""}
    is_srw = headings <= _OF_A_MAST and "speed" in headings and table.header_line == 3
    # Unlike quantities are not all equal by chance.
    is_one_height = len(set(numbers)) == 1 and numbers[0] > 1
    return len(numbers) > 1 and len(units) > 1 and (is_srw or is_one_height or table.file.lower().endswith(".srw"))


def _check_label(table: Table, row: Row, of_time: list[Column], skip: int) -> None:
    """Refuses a row that gives a scale, an offset or a code for missing values, unless it would change nothing."""
    label = " ".join(table.text(row, each) for each in of_time).strip()
    neutral = 0 if "offset" in label.lower() else 1
    if _CHANGES_VALUES.search(label) and set(_numbers(table, row).values()) - {neutral}:
        message = f"the row '{label}' could change the values below it, and would not be applied"
        raise table.error(f"{message}. If they hold as they are, give 'skip: {skip}'", row)


def _lies_among_the_next(table: Table, column: Column, first: float) -> bool:
    """Returns whether the next rows already show that the first is no outlier, which spares a pass over a long file."""
    following = np.array([_value(row.cells[column.place]) for row in table.rows[1:1000]])
    return bool((following <= first).any() and (following >= first).any())


def check_first_row(table: Table, rows_above: int) -> None:
    """Refuses a first row that stands apart. With no times, only its numbers can tell heights from values."""
    numbers = _numbers(table, table.rows[0])
    is_whole = not any(map(_is_fraction, table.rows[0].cells))
    for column, first in numbers.items():
        if not is_whole and _lies_among_the_next(table, column, first):
            continue
        rest = np.array([_value(row.cells[column.place]) for row in table.rows[1:]])
        rest = rest[~np.isnan(rest)]
        if first <= 0 or len(rest) < _FEWEST_VALUES:
            continue
        lacks_decimals = is_whole and np.mean(np.floor(rest) != rest) >= 0.5
        jump = abs(first - rest[0])
        largest_other = np.abs(np.diff(rest)).max()
        is_far = jump > largest_other if lacks_decimals else len(numbers) > 1 and jump > 2 * largest_other > 0
        is_outside = not rest.min() <= first <= rest.max()
        if (is_far and is_outside) or (lacks_decimals and len(rest) == HOURS_A_YEAR):
            message = (
                f"{first:g} is unlike the values below, and could be a height or a channel. To leave its row out, "
                f"give 'skip: {rows_above + 1}'. If it holds values, give 'skip: {rows_above}'"
            )
            raise table.error(message, table.rows[0], column)
