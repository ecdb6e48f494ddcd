"""Reading and writing rows whose indices are known on the host.

JAX's own indexing tests each index for its sign and its range within the program. That takes six operations for one,
and longer to trace and to compile than a small model takes to solve. Here NumPy checks them.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.arrays import Values

Indices: TypeAlias = int | Sequence[int] | Sequence[Sequence[int]] | Values

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def take(values: Values, indices: Indices) -> Array:
    """`values[indices]`. The indices are a table of the program, so others of the same shape need no other program."""
    rows, rest = _checked(indices, len(values)), values.shape[1:]
    if not rows.size:
        return jnp.zeros(rows.shape + rest, values.dtype)
    axes = lax.GatherDimensionNumbers(tuple(range(rows.ndim, rows.ndim + len(rest))), (0,), (0,))
    return lax.gather(values, rows[..., None], axes, (1, *rest), mode=_IN_BOUNDS)


def summed_into(shape: tuple[int, ...], cells: Sequence[Values], values: Array) -> Array:
    """`jnp.zeros(shape).at[cells].add(values)`, with an index for each axis."""
    places = np.stack([_checked(indices, size) for indices, size in zip(cells, shape, strict=True)], -1)
    every = tuple(range(len(shape)))
    axes = lax.ScatterDimensionNumbers((), every, every)
    return lax.scatter_add(lax.full(shape, 0, values.dtype), places, values, axes, mode=_IN_BOUNDS)


def in_order(indices: Sequence[np.ndarray], groups: Sequence[Array], axis: int = 0) -> Array:
    """The groups joined along an axis, on which each has the places that its indices name."""
    joined, order = jnp.concatenate(groups, axis), np.argsort(np.concatenate(indices))
    if (order == np.arange(len(order))).all():
        return joined
    return jnp.moveaxis(take(jnp.moveaxis(joined, axis, 0), order), 0, axis)


def _checked(indices: Indices, size: int) -> np.ndarray:
    rows = np.asarray(indices, np.int32)
    if rows.size and not -size <= rows.min() <= rows.max() < size:
        raise IndexError(f"an index lies outside the {size} rows")
    return np.where(rows < 0, rows + size, rows)
