"""Tables whose rows are components."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.errors import ModelError, suggest
from jaxrel.formats import equipment_columns, mode_rows
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import COUNT, Column, Vocabulary, squashed
from jaxrel.formats.tables.reader import read_table
from jaxrel.formats.tables.table import Table, keep_one, listed
from jaxrel.model.units import Unit, parse_unit

_VOCABULARY = Vocabulary(
    name="name, component name, equipment name, part name, item name, unit name, asset name",
    tag="tag, tag no, tag number, tag name, equipment tag, asset tag",
    thing="component, components, equipment, item, part, asset, device",
    id="id, component id, equipment id, asset id, unit id",
    description="description",
    generator="generator, generator name, generator id, gen, gen id, gen name, gen uid, duid, plant, station",
    type="type, component type, equipment type, part type",
    count=COUNT,
    failure_rate="failure rate, failure rates, fail rate, λ, lambda, fit, fits, fpmh, part failure rate",
    mttf="mttf, mean time to failure, mean time to fail",
    mtbf="mtbf, mean time between failures, mean time between failure",
    failure="failure, failures",
    mttr="mttr, mean time to repair, repair time, mean repair time, average repair time, repair duration",
    outage_rate="forced outage rate, for, efor, eford, equivalent forced outage rate, unavailability",
    repair_rate="repair rate, μ, mu",
    repair="repair, repairs, r, mdt, mean down time, downtime per failure, outage duration, restoration time",
    outage="mean outage duration, average outage duration, mean outage time, forced outage duration",
    capacity="capacity, rated capacity, rating, rated power",
    size="pmax, max capacity, maximum capacity, installed capacity, nameplate capacity, net capacity, unit size, size",
    repair_delay="repair delay",
    repair_cost="repair cost",
    **mode_rows.HEADINGS,
)
_DIMENSIONS = {
    "failure_rate": ("rate",),
    "mode_rate": ("rate",),
    "repair_rate": ("rate",),
    "failure": ("rate", "time"),
    "repair": ("time", "rate"),
    "outage_rate": ("plain", "share", "rate"),
    "size": ("power",),
    "capacity": ("power", "apparent power", "reactive power", "share", "process"),
}
# Columns that say the same thing may differ by this much, as rounded figures do.
_ROUNDING = 0.05
_ENDLESS = ("inf", "infinite", "infinity", "∞")
_RATES = ("failure_rate", "mode_rate")
_NEVER_FAILS = "0.0 /h"
_HOURS, _PER_HOUR = Unit("h", "time"), Unit("/h", "rate")


class Equipment(NamedTuple):
    components: dict[str, dict[str, Any]]
    lines: dict[str, int]  # By a component's name, or a mode's path from there.
    labels: list[str]  # Types that the model does not define, of rows that need none.
    notes: list[str]


class _Cell(NamedTuple):
    """A quantity from the table."""

    value: float
    unit: Unit
    column: Column

    @property
    def mean_hours(self) -> float:
        """The mean time that a time or a rate stands for."""
        inner = self.value * self.unit.scale
        if self.unit.dimension == "time":
            return inner
        return 1 / inner if inner else math.inf

    def share(self, ratio: float) -> "_Cell":
        """Returns that share of the rate that it stands for."""
        if self.unit.dimension == "rate":
            return self._replace(value=self.value * ratio)
        return self._replace(value=self.value / ratio) if ratio else _Cell(0.0, _PER_HOUR, self.column)

    def __str__(self) -> str:
        return f"{self.value!r} {self.unit.text}"


def read_equipment(file: Path, entry: Mapping[str, Any], types: Collection[str] | None) -> Equipment:
    """Returns the components of a table.

    `entry` and `types` are those of the model that lists the table. A table alone has None for `types`.
    """
    ignored = [entry["ignore"]] if isinstance(entry.get("ignore"), str) else entry.get("ignore", [])
    table = read_table(file, _VOCABULARY, entry.get("sheet"))
    equipment_columns.assign(table, entry.get("columns") or {}, ignored)
    reader = _Reader(table, types)
    table.refuse_other_tables([reader.names, *reader.failure[:1]], "give 'sheet: {}' in its entry under 'tables'")
    reader.check_left_out(types is None)
    equipment = Equipment({}, {}, [], table.notes)
    for row in table.rows:
        name = reader.name(row)
        if name in equipment.lines and not reader.modes:
            message = f"'{name}' is also on line {equipment.lines[name]}. Give each row its own name"
            raise table.error(message, row, reader.names)
        if (keys := reader.component(row, name)) is not None:
            if reader.modes:
                keys, mode = reader.modes.add(row, name, keys, equipment.components.get(name))
                if mode:
                    equipment.lines[f"{name}.modes.{mode}"] = row.line
            equipment.components[name] = keys
            equipment.lines.setdefault(name, row.line)
    if not equipment.components:
        raise table.error("every row has a quantity of 0")
    equipment.labels.extend(reader.labels)
    equipment.notes.insert(0, table.usage(reader.used))
    equipment.notes.extend(f"{remark}: {listed(dict.fromkeys(names), 5)}" for remark, names in reader.remarks.items())
    return equipment


def _dimension(column: Column) -> str:
    return unit.dimension if (unit := parse_unit(column.unit)) else ""


def _failure_columns(table: Table) -> list[Column]:
    return table.having("failure_rate", "mttf", "mtbf") or table.having("failure") or table.having("mode_rate")


def _repair_columns(table: Table) -> list[Column]:
    columns = table.having("mttr", "repair_rate") or table.having("repair") or table.having("outage")
    if not table.having("repair_delay"):  # A down time that is longer than the repair must not be passed over.
        down_times = [each for each in table.having("repair", "outage") if _dimension(each) == "time"]
        columns += [each for each in down_times if each not in columns]
    return columns


def _name_columns(table: Table, is_alone: bool) -> list[Column]:
    """Returns the columns that could name the rows, the likeliest first."""
    columns = table.having("name", "tag", "thing", "id", "description", *(["type"] if is_alone else []))
    headed_unit = [column for column in table.columns if squashed(column.heading) == "unit"]
    return columns or table.having("generator") or headed_unit


class _Reader:
    """Chooses the table's columns, and reads its rows as components."""

    def __init__(self, table: Table, types: Collection[str] | None) -> None:
        is_alone = types is None
        self.table = table
        self.types = types or ()
        self.labels: dict[str, None] = {}
        self.remarks: dict[str, list[str]] = defaultdict(list)  # The rows that each note is about.
        self.modes: mode_rows.ModeRows | None = None
        self.failure = _failure_columns(table)
        self.repair = _repair_columns(table)
        self.outage_rate = next(iter(table.having("outage_rate")), None)
        self._settle_outage_rate()
        self.type = None if is_alone else table.one("type")
        self.count = table.one("count")
        sizes = (column for column in table.having("size") if _dimension(column) == "power")
        self.capacity = table.one("capacity") or next(sizes, None)
        self.delay = table.one("repair_delay")
        self.cost = table.one("repair_cost")
        if not self.failure and not self.type and not self.outage_rate:
            raise self._no_column("a failure rate, MTTF, MTBF or forced outage rate", "Failure rate (1/yr)")
        if not (candidates := _name_columns(table, is_alone)):
            raise self._no_column("names", "Name")
        distinct = (c for c in candidates if len({table.text(row, c) for row in table.rows} - {""}) == len(table.rows))
        self.names = next(distinct, candidates[0])
        if names := mode_rows.name_column(table, candidates):
            self._read_by_modes(names)
        if is_alone and self.capacity and not self._rated_alike(self.capacity):
            table.notes.append("the capacities are not all in one kind of unit, so the series has no rating")
            self.capacity = None
        optional = [self.type, self.count, self.capacity, self.delay, self.cost, self.outage_rate]
        self.used = [self.names, *self.failure, *self.repair, *optional, *(self.modes.used if self.modes else ())]

    def _settle_outage_rate(self) -> None:
        """Takes outages a year as a failure rate, and drops a column that is neither needed nor readable."""
        if self.outage_rate is None:
            return
        if _dimension(self.outage_rate) == "rate":
            self.failure = self.failure or [self.outage_rate]
            self.outage_rate = None
        elif not (self.failure and self.repair):
            self.table.one("outage_rate")  # It is needed, so this refuses a second one.
        elif not self._has_outage_rates():
            self.outage_rate = None

    def _read_by_modes(self, names: Column) -> None:
        self.modes = mode_rows.ModeRows(self.table, names, [self.type, self.count, self.capacity], self.failure)
        self.names = names
        self.failure = self.modes.failure
        for name in self.modes.partial:
            self.remarks["the mode ratios add up to less than 1, and the rest of the rate is left out"].append(name)

    def check_left_out(self, is_alone: bool) -> None:
        has_failure = self.failure or (self.repair and self.outage_rate)
        has_repair = self.repair or (self.failure and self.outage_rate)
        known = {"count": self.count, "repair_delay": self.delay, "mttr": has_repair}
        known |= {"failure_rate": has_failure, "mttf": has_failure}
        left_out = [column for column in self.table.columns if column not in self.used]
        equipment_columns.check_left_out(self.table, left_out, [role for role in known if not known[role]], is_alone)

    def _has_outage_rates(self) -> bool:
        """Returns whether the column has some forced outage rate, and nothing else."""
        with contextlib.suppress(ModelError):
            return {self._outage_rate(row) for row in self.table.rows} != {None}
        return False

    def _no_column(self, what: str, example: str) -> ModelError:
        return self.table.error(f"no column has {what}. Head one '{example}'. It has {listed(self.table.columns)}")

    def _rated_alike(self, column: Column) -> bool:
        cells = [cell for row in self.table.rows for cell in self._cells(row, [column])]
        return len({c.unit.text if c.unit.dimension == "process" else c.unit.dimension for c in cells}) < 2

    def name(self, row: Row) -> str:
        if not (written := self.table.text(row, self.names)):
            raise self.table.error("the row has no name", row, self.names)
        if (name := re.sub("[./]", "_", written)) != written:
            self.remarks["a name holds no '.' or '/', so these have '_'"].append(name)
        return name

    def _cells(self, row: Row, columns: Sequence[Column | None]) -> list[_Cell]:
        """Returns the row's quantities in those of the columns that are there, and are not blank."""
        cells = []
        for column in filter(None, columns):
            word = self.table.text(row, column).lower()
            is_time = column in self.failure and column.role not in _RATES and _dimension(column) != "rate"
            if (word in _ENDLESS and is_time) or (word == "never" and column in self.failure):
                cells.append(_Cell(0.0, _PER_HOUR, column))
            elif not self.table.is_blank(row, column):
                cell = _Cell(*self.table.quantity(row, column, _DIMENSIONS.get(column.role, ("time",))), column)
                if cell.value < 0:
                    raise self.table.error(f"{cell.value:g} is negative", row, column)
                if self.modes and column in self.failure:
                    cell = cell.share(self.modes.share_of_rate(row))
                cells.append(cell)
        return cells

    def _plain(self, row: Row, column: Column, suffixes: str) -> float:
        """Returns the cell's number. What follows it must match the pattern `suffixes`."""
        value, unit = self.table.number(row, column)
        if not re.fullmatch(suffixes, unit, re.IGNORECASE):
            raise self.table.error(f"expected a plain number, not '{self.table.text(row, column)[:60]}'", row, column)
        return value

    def component(self, row: Row, name: str) -> dict[str, Any] | None:
        """Returns the keys of the row's component, or None if its quantity is 0."""
        keys: dict[str, Any] = {}
        if self.count and self.table.is_blank(row, self.count):
            self.remarks["with no quantity, one of each is taken"].append(name)
        elif self.count:
            count = self._plain(row, self.count, "|x|pcs?|ea|units?")
            if count < 0 or not count.is_integer():
                raise self.table.error(f"expected a whole number of parts, not {count:g}", row, self.count)
            if not count:
                self.remarks["left out, with a quantity of 0"].append(name)
                return None
            if count > 1:
                keys["count"] = int(count)
        keys |= self._failure_and_repair(row, name)
        for key, column in [("capacity", self.capacity), ("repair_delay", self.delay)]:
            for cell in self._cells(row, [column]):
                keys[key] = str(cell)
        if self.cost and not self.table.is_blank(row, self.cost):
            keys["repair_cost"] = self._plain(row, self.cost, "|[$€£]")
        return keys

    def _delay_hours(self, row: Row) -> float:
        return sum(cell.mean_hours for cell in self._cells(row, [self.delay]))

    def _outage_rate(self, row: Row) -> float | None:
        """Returns the share of the time for which the unit is down."""
        for cell in self._cells(row, [self.outage_rate]):
            if (share := cell.value * cell.unit.scale) >= 1:
                hint = "If it is in per cent, add (%) to the heading"
                raise self.table.error(f"a forced outage rate must be below 1, or 100 %. {hint}", row, cell.column)
            return share
        return None

    def _add_implied_time(self, row: Row, name: str, failures: list[_Cell], repairs: list[_Cell], share: float) -> None:
        """Adds the mean time that the other implies: FOR = MTTR / (MTTF + MTTR)."""
        assert self.outage_rate is not None
        waiting = self._delay_hours(row)
        down = repairs[0].mean_hours + waiting if repairs else 0.0
        if not failures:
            if not 0 < down < math.inf:
                raise self.table.error("a unit with forced outages needs a repair time above 0", row, repairs[0].column)
            failures.append(_Cell(down * (1 - share) / share, _HOURS, self.outage_rate))
            return
        cycle = failures[0].mean_hours
        is_whole_cycle = failures[0].column.role == "mtbf"
        implied = cycle * share / (1 if is_whole_cycle else 1 - share)
        if not repairs and waiting < implied < math.inf:
            repairs.append(_Cell(implied - waiting, _HOURS, self.outage_rate))
        elif not math.isclose(implied, down, rel_tol=_ROUNDING):
            self.remarks["the forced outage rate disagrees with the mean times, which were used"].append(name)

    def _failure_and_repair(self, row: Row, name: str) -> dict[str, Any]:
        """Returns the row's `type`, and its `failure` and `repair` or its `probability`."""
        failures = self._cells(row, self.failure)
        repairs = self._cells(row, self.repair)
        share = self._outage_rate(row)
        keys: dict[str, Any] = self._type(row, bool(failures) or share is not None)
        is_typed = keys.get("type") in self.types
        # Lists of generators fill the times of a unit that never fails with zeros.
        are_zeros = bool(failures and repairs) and not any(cell.value for cell in failures + repairs)
        has_zero_times = are_zeros and failures[0].unit.dimension == "time" and not share
        has_zero_outage_rate = share == 0 and not any(cell.value for cell in failures)
        if has_zero_times or (has_zero_outage_rate and (self.failure or self.repair)):
            self.remarks["these never fail"].append(name)
            return keys | {"failure": _NEVER_FAILS}
        if share is not None and not failures and not repairs:
            if is_typed:
                remark = "with no mean time in the row, the type holds, and not the forced outage rate"
                self.remarks[remark].append(name)
                return keys
            self.remarks["with no mean times, these have a probability of being down, and no frequency"].append(name)
            return keys | {"probability": share}
        if share and (repairs or not is_typed):
            self._add_implied_time(row, name, failures, repairs, share)
        repair_hours = self._agreed(row, repairs, 0.0) if repairs else 0.0
        if failures:
            keys["failure"] = self._failure(row, failures, repair_hours + self._delay_hours(row))
        elif "type" not in keys:
            column = self.failure[0] if self.failure else self.type
            has_one_cell = row.cells.count("") == len(row.cells) - 1
            hint = ". If the row is a remark, begin it with '# '" if has_one_cell else ""
            raise self.table.error(f"'{name}' has no failure rate, MTTF or MTBF{hint}", row, column)
        if repairs and repair_hours < math.inf:
            keys["repair"] = str(repairs[0]) if repair_hours else {"fixed": "0 h"}
        elif not is_typed:
            if failures[0].mean_hours < math.inf:
                self.remarks["never repaired, as no repair time is given"].append(name)
        elif repairs:
            raise self.table.error("a repair rate of 0 cannot override the type's repair", row, repairs[0].column)
        elif failures and failures[0].column.role == "mtbf":
            message = "an MTBF includes the repair time, so give that in the row too"
            raise self.table.error(message, row, failures[0].column)
        return keys

    def _type(self, row: Row, stands_alone: bool) -> dict[str, str]:
        """Returns the row's `type`. In a row that `stands_alone`, with its own failure, it may be just a label."""
        if self.table.is_blank(row, self.type):
            return {}
        written = self.table.text(row, self.type)
        alike = [known for known in self.types if known.casefold() == written.casefold()]
        if written in self.types or len(alike) == 1:
            return {"type": written if written in self.types else alike[0]}
        if not stands_alone:
            raise self.table.error(f"there is no type '{written}'. {suggest(written, self.types)}", row, self.type)
        label = re.sub("[./]", "_", written)
        self.labels[label] = None
        if self.types:  # Then it may be a misspelling.
            self.remarks["these types are not under 'types', so they add nothing to their rows"].append(label)
        return {"type": label}

    def _agreed(self, row: Row, cells: list[_Cell], repair_hours: float) -> float:
        """Returns the first cell's mean time, which the others must bear out."""
        hours = cells[0].mean_hours
        for other in cells[1:]:
            options = (hours, hours + repair_hours * (other.column.role == "mtbf"))
            if not any(math.isclose(other.mean_hours, option, rel_tol=_ROUNDING) for option in options):
                message = f"{other} disagrees with {cells[0]} under '{cells[0].column.heading}'"
                raise self.table.error(f"{message}. {keep_one([other.column])}", row, other.column)
        if len(cells) > 1:
            self.remarks["where two columns say the same, the figure is taken from"].append(cells[0].column.heading)
        return hours

    def _failure(self, row: Row, cells: list[_Cell], repair_hours: float) -> str:
        """Returns the row's `failure`. An MTBF gives it less the time that the part is down."""
        first = cells[0]
        hours = self._agreed(row, cells, repair_hours)
        if first.column.role != "mtbf" or repair_hours == math.inf:
            return str(first)
        if hours <= repair_hours:
            raise self.table.error("an MTBF includes the repair time, so it must be longer", row, first.column)
        return str(first._replace(value=first.value - repair_hours / first.unit.scale))
