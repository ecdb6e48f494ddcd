"""Arrays laid out as (rows, stories), so that stories fill the vector lanes. In a step, each story touches one row."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

NO_ROW = -1
WORD = 64


def lookup(table: Any, index: Array | np.ndarray) -> Array:
    """`table[index]` for each story. `NO_ROW` reads the first entry."""
    if isinstance(table, np.ndarray) and (table == table.flat[0]).all():
        return jnp.full(index.shape, table.flat[0])
    return jnp.take(table, index, mode="clip")


def read(rows: Array, index: Array) -> Array:
    return rows[0] if len(rows) == 1 else jnp.take_along_axis(rows, index[None], 0, mode="clip")[0]


def change(rows: Array, index: Array, mask: Any, function: Callable[[Array], Any]) -> Array:
    """Applies `function` to each story's own row, where `mask` holds. A pass over all rows beats a scatter."""
    return jnp.where(np.arange(len(rows))[:, None] == jnp.where(mask, index, NO_ROW), function(rows), rows)


def write(rows: Array, index: Array, mask: Any, value: Any) -> Array:
    return change(rows, index, mask, lambda _: jnp.asarray(value, rows.dtype))


def add(rows: Array, index: Array, value: Array) -> Array:
    """For totals that no step reads, where a scatter is the cheaper."""
    lanes = rows.shape[1]
    flat = jnp.maximum(index, 0).astype(jnp.int32) * lanes + np.arange(lanes, dtype=np.int32)
    return rows.ravel().at[flat].add(value, mode="promise_in_bounds", unique_indices=True).reshape(rows.shape)


def stacked(count: int, given: Mapping[int, Any], otherwise: Any, lanes: int) -> Array:
    """`count` rows, of which some are `given`."""
    distinct = {id(row): row for row in (otherwise, *given.values())}
    places = {key: place for place, key in enumerate(distinct)}
    order = np.array([places[id(given.get(row, otherwise))] for row in range(count)])
    return jnp.stack([jnp.broadcast_to(row, (lanes,)) for row in distinct.values()])[order]


# A flag for each part is one bit, in rows of words.


def pack(flags: Array) -> Array:
    padded = jnp.pad(flags, ((0, -len(flags) % WORD), (0, 0))).astype(jnp.uint64).reshape(-1, WORD, flags.shape[1])
    return (padded << np.arange(WORD, dtype=np.uint64)[:, None]).sum(1)


def unpack(words: Array, places: np.ndarray) -> Array:
    return (words[places // WORD] >> (places % WORD).astype(np.uint64)[:, None]) & 1 != 0


def _bit(part: Array) -> Array:
    return np.uint64(1) << (part & (WORD - 1)).astype(jnp.uint64)


def flag(words: Array | None, part: Array) -> Any:
    """Each story's own part's flag. A flag that the model has no use for is None, and never set."""
    return np.False_ if words is None else read(words, part >> 6) & _bit(part) != 0


def set_flag(words: Array, part: Array, mask: Any, value: Any) -> Array:
    return change(words, part >> 6, mask, lambda word: jnp.where(value, word | _bit(part), word & ~_bit(part)))


def masks(parts: Sequence[int]) -> dict[int, np.uint64]:
    """The bits of `parts`, by word."""
    found: dict[int, int] = {}
    for part in parts:
        found[part // WORD] = found.get(part // WORD, 0) | 1 << part % WORD
    return {word: np.uint64(mask) for word, mask in found.items()}
