"""`fit`, on a table of lifetimes or on arrays."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.analysis.fit import Fit, Lifetimes, fit_lifetimes
from jaxrel.errors import ModelError
from jaxrel.formats.lifetime_columns import VOCABULARY, Layout, Source, find_layout
from jaxrel.formats.lifetime_status import read_status
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.table import Table, read_table
from jaxrel.model.schema.quantities import TEMPERATURE
from jaxrel.model.units import ZERO_CELSIUS, Unit, parse_unit


def fit(
    lifetimes: str | os.PathLike[str] | ArrayLike,
    distribution: str | Sequence[str] | None = None,
    *,
    unit: str | None = None,
    event: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    temperature: ArrayLike | None = None,
    reference: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] = (),
    failed: str | int | Sequence[str | int] = (),
) -> Fit:
    """Fits distributions to lifetimes by maximum likelihood, with right censoring and late entry.

    Args:
        lifetimes: A CSV file, a workbook, or an array of times.
        distribution: One name or several. By default, all are ranked by AIC.
        unit: That of bare times, and of the result.
        event, entry, temperature: Arrays beside the times: 1 for a failure and 0 for none yet, the age when first
            seen, and the ambient in C. With temperatures, the activation energy is fitted too.
        reference: With temperatures, the one at which the distribution holds, such as "40 C".
        sheet: The workbook's sheet.
        columns: The file's heading for any of "time", "event", "censored", "count", "failures", "suspensions",
            "entry" and "temperature", as in `{"count": "Batch size"}`.
        ignore: The headings of columns to leave out.
        failed: The values of the status column that mean a failure. Any other is censored.

    Returns:
        The fits by rising AIC. Its `notes` say how the file was read, and warn of columns that were not.

    Raises:
        ModelError: If the data are unsound or ambiguous, or no distribution has a maximum.

    >>> result = fit([2.0, 3.0, 5.0], "exponential", unit="yr", event=[1, 1, 0])
    >>> round(result.parameters["rate"].value, 6)
    0.2
    """
    wanted = None if unit is None else parse_unit(unit.strip())
    if unit is not None and (wanted is None or wanted.dimension != "time"):
        raise ModelError(f"'{unit}' is no unit of time. Choose from: s, min, h, d, wk, yr", "unit")
    kelvin = None if reference is None else TEMPERATURE.read(reference, "reference").base_value
    names = [distribution] if isinstance(distribution, str) else distribution
    ignored, failure_codes = _texts(ignore), _texts(failed)
    if not isinstance(columns, Mapping | None):
        raise ModelError("expected a heading for each role, as in {'count': 'Freq'}", "columns")
    if not isinstance(lifetimes, str | os.PathLike):
        if wanted is None or sheet is not None:
            raise ModelError("an array of times takes a unit, as in unit='yr', and no sheet")
        if columns or ignored or failure_codes:
            raise ModelError("'columns', 'ignore' and 'failed' go with a file, and not with an array of times")
        return fit_lifetimes(_from_arrays(lifetimes, event, entry, temperature), names, wanted.text, kelvin)
    if any(array is not None for array in (event, entry, temperature)):
        message = "a file gives events, entry ages and temperatures in its own columns. Name them with 'columns'"
        raise ModelError(message, file=str(lifetimes))
    table = read_table(Path(lifetimes), VOCABULARY, sheet)
    named = {role: str(heading) for role, heading in (columns or {}).items()}
    layout = find_layout(table, named, ignored, bool(failure_codes))
    data, wanted = _from_table(table, layout, wanted, failure_codes)
    try:
        result = fit_lifetimes(data, names, wanted.text, kelvin)
    except ModelError as error:
        error.file = "" if error.path else table.file
        raise
    result.notes[:0] = [f"{Path(lifetimes).name}: {note}" for note in table.notes]
    return result


def _texts(given: str | int | Sequence[str | int]) -> list[str]:
    return [str(each) for each in ([given] if isinstance(given, str) or not np.iterable(given) else given)]


def _from_arrays(times: Any, event: Any, entry: Any, celsius: Any) -> Lifetimes:
    def column(values: Any, name: str, default: float = 0.0) -> np.ndarray:
        try:
            array = np.asarray(default if values is None else values, float)
            return np.broadcast_to(array, (len(times),))
        except (TypeError, ValueError):
            raise ModelError("expected a list of numbers, one for each record", name) from None

    kelvin = None if celsius is None else column(celsius, "temperature") + ZERO_CELSIUS
    return Lifetimes(column(times, "time"), column(event, "event", 1), column(entry, "entry"), column(1, ""), kelvin)


class _Record(NamedTuple):
    row: Row
    source: Source
    failed: bool
    parts: float


def _from_table(
    table: Table, layout: Layout, wanted: Unit | None, failure_codes: Sequence[str]
) -> tuple[Lifetimes, Unit]:
    records = [record for source in layout.sources for record in _records(table, layout, source, failure_codes)]
    records += _left_at_risk(table, layout, records)
    if not records:
        raise table.error("no row counts any part")
    first, time = records[0].row, records[0].source.time
    heading_unit = time.unit or "h" * time.heading.lower().endswith("hours")
    if not (bare := wanted.text if wanted else heading_unit or table.number(first, time)[1]):
        message = "the times have no unit. Give one, as in --unit yr, or head the column 'time (yr)'"
        raise table.error(message, None, time)
    default = heading_unit or (wanted.text if wanted else "")
    wanted = wanted or table.quantity(first, time._replace(unit=bare), ("time",))[1]

    def age(row: Row, column: Column) -> float:
        value, unit = table.quantity(row, column, ("time",), default)
        return value if unit.scale == wanted.scale else value * unit.scale / wanted.scale

    def kelvin(row: Row, column: Column) -> float:
        value, unit = table.quantity(row, column, ("temperature",))
        return value * unit.scale + unit.shift

    entry, temperature, rows = layout.entry, layout.temperature, [record.row for record in records]
    data = Lifetimes(
        np.array([age(record.row, record.source.time) for record in records]),
        np.array([record.failed for record in records], float),
        np.array([age(row, entry) if entry and not table.is_blank(row, entry) else 0.0 for row in rows]),
        np.array([record.parts for record in records]),
        np.array([kelvin(row, temperature) for row in rows]) if temperature else None,
    )
    if fault := data.fault():
        row, source, *_ = records[fault[0]]
        at_fault = {"time": source.time, "entry": entry, "count": source.counts, "temperature": temperature}
        raise table.error(fault[2], row, at_fault[fault[1]])
    table.notes.insert(0, table.usage(layout.columns))
    if entry and (blanks := sum(table.is_blank(row, entry) for row in rows)):
        table.notes.append(f"{blanks} of the records have no entry age, and are taken as watched from new")
    if (stated := parse_unit(heading_unit)) and stated.dimension == "time" and stated.scale != wanted.scale:
        conversion = f"the times are in {stated.text}, as their heading says, and were converted to {wanted.text}"
        table.notes.append(conversion)
    return data, wanted


def _count(table: Table, row: Row, column: Column) -> float:
    return table.quantity(row, column._replace(unit=""), ("plain",))[0]


def _records(table: Table, layout: Layout, source: Source, failure_codes: Sequence[str]) -> list[_Record]:
    time, count, status = source
    statuses = [status] * len(table.rows) if isinstance(status, bool) else read_status(table, status, failure_codes)
    # Where failures and survivors have columns of their own, a row may have just one of the two.
    unshared = [column for column in (time, count) if sum(column in other[:2] for other in layout.sources) == 1]
    records = []
    for row, failed in zip(table.rows, statuses, strict=True):
        if len(layout.sources) > 1 and all(table.is_blank(row, column) for column in unshared):
            continue
        if parts := _count(table, row, count) if count else 1.0:
            records.append(_Record(row, source, failed, parts))
    return records


def _left_at_risk(table: Table, layout: Layout, records: list[_Record]) -> list[_Record]:
    """The parts that outlive a life table. Any that leave it earlier must be counted, since their age matters."""
    if not (column := layout.at_risk):
        return []
    leaving = dict.fromkeys((row.line for row in table.rows), 0.0)
    for record in records:
        leaving[record.row.line] += record.parts
    at_risk = [_count(table, row, column) for row in table.rows]
    left = [parts - gone for parts, gone in zip(at_risk, leaving.values(), strict=True)]
    for row, remaining, following in zip(table.rows, left, [*at_risk[1:], max(left[-1], 0)], strict=True):
        if remaining != following:
            raise table.error(
                f"this row leaves {remaining:g} parts at risk, and {following:g} follow. Count the censored ones at "
                "their ages in a column 'censored', or leave this column out with --ignore",
                row,
                column,
            )
    if not left[-1]:
        return []
    table.notes.append(f"took the {left[-1]:g} parts still at risk after the last row as censored at its time")
    return [_Record(table.rows[-1], layout.sources[0], False, left[-1])]
