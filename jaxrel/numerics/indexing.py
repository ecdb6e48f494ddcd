"""Reading and writing rows whose indices are known on the host.

JAX's own indexing tests each index for its sign and its range within the program. That takes six operations for one,
and longer to trace and to compile than a small model takes to solve. Here NumPy checks them.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.arrays import Values

Indices: TypeAlias = int | Sequence[int] | Sequence[Sequence[int]] | Values

_FEW_TERMS = 1024
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def take(values: Values, indices: Indices) -> Array:
    """Returns `values[indices]`. The indices are a table of the program, so others of that shape can share it."""
    rows = _checked(indices, len(values))
    rest = values.shape[1:]
    if not rows.size:
        return jnp.zeros(rows.shape + rest, values.dtype)
    axes = lax.GatherDimensionNumbers(tuple(range(rows.ndim, rows.ndim + len(rest))), (0,), (0,))
    return lax.gather(values, rows[..., None], axes, (1, *rest), mode=_IN_BOUNDS)


def summed_into(shape: tuple[int, ...], cells: Sequence[Values], values: Array, indices: Values) -> Array:
    """Returns `jnp.zeros(shape).at[cells].add(values[indices])`. The index past the last value reads 0."""
    places = [_checked(along, size) for along, size in zip(cells, shape, strict=True)]
    flat = np.ravel_multi_index(places, shape).ravel()
    values = jnp.append(values, 0.0)
    most = np.bincount(flat).max(initial=1)  # The most terms in one cell.
    if math.prod(shape) * most > _FEW_TERMS:
        every = tuple(range(len(shape)))
        axes = lax.ScatterDimensionNumbers((), every, every)
        terms = take(values, indices)
        return lax.scatter_add(jnp.zeros(shape), np.stack(places, -1), terms, axes, mode=_IN_BOUNDS)
    # XLA compiles a scatter as a loop of its own, so here each cell reads its terms.
    table = np.full((most, math.prod(shape)), len(values) - 1)
    counts = np.zeros(math.prod(shape), int)
    for cell, index in zip(flat, np.ravel(indices), strict=True):
        table[counts[cell], cell] = index
        counts[cell] += 1
    return take(values, table.reshape(most, *shape)).sum(0)


def in_order(indices: Sequence[np.ndarray], groups: Sequence[Array], axis: int = 0) -> Array:
    """Returns the groups joined along an axis, on which each has the places that its indices name."""
    joined = jnp.concatenate(groups, axis)
    order = np.argsort(np.concatenate(indices))
    if (order == np.arange(len(order))).all():
        return joined
    return jnp.moveaxis(take(jnp.moveaxis(joined, axis, 0), order), 0, axis)


def _checked(indices: Indices, size: int) -> np.ndarray:
    rows = np.asarray(indices, np.int32)
    if rows.size and not -size <= rows.min() <= rows.max() < size:
        raise IndexError(f"an index lies outside the {size} rows")
    return np.where(rows < 0, rows + size, rows)
