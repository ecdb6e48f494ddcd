"""Whether a table's records are lifetimes or work orders, and the asset, type and mode of each."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from jaxrel.analysis.fit.groups import Records
from jaxrel.analysis.fit.records import history_fault
from jaxrel.errors import counted
from jaxrel.formats.lifetimes.roles import candidates, ignoring, naming
from jaxrel.formats.lifetimes.rows import Reader, Record
from jaxrel.formats.lifetimes.status import ANSWERS, cell_code, label
from jaxrel.formats.lifetimes.vocabulary import BETWEEN_FAILURES
from jaxrel.formats.tables.grids import Row
from jaxrel.formats.tables.headings import Column, squashed
from jaxrel.formats.tables.questions import Choice, Question


def records_of(reader: Reader) -> Records:
    """Returns the reader's records, as work orders if they are those. The reader's table gains notes on them."""
    table, layout = reader.table, reader.layout
    _watch_the_unfailed(reader)
    has_repairs = not layout.is_exposure and _are_work_orders(reader)
    if has_repairs:
        _keep_watching_after_readings(reader)
        _end_observation(reader)
    data = reader.lifetimes()
    asset = assets_of(reader, reader.records) if has_repairs else None
    if asset is not None and (fault := history_fault(data, asset, np.array([each.is_end for each in reader.records]))):
        raise reader.error(fault)
    labels = {by: _labels(reader, by, column) for by, column in layout.groups.items()}
    table.notes.insert(0, table.usage([*layout.columns, layout.asset if has_repairs or reader.installations else None]))
    _note_blanks(reader, has_repairs)
    return Records(data, asset, labels)


def _note_blanks(reader: Reader, has_repairs: bool) -> None:
    table, layout = reader.table, reader.layout
    entry = layout.times.entry
    if entry and not has_repairs and (blanks := sum(table.is_blank(each.row, entry) for each in reader.records)):
        table.notes.append(f"took {counted(blanks, 'record')} with no entry age as watched from new")
    working = layout.times.working
    if working and (blanks := sum(each.failed and table.is_blank(each.row, working) for each in reader.records)):
        how = "as failed at any earlier age" if layout.sources[0].time.role == "found" else "by their status"
        table.notes.append(f"took {counted(blanks, 'failure')} with nothing under '{working.heading}' {how}")


def assets_of(reader: Reader, records: Sequence[Record], column: Column | None = None) -> np.ndarray:
    """Numbers the assets. A row that names none is an asset of its own. Types may number their assets alike."""
    table = reader.table
    names = column or reader.layout.asset
    types = reader.layout.groups.get("type")

    def identity(row: Row) -> Hashable:
        if table.is_blank(row, names):
            return row.line
        return label(table.text(row, names)), label(table.text(row, types)), reader.ages.birth(row)

    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(identity(record.row), len(numbers)) for record in records], int)


def _watch_the_unfailed(reader: Reader) -> None:
    """Adds a survival for each asset of which only the installation is known."""
    if not reader.installations:
        return
    assets = assets_of(reader, reader.records + reader.installations)
    recorded = assets[: len(reader.records)].max()
    for record, asset in zip(reader.installations, assets[len(reader.records) :], strict=True):
        if asset > recorded:
            if math.isnan(until := reader.ages.end(record.row, "until")):
                raise reader.without_end("nothing says how long this part was watched", record.row)
            reader.records.append(record._replace(time=until, working=until))


def first_without_one_end(reader: Reader, assets: np.ndarray) -> int | None:
    """Returns the first record of an asset whose observation does not end once, at its greatest age."""
    ages, is_end = np.array([(each.time, each.is_end) for each in reader.records]).T
    last = np.zeros(assets.max() + 1)
    np.maximum.at(last, assets, ages)
    ends = np.bincount(assets, is_end)[assets]
    may_lack_end = bool(reader.times.seen) or "until" in reader.ages.ends
    is_wrong_end = (is_end > 0) & ((ages < last[assets]) | (ends > 1))
    misfits = np.flatnonzero(is_wrong_end | ((ends == 0) & (not may_lack_end)))
    return int(misfits[0]) if len(misfits) else None


def _are_work_orders(reader: Reader) -> bool:
    """Returns whether the rows are the repairs of assets, and not the lives of parts. It asks if it cannot tell."""
    table, layout, records = reader.table, reader.layout, reader.records
    named = reader.options.columns
    column = layout.asset
    time = layout.sources[0].time
    is_window = not (reader.has_ages or layout.times.entry)  # All assets are then watched over one span of time.
    needs_assets = reader.options.has_restores or is_window
    are_declared = needs_assets or "asset" in named or _are_spells(reader)
    assets = assets_of(reader, records)
    if column is None and needs_assets:
        names = [each for each in layout.left_out if not layout.roles.is_dated(each)]
        names = [each for each in names if len(set(codes := layout.roles.codes(each))) < len(codes)][:3]
        error = table.error("work orders name the asset of each repair, in a column 'asset'")
        raise Question(error, candidates(table, "asset", names))
    if column is None or (not are_declared and assets.max() + 1 == len(records)):
        return False
    if is_window:
        table.notes.append(
            f"took the {counted(assets.max() + 1, 'asset')} that it names as watched since the records begin. One that "
            "never failed counts only if it has a row with no date"
        )
    as_ages = Choice("If the times are each asset's ages since new", naming(table, asset=column, time=time))
    as_lives = Choice("If each row is the life of a new part", ignoring(table, column))
    if not layout.times.are_dates and "time" not in named and BETWEEN_FAILURES.search(squashed(time.heading)):
        if are_declared:
            message = "work orders need each asset's age, and these look like times between failures"
            raise Question(table.error(message), [as_ages])
        table.notes.append(f"names repeat under '{column.heading}', and each row is taken as a new part's life")
        return False
    if not are_declared and not layout.times.are_dates and (first := first_without_one_end(reader, assets)) is not None:
        message = (
            f"names repeat under '{column.heading}', but this one's rows do not end with just one whose event is 0. "
            "Inspections take one row a part, with the columns 'last seen working' and 'found failed'"
        )
        raise Question(table.error(message, records[first].row, column), [as_ages, as_lives])
    for record in records:
        if record.failed and table.is_blank(record.row, column):
            raise table.error("it is empty. Name the asset of each repair", record.row, column)
    return True


def _histories(reader: Reader) -> list[list[Record]]:
    """Returns the records of each asset."""
    histories: dict[int, list[Record]] = {}
    for asset, record in zip(assets_of(reader, reader.records).tolist(), reader.records, strict=True):
        histories.setdefault(asset, []).append(record)
    return list(histories.values())


def _are_spells(reader: Reader) -> bool:
    """Returns whether some asset has several rows, and each begins where the last one ended, or later."""
    if not reader.times.entry:
        return False
    histories = (sorted(history, key=lambda each: each.time) for history in _histories(reader))
    follow = [later.entry >= earlier.time for history in histories for earlier, later in itertools.pairwise(history)]
    return bool(follow) and all(follow)


def _keep_watching_after_readings(reader: Reader) -> None:
    """Takes row after row with no failure as readings of a meter, which do not end the asset's observation."""
    table, layout = reader.table, reader.layout
    columns = [each for each in (layout.sources[0].status, *layout.failure_codes) if isinstance(each, Column)]

    def status(record: Record) -> tuple[str, ...]:
        return tuple(cell_code(table, record.row, each) for each in columns)

    histories = _histories(reader)
    steps = [np.diff([each.time for each in history]) for history in histories]
    # Times between failures would not keep their order.
    are_ages = reader.times.are_dates or all((each >= 0).all() or (each <= 0).all() for each in steps)
    readings = set()
    for history in histories:
        last = max(each.time for each in history)
        readings |= {status(each) for each in history if each.is_end and each.time < last}
    # One such row among ages is more likely an end of observation that is out of place.
    are_several = any(len({each.time for each in history if each.is_end}) > 1 for history in histories)
    are_flags = reader.times.are_dates and all(word in ANSWERS for words in readings for word in words)
    is_usual = are_several or are_flags or layout.failure_codes
    if not (readings and are_ages and is_usual) or _are_spells(reader):
        return
    table.notes.append("took a row with no failure to say only that its asset was still watched then")
    reader.records[:] = [each._replace(is_end=each.is_end and status(each) not in readings) for each in reader.records]
    longest = np.abs(np.concatenate(steps)).max()
    firsts = [min(each.time for each in history) for history in histories]
    if max(firsts) > longest and not (reader.times.entry or reader.times.are_dates or reader.options.since):
        # Parts that failed before the readings began are missing, so the time before must be left out too.
        assets = assets_of(reader, reader.records)
        reader.records[:] = [each._replace(entry=firsts[n]) for each, n in zip(reader.records, assets, strict=True)]
        from_new = Choice("If all were watched from new", [("since", "0 h")])
        reader.table.notes.append(f"took each asset as watched from its first reading. {from_new}")


def _end_observation(reader: Reader) -> None:
    """Adds an end for each asset that has no row for it: when it was last seen, or at `until`."""
    open_ended = 0
    for history in _histories(reader):
        last = max(history, key=lambda each: (each.time, each.is_end))
        if not last.is_end:
            seen = [age for each in history if (age := reader.age(each.row, reader.times.seen)) >= last.time]
            if math.isnan(end := max(seen, default=reader.ages.end(last.row, "until"))):
                open_ended += last.failed or not reader.times.seen
            else:
                reader.records.append(last._replace(failed=False, time=end, working=end, entry=0.0, is_end=True))
    if open_ended:
        reader.table.notes.append(
            f"{open_ended:,} of the assets are taken as watched only up to their last row. If they ran on, the fit "
            "overstates their failures: add a row for the end of each one's observation, or give --until"
        )


def _labels(reader: Reader, by: str, column: Column) -> np.ndarray:
    """Returns each record's type or mode as it was first spelt, since letter case does not count."""
    table = reader.table
    spellings: dict[str, str] = {}
    labels = []
    for row, _, failed, *_ in reader.records:
        if table.is_blank(row, column) and (failed or by == "type"):
            error = table.error(f"it is empty. Write its {by}, or 'unknown'", row, column)
            if by == "type" and "type" not in reader.options.columns:
                raise Question(error, [Choice("If these are failure modes", naming(table, mode=column))])
            raise error
        text = table.text(row, column)
        labels.append(spellings.setdefault(label(text), text))
    return np.array(labels, object)
