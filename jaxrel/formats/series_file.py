"""Weather, load and output: one column of a table, as evenly spaced values."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.formats.tables import day_rows, preambles, time_columns
from jaxrel.formats.tables.epw import read_epw
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column, Vocabulary, spaced, squashed, words
from jaxrel.formats.tables.reader import read_table
from jaxrel.formats.tables.table import Table, is_number, numbered_list
from jaxrel.formats.tables.time_steps import Steps, hourly, read_steps
from jaxrel.model.schema.series import Samples
from jaxrel.model.units import HOURS_A_YEAR, Unit, power_of

MAX_GAP = 6  # Hours that are filled in. One step always is.
MAX_MISSING = 0.25  # Of all steps.

_NAMES = {
    "temperature": "temperature, temp, dry bulb, dry bulb temperature, dry bulb temp, air temperature, air temp, "
    "temp air, ambient, ambient temperature, ambient temp, t amb, t air, t2m, temperature 2m, outdoor temperature, "
    "celsius, fahrenheit",
    "humidity": "humidity, relative humidity, rel humidity, rh, rhum, rh2m, relative humidity 2m",
    "load": "load, demand, system load, system demand, total load, mw, kw, gw, mva",
    "other load": "net load, net demand, residual load, actual total load, consumption, kwh, mwh, gwh",
    "output": "output, capacity factor, cf, availability factor, per unit output, normalised output, normalized output",
    "other temperature": "hourly dry bulb temperature, tmpc, tt tu",
}
# Words that tell what a heading is of. The first that matches counts.
_QUANTITIES = {
    "dew point": r"dew\w*|dwp\w*|td|t2mdew",
    "wet-bulb temperature": r"wet\w*|t2mwet",
    "price": r"price\w*|lmp|rrp|costs?|tariff",
    "temperature": r"temp|temperatur\w*|dry\w*|t2m",
    "humidity": r"\w*humid\w*|rh\w?",
    "load": r"load|demand|consumption",
    "sunshine": r"[gd][hn]i|poa|\w*radia\w*|insolation|sun|sunshine|solar|pv|allsky|uv",
    "wind": r"wind(?!ing|ow)\w*|ws\d*m?|wd\d*m?|wspd|wdir|gusts?",
    "pressure": r"pres|pressure|slp|mslp?|baro\w*",
    "precipitation": r"precip\w*|prcp|rain\w*|snow\w*",
    "cloud or visibility": r"cloud\w*|visibility",
    "voltage or frequency": r"voltage|frequency",
}
_HOTTEST = 5000  # K
_MISSING_CODES = (-99999.0, -32768.0, -9999.9, -9999.0, -9900.0, -999.9, -999.0, -99.9, -99.0)
# No temperature or humidity has these values. In other series they are codes if many times above all the rest.
_HIGH_CODES, _FAR_ABOVE = (999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0), 3


class Request(NamedTuple):
    file: Path
    quantity: str  # 'temperature', 'humidity', 'demand', 'output' or another name in the environment.
    sheet: str | None = None
    column: str | None = None
    unit: str | None = None
    skip: int | None = None  # Rows below the header that hold no values.
    evenly_spaced: bool = False  # The model gives the step, so the file's times are not read.
    has_peak: bool = False  # The model scales it, which replaces its unit.


def read_series(request: Request) -> Samples:
    role = "load" if request.quantity == "demand" else request.quantity
    asked_for = {"asked": (request.column or role).replace(",", " ").partition("(")[0]}
    vocabulary = Vocabulary(**asked_for, **time_columns.ROLES, **_NAMES)
    if request.file.suffix.lower() == ".epw":
        table = read_epw(request.file, vocabulary)
    else:
        table = read_table(request.file, vocabulary, request.sheet, has_legend=True)
    rows_above = preambles.leave_out(table, vocabulary, request.skip)
    times = time_columns.find(table)
    if not (request.column or table.having(role, "asked")) and (hours_of_day := day_rows.find(table, times)):
        times = day_rows.unfold(table, times, hours_of_day, role)
    column = _named(table, request.column, vocabulary) if request.column else _likeliest(table, role, times)
    table.refuse_other_tables([column], "give 'sheet: {}'")
    values, unit = _values(table, column, request, role)
    if rows_above is not None and not times:
        preambles.check_first_row(table, rows_above)
    steps = hourly(table) if request.evenly_spaced else read_steps(table, times, column, np.isnan(values))
    # An energy is shared among the steps that its row covers.
    values = values[steps.rows] / (steps.spans if power_of(unit) else 1)
    values, step = _filled(table, column, values, steps), steps.hours
    hours = len(values) * step
    if hours == HOURS_A_YEAR + 24:
        table.notes.append("it holds a leap year: all 8784 h are used, and then repeat")
    elif role != "load" and abs(hours - HOURS_A_YEAR * round(hours / HOURS_A_YEAR)) > hours * 7e-4 * (hours > 9000):
        table.notes.append(f"it covers {hours:g} h, not a whole year, and then repeats")
    notes = tuple(f"{request.file.name}: {note}" for note in table.notes)
    return Samples(values, unit.text, step, notes, request)


def _named(table: Table, name: str, vocabulary: Vocabulary) -> Column:
    """Returns the column by its heading or its number, or else by another name for what it holds."""
    role = vocabulary.column(0, name).role
    alike = table.having(role) if role and "(" not in name and not name.isdecimal() else []
    is_headed = any(squashed(name) in (squashed(c.heading), squashed(spaced(c.heading))) for c in table.columns)
    if is_headed or not alike:
        return table.named(name)
    if len(alike) > 1:
        raise table.error(f"'{name}' could be any of the columns {numbered_list(alike)}. Give the number of one")
    if squashed(name) not in squashed(alike[0].heading):
        table.notes.append(f"took the column '{alike[0].heading}' for '{name}'")
    return alike[0]


def _likeliest(table: Table, role: str, times: list[Column]) -> Column:
    candidates = table.having(role) or table.having("asked")
    if not candidates:
        others = [c for c in table.columns if not c.role and c.place not in {each.place for each in times}]
        holding_numbers = [c for c in others if any(is_number(row.cells[c.place]) for row in table.rows)]
        candidates = table.having(f"other {role}") or holding_numbers or others
        if len(candidates) == 1 and table.header_line:
            ours, theirs = _quantity(role), _quantity(candidates[0].heading)
            if ours and theirs not in (ours, None):
                message = f"no column has the {role}: '{candidates[0].heading}' is a heading for {theirs}"
                raise table.error(f"{message}. If it does hold the {role}, give 'column: {candidates[0].place + 1}'")
            table.notes.append(f"took the column '{candidates[0].heading}'")
    if len(candidates) != 1:
        columns = numbered_list(candidates or table.columns)
        raise table.error(f"say which column holds the {role}: give 'column' the heading or the number of {columns}")
    return candidates[0]


def _quantity(heading: str) -> str | None:
    heading_words = words(heading)
    named = (name for name, known in _QUANTITIES.items() if any(re.fullmatch(known, word) for word in heading_words))
    return next(named, None)


def _values(table: Table, column: Column, request: Request, role: str) -> tuple[np.ndarray, Unit]:
    """NaN where a value is missing."""
    values = np.full(len(table.rows), np.nan)
    written: list[tuple[str, Row]] = []  # The unit in each cell.
    for place, row in enumerate(table.rows):
        if not table.is_missing(row, column):
            values[place], text = table.number(row, column)
            written.append((text, row))
    values[np.isin(values, _MISSING_CODES)] = np.nan
    high = np.isin(values, _HIGH_CODES)
    if role in ("temperature", "humidity", "output"):
        values[high] = np.nan
    elif (usual := np.nanmax(values[~high], initial=0)) > 0:
        values[high & (values > _FAR_ABOVE * usual)] = np.nan
    if np.isnan(values).all():
        raise table.error("the column has no values", None, column)
    unit = table.unit(column, request.unit, written, "%" if role == "humidity" else "")
    if role == "temperature" and unit.dimension == "temperature":
        _check_temperatures(table, column, values, unit)
    if role == "humidity" and unit.dimension == "share":
        if 0 < np.nanmax(values) <= 1 and not all(text for text, _ in written):
            raise table.error("the humidity looks like a fraction. Write it in per cent", None, column)
        if 100 < np.nanmax(values) <= 110:
            table.notes.append("humidity above 100 % was taken as 100 %")
            values = np.minimum(values, 100)
    if role == "output" and (outside := (values < 0) | (values * unit.scale > 1)).any():
        message = "an output is a share of the capacity: from 0 to 1, or to 100 with the unit %"
        raise table.error(message, table.rows[int(np.argmax(outside))], column)
    if role == "humidity" and (values < 0).any():
        raise table.error("it is negative", table.rows[int(np.argmax(values < 0))], column)
    return values, unit


def _check_temperatures(table: Table, column: Column, values: np.ndarray, unit: Unit) -> None:
    kelvin = values * unit.scale + unit.shift
    if (impossible := (kelvin <= 0) | (kelvin > _HOTTEST)).any():
        message = "this is no temperature. If it stands for a missing value, leave the cell empty"
        raise table.error(message, table.rows[int(np.argmax(impossible))], column)
    if unit.scale != 1:
        table.notes.append("its temperatures are in Fahrenheit, and were converted")
    elif unit.shift:
        coded = np.isin(values, (99.0, 99.9))
        if not coded.all() and not (values[~coded] > 70).any():
            values[coded] = np.nan
        if (values > 65).any():
            table.notes.append(f"it reaches {np.nanmax(values):g} C, which no weather does. Is it in Fahrenheit?")


def _filled(table: Table, column: Column, values: np.ndarray, steps: Steps) -> np.ndarray:
    """`values` are those of `steps.rows`. Each is held over its span, and the gaps that are left are filled in."""
    values, rows, step = np.repeat(values, steps.spans), np.repeat(steps.rows, steps.spans), steps.hours
    places = np.repeat(steps.places - np.cumsum(steps.spans) + steps.spans, steps.spans) + np.arange(len(rows))
    known, count = np.flatnonzero(~np.isnan(values)), int(places[-1]) + 1
    gaps = np.diff(np.concatenate([[-1], places[known], [count]])) - 1
    if gaps.max() > max(1, MAX_GAP / step):
        at = int(np.argmax(gaps))
        row = table.rows[rows[known[at - 1] + 1 if at else 0]]
        message = f"a gap of {gaps.max() * step:g} h begins here. Only gaps of up to {MAX_GAP} h are filled in"
        raise table.error(message, row, column)
    if (missing := count - len(known)) > max(MAX_MISSING * count, 3):
        raise ModelError(f"{missing} of its {count} values are missing: too many gaps to fill in", file=table.file)
    if missing:
        at = int(np.argmax(gaps > 0))
        table.notes.append(
            f"filled in {missing} missing value{'s' * (missing > 1)} by interpolation, the first near line "
            f"{table.rows[rows[known[at - 1] + 1 if at else 0]].line}; the longest gap is {gaps.max() * step:g} h"
        )
    return np.interp(np.arange(count), places[known], values[known])
