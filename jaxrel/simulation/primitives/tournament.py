"""The clocks of many parts in groups, each with its earliest. A step then reads one group, and one row for each."""

import functools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int64

from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.fusion import barrier, together
from jaxrel.simulation.primitives.rows import Index, Mask, Rows, Ticks

FEWEST_CLOCKS = 65

# The clocks of one story's group lie side by side, on a line or two of a CPU's cache.
Groups: TypeAlias = Int64[Array, "groups*stories clocks"]


def start(clocks: Rows) -> tuple[Groups, Rows]:
    """The groups, and the earliest of each."""
    size = 16 if len(clocks) <= 512 else 32
    padded = jnp.pad(clocks, ((0, -len(clocks) % size), (0, 0)), constant_values=UNSET)
    grouped = padded.reshape(-1, size, clocks.shape[1])
    return grouped.swapaxes(1, 2).reshape(-1, size), grouped.min(1)


def set_clock(groups: Groups, earliest: Rows, index: Index, mask: Mask, clock: Ticks) -> tuple[Groups, Rows]:
    size, lanes = groups.shape[1], earliest.shape[1]
    group = jnp.maximum(index, 0) >> size.bit_length() - 1
    own = group * lanes + np.arange(lanes, dtype=np.int32)
    place = jnp.where(mask & (index >= 0), own * size + (index & size - 1), groups.size + own)
    own, place, clock = together((own, place, clock), lanes)
    groups = rows.put(groups, place, clock)
    members = barrier(groups.at[own].get(mode="promise_in_bounds", wrap_negative_indices=False))
    return groups, rows.put(earliest, own, _least_of_each(members))


def _least_of_each(members: Int64[Array, "stories clocks"]) -> Ticks:
    """Four neighbours at a time. A CPU would take any more one by one, and not in vectors."""
    least, lanes = members.ravel(), len(members)
    while len(least) > lanes:
        grouped = least.reshape(-1, min(4, len(least) // lanes))
        least = barrier(functools.reduce(jnp.minimum, (grouped[:, each] for each in range(grouped.shape[1]))))
    return least
