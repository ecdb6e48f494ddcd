"""Arrays laid out as (rows, stories), so that stories fill the vector lanes. In a step, each story touches one row."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.simulation.clocks import once

NO_ROW = -1
WORD = 64

# A gather or a scatter takes one story at a time. Up to these sizes, comparing with every entry in vectors is faster.
_FEW_ENTRIES = 12
_FEW_ROWS = 12


def lookup(table: Any, index: Array | np.ndarray) -> Array:
    """`table[index]` for each story. `NO_ROW` reads the first entry."""
    if isinstance(table, np.ndarray):
        if (table == table.flat[0]).all():
            return jnp.full(index.shape, table.flat[0])
        if table.size <= WORD and table.dtype.kind in "bi" and int(table.max()) - int(table.min()) < 2**8:
            return _from_bits(table.ravel(), index)
    if table.size <= _FEW_ENTRIES and np.ndim(index) == 1:
        return _chosen(table.ravel(), index)
    return jnp.take(table, index, mode="clip")


def _from_bits(table: np.ndarray, index: Array | np.ndarray) -> Array:
    """Each binary digit of the entries makes one word."""
    least, shift = int(table.min()), jnp.clip(index, 0, len(table) - 1).astype(jnp.uint64)
    entries = (table.astype(int) - least).tolist()
    found = jnp.zeros_like(shift)
    for digit in range(max(entries).bit_length()):
        word = np.uint64(sum((entry >> digit & 1) << place for place, entry in enumerate(entries)))
        found = found | (word >> shift & 1) << digit
    return (found.astype(jnp.int64) + least).astype(table.dtype)


def _chosen(entries: Any, index: Array | np.ndarray) -> Array:
    found = jnp.broadcast_to(entries[0], index.shape)
    for place in range(1, len(entries)):
        found = jnp.where(index >= place, entries[place], found)
    return found


def _flat(rows: Array, index: Array) -> Array:
    lanes = rows.shape[1]
    return jnp.clip(index, 0, len(rows) - 1).astype(jnp.int32) * lanes + np.arange(lanes, dtype=np.int32)


def read(rows: Array, index: Array) -> Array:
    if len(rows) <= _FEW_ROWS:
        return _chosen(rows, index)
    return once(rows.ravel().at[_flat(rows, index)].get(mode="promise_in_bounds"))


def change(rows: Array, index: Array, mask: Any, function: Callable[[Array], Any]) -> Array:
    """Applies `function` to each story's own row, where `mask` holds."""
    if len(rows) > _FEW_ROWS:
        return write(rows, index, mask, function(read(rows, index)))
    return jnp.where(np.arange(len(rows))[:, None] == jnp.where(mask, index, NO_ROW), function(rows), rows)


def write(rows: Array, index: Array, mask: Any, value: Any) -> Array:
    value = jnp.broadcast_to(jnp.asarray(value, rows.dtype), rows.shape[1:])
    if len(rows) <= _FEW_ROWS:
        return change(rows, index, mask, lambda _: value)
    flat = jnp.where(mask & (index >= 0) & (index < len(rows)), _flat(rows, index), rows.size)
    return rows.ravel().at[flat].set(value, mode="drop", wrap_negative_indices=False).reshape(rows.shape)


def add(rows: Array, index: Array, value: Array) -> Array:
    """Here and in `read`, `index` may have several rows for each story."""
    if len(rows) <= _FEW_ROWS and index.ndim == 1:
        return change(rows, index, True, lambda old: old + value)
    return rows.ravel().at[_flat(rows, index)].add(value, mode="promise_in_bounds").reshape(rows.shape)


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
    own = words if len(words) == 1 else words[places // WORD]
    return (own >> (places % WORD).astype(np.uint64)[:, None]) & 1 != 0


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
