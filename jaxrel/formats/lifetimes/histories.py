"""Whether a table's records are lifetimes or work orders, and the asset, type and mode of each."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from jaxrel.analysis.fit.groups import Records
from jaxrel.analysis.fit.records import history_fault
from jaxrel.errors import ModelError
from jaxrel.formats.lifetimes.rows import Reader, Record
from jaxrel.formats.lifetimes.status import label
from jaxrel.formats.tables.headings import Column, squashed

_LIFETIME = re.compile("life|ttf|tbf|^timeto|between|since(last|repair)|duration|survival")


def gather(reader: Reader, has_share: bool) -> Records:
    """With `has_share`, the user has said what a repair restores, and so that these are work orders."""
    table, layout = reader.table, reader.layout
    _watch_the_unfailed(reader)
    has_repairs = _are_work_orders(reader, has_share)
    if has_repairs:
        _end_watching(reader)
    data, asset = reader.lifetimes(), _assets(reader, reader.records) if has_repairs else None
    if asset is not None and (fault := history_fault(data, asset)):
        raise reader.error(fault)
    labels = {by: _labels(reader, by, column) for by, column in layout.groups.items()}
    table.notes.insert(0, table.usage([*layout.columns, layout.asset if has_repairs or reader.installations else None]))
    entry = layout.clocks.entry
    if entry and not has_repairs and (blanks := sum(table.is_blank(each.row, entry) for each in reader.records)):
        table.notes.append(f"{blanks} of the records have no entry age, and are taken as watched from new")
    working = layout.clocks.working
    if working and (blanks := sum(each.failed and table.is_blank(each.row, working) for each in reader.records)):
        how = "as failed at any earlier age" if layout.sources[0].time.role == "found" else "by their status"
        table.notes.append(f"{blanks} of the failures have nothing under '{working.heading}', and are taken {how}")
    return Records(data, asset, labels)


def _numbered(keys: Sequence[Hashable]) -> np.ndarray:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)


def _assets(reader: Reader, records: Sequence[Record], column: Column | None = None) -> np.ndarray:
    """A row that names none is an asset of its own. Types may number their assets alike."""
    table, column, kind = reader.table, column or reader.layout.asset, reader.layout.groups.get("type")
    keys = [
        row.line
        if table.is_blank(row, column)
        else (label(table.text(row, column)), label(table.text(row, kind)), reader.ages.birth(row))
        for row, *_ in records
    ]
    return _numbered(keys)


def _watch_the_unfailed(reader: Reader) -> None:
    """Those of which only the installation is known."""
    if not reader.installations:
        return
    assets = _assets(reader, reader.records + reader.installations)
    recorded = assets[: len(reader.records)].max()
    for record, asset in zip(reader.installations, assets[len(reader.records) :], strict=True):
        if asset > recorded:
            if math.isnan(until := reader.ages.end(record.row, "until")):
                message = "nothing says how long this part was watched. Add a row 'last seen', or give --until"
                raise reader.table.error(message, record.row, record.source.time)
            reader.records.append(record._replace(time=until, working=until))


def _misfit(reader: Reader, assets: np.ndarray) -> int | None:
    """The first record of an asset whose watching does not end once, at its greatest age."""
    times, is_end = np.array([(each.time, not each.failed) for each in reader.records]).T
    last = np.zeros(assets.max() + 1)
    np.maximum.at(last, assets, times)
    ends = np.bincount(assets, is_end)[assets]
    may_lack_end = bool(reader.clocks.seen) or "until" in reader.ages.ends
    misfits = np.flatnonzero((is_end > 0) & ((times < last[assets]) | (ends > 1)) | (ends == 0) & (not may_lack_end))
    return int(misfits[0]) if len(misfits) else None


def _are_work_orders(reader: Reader, has_share: bool) -> bool:
    table, layout, records = reader.table, reader.layout, reader.records
    column, time = layout.asset, layout.sources[0].time
    is_told = has_share or "asset" in layout.named
    assets = _assets(reader, records)
    if column is None or (not is_told and assets.max() + 1 == len(records)):
        if has_share:
            message = "it needs work orders, which name the asset of each repair. Give --column asset=HEADING"
            raise ModelError(message, "repair_restores", table.file)
        _warn_of_repairs(reader)
        return False
    if not layout.clocks.are_dates and "time" not in layout.named and _LIFETIME.search(squashed(time.heading)):
        as_ages = f'If they are ages since new, give --column "asset={column.heading}" --column "time={time.heading}"'
        if is_told:
            raise table.error(
                f"work orders need each asset's age, and these look like times between failures. {as_ages}"
            )
        table.notes.append(
            f"names repeat under '{column.heading}', and each row is taken as a new part's life. {as_ages}"
        )
        return False
    if not is_told and not layout.clocks.are_dates and (misfit := _misfit(reader, assets)) is not None:
        raise table.error(
            f"names repeat under '{column.heading}', but this one's rows do not end with one whose event is 0. If the "
            f'times are ages at repairs, give --column "asset={column.heading}". If each row is the life of a new '
            f'part, give --ignore "{column.heading}". Inspections take one row a part, with the columns '
            "'last seen working' and 'found failed'",
            records[misfit].row,
            column,
        )
    for record in records:
        if record.failed and table.is_blank(record.row, column):
            raise table.error("it is empty. Name the asset of each repair", record.row, column)
    return True


def _warn_of_repairs(reader: Reader) -> None:
    """Taken as lifetimes, an asset's ages at its repairs would give a life that is far too long."""
    records, layout = reader.records, reader.layout
    for column in layout.unknown if len(layout.sources) == 1 and not layout.sources[0].counts else ():
        assets = _assets(reader, records, column)
        repairs = Counter(asset for asset, each in zip(assets.tolist(), records, strict=True) if each.failed)
        if max(repairs.values(), default=0) > 1 and column not in layout.columns and _misfit(reader, assets) is None:
            reader.table.notes.append(
                f"the column '{column.heading}' was not used, but could hold assets that failed repeatedly, which "
                f'would change the fit. Use it with --column "asset={column.heading}", or leave it out with '
                f'--ignore "{column.heading}"'
            )


def _end_watching(reader: Reader) -> None:
    """An asset with no row for that is watched until it was last seen, or until `until`."""
    records = reader.records
    histories: dict[int, list[Record]] = {}
    for asset, record in zip(_assets(reader, records).tolist(), records, strict=True):
        histories.setdefault(asset, []).append(record)
    open_ended = 0
    for history in histories.values():
        if all(each.failed for each in history):
            last = max(history, key=lambda each: each.time)
            seen = [age for each in history if (age := reader.age(each.row, reader.clocks.seen)) >= last.time]
            if math.isnan(end := max(seen, default=reader.ages.end(last.row, "until"))):
                open_ended += 1
            else:
                records.append(last._replace(failed=False, time=end, working=end))
    if open_ended:
        reader.table.notes.append(
            f"{open_ended:,} of the assets are taken as watched only up to their last repair. If they ran on, the fit "
            "overstates their failures: add a row for the end of each one's watching, or give --until"
        )


def _labels(reader: Reader, by: str, column: Column) -> np.ndarray:
    """Each as it was first spelt, since letter case does not count."""
    table, spellings, labels = reader.table, dict[str, str](), []
    for row, _, failed, *_ in reader.records:
        if table.is_blank(row, column) and (failed or by == "type"):
            as_modes = f'If these are failure modes, give --column "mode={column.heading}" in place of --by'
            hint = as_modes if by == "type" and not failed else f"Write its {by}, or 'unknown'"
            raise table.error(f"it is empty. {hint}", row, column)
        labels.append(spellings.setdefault(label(text := table.text(row, column)), text))
    return np.array(labels, object)
