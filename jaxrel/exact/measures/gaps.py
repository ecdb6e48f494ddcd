"""The stretches of time in which no trajectory breaks, over the mission or over the cycles of the long run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.renewal.regimes import CUTS
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.instants import INSTANT_SHARE, MOST_TURNS, is_whole

# Periods are in step if their ratio is a fraction with a term no larger than this.
LARGEST_TERM = 100
_NOT_ROUND = 0.3819660112501051


class Gaps(NamedTuple):
    """Gaps on independent axes of time. Axis a has the `counts[a]` gaps from `offsets[a]` on, or none if unused."""

    starts: Array
    ends: Array
    offsets: Array
    counts: Array
    overflow: Array


class Classes(NamedTuple):
    """The classes of clocks whose periods are in step, with an entry for each clock."""

    axis: Array  # Its class's axis, or -1 if its phase does not matter.
    turns: Array  # How many of its periods make up its class's cycle.
    overflow: Array


def _listed(counts: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Lays sequences of `counts` entries end to end. Returns each entry's sequence, its rank, and if it is used."""
    ends = jnp.cumsum(counts)
    indices = jnp.arange(capacity)
    which = jnp.minimum(jnp.searchsorted(ends, indices, side="right"), len(counts) - 1)
    return which, indices - (ends - counts)[which], indices < ends[-1]


def _distinct(points: Array, used: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Returns the indices of the points in rising order, one for each instant, and their number."""
    keys = jnp.where(used, lax.stop_gradient(points), jnp.inf)
    order = jnp.argsort(keys)
    kept = used[order] & (jnp.diff(keys[order], prepend=-jnp.inf) > tolerance)
    return order[jnp.nonzero(kept, size=len(points))[0]], kept.sum()


def over_mission(firsts: Array, strides: Array, others: Array, end: Scalar, capacity: int) -> Gaps:
    """Returns the gaps between the dates `firsts` + k `strides` and those of `others` that lie in the mission."""
    if not len(firsts) and not len(others):  # Nothing to sort, which is a tenth of a small model's compiling.
        edges = end * np.append(CUTS, 1.0)
        return Gaps(edges[:-1], edges[1:], jnp.zeros(1, int), jnp.full(1, len(CUTS)), jnp.asarray(False))
    once = jnp.concatenate([end * CUTS, jnp.where((others > 0) & (others < end), others, 0.0)])
    firsts = jnp.concatenate([once, firsts])
    strides = jnp.concatenate([jnp.full(len(once), end), strides])
    capacity += len(others)
    counts = jnp.ceil(lax.stop_gradient((end * (1 - INSTANT_SHARE) - firsts) / strides))
    counts = jnp.clip(counts, 0, capacity + 1).astype(int)
    which, rank, used = _listed(counts, capacity)
    points = firsts[which] + rank * strides[which]
    order, count = _distinct(points, used, lax.stop_gradient(end) * INSTANT_SHARE)
    ends = jnp.where(jnp.arange(capacity) + 1 < count, jnp.roll(points[order], -1), end)
    return Gaps(points[order], ends, jnp.zeros(1, int), count[None], counts.sum() > capacity)


def classes(periods: Array, modules: np.ndarray, axes: int) -> Classes:
    """Joins clocks whose periods are in step. `modules` is the number that follow each clock."""
    periods = lax.stop_gradient(periods)

    ratios = jnp.maximum(periods[:, None], periods) / jnp.minimum(periods[:, None], periods)
    joined = is_whole(ratios[..., None] * np.arange(1, LARGEST_TERM + 1)).any(-1).astype(float)
    joined = lax.fori_loop(0, len(modules).bit_length(), lambda _, joined: jnp.minimum(joined @ joined, 1.0), joined)
    turns = ((joined * periods).max(1) / periods)[:, None] * np.arange(1, MOST_TURNS + 1)
    fits = joined @ ~is_whole(turns) == 0
    leader = joined.argmax(1)
    matters = joined @ modules > 1
    leads = matters & (leader == np.arange(len(modules)))
    axis = jnp.where(matters, jnp.cumsum(leads)[leader] - 1, -1)
    turns = jnp.round(turns[np.arange(len(modules)), fits.argmax(1)])
    return Classes(jnp.minimum(axis, axes - 1), turns, (leads.sum() > axes) | (matters & ~fits.any(1)).any())


def over_cycles(phases: Array, counts: Array, axis: Array, axes: int, capacity: int) -> Gaps:
    """Returns the gaps in shares of each class's cycle.

    A sequence breaks `counts` times in the cycle, and first after `phases` of its stride.
    """
    which, rank, used = _listed(jnp.where(axis >= 0, jnp.minimum(counts, capacity + 1), 0).astype(int), capacity)
    points = (phases[which] + rank) / counts[which]
    points -= jnp.floor(lax.stop_gradient(points) + _NOT_ROUND)
    order, count = _distinct(points + 2 * axis[which], used, INSTANT_SHARE / 10)
    points = points[order]
    indices = jnp.arange(capacity)
    owner = jnp.where(indices < count, axis[which][order], axes)
    sizes = (owner == np.arange(axes)[:, None]).sum(1)
    offsets = jnp.cumsum(sizes) - sizes
    is_last = owner != jnp.roll(owner, -1).at[-1].set(-1)
    ends = jnp.where(is_last, points[offsets[jnp.minimum(owner, axes - 1)]] + 1, jnp.roll(points, -1))
    return Gaps(points, ends, offsets, sizes, jnp.where(axis >= 0, counts, 0).sum() > capacity)
