"""Weather and load: one column of a table, as evenly spaced values."""

import datetime
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError, suggest
from jaxrel.formats.epw import read_epw
from jaxrel.formats.grids import Row
from jaxrel.formats.headings import Column, Vocabulary, is_remark, is_unit, squashed
from jaxrel.formats.stamps import ROLES, Stamps, read_stamps
from jaxrel.formats.table import Table, listed, read_table
from jaxrel.model.series import Samples
from jaxrel.model.units import HOURS_A_YEAR, Unit, parse_unit

MAX_GAP = 6  # Hours that are filled in. One step always is.
MAX_MISSING = 0.25  # Of all steps.

_NAMES = {
    "temperature": "temperature, temp, dry bulb, dry bulb temperature, dry bulb temp, air temperature, air temp, "
    "temp air, ambient, ambient temperature, ambient temp, t amb, t air, t2m, temperature 2m, outdoor temperature",
    "humidity": "humidity, relative humidity, rel humidity, rh, rhum, rh2m, relative humidity 2m",
    "load": "load, demand, system load, system demand, total load, mw, kw, gw, mva",
}
_HOTTEST = 5000  # K
_MISSING_WORDS = ("m", "missing", "#n/a", "?")
_MISSING_CODES = (-99999.0, -32768.0, -9999.9, -9999.0, -9900.0, -999.9, -999.0, -99.9, -99.0)
# No temperature or humidity has these values. In other series they are codes if many times above all the rest.
_HIGH_CODES, _FAR_ABOVE = (999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0), 3


class Request(NamedTuple):
    file: Path
    quantity: str  # 'temperature', 'humidity', 'demand' or another name in the environment.
    sheet: str | None = None
    column: str | None = None
    unit: str | None = None
    evenly_spaced: bool = False  # The model gives the step, so the file's times are not read.


def read_series(request: Request) -> Samples:
    role = "load" if request.quantity == "demand" else request.quantity
    own = {"asked": (request.column or role).replace(",", " ").partition("(")[0]}
    vocabulary = Vocabulary(**own, **ROLES, **_NAMES)
    is_epw = request.file.suffix.lower() == ".epw"
    table = read_epw(request.file, vocabulary) if is_epw else read_table(request.file, vocabulary, request.sheet)
    column = _named(table, request.column, vocabulary) if request.column else _likeliest(table, role)
    values, unit = _values(table, column, request, role)
    stamps = None if request.evenly_spaced else read_stamps(table, column)
    places, step = np.arange(len(values)), 1.0
    if stamps and len(values) > 1:
        if stamps.seconds[0] > stamps.seconds[-1]:
            table.notes.append("its rows run backwards in time, and were turned round")
            table.rows.reverse()
            values, stamps = values[::-1], stamps._replace(seconds=stamps.seconds[::-1])
        places, step = _places(table, stamps)
    values = _filled(table, column, values, places, step)
    hours = len(values) * step
    if hours == HOURS_A_YEAR + 24:
        table.notes.append("it holds a leap year: all 8784 h are used, and then repeat")
    elif role != "load" and abs(hours - HOURS_A_YEAR * round(hours / HOURS_A_YEAR)) > hours * 7e-4 * (hours > 9000):
        table.notes.append(f"it covers {hours:g} h, not a whole year, and then repeats")
    notes = tuple(f"{request.file.name}: {note}" for note in table.notes)
    return Samples(values, unit.text, step, notes, request)


def _named(table: Table, name: str, vocabulary: Vocabulary) -> Column:
    """By its heading, with or without the unit, in any letter case."""
    role = vocabulary.column(0, name).role
    for found in (
        [column for column in table.columns if column.heading == name],
        [column for column in table.columns if squashed(column.heading) == squashed(name)],
        [column for column in table.columns if role and column.role == role and "(" not in name],
    ):
        if len(found) > 1:
            raise table.error(f"'{name}' could be any of the columns {listed(found)}")
        if found:
            if squashed(name) not in squashed(found[0].heading):
                table.notes.append(f"took the column '{found[0].heading}' for '{name}'")
            return found[0]
    raise table.error(f"there is no column '{name}'. {suggest(name, [column.heading for column in table.columns])}")


def _likeliest(table: Table, role: str) -> Column:
    found = table.having(role) or table.having("asked")
    if not found:
        found = [column for column in table.columns if not column.role]
        if len(found) == 1 and table.header_line:
            table.notes.append(f"took the column '{found[0].heading}'")
    if len(found) != 1:
        raise table.error(f"say which column holds the {role}, with 'column'. It has {listed(found or table.columns)}")
    return found[0]


def _values(table: Table, column: Column, request: Request, role: str) -> tuple[np.ndarray, Unit]:
    """NaN where a value is missing."""
    values = np.full(len(table.rows), np.nan)
    written: dict[str, Row] = {}  # The first row with each unit.
    for place, row in enumerate(table.rows):
        if not table.is_blank(row, column) and str(row.cells[column.place]).lower() not in _MISSING_WORDS:
            values[place], text = table.number(row, column)
            written.setdefault(text, row)
    values[np.isin(values, _MISSING_CODES)] = np.nan
    high = np.isin(values, _HIGH_CODES)
    if role in ("temperature", "humidity"):
        values[high] = np.nan
    elif (usual := np.nanmax(values[~high], initial=0)) > 0:
        values[high & (values > _FAR_ABOVE * usual)] = np.nan
    if np.isnan(values).all():
        raise table.error("the column has no values", None, column)
    unit = _unit(table, column, request.unit, written, "%" if role == "humidity" else "")
    if role == "temperature" and unit.dimension == "temperature":
        _check_temperatures(table, column, values, unit)
    if role == "humidity" and unit.dimension == "share":
        if 0 < np.nanmax(values) <= 1 and "" in written:
            raise table.error("the humidity looks like a fraction. Write it in per cent", None, column)
        if 100 < np.nanmax(values) <= 110:
            table.notes.append("humidity above 100 % was taken as 100 %")
            values = np.minimum(values, 100)
    if request.quantity in ("demand", "humidity") and (values < 0).any():
        raise table.error("it is negative", table.rows[int(np.argmax(values < 0))], column)
    return values, unit


def _unit(table: Table, column: Column, asked: str | None, written: dict[str, Row], default: str) -> Unit:
    """The one that the model, the heading and the cells agree on."""
    # A heading's bracket may hold a remark, which the model's unit then overrules.
    heading = "" if asked and is_remark(column.unit) else column.unit
    if heading != column.unit:
        table.notes.append(f"took the column '{column.heading}' to be in {asked}, as the model says")
    stated = [(text, row) for text, row in [(asked, None), (heading, None), *written.items()] if text]
    units: list[Unit] = []
    for text, at in stated or [(default, None)]:
        if (unit := parse_unit(text)) is None or (at and not is_unit(text) and text != stated[0][0]):
            raise table.error(f"'{text[:40]}' is not a unit", at, column)
        if units and replace(unit, text="") != replace(units[0], text=""):
            raise table.error(f"the unit is given as both '{units[0].text}' and '{text}'", at, column)
        units.append(unit)
    return units[0]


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


def _places(table: Table, stamps: Stamps) -> tuple[np.ndarray, float]:
    """Each row's place on an even grid, and the grid's step in hours."""
    moves = np.diff(stamps.seconds)
    lengths, counts = np.unique(moves[moves > 0], return_counts=True)
    step = lengths[np.argmax(counts)] if len(lengths) else 3600.0
    if stamps.dated:
        _mend_calendar(table, stamps.seconds, moves, step)
    places = np.concatenate([[0], np.cumsum(moves)]) / step
    wrong = (np.diff(np.rint(places)) < 1) | (np.abs(places - np.rint(places))[1:] > 0.02)
    if wrong.any():
        at = int(np.argmax(wrong))
        fault = (
            f"is off the step of {step / 3600:g} h" if moves[at] > 0 else "repeats" if not moves[at] else "goes back"
        )
        message = f"the time {fault}. Mend the row. Or give 'step', to take the rows as evenly spaced"
        raise table.error(message, table.rows[at + 1], stamps.columns[0])
    return np.rint(places).astype(int), float(step) / 3600


def _mend_calendar(table: Table, seconds: np.ndarray, moves: np.ndarray, step: float) -> None:
    """Closes the jumps in `moves` that are the calendar's doing and no gap in the data."""

    def moment(place: int) -> datetime.datetime:
        return datetime.datetime.min + datetime.timedelta(seconds=min(max(seconds[place] - 86400, 0), 3e11))

    def changes_clock(place: int) -> bool:
        when = moment(place)
        return when.month in (3, 4, 9, 10, 11) and when.weekday() == 6 and when.hour <= 3

    for place in np.flatnonzero(moves == step + 86400).tolist():
        middle = moment(place) + datetime.timedelta(seconds=moves[place] / 2)
        if (middle.month, middle.day) == (2, 29):
            table.notes.append("it leaves out 29 February, and so does the series")
            moves[place] = step
    back, on = (
        [p for p in np.flatnonzero(moves == step + shift).tolist() if changes_clock(p)] for shift in (-3600, 3600)
    )
    if back:
        table.notes.append("its clock changes for daylight saving, so the rows there are taken as they come")
        moves[back + on] = step


def _filled(table: Table, column: Column, values: np.ndarray, places: np.ndarray, step: float) -> np.ndarray:
    known, count = np.flatnonzero(~np.isnan(values)), int(places[-1]) + 1
    gaps = np.diff(np.concatenate([[-1], places[known], [count]])) - 1
    if gaps.max() > max(1, MAX_GAP / step):
        at = int(np.argmax(gaps))
        row = table.rows[known[at - 1] + 1 if at else 0]
        message = f"a gap of {gaps.max() * step:g} h begins here. Only gaps of up to {MAX_GAP} h are filled in"
        raise table.error(message, row, column)
    if (missing := count - len(known)) > max(MAX_MISSING * count, 3):
        raise ModelError(f"{missing} of its {count} values are missing: too many gaps to fill in", file=table.file)
    if missing:
        at = int(np.argmax(gaps > 0))
        table.notes.append(
            f"filled in {missing} missing value{'s' * (missing > 1)} by interpolation, the first near line "
            f"{table.rows[known[at - 1] + 1 if at else 0].line}; the longest gap is {gaps.max() * step:g} h"
        )
    return np.interp(np.arange(count), places[known], values[known])
