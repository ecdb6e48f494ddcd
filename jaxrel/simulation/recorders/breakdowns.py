"""The names of the rows of breakdowns, and their sums over copies.

Copies are correlated, so the standard error of their sum does not follow from their own. Each story adds them up.
"""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.rules.copies import rows_of_copies
from jaxrel.model.system import System
from jaxrel.simulation.primitives.rows import Rows, grouped
from jaxrel.simulation.recorders.causes import cause_names

LABELS: dict[str, Callable[[System], Sequence[str]]] = {
    "by cause": lambda system: [*cause_names(system), *system.modes],
    "by part": lambda system: system.part_names,
    "by crew": lambda system: [crew.name for crew in system.crews],
    "charters": lambda system: [crew.name for crew in system.crews if crew.charter],
    "on site": lambda system: [crew.name for crew in system.crews if crew.charter],
}
# The columns whose sum a breakdown splits up.
WHOLES = {"by cause": ("mean.unavailability",), "by part": ("repairs", "maintenance", "inspections")}


def summed(name: str) -> str:
    """Returns the name of the breakdown that has the sums over the copies in this one."""
    return f"{name}, copies added"


def copies_in(system: System, name: str) -> dict[str, list[int]]:
    """Returns the rows of each group of copies in a breakdown, in the order in which their sums come."""
    groups = rows_of_copies(system, LABELS[name](system))
    return dict(sorted(groups.items(), key=lambda group: _padded_size(group[1])))


def shares_of_variance(system: System, name: str, variances: np.ndarray) -> dict[str, np.ndarray]:
    """Returns each row's share of the rows' variance, in one of `WHOLES` and in its sums over copies."""
    own = variances[: len(variances) - len(system.modes)]
    own = own / (own.sum() or 1.0)
    shares = np.append(own, [own[list(modes)].sum() for modes in system.modes.values()])
    return {name: shares, summed(name): np.array([shares[group].sum() for group in copies_in(system, name).values()])}


def with_sums_of_copies(system: System, breakdowns: Mapping[str, Rows]) -> dict[str, Rows]:
    """Returns the breakdowns and, for each that has copies, one with their sums."""
    extended = dict(breakdowns)
    for name in (name for name in breakdowns if name in LABELS):
        by_size: dict[int, list[list[int]]] = {}
        for group in copies_in(system, name).values():
            by_size.setdefault(_padded_size(group), []).append(group)
        if by_size:
            sums = [_sums(breakdowns[name], groups, size) for size, groups in by_size.items()]
            extended[summed(name)] = jnp.concatenate(sums)
    return extended


def sum_in_pairs(values: Array, axis: int = -1) -> Array:
    """Sums over an axis whose length is a power of two. The order of `sum` would depend on the other axes."""
    while values.shape[axis] > 1:
        values = jnp.add(*jnp.split(values, 2, axis))
    return values.squeeze(axis)


def _padded_size(group: list[int]) -> int:
    return 1 << (len(group) - 1).bit_length()


def _sums(values: Rows, groups: list[list[int]], size: int) -> Rows:
    filler = len(values)  # The row of zeros that `grouped` appends.
    return sum_in_pairs(grouped(values, [group + [filler] * (size - len(group)) for group in groups], 0), 1)
