"""The role of each column of field data: by the user's word, or else by its heading."""

import contextlib
from collections.abc import Iterable

from jaxrel.errors import ModelError, suggest
from jaxrel.formats.lifetimes.options import Options
from jaxrel.formats.lifetimes.status import cell_code
from jaxrel.formats.lifetimes.vocabulary import AGES, STATUS
from jaxrel.formats.tables.event_dates import is_date
from jaxrel.formats.tables.headings import Column
from jaxrel.formats.tables.questions import Choice, Flag, Question
from jaxrel.formats.tables.table import Table, numbered_list

# The roles that a user can give, each with those that it takes from the other columns.
ROLES = {
    "time": ("found", "exposure"),
    "found": ("found", *AGES, "failure_date", "date"),
    "exposure": ("exposure", "found"),
    "working": ("working",),
    "seen": ("seen", "working"),
    "installed": ("installed",),
    "event": STATUS,
    "censored": STATUS,
    "count": ("count",),
    "failures": ("event", "failures"),
    "suspensions": ("censored", "suspensions", "removed"),
    "entry": ("entry",),
    "temperature": ("temperature",),
    "asset": ("asset",),
    "type": ("type",),
    "mode": ("mode",),
}


def naming(table: Table, **columns: Column) -> list[Flag]:
    return [("column", f"{role}={table.selector(column)}") for role, column in columns.items()]


def ignoring(table: Table, *columns: Column) -> list[Flag]:
    return [("ignore", table.selector(column)) for column in columns]


def candidates(table: Table, role: str, columns: Iterable[Column]) -> list[Choice]:
    """Returns a choice for each of the columns that could have the role."""
    return [Choice(f"If it is '{each.heading}'", naming(table, **{role: each})) for each in columns]


class Roles:
    """The columns that are not ignored, each with its role."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.named = named = options.columns
        given = [(table.named(heading, "ignore").place, "ignore") for heading in options.ignore]
        for role, heading in named.items():
            if role not in ROLES:
                raise ModelError(f"a column cannot be '{role}'. {suggest(role, ROLES)}", "column")
            given.append((table.named(heading, "column").place, role))
        if len(roles := dict(given)) < len(set(given)):
            raise ModelError("one column is named for two things", "column")
        if named.keys() & {"event", "censored"} and len(named.keys() & set(STATUS)) > 1:
            raise ModelError("name one column of status, or else the counts of failures and suspensions", "column")
        taken = {other for role in named for other in ROLES[role]}
        kept = [each for each in table.columns if roles.get(each.place) != "ignore"]
        self.places = {role: place for place, role in roles.items()}  # Of the columns that the user named.
        # To name one column of times leaves the others their roles, so that they are known to be settled.
        kept = [each._replace(role="age") if each.role == "time" and "time" in named else each for each in kept]
        self.columns = [c._replace(role=roles.get(c.place, "" if c.role in taken else c.role)) for c in kept]
        self._codes: dict[int, list[str]] = {}

    def having(self, *roles: str) -> list[Column]:
        return [each for each in self.columns if each.role in roles]

    def give(self, column: Column, role: str) -> Column:
        self.columns[self.columns.index(column)] = column = column._replace(role=role)
        return column

    def one(self, *roles: str) -> Column | None:
        """The column with the first of these roles that any has."""
        for role in roles:
            if matching := self.having(role):
                return self.only(matching, role if role in ROLES else roles[0])
        return None

    def only(self, matching: list[Column], role: str) -> Column | None:
        if len(matching) < 2:
            return matching[0] if matching else None
        choices, role = [], "time" if role == "date" else role
        for column in matching:
            others = ignoring(self.table, *(each for each in matching if each != column))
            flags = naming(self.table, **{role: column}) if role in ROLES and column.role != "failure_date" else others
            choices.append(Choice(f"To use column {column.place + 1}", flags))
        raise Question(self.table.error(f"the columns {numbered_list(matching)} say the same thing"), choices)

    def first_cell(self, column: Column) -> object:
        """The first that is not blank, or None."""
        return next((row.cells[column.place] for row in self.table.rows if not self.table.is_blank(row, column)), None)

    def is_dated(self, column: Column) -> bool:
        return (cell := self.first_cell(column)) is not None and is_date(cell)

    def whole_numbers(self, column: Column) -> list[int]:
        """Returns the column's numbers if all are whole, and else an empty list."""
        codes = self.codes(column)
        is_whole = all(len(each) < 16 and each.isdecimal() for each in codes) and not self.is_dated(column)
        return list(map(int, codes)) if is_whole else []

    def codes(self, column: Column) -> list[str]:
        """Returns the code of each cell that is not blank. A column that is not used must raise no error."""
        if column.place not in self._codes:
            self._codes[column.place] = []
            with contextlib.suppress(ModelError):
                self._codes[column.place] = [c for row in self.table.rows if (c := cell_code(self.table, row, column))]
        return self._codes[column.place]
