"""Lays the rows of a series on even steps of time."""

import datetime
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.formats.tables import time_columns
from jaxrel.formats.tables.headings import Column, words
from jaxrel.formats.tables.table import Table, is_number, listed
from jaxrel.formats.tables.time_columns import Stamps
from jaxrel.formats.tables.timestamps import DAY, ESCAPE, HOUR

MAX_STEPS = 5_000_000
_YEARS_OF_HOURS = (8736, 8760, 8784)  # So many rows are hourly.
_SAMPLE = 30
_JITTER = 0.02  # Of a step.
_LEAST_RUN = 6  # Equal moves that show a step of their own, and are no gaps.


class Steps(NamedTuple):
    rows: np.ndarray  # Those of the table that count, in the order of time.
    places: np.ndarray  # The first step of each.
    spans: np.ndarray  # How many steps each holds for.
    hours: float


class _Disorder(ModelError):
    """The times were read, but do not follow each other."""

    step = 0.0  # The usual move, in seconds.


def hourly(table: Table) -> Steps:
    rows = np.arange(len(table.rows))
    return Steps(rows, rows, np.ones_like(rows), 1.0)


def read_steps(table: Table, times: list[Column], value: Column, is_missing: np.ndarray) -> Steps:
    """By the first reading of the time under which the rows follow each other."""
    times, errors = [column for column in times if column.place != value.place], []
    for reading in time_columns.readings(times) if len(table.rows) > 1 else ():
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
    if errors and (is_headed or any(isinstance(each, _Disorder) and each.step not in (0, HOUR) for each in errors)):
        raise errors[0]
    if is_headed and not errors and len(table.rows) > 1:
        raise table.error(f"months and years are not of one length. Add a column of dates. {ESCAPE}")
    doubtful = {column.place: column for column in times + time_columns.look_like_time(table, value)}
    if doubtful and len(table.rows) > 1:
        why = f" (line {errors[0].line}: {errors[0].message.partition('. ')[0]})" if errors else ""
        doubt = f"the column {listed(doubtful.values(), 3)} looks like time but was not understood{why}"
        if len(table.rows) not in _YEARS_OF_HOURS and any(_could_be_steps(table, each) for each in doubtful.values()):
            raise table.error(f"{doubt}. Say how far apart the rows are, as in 'step: 1 h'")
        table.notes.append(f"{doubt}, so a step of 1 h is assumed. If that is wrong, give 'step'")
    return hourly(table)


def _could_be_steps(table: Table, column: Column) -> bool:
    """Whether it moves on from row to row, as hours of sunshine or the date of an export do not."""
    rows = table.rows[:_SAMPLE]
    if not all(is_number(row.cells[column.place]) for row in rows):
        return len({table.text(row, column) for row in rows}) > len(rows) / 2
    moves = np.diff([table.number(row, column)[0] for row in rows])
    return bool(max(np.mean(moves > 0), np.mean(moves < 0)) > 0.7)


def _steps(table: Table, reading: Callable[[Table], Stamps], is_missing: np.ndarray) -> Steps:
    stamps, order = reading(table), np.arange(len(table.rows))
    moves = np.diff(stamps.seconds)
    if np.count_nonzero(moves < 0) > np.count_nonzero(moves > 0):
        order = order[::-1]
    elif stamps.dated and (moves < 0).any() and (moves[moves < 0] < -DAY).all() and moves.sum() < 0:
        # The days run backwards, and each runs forwards.
        order = np.concatenate(np.split(order, np.flatnonzero(moves < 0) + 1)[::-1])
    if order[0]:
        table.notes[:] = ["its rows run backwards in time, and were turned round"]
        table.rows = [table.rows[place] for place in order]
        stamps = reading(table)
    steps = _in_order(table, stamps, is_missing[order])
    if steps.places[-1] + steps.spans[-1] > MAX_STEPS and steps.spans.max() > 1:
        raise table.error(f"at its shortest step it has more steps than the limit of {MAX_STEPS:,}")
    return steps._replace(rows=order[steps.rows])


def _in_order(table: Table, stamps: Stamps, is_missing: np.ndarray) -> Steps:
    moves = np.diff(stamps.seconds)
    step = _commonest(moves[moves > 0]) if (moves > 0).any() else 0.0
    if stamps.dated and step:
        _mend_calendar(table, stamps, moves, step)
    seconds = np.concatenate([[0], np.cumsum(moves)])
    places = seconds / (step or HOUR)
    is_wrong = (np.diff(np.rint(places)) < 1) | (np.abs(places - np.rint(places))[1:] > _JITTER)
    if (moves > 0).all() and (steps := _changing_step(table, stamps, moves)):
        return steps
    if not is_wrong.any():
        return hourly(table)._replace(places=np.rint(places).astype(int), hours=step / HOUR)
    if step and (moves >= 0).all() and (steps := _without_extra_rows(table, seconds, step, is_missing)):
        return steps
    at = int(np.argmax(is_wrong))
    fault = f"is off the step of {step / HOUR:g} h" if moves[at] > 0 else "goes back" if moves[at] else "repeats"
    error = table.error(f"the time {fault}. Mend the row. {ESCAPE}", table.rows[at + 1], stamps.columns[0])
    disorder = _Disorder(error.message, error.path, error.file, error.line)
    disorder.step = step if step < DAY else 0.0
    raise disorder


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[np.argmax(counts)])


def _changing_step(table: Table, stamps: Stamps, moves: np.ndarray) -> Steps | None:
    """Each row holds for the step of its stretch, on steps short enough for all."""
    if any(re.fullmatch("end(ing|e)?|he|to|bis", word) for word in words(stamps.columns[-1].heading)):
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
    """Stations add reports between their regular ones. Each step takes the nearest that has a value."""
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
            f"left out {len(extra):,} extra row{'s' * (len(extra) > 1)} between its steps of {step / HOUR:g} h, "
            f"the first on line {table.rows[extra[0]].line}"
        )
    if len(moved := rows[distance[rows] > _JITTER]):
        counted = f"{len(moved):,} row{'s' * (len(moved) > 1)}"
        table.notes.append(f"took {counted} to the nearest step, the first on line {table.rows[moved[0]].line}")
    return Steps(rows, places[rows] - places[rows[0]], np.ones_like(rows), step / HOUR)


def _mend_calendar(table: Table, stamps: Stamps, moves: np.ndarray, step: float) -> None:
    """Closes the jumps in `moves` that are the calendar's doing and no gap in the data."""

    def moment(place: int) -> datetime.datetime:
        return datetime.datetime.min + datetime.timedelta(seconds=min(max(stamps.seconds[place] - DAY, 0), 3e11))

    def changes_clock(place: int) -> bool:
        when = moment(place)
        return when.month in (3, 4, 9, 10, 11) and when.weekday() == 6 and when.hour <= 3

    for place in np.flatnonzero(moves == step + DAY).tolist():
        middle = moment(place) + datetime.timedelta(seconds=moves[place] / 2)
        if (middle.month, middle.day) == (2, 29):
            table.notes.append("it leaves out 29 February, and so does the series")
            moves[place] = step
    back, on = (list(filter(changes_clock, np.flatnonzero(moves == step + by).tolist())) for by in (-HOUR, HOUR))
    if len({moment(place).date() for place in back}) < len(back):
        return
    if not back and not stamps.has_long_day:
        on = [p for p in on if not stamps.is_standard and time_columns.is_spring_forward(moment(p).toordinal())]
    if back or on:
        table.notes.append("its clock changes for daylight saving, so the rows there are taken as they come")
        moves[back + on] = step
