"""Reads the records of a table. A refusal advises only the options that were tried on the table, and work."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxrel.analysis.fit.groups import Records
from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.columns import find_layout, read_field_table
from jaxrel.formats.lifetimes.histories import records_of
from jaxrel.formats.lifetimes.left_out import ask_about_left_out
from jaxrel.formats.lifetimes.options import Options
from jaxrel.formats.lifetimes.rows import Reader
from jaxrel.formats.tables.questions import Choice, Question
from jaxrel.formats.tables.table import Table

_MOST_QUESTIONS = 5  # That may follow a choice before the records are read.


class Reading(NamedTuple):
    records: Records
    unit: str
    has_ages: bool  # Without them, only a constant rate can be fitted.
    notes: list[str]


def read_records(file: Path, sheet: str | None, options: Options) -> Reading:
    """Returns the file's records. If it can be read in several ways, the error lists the options that settle it."""
    table = read_field_table(file, sheet)
    try:
        reader, records = _read(table, options)
        ask_about_left_out(reader, records.asset)
    except Question as question:
        advice = _advice(table, options, question.choices)
        raise ModelError(". ".join([question.message, *advice]), question.path, question.file, question.line) from None
    return Reading(records, reader.ages.unit.text, reader.has_ages, reader.table.notes)


def _read(table: Table, options: Options) -> tuple[Reader, Records]:
    table = replace(table, notes=list(table.notes))
    reader = Reader(table, find_layout(table, options))
    return reader, records_of(reader)


def _advice(table: Table, options: Options, choices: list[Choice]) -> list[str]:
    """Returns a sentence for each choice that works or, if none does, what stands in the way of the first."""
    obstacles = [_obstacle(table, options, choice, _MOST_QUESTIONS) for choice in choices]
    if all(obstacles) and (first := next(iter(obstacles), None)):
        return [f"{choices[0].condition}, mend this first: {ModelError(first.message, first.path)}"]
    return [str(choice) for choice, obstacle in zip(choices, obstacles, strict=True) if not obstacle]


def _obstacle(table: Table, options: Options, choice: Choice, questions: int) -> ModelError | None:
    """Returns the error that the choice runs into, however the questions that follow it are answered."""
    try:
        chosen = options.adding(choice.flags)
        if chosen == options:
            return ModelError("the options that were given do not settle it")
        _, records = _read(table, chosen)
    except Question as question:
        first = None
        for following in question.choices if questions else ():
            if not (obstacle := _obstacle(table, chosen, following, questions - 1)):
                return None
            first = first or obstacle
        return first or question
    except ModelError as error:
        return error
    if not records.data.failed.any() or not (records.data.time > records.data.entry).any():
        return ModelError("there would be no failure, or no time in which one could come")
    return None
