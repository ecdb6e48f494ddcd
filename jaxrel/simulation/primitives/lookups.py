"""Each story's own entry of a table. A gather takes one story at a time, so a small table is read in other ways."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.arrays import Values
from jaxrel.simulation.primitives.layout import barrier, is_scalar

_FEW_CHOICES = 4  # Up to this many entries, comparing in vectors is faster than a gather.
_WORD = 32


def lookup(table: Values, index: Values) -> Array:
    """Returns `table[index]` for each story. An index beyond either end gives a value that means nothing."""
    if isinstance(table, np.ndarray):
        table = table.ravel()
        if len(_changes(table)) == 0:
            return jnp.full(index.shape, table[0])
    if is_scalar() and index.shape == (1,):
        return _one_entry(table.ravel(), index)
    is_whole = isinstance(table, np.ndarray) and table.dtype.kind in "bi"
    if is_whole and (found := _from_whole_numbers(np.asarray(table, int), index)) is not None:
        return found.astype(table.dtype)
    if table.size <= _FEW_CHOICES and np.ndim(index) == 1:
        return chosen(table.ravel(), index)
    return jnp.take(table, index, mode="clip")


def lookup_through(table: Array, refs: np.ndarray, index: Values) -> Array:
    """Returns `table[refs[index]]`, by one gather at most. The result is a scalar if all refs are the same."""
    distinct, ranks = np.unique(refs.ravel(), return_inverse=True)
    if len(distinct) == 1:
        return table[distinct[0]]
    if is_scalar():
        return lookup(table, lookup(refs.astype(np.int32), index))
    if len(distinct) <= _FEW_CHOICES:
        return chosen(barrier(table[distinct]), lookup(ranks.astype(np.int32), index))
    return lookup(barrier(table[refs.ravel()]), index)


def _one_entry(table: Values, index: Values) -> Array:
    if isinstance(table, np.ndarray) and table.dtype.kind == "i" and (np.diff(table) == 1).all():
        return index.astype(table.dtype) + table[0]
    return lax.dynamic_slice(table, (unsigned(index),), (1,))


def unsigned(index: Values) -> Array:
    """Returns one story's index as an unsigned number, so that XLA need check only its upper bound."""
    return jnp.asarray(index)[0].astype(jnp.uint32)


def chosen(entries: Values, index: Values) -> Array:
    """Returns `entries[index]` by comparing. An entry may be a row, with a value for each story."""
    found = jnp.broadcast_to(entries[0], index.shape)
    for row in _changes(entries) if isinstance(entries, np.ndarray) else range(1, len(entries)):
        found = jnp.where(index >= row, entries[row], found)
    return found


def _changes(table: np.ndarray) -> list[int]:
    """Returns the indices of the entries that differ from the one before."""
    return (np.flatnonzero(table[1:] != table[:-1]) + 1).tolist()


def _from_whole_numbers(table: np.ndarray, index: Values) -> Array | None:
    """Returns `table[index]` by arithmetic, or None if that cannot be done.

    It can if the entries fit into a few words side by side, or mostly count up as the index does.
    """
    least, spread = int(table.min()), int(table.max()) - int(table.min())
    if max(-least, least + spread) >= 2 ** (_WORD - 2):
        return None
    index, beyond_index = jnp.clip(index, 0, len(table) - 1).astype(jnp.int32), table - np.arange(len(table))
    if len(_changes(beyond_index)) < _FEW_CHOICES:
        return index + chosen(beyond_index.astype(np.int32), index)
    width = 2 ** (spread.bit_length() - 1).bit_length()
    if width * len(table) > _FEW_CHOICES * _WORD:
        return chosen(table.astype(np.int32), index) if len(_changes(table)) < _FEW_CHOICES else None
    bits = sum(entry - least << width * row for row, entry in enumerate(table.tolist()))
    words = np.array([bits >> first & 2**_WORD - 1 for first in range(0, width * len(table), _WORD)], np.uint32)
    word = chosen(words, index * width >> _WORD.bit_length() - 1)
    return (word >> (index * width & _WORD - 1).astype(jnp.uint32) & np.uint32(2**width - 1)).astype(jnp.int32) + least
