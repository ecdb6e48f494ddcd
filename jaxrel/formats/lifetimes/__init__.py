"""The function `fit`, which takes a table of field data or arrays."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.analysis.fit import Fit, Fits, families
from jaxrel.analysis.fit.groups import fit_groups
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.errors import ModelError, suggest
from jaxrel.formats.lifetimes.arrays import from_arrays
from jaxrel.formats.lifetimes.options import Options
from jaxrel.formats.lifetimes.reading import read_records
from jaxrel.formats.lifetimes.writing import check_target, write_into
from jaxrel.formats.tables.dates import ORDERS
from jaxrel.model.schema.quantities import SHARE, TEMPERATURE
from jaxrel.model.units import parse_unit


@with_device_and_progress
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
    columns: Mapping[str, str | int] | None = None,
    ignore: str | int | Sequence[str | int] = (),
    failed: str | int | Sequence[str | int] = (),
    working: ArrayLike | None = None,
    count: ArrayLike | None = None,
    asset: ArrayLike | None = None,
    mode: ArrayLike | None = None,
    repair_restores: float | str | None = None,
    by: str | Sequence[str] = (),
    since: str | None = None,
    until: str | None = None,
    dates: str | None = None,
    into: str | os.PathLike[str] | None = None,
    at: str | Mapping[str, str] | None = None,
    installed: str | None = None,
    device: str | None = None,
) -> Fit | Fits:
    """Fits distributions by maximum likelihood to lifetimes, inspections or work orders.

    Args:
        lifetimes: A CSV file, a workbook, or an array of times.
        distribution: One name or several. By default, all are ranked by AIC.
        unit: That of bare times, and of the result.
        event, entry, temperature: Arrays beside the times: 1 for a failure and 0 for none yet, the age when first
            seen, and the ambient in C. With temperatures, the activation energy is fitted too.
        reference: With temperatures, the one at which the distribution holds, such as "40 C".
        sheet: The workbook's sheet.
        columns: The file's heading for any of "time", "event", "censored", "count", "failures", "suspensions",
            "exposure", "entry", "temperature", "working", "found", "installed", "seen", "asset", "type" and "mode", as
            in `{"count": "Batch size"}`. A column's number, from 1, will do for its heading.
        ignore: The headings of columns to leave out.
        failed: The values that mean a failure, each alone or as "HEADING=VALUE". Any other in that column means none.
        working, count: Arrays beside the times: the age at which the part was last seen working, and how many parts
            the record stands for. With `working`, a time is when it was found failed, or infinite if it never was.
        asset, mode: Arrays of names beside the times. With `asset`, the times are ages at repairs and at the end of
            observation. With `mode`, each failure mode is fitted.
        repair_restores: For work orders, the share of its age that a repair takes away. By default it is estimated.
        by: "type", "mode" or both, to fit each that the file has.
        since, until: When the file's records begin and end: dates such as "2024-01-31", or ages such as "9 yr".
        dates: "day-first", "month-first" or "year-first", where the file does not show which.
        into, at: A model file to write the fit and its joint uncertainty into, and the path there, such as
            "types.pump". For several fits, a `*` stands for each name, or a mapping gives each its path.
        installed: The date on which the parts were new, for those that have none in the file.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        The fits by rising AIC. Its `notes` say how the file was read, and which columns were not. By type or
        mode, `[name]` gives each such result.

    Raises:
        ModelError: If the data are unsound or ambiguous, a column that is left out could change the fit, or no
            distribution has a maximum.

    >>> result = fit([2.0, 3.0, 5.0], "exponential", unit="yr", event=[1, 1, 0])
    >>> round(result.parameters["rate"].value, 6)
    0.2
    """
    unit = None if unit is None else _time_unit(unit.strip())
    kelvin = None if reference is None else TEMPERATURE.read(reference, "reference").base_value
    restores = None if repair_restores is None else SHARE.read(repair_restores, "repair_restores").base_value
    names = families([distribution] if isinstance(distribution, str) else distribution)
    ignored, failure_codes, groups = _texts(ignore), _texts(failed), _texts(by)
    if not isinstance(columns, Mapping | None):
        raise ModelError("expected a heading for each role, as in {'count': 'Freq'}", "columns")
    if dates is not None and dates not in ORDERS:
        raise ModelError(f"'{dates}' is not an order of dates. {suggest(dates, ORDERS)}", "dates")
    check_target(into, at)
    arrays = {"event": event, "entry": entry, "temperature": temperature, "working": working, "count": count}
    arrays |= {"asset": asset, "mode": mode}
    if not isinstance(lifetimes, str | os.PathLike):
        if unit is None or sheet is not None:
            raise ModelError("an array of times takes a unit, as in unit='yr', and no sheet")
        if columns or ignored or failure_codes or groups or since or until or dates or installed:
            options = "'columns', 'ignore', 'failed', 'by', 'since', 'until', 'dates' and 'installed'"
            raise ModelError(f"{options} go with a file, and not with an array of times")
        result = fit_groups(from_arrays(lifetimes, arrays), names, unit, kelvin, restores)
    else:
        if given := [name for name, array in arrays.items() if array is not None]:
            message = f"a file gives '{given[0]}' and the like in its own columns. Name them with 'columns'"
            raise ModelError(message, file=str(lifetimes))
        named = {role: str(heading) for role, heading in (columns or {}).items()}
        needs = {"has_restores": restores is not None, "needs_ages": "exponential" not in names}
        chosen = Options(named, ignored, failure_codes, groups, unit, since, until, installed, dates, **needs)
        result = _fit_file(lifetimes, sheet, chosen, names, kelvin, restores)
    if into is not None and at is not None:
        result.notes += write_into(result, into, at)
    return result


def _fit_file(
    file: str | os.PathLike[str],
    sheet: str | None,
    options: Options,
    names: Sequence[str],
    reference: float | None,
    restores: float | None,
) -> Fit | Fits:
    reading = read_records(Path(file), sheet, options)
    if not reading.has_ages and len(names) > 1:
        names = ["exponential"]
        reading.notes.append("it does not give the ages of the parts, so only a constant rate is fitted")
    try:
        result = fit_groups(reading.records, names, reading.unit, reference, restores)
    except ModelError as error:
        error.file = "" if error.path else str(file)  # An error with a path is about an option.
        raise
    result.notes[:0] = [f"{Path(file).name}: {note}" for note in reading.notes]
    return result


def _time_unit(text: str) -> str:
    if (unit := parse_unit(text)) is None or unit.dimension != "time":
        raise ModelError(f"'{text}' is not a unit of time. Choose from: s, min, h, d, wk, yr", "unit")
    return text


def _texts(given: str | int | Sequence[str | int]) -> tuple[str, ...]:
    return tuple(map(str, [given] if isinstance(given, str) or not np.iterable(given) else given))
