"""How tables and diagrams show the copies of a part: together, unless the reader asks for each."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from jaxrel.errors import some
from jaxrel.model.rules.copies import abridged, by_common_name, common_name, pattern
from jaxrel.model.system import System
from jaxrel.report.content import Shading

ADDED = "Copies are added up, and --by-copy lists each."


def groups(system: System, names: Iterable[str], by_copy: bool) -> dict[str, list[str]]:
    """Returns the names that each row of a table stands for."""
    return {name: [name] for name in names} if by_copy else by_common_name(system, names)


def listed(system: System, parts: Iterable[str], by_copy: bool) -> str:
    """Returns the names of parts in a few words."""
    return some(list(parts) if by_copy else abridged(system, parts))


def merged_rows(system: System, rows: Iterable[Sequence[str]]) -> list[list[str]]:
    """Returns one row for copies that are described alike. A row begins with a name, and may name its neighbours."""
    rows = list(rows)
    repeats = Counter((_starred(system, name), *cells) for name, *cells in rows)
    alike: dict[tuple[str, ...], list[Sequence[str]]] = {}
    for row in rows:
        starred = _starred(system, row[0])
        key = (starred, *row[1:]) if repeats[starred, *row[1:]] > 1 else tuple(_renamed(row, starred))
        alike.setdefault(key, []).append(row)
    merged = []
    for first, *others in alike.values():
        name = pattern([row[0] for row in (first, *others)])
        cells = first[1:] if all(row[1:] == first[1:] for row in others) else _renamed(first, name)[1:]
        merged.append([f"{name} ({len(others) + 1:,})" if others else name, *cells])
    return merged


def _starred(system: System, name: str) -> str:
    """Returns the name with a * for each copy number."""
    steps = name.split("/")
    common = [system.without_copy_numbers("/".join(steps[:count])) for count in range(len(steps) + 1)]
    return "/".join("*" if common[place] == common[place + 1] != "" else step for place, step in enumerate(steps))


def _renamed(row: Sequence[str], name: str) -> list[str]:
    """Returns the row under a name with stars, which also stand for those copies where its other cells name them."""
    old = row[0].split("/")
    new = name.split("/")
    cells = list(row[1:])
    for count in reversed([place + 1 for place, step in enumerate(new) if step == "*"]):
        own = re.compile(rf"(?<![\w/.-]){re.escape('/'.join(old[:count]))}(?![\w-])")
        starred = "/".join(new[:count]).replace("\\", "\\\\")
        cells = [own.sub(starred, cell) for cell in cells]
    return [name, *cells]


def shading(system: System, meaning: str, shares: Mapping[str, float], by_copy: bool) -> Shading:
    """Returns the shading of each part. Unless it is `by_copy`, the shares are by common name."""
    if by_copy or not system.counted:
        return Shading(meaning, shares)
    by_part = {name: shares.get(common_name(system, name), 0.0) for name in system.part_names}
    return Shading(f"{meaning}, with its copies added up", by_part)
