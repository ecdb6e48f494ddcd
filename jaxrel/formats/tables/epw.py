"""EnergyPlus weather files, as tables. Their columns have fixed places and no headings."""

import re
from pathlib import Path

from jaxrel.errors import ModelError
from jaxrel.formats.tables.grids import Row, grids
from jaxrel.formats.tables.headings import Vocabulary
from jaxrel.formats.tables.table import Table, cell_text

# Place, heading, and the least value that stands for a missing one.
_FIELDS = [
    (6, "dry bulb temperature (C)", 99.9),
    (7, "dew point temperature (C)", 99.9),
    (8, "relative humidity (%)", 999),
    (9, "pressure", 999999),
    (13, "global horizontal radiation", 9999),
    (21, "wind speed", 999),
]
_WIDTH = 22


def read_epw(file: Path, vocabulary: Vocabulary) -> Table:
    notes: list[str] = []
    for grid in reversed(grids(file, None, notes)):
        rows = list(grid.rows())
        if periods := [n for n, row in enumerate(rows[:20]) if str(row.cells[0]).upper() == "DATA PERIODS"]:
            break
    else:
        raise ModelError("not an EPW file: it has no line 'DATA PERIODS'", file=str(file))
    header, *rows = rows[periods[0] :]
    headings = [*enumerate(["year", "month", "day", "hour"]), *(field[:2] for field in _FIELDS)]
    columns = [vocabulary.column(*heading) for heading in headings]
    table = Table(str(file), columns, [], grid.separator, header.line, notes)
    per_hour = "".join(map(cell_text, header.cells[2:3]))
    if not rows or per_hour not in [str(count) for count in range(1, 61)]:
        raise table.error("this line must give the number of records in an hour, and the records must follow it")
    if per_hour != "1":  # In an hourly file, minutes are 0 or 60 and mean nothing.
        table.columns.append(vocabulary.column(4, "minute"))
    for line, cells in rows:
        if len(cells) < _WIDTH:
            raise ModelError(f"the record is cut short, at {len(cells)} fields", file=str(file), line=line)
        for place, _, code in _FIELDS:
            text = str(cells[place]).replace(",", ".")
            if re.fullmatch(r"99\d*(\.\d*)?", text) and float(text) >= code:
                cells[place] = ""
        table.rows.append(Row(line, cells[:_WIDTH]))
    return table
