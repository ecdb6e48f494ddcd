"""`fit`, on a table of lifetimes or on arrays."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.analysis.fit import Fit, Lifetimes, fit_lifetimes
from jaxrel.errors import ModelError
from jaxrel.formats.grids import Row
from jaxrel.formats.headings import COUNT, Column, Vocabulary
from jaxrel.formats.table import Table, listed, read_table
from jaxrel.model.grammar import TEMPERATURE
from jaxrel.model.units import ZERO_CELSIUS, Unit, parse_unit

_VOCABULARY = Vocabulary(
    time="time, times, lifetime, lifetimes, life, ttf, time to failure, failure time, time to event, time in service",
    age="age, duration, hours, days, years, operating hours, running hours, age at failure, exit, exit age, end time, "
    "state end time, time to f or s",
    event="event, events, failed, failure, status, state, observed, f or s, state f or s",
    censored="censored, is censored, right censored, suspended",
    entry="entry, entry age, entry time, age at entry, age first seen, truncation, left truncation",
    temperature="temperature, temp, ambient, ambient temperature",
    count=f"{COUNT}, number in state",
)
_YES_OR_NO = dict.fromkeys(["yes", "y", "true"], 1) | dict.fromkeys(["no", "n", "false"], 0)
_EVENTS = dict.fromkeys(["f", "failed", "failure", "fail"], 1)
_EVENTS |= dict.fromkeys(["s", "c", "censored", "suspended", "suspension", "running", "working", "in service"], 0)


def fit(
    lifetimes: str | os.PathLike[str] | Any,
    distribution: str | Sequence[str] | None = None,
    *,
    unit: str | None = None,
    event: Any = None,
    entry: Any = None,
    temperature: Any = None,
    reference: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Fits distributions to a CSV or Excel file of lifetimes, or to an array of times, by maximum likelihood.

    With no `distribution`, all are ranked by AIC. `unit` is that of bare times and of the result. Arrays beside the
    times give `event` (1 failed, 0 not yet), `entry` (the age when first seen) and `temperature` (in C). With
    temperatures, the activation energy is fitted too, and the distribution holds at `reference`, such as "40 C".
    """
    wanted = None if unit is None else parse_unit(unit.strip())
    if unit is not None and (wanted is None or wanted.dimension != "time"):
        raise ModelError(f"'{unit}' is no unit of time. Choose from: s, min, h, d, wk, yr", "unit")
    kelvin = None if reference is None else TEMPERATURE.read(reference, "reference").inner
    names = [distribution] if isinstance(distribution, str) else distribution
    if not isinstance(lifetimes, str | os.PathLike):
        if wanted is None or sheet is not None:
            raise ModelError("an array of times takes a unit, as in unit='yr', and no sheet")
        return fit_lifetimes(_from_arrays(lifetimes, event, entry, temperature), names, wanted.text, kelvin)
    if any(array is not None for array in (event, entry, temperature)):
        raise ModelError("a file gives events, entry ages and temperatures in its own columns", file=str(lifetimes))
    table = read_table(Path(lifetimes), _VOCABULARY, sheet)
    data, wanted = _from_table(table, wanted)
    try:
        result = fit_lifetimes(data, names, wanted.text, kelvin)
    except ModelError as error:
        error.file = "" if error.path else table.file
        raise
    result.notes[:0] = [f"{Path(lifetimes).name}: {note}" for note in table.notes]
    return result


def _from_arrays(times: Any, event: Any, entry: Any, celsius: Any) -> Lifetimes:
    def column(values: Any, name: str, default: float = 0.0) -> np.ndarray:
        try:
            found = np.asarray(default if values is None else values, float)
            return np.broadcast_to(found, (len(times),))
        except (TypeError, ValueError):
            raise ModelError("expected a list of numbers, one for each record", name) from None

    kelvin = None if celsius is None else column(celsius, "temperature") + ZERO_CELSIUS
    return Lifetimes(column(times, "time"), column(event, "event", 1), column(entry, "entry"), column(1, ""), kelvin)


def _from_table(table: Table, wanted: Unit | None) -> tuple[Lifetimes, Unit]:
    time = table.one("time") or table.one("age") or (table.columns[0] if len(table.columns) == 1 else None)
    if time is None:
        raise table.error(f"no column has the lifetimes. Head one 'time'. It has {listed(table.columns)}")
    if not time.unit and time.heading.lower().endswith("hours"):
        time = time._replace(unit="h")
    event, entry = table.one("event") or table.one("censored"), table.one("entry")
    temperature, count = table.one("temperature"), table.one("count")
    if not (bare := wanted.text if wanted else time.unit or table.number(table.rows[0], time)[1]):
        raise table.error(
            "the times have no unit. Give one, as in --unit yr, or head the column 'time (yr)'", None, time
        )
    given = wanted.text if wanted else ""
    wanted = wanted or table.quantity(table.rows[0], time._replace(unit=bare), ("time",))[1]

    def ages(column: Column | None) -> np.ndarray:
        found = np.zeros(len(table.rows))
        for place, row in enumerate(table.rows):
            if column and (column is time or not table.is_blank(row, column)):
                value, unit = table.quantity(row, column, ("time",), time.unit or given)
                found[place] = value if unit.scale == wanted.scale else value * unit.scale / wanted.scale
        return found

    def inner(column: Column, dimension: str) -> np.ndarray:
        cells = (table.quantity(row, column, (dimension,)) for row in table.rows)
        return np.array([value * unit.scale + unit.shift for value, unit in cells])

    ones = np.ones(len(table.rows))
    data = Lifetimes(
        ages(time),
        np.array([_failed(table, row, event) for row in table.rows]) if event else ones,
        ages(entry),
        inner(count._replace(unit=""), "plain") if count else ones,
        inner(temperature, "temperature") if temperature else None,
    )
    used = {"time": time, "event": event, "entry": entry, "count": count, "temperature": temperature}
    if fault := data.fault():
        raise table.error(fault[2], table.rows[fault[0]], used[fault[1]])
    table.notes.insert(0, table.usage(used.values()))
    if entry and (blanks := sum(table.is_blank(row, entry) for row in table.rows)):
        table.notes.append(f"{blanks} of the records have no entry age, and are taken as watched from new")
    if not event:
        table.notes.append("there is no column 'event', so every record is taken as a failure")
    if (stated := parse_unit(time.unit)) and stated.dimension == "time" and stated.scale != wanted.scale:
        table.notes.append(
            f"the times are in {stated.text}, as their heading says, and were converted to {wanted.text}"
        )
    return data, wanted


def _failed(table: Table, row: Row, column: Column) -> float:
    word = table.text(row, column).lower()
    if word in _EVENTS and (column.role == "event" or len(word) > 1):
        return _EVENTS[word]
    if word in _YES_OR_NO:
        value: float = _YES_OR_NO[word]
    elif word[:1].isalpha():
        raise table.error(f"'{word[:40]}' says neither that it failed nor that it did not. Write 1 or 0", row, column)
    else:
        value = table.quantity(row, column._replace(unit=""), ("plain",))[0]
    return value if column.role == "event" else 1 - value
