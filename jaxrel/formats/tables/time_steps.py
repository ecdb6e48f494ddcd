"""Lays the rows of a series on even steps of time."""

import datetime
import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError, counted
from jaxrel.formats.tables import time_columns
from jaxrel.formats.tables.dates import DAY, HOUR
from jaxrel.formats.tables.headings import Column, words
from jaxrel.formats.tables.table import Table, is_number, listed
from jaxrel.formats.tables.time_columns import Times
from jaxrel.formats.tables.timestamps import OR_GIVE_STEP

MAX_STEPS = 5_000_000
_YEARS_OF_HOURS = (8736, 8760, 8784)  # So many rows are hourly.
_SAMPLE = 30  # Rows by which a column is told.
_JITTER = 0.02  # The share of a step by which a time may be off.
_LEAST_RUN = 6  # Equal moves that show a step of their own, and are no gaps.


class Steps(NamedTuple):
    rows: np.ndarray  # Those of the table that count, in the order of time.
    places: np.ndarray  # The first step of each.
    spans: np.ndarray  # How many steps each holds for.
    hours: float


class _Disorder(ModelError):
    """The times were read, but do not follow each other."""

    def __init__(self, error: ModelError, step: float) -> None:
        super().__init__(error.message, error.path, error.file, error.line)
        self.suggests_other_step = 0 < step < DAY and step != HOUR


def hourly(table: Table) -> Steps:
    rows = np.arange(len(table.rows))
    return Steps(rows, rows, np.ones_like(rows), 1.0)


def read_steps(table: Table, columns: list[Column], value: Column, is_missing: np.ndarray) -> Steps:
    """Returns the steps by the first reading of these columns of time under which the rows follow each other."""
    if len(table.rows) < 2:
        return hourly(table)
    columns = [column for column in columns if column.place != value.place]
    errors = []
    for reading in time_columns.readings(columns):
        trial = replace(table, notes=[])
        try:
            steps = _steps(trial, reading, is_missing)
        except ModelError as error:
            errors.append(error)
        else:
            table.notes += trial.notes
            return steps
    # A column that only seems to be the time must not cost the user a file that may well be hourly.
    is_headed = any(column.place != value.place for column in table.having(*time_columns.ROLES))
    if errors and (is_headed or any(isinstance(each, _Disorder) and each.suggests_other_step for each in errors)):
        raise errors[0]
    if is_headed:
        raise table.error(f"months and years are not of one length. Add a column of dates. {OR_GIVE_STEP}")
    doubtful = {column.place: column for column in columns + time_columns.look_like_time(table, value)}
    if doubtful:
        why = f" (line {errors[0].line}: {errors[0].message.partition('. ')[0]})" if errors else ""
        names = listed(doubtful.values(), 3)
        if len(doubtful) == 1:
            doubt = f"the column {names} looks like time but was not understood{why}"
        else:
            doubt = f"the columns {names} look like time but were not understood{why}"
        if len(table.rows) not in _YEARS_OF_HOURS and any(_could_be_steps(table, each) for each in doubtful.values()):
            raise table.error(f"{doubt}. Say how far apart the rows are, as in 'step: 1 h'")
        table.notes.append(f"{doubt}, so a step of 1 h is assumed. If that is wrong, give 'step'")
    return hourly(table)


def _could_be_steps(table: Table, column: Column) -> bool:
    """Returns whether the column moves on from row to row, as hours of sunshine or the date of an export do not."""
    rows = table.rows[:_SAMPLE]
    if not all(is_number(row.cells[column.place]) for row in rows):
        return len({table.text(row, column) for row in rows}) > len(rows) / 2
    moves = np.diff([table.number(row, column)[0] for row in rows])
    return bool(max(np.mean(moves > 0), np.mean(moves < 0)) > 0.7)


def _steps(table: Table, reading: Callable[[Table], Times], is_missing: np.ndarray) -> Steps:
    """Returns the steps under one reading of the time. Rows that run backwards are turned round."""
    times = reading(table)
    order = np.arange(len(table.rows))
    moves = np.diff(times.seconds)
    if np.count_nonzero(moves < 0) > np.count_nonzero(moves > 0):
        order = order[::-1]
    elif times.is_dated and (moves < 0).any() and (moves[moves < 0] < -DAY).all() and moves.sum() < 0:
        # The days run backwards, and each runs forwards.
        order = np.concatenate(np.split(order, np.flatnonzero(moves < 0) + 1)[::-1])
    if order[0]:
        table.notes[:] = ["its rows run backwards in time, and were turned round"]
        table.rows = [table.rows[place] for place in order]
        times = reading(table)
    steps = _in_order(table, times, is_missing[order])
    if steps.places[-1] + steps.spans[-1] > MAX_STEPS and steps.spans.max() > 1:
        raise table.error(f"at its shortest step it has more steps than the limit of {MAX_STEPS:,}")
    return steps._replace(rows=order[steps.rows])


def _in_order(table: Table, times: Times, is_missing: np.ndarray) -> Steps:
    """Returns the steps of rows that run forwards, or raises `_Disorder`."""
    moves = np.diff(times.seconds)
    step = _commonest(moves[moves > 0]) if (moves > 0).any() else 0.0
    if times.is_dated and step:
        _mend_calendar(table, times, moves, step)
    seconds = np.concatenate([[0], np.cumsum(moves)])
    places = seconds / (step or HOUR)
    is_wrong = (np.diff(np.rint(places)) < 1) | (np.abs(places - np.rint(places))[1:] > _JITTER)
    if (moves > 0).all() and (steps := _changing_step(table, times, moves)):
        return steps
    if not is_wrong.any():
        return hourly(table)._replace(places=np.rint(places).astype(int), hours=step / HOUR)
    if step and (moves >= 0).all() and (steps := _without_extra_rows(table, seconds, step, is_missing)):
        return steps
    at = int(np.argmax(is_wrong))
    fault = {1: f"is off the step of {step / HOUR:g} h", 0: "repeats", -1: "goes back"}[int(np.sign(moves[at]))]
    error = table.error(f"the time {fault}. Mend the row. {OR_GIVE_STEP}", table.rows[at + 1], times.columns[0])
    raise _Disorder(error, step)


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[np.argmax(counts)])


def _changing_step(table: Table, times: Times, moves: np.ndarray) -> Steps | None:
    """Returns steps that are short enough for all rows, if the file's step changes. Each row holds for its own."""
    if any(re.fullmatch("end(ing|e)?|he|to|bis", word) for word in words(times.columns[-1].heading)):
        moves = np.concatenate([moves[:1], moves[:-1]])  # A row holds up to its time.
    starts = np.flatnonzero(np.diff(moves, prepend=np.nan))
    starts = starts[np.diff(starts, append=len(moves)) >= _LEAST_RUN]
    if len(lengths := np.unique(moves[starts])) < 2:
        return None
    shortest = int(np.gcd.reduce(lengths.astype(np.int64)))
    if (moves % shortest).any() or 60 * shortest < lengths[0]:
        return None
    rows = np.arange(len(moves) + 1)
    local_steps = moves[starts][np.maximum(np.searchsorted(starts, rows, "right") - 1, 0)]
    spans = np.minimum(local_steps, np.append(moves, np.inf)) // shortest
    change = starts[np.argmax(moves[starts] != moves[starts[0]])]
    steps = f"from {moves[starts[0]] / 60:g} to {moves[change] / 60:g} min"
    table.notes.append(f"its step changes {steps} at line {table.rows[change].line}. Each value holds for its own step")
    return Steps(rows, (np.append(0, np.cumsum(moves)) // shortest).astype(int), spans.astype(int), shortest / HOUR)


def _without_extra_rows(table: Table, seconds: np.ndarray, step: float, is_missing: np.ndarray) -> Steps | None:
    """Returns the steps of a station that adds reports between its regular ones, or None if it is no such file.

    Each step takes the nearest report that has a value.
    """
    exact = (seconds - _commonest(seconds % step)) / step
    places = np.rint(exact).astype(int)
    distance = np.abs(exact - places)
    regular = places[distance <= _JITTER]
    repeats = np.count_nonzero(np.diff(seconds[~is_missing]) == 0)
    # Many repeated times are several series in one file.
    if len(set(regular)) < 0.75 * (np.ptp(regular) + 1) or repeats > min(len(places) - len(regular), len(places) / 20):
        return None
    ranked = np.lexsort((-np.arange(len(places)), distance, is_missing, places))
    rows = ranked[np.unique(places[ranked], return_index=True)[1]]
    rows = rows[(places[rows] >= regular[0]) & (places[rows] <= regular[-1])]
    if len(rows) < max(len(places) / 2, 4) or is_missing[rows].all():
        return None
    if len(extra := np.setdiff1d(np.arange(len(places)), rows)):
        table.notes.append(
            f"left out {counted(len(extra), 'extra row')} between its steps of {step / HOUR:g} h, "
            f"the first on line {table.rows[extra[0]].line}"
        )
    if len(moved := rows[distance[rows] > _JITTER]):
        first = table.rows[moved[0]].line
        table.notes.append(f"took {counted(len(moved), 'row')} to the nearest step, the first on line {first}")
    return Steps(rows, places[rows] - places[rows[0]], np.ones_like(rows), step / HOUR)


def _mend_calendar(table: Table, times: Times, moves: np.ndarray, step: float) -> None:
    """Closes the jumps in `moves` that are the calendar's doing and no gap in the data."""

    def moment(place: int) -> datetime.datetime:
        return datetime.datetime.min + datetime.timedelta(seconds=min(max(times.seconds[place] - DAY, 0), 3e11))

    def changes_clock(place: int) -> bool:
        when = moment(place)
        return when.month in (3, 4, 9, 10, 11) and when.weekday() == 6 and when.hour <= 3

    for place in np.flatnonzero(moves == step + DAY).tolist():
        middle = moment(place) + datetime.timedelta(seconds=moves[place] / 2)
        if (middle.month, middle.day) == (2, 29):
            table.notes.append("it leaves out 29 February, and so does the series")
            moves[place] = step
    back = list(filter(changes_clock, np.flatnonzero(moves == step - HOUR).tolist()))
    forward = list(filter(changes_clock, np.flatnonzero(moves == step + HOUR).tolist()))
    if len({moment(place).date() for place in back}) < len(back):  # A clock goes back only once in a night.
        return
    if not back and not times.has_uneven_days:  # A skipped hour alone may as well be a gap.
        is_usual = [not times.is_standard and time_columns.is_spring_forward(moment(p).toordinal()) for p in forward]
        forward = list(itertools.compress(forward, is_usual))
    if back or forward:
        table.notes.append("its clock changes for daylight saving, so the rows there are taken as they come")
        moves[back + forward] = step
