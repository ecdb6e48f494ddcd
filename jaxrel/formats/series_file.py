"""Weather, load and output: one column of a table, as evenly spaced values."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError, counted
from jaxrel.formats.tables import day_rows, preambles, time_columns
from jaxrel.formats.tables.epw import read_epw
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column, Vocabulary, spaced, squashed, words
from jaxrel.formats.tables.reader import read_table
from jaxrel.formats.tables.table import Table, is_number, numbered_list
from jaxrel.formats.tables.time_steps import Steps, hourly, read_steps
from jaxrel.model.schema.series import Samples
from jaxrel.model.units import HOURS_A_YEAR, Unit, power_of

MAX_GAP = 6  # The longest gap that is filled in, in hours. A gap of one step always is.
MAX_MISSING = 0.25  # The greatest share of the steps that may be missing.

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
_HIGH_CODES = (999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0)
_FAR_ABOVE = 3


class Request(NamedTuple):
    """What a model says about the file of a series."""

    file: Path
    quantity: str  # 'temperature', 'humidity', 'demand', 'output' or another name in the environment.
    sheet: str | None = None
    column: str | None = None
    unit: str | None = None
    skip: int | None = None  # Rows below the header that hold no values.
    evenly_spaced: bool = False  # The model gives the step, so the file's times are not read.


def read_series(request: Request) -> Samples:
    """Returns the values of the series, with notes on what had to be guessed or filled in."""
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
    values = _without_gaps(table, column, values, steps)
    hours = len(values) * steps.hours
    if hours == HOURS_A_YEAR + 24:
        table.notes.append("it holds a leap year: all 8784 h are used, and then repeat")
    elif role != "load" and not _are_whole_years(hours):
        table.notes.append(f"it covers {hours:g} h, not a whole year, and then repeats")
    notes = tuple(f"{request.file.name}: {note}" for note in table.notes)
    return Samples(values, unit.text, steps.hours, notes, request)


def _are_whole_years(hours: float) -> bool:
    leap_days = hours * 7e-4 if hours > 9000 else 0.0  # Several years may have a day more in every four.
    return abs(hours - HOURS_A_YEAR * round(hours / HOURS_A_YEAR)) <= leap_days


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
    """Returns the column with a usual heading for the role, or else the only one besides the time."""
    candidates = table.having(role) or table.having("asked")
    if not candidates:
        others = [c for c in table.columns if not c.role and c.place not in {each.place for each in times}]
        holding_numbers = [c for c in others if any(is_number(row.cells[c.place]) for row in table.rows)]
        candidates = table.having(f"other {role}") or holding_numbers or others
        if len(candidates) == 1 and table.header_line:
            wanted, found = _quantity(role), _quantity(candidates[0].heading)
            if wanted and found not in (wanted, None):
                message = f"no column has the {role}: '{candidates[0].heading}' is a heading for {found}"
                raise table.error(f"{message}. If it does hold the {role}, give 'column: {candidates[0].place + 1}'")
            table.notes.append(f"took the column '{candidates[0].heading}'")
    if len(candidates) != 1:
        columns = numbered_list(candidates or table.columns)
        raise table.error(f"say which column holds the {role}: give 'column' the heading or the number of {columns}")
    return candidates[0]


def _quantity(heading: str) -> str | None:
    """Returns what the heading is of, if one of its words tells."""
    heading_words = words(heading)
    named = (name for name, known in _QUANTITIES.items() if any(re.fullmatch(known, word) for word in heading_words))
    return next(named, None)


def _values(table: Table, column: Column, request: Request, role: str) -> tuple[np.ndarray, Unit]:
    """Returns the column's values, which are NaN where they are missing, and their unit."""
    values = np.full(len(table.rows), np.nan)
    written: list[tuple[str, Row]] = []  # The unit in each cell.
    for place, row in enumerate(table.rows):
        if not table.is_missing(row, column):
            values[place], text = table.number(row, column)
            written.append((text, row))
    values[_are_missing_codes(values, role)] = np.nan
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


def _are_missing_codes(values: np.ndarray, role: str) -> np.ndarray:
    is_low, is_high = np.isin(values, _MISSING_CODES), np.isin(values, _HIGH_CODES)
    if role not in ("temperature", "humidity", "output"):
        highest_other = np.nanmax(values[~is_high], initial=0)
        is_high &= (highest_other > 0) & (values > _FAR_ABOVE * highest_other)
    return is_low | is_high


def _check_temperatures(table: Table, column: Column, values: np.ndarray, unit: Unit) -> None:
    """Refuses impossible temperatures and notes unlikely ones. In weather, it turns the code 99.9 C into NaN."""
    kelvin = values * unit.scale + unit.shift
    if (impossible := (kelvin <= 0) | (kelvin > _HOTTEST)).any():
        message = "this is not a possible temperature. If it stands for a missing value, leave the cell empty"
        raise table.error(message, table.rows[int(np.argmax(impossible))], column)
    if unit.scale != 1:
        table.notes.append("its temperatures are in Fahrenheit, and were converted")
    elif unit.shift:
        coded = np.isin(values, (99.0, 99.9))
        if not coded.all() and not (values[~coded] > 70).any():
            values[coded] = np.nan
        if (values > 65).any():
            table.notes.append(f"it reaches {np.nanmax(values):g} C, which no weather does. Is it in Fahrenheit?")


def _without_gaps(table: Table, column: Column, values: np.ndarray, steps: Steps) -> np.ndarray:
    """Returns a value for every step. Those of `steps.rows` hold over their spans, and the rest are interpolated."""
    values = np.repeat(values, steps.spans)
    rows = np.repeat(steps.rows, steps.spans)
    places = np.repeat(steps.places - np.cumsum(steps.spans) + steps.spans, steps.spans) + np.arange(len(rows))
    known = np.flatnonzero(~np.isnan(values))
    count = int(places[-1]) + 1
    gaps = np.diff(np.concatenate([[-1], places[known], [count]])) - 1  # Before each known value, and after the last.
    longest = gaps.max() * steps.hours

    def first_row(gap: np.intp) -> Row:
        return table.rows[rows[known[gap - 1] + 1 if gap else 0]]

    if gaps.max() > max(1, MAX_GAP / steps.hours):
        message = f"a gap of {longest:g} h begins here. Only gaps of up to {MAX_GAP} h are filled in"
        raise table.error(message, first_row(np.argmax(gaps)), column)
    if (missing := count - len(known)) > max(MAX_MISSING * count, 3):
        raise ModelError(f"{missing} of its {count} values are missing: too many gaps to fill in", file=table.file)
    if missing:
        table.notes.append(
            f"filled in {counted(missing, 'missing value')} by interpolation, the first near line "
            f"{first_row(np.argmax(gaps > 0)).line}; the longest gap is {longest:g} h"
        )
    return np.interp(np.arange(count), places[known], values[known])
