"""Results for programs: strict JSON, and tables with one plain value a cell for CSV, Excel and pandas."""

import csv
import io
import math
import numbers
from collections.abc import Mapping

import numpy as np

from jaxrel.report.content import Cell, Table
from jaxrel.results import Estimate
from jaxrel.terminal import printable

_DETAILS = ("stderr", "accuracy", "lower_bound", "upper_bound", "p10", "p50", "p90", "unit", "method")


def fields(estimate: Estimate) -> dict[str, Cell]:
    """Returns the estimate's value, and whichever of its details apply."""
    spread = dict(zip(("p10", "p50", "p90"), () if estimate.spread is None else estimate.spread, strict=False))
    details = {key: spread.get(key, getattr(estimate, key, None)) for key in _DETAILS}
    return {"value": estimate.value} | {key: item for key, item in details.items() if item is not None and item != ""}


def plain(node: object) -> object:
    """Returns data that strict JSON can hold: infinity becomes "inf", and a number that is undefined becomes null."""
    if node is None or isinstance(node, str | bool):
        return node
    if isinstance(node, Estimate):
        return plain(fields(node))
    if isinstance(node, Mapping):
        return {str(key): plain(item) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return [plain(item) for item in node]
    if isinstance(node, numbers.Integral):
        return int(node)
    if isinstance(node, numbers.Real):
        return float(node) if math.isfinite(node) else None if math.isnan(node) else str(float(node))
    if not hasattr(node, "__array__"):
        raise TypeError(f"{type(node).__name__} has no form in JSON")
    array = np.asarray(node)
    return array.tolist() if array.dtype.kind in "fiub" and np.isfinite(array).all() else plain(array.tolist())


def flat(table: Table) -> tuple[list[str], list[list[Cell]]]:
    """Returns the table's headings and rows, with each detail of a column's Estimates in a column of its own."""
    columns: list[tuple[str, list[Cell]]] = []
    for place, heading in enumerate(table.columns):
        cells = [row[place] for row in table.rows]
        split = [fields(cell) if isinstance(cell, Estimate) else {"value": cell} for cell in cells]
        present = {key for cell in split for key, item in cell.items() if key != "accuracy" or item}
        prefix = "" if heading == "value" else f"{heading} "
        columns.append((heading, [cell["value"] for cell in split]))
        columns += [(prefix + key, [cell.get(key) for cell in split]) for key in _DETAILS if key in present]
    return [heading for heading, _ in columns], [list(row) for row in zip(*(c for _, c in columns), strict=True)]


def csv_bytes(table: Table) -> bytes:
    headings, rows = flat(table)
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(_csv_cell, headings))
    writer.writerows(map(_csv_cell, row) for row in rows)
    text = stream.getvalue()
    # Without the byte order mark, Excel reads anything but ASCII in the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _csv_cell(cell: object) -> object:
    if not isinstance(cell, str):
        return plain(cell)
    text = printable(cell)
    # A spreadsheet would run these as formulas.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
