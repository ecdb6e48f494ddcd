"""Arrays laid out as (rows, stories), so that stories fill the vector lanes. In a step, each story touches one row."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int, Int64, Shaped, UInt64

from jaxrel.numerics.arrays import Values
from jaxrel.simulation.primitives.layout import barrier, is_scalar, is_wide, together
from jaxrel.simulation.primitives.lookups import chosen, unsigned
from jaxrel.simulation.primitives.scalar_code import fetched

Mask: TypeAlias = Bool[Array, "#stories"]
Index: TypeAlias = Int[Array, "#stories"]
Amount: TypeAlias = Float[Array, "#stories"]
Ticks: TypeAlias = Int64[Array, "#stories"]
Rows: TypeAlias = Shaped[Array, "rows stories"]
Flags: TypeAlias = UInt64[Array, "words stories"]  # A bit for each part.

# Masks that are known while tracing.
NOWHERE, EVERYWHERE = cast(Array, np.False_), cast(Array, np.True_)
NO_ROW = -1
NO_INDEX = cast(Array, np.int32(NO_ROW))
WORD = 64

_FEW_ROWS = 6  # A gather or a scatter takes one story at a time. Up to this many rows, a pass over all is faster.
_ROWS_AT_ONCE = 14  # A CPU cannot fetch ahead in many more rows than this.

_ROUNDER = 1.5 * 2.0**52  # Added to a number, it leaves the whole part in the last bits.
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))


def column(count: int) -> np.ndarray:
    """Returns the number of each of `count` rows, as a column."""
    return np.arange(count, dtype=np.int32)[:, None]


def filled(count: int, lanes: int, values: ArrayLike | Sequence[int], dtype: DTypeLike = jnp.int64) -> Rows:
    """Returns `count` rows that are the same in all stories. `values` has one value for all rows, or one for each."""
    return jnp.broadcast_to(jnp.asarray(values, dtype).reshape(-1, 1), (count, lanes))


def owners(count: int, groups: Iterable[Sequence[int]]) -> np.ndarray:
    """Returns the group that each of `count` parts is in, or `NO_ROW`."""
    table = np.full(count, NO_ROW, np.int32)
    for index, parts in enumerate(groups):
        table[list(parts)] = index
    return table


def quotient(ticks: Ticks, divisor: Ticks | int) -> Ticks:
    """Returns the quotient rounded down, for numbers from 0 to 2^50. Integer division would not be vectorised."""
    return nearest(jnp.floor(as_float(2 * ticks + 1) / (2.0 * divisor)))


def quotient_and_remainder(ticks: Ticks, divisor: Ticks | int) -> tuple[Ticks, Ticks]:
    whole = quotient(ticks, divisor)
    return whole, ticks - whole * divisor


def divided(index: Index, divisor: int) -> Index:
    """Returns the whole quotient of an index that is not below 0."""
    return lax.div(index.astype(jnp.uint32), np.uint32(divisor)).astype(jnp.int32)


def remainder(number: Ticks, divisor: int) -> Index:
    return quotient_and_remainder(number, divisor)[1].astype(jnp.int32)


def nearest(value: Array) -> Ticks:
    """Returns the nearest whole number, below 2^51. A conversion would check for overflow, and not be vectorised."""
    return lax.bitcast_convert_type(value + _ROUNDER, jnp.int64) - _ROUNDER_BITS


def as_float(ticks: Ticks) -> Amount:
    """Converts whole numbers of a size below 2^51 to floats, for which AVX2 has no instruction.

    Add no constant to the result: XLA would fold it into `_ROUNDER`, and lose its fraction.
    """
    return lax.bitcast_convert_type(ticks + _ROUNDER_BITS, jnp.float64) - _ROUNDER


def _flat(rows: Rows, index: Index) -> Array:
    lanes = rows.shape[1]
    return jnp.clip(index, 0, len(rows) - 1).astype(jnp.int32) * lanes + _lane(lanes)


def _lane(lanes: int) -> Values:
    return jnp.arange(lanes, dtype=jnp.int32) if is_wide() else np.arange(lanes, dtype=np.int32)


def least(rows: Rows) -> Array:
    if len(rows) <= _ROWS_AT_ONCE or is_wide():
        return rows.min(0)
    if len(rows) <= 4 * _ROWS_AT_ONCE:
        return jnp.minimum(barrier(least(rows[_ROWS_AT_ONCE:])), rows[:_ROWS_AT_ONCE].min(0))
    whole = len(rows) // _ROWS_AT_ONCE * _ROWS_AT_ONCE
    of_whole = least(barrier(rows[:whole].reshape(-1, _ROWS_AT_ONCE, rows.shape[1]).min(1)))
    return of_whole if whole == len(rows) else jnp.minimum(of_whole, rows[whole:].min(0))


def read(rows: Rows, index: Index) -> Array:
    """Returns each story's own row. `index` may have several rows for each story."""
    if is_scalar() and len(rows) > 1:
        return fetched(_slice(rows, index, 1)[0] if index.shape == (1,) else jnp.take(rows[:, 0], index, mode="clip"))
    if len(rows) <= _FEW_ROWS:
        return chosen(rows, index)
    return barrier(rows.ravel().at[_flat(rows, index)].get(mode="promise_in_bounds"))


def least_from(rows: Rows, first: Index, count: int) -> Array:
    """Returns the least of `count` rows from each story's own `first`."""
    if is_scalar():
        return fetched(least_of(list(_slice(rows, first, count))))
    return read(rows, first + column(count)).min(0)


def least_of(clocks: Sequence[Ticks]) -> Ticks:
    """Returns the least of some whole numbers that are not below 0.

    For one story, LLVM would turn `minimum` into branches, which the processor cannot predict.
    """
    if len(clocks) == 1 or not is_scalar():
        return functools.reduce(jnp.minimum, clocks)
    first, second = least_of(clocks[: len(clocks) // 2]), least_of(clocks[len(clocks) // 2 :])
    return second + (first - second & first - second >> 63)


def _slice(rows: Rows, first: Index, count: int) -> Rows:
    return lax.dynamic_slice_in_dim(rows, unsigned(first), count)


def _put_one(rows: Rows, index: Index, value: ArrayLike) -> Rows:
    entry = jnp.broadcast_to(jnp.asarray(value).astype(rows.dtype), (1, 1))
    return lax.dynamic_update_slice_in_dim(rows, entry, unsigned(index), 0)


def change(rows: Rows, index: Index, mask: Mask, function: Callable[[Array], Array]) -> Rows:
    """Applies `function` to each story's own row, where `mask` holds."""
    if is_scalar():
        old = read(rows, index)
        return _put_one(rows, index, jnp.where(_is_inside(rows, index, mask), function(old), old))
    if len(rows) <= _FEW_ROWS:
        return jnp.where(np.arange(len(rows))[:, None] == jnp.where(mask, index, NO_ROW), function(rows), rows)
    old = read(rows, index)
    if is_wide():
        return put(rows, _own(rows, index, mask), function(old).astype(rows.dtype))
    # A CPU would rather write the old value again than guess, story by story, whether there is a new one.
    new = jnp.where(_is_inside(rows, index, mask), function(old), old).astype(rows.dtype)
    return put(rows, *together((_flat(rows, index), new), rows.shape[1]))


def write(rows: Rows, index: Index, mask: Mask, value: ArrayLike) -> Rows:
    """Sets each story's own row where `mask` holds. If that is `EVERYWHERE`, the row must exist."""
    if is_scalar() and mask is EVERYWHERE:
        return _put_one(rows, index, value)
    return change(rows, index, mask, lambda _: jnp.broadcast_to(jnp.asarray(value, rows.dtype), rows.shape[1:]))


def put(rows: Rows, place: Index, values: Array) -> Rows:
    """Sets the entries at `place`, which counts through all rows.

    No two stories may have the same place. A place past the end changes nothing.
    """
    own = rows.ravel().at[place]
    return own.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False).reshape(rows.shape)


def _is_inside(rows: Rows, index: Index, mask: Mask) -> Mask:
    return mask & (index >= 0) & (index < len(rows))


def _own(rows: Rows, index: Index, mask: Mask) -> Index:
    """Returns the place of each story's entry, or a place of its own past the end, so no update need be atomic."""
    lanes = rows.shape[1]
    return jnp.where(_is_inside(rows, index, mask), index, len(rows)).astype(jnp.int32) * lanes + _lane(lanes)


def set_clock(clocks: Rows, index: Index, mask: Mask, clock: ArrayLike, is_mostly_set: bool = False) -> Rows:
    """Does what `write` does, for a value that is costly to work out.

    If `mask` mostly holds, a CPU does better to predict the write than to read the old value.
    """
    lanes = clocks.shape[1]
    if len(clocks) <= _FEW_ROWS:
        index, clock = together((jnp.where(mask, index, NO_ROW), clock), lanes)
        return write(clocks, index, EVERYWHERE, clock)
    if is_mostly_set:
        return put(clocks, *together((_own(clocks, index, mask), jnp.asarray(clock)), lanes))
    return write(clocks, index, mask, clock)


def add(rows: Rows, index: Index, value: Array) -> Rows:
    """Adds `value` to each story's own row. `index` may have several rows for each story."""
    if index.ndim > 1:  # Two of them may be the same row, so they take turns.
        turns = index, jnp.broadcast_to(value, index.shape)
        return lax.scan(lambda rows, turn: (add(rows, *turn), None), rows, turns)[0]
    if len(rows) <= _FEW_ROWS or is_scalar():
        return change(rows, index, EVERYWHERE, lambda old: old + value)
    # A CPU would rather add 0 to the first row than guess, story by story, whether there is anything to add.
    adds = _is_inside(rows, index, value != 0)
    place = _own(rows, index, adds) if is_wide() else _flat(rows, jnp.where(adds, index, 0))
    place, value = together((place, jnp.where(adds, value, 0)), rows.shape[1])
    own = rows.ravel().at[place]
    return own.add(value, mode="drop", unique_indices=True, wrap_negative_indices=False).reshape(rows.shape)


def grouped(rows: Rows, groups: Sequence[Sequence[int]], filler: ArrayLike) -> Shaped[Array, "groups members stories"]:
    """Returns the rows of each group, filled up to the size of the largest."""
    members = np.full((len(groups), max([1, *map(len, groups)])), len(rows))
    for own, group in zip(members, groups, strict=True):
        own[: len(group)] = group
    return jnp.concatenate([rows, jnp.full_like(rows[:1], filler)])[members]


def totals(rows: Rows, groups: Sequence[Sequence[int]]) -> Rows:
    """Returns the sum of each group of rows. A scatter would add in no fixed order on an accelerator."""
    return grouped(rows, groups, 0).sum(1, dtype=rows.dtype)


def stacked(count: int, given: Mapping[int, ArrayLike], otherwise: ArrayLike, lanes: int) -> Rows:
    """Returns `count` rows, of which some are `given` and the others are `otherwise`."""
    distinct = {id(row): row for row in (otherwise, *given.values())}
    indices = {key: index for index, key in enumerate(distinct)}
    order = np.array([indices[id(given.get(row, otherwise))] for row in range(count)])
    return jnp.stack([jnp.broadcast_to(row, (lanes,)) for row in distinct.values()])[order]


def pack(flags: Rows) -> Flags:
    padded = jnp.pad(flags, ((0, -len(flags) % WORD), (0, 0))).astype(jnp.uint64).reshape(-1, WORD, flags.shape[1])
    return (padded << np.arange(WORD, dtype=np.uint64)[:, None]).sum(1)


def unpack(words: Flags, parts: np.ndarray) -> Rows:
    by_part = words if len(words) == 1 else words[parts // WORD]
    return (by_part >> (parts % WORD).astype(np.uint64)[:, None]) & 1 != 0


def bit_of(part: Index) -> Array:
    return np.uint64(1) << (part & (WORD - 1)).astype(jnp.uint64)


def set_flag(words: Flags, part: Index, mask: Mask, value: Mask) -> Flags:
    if len(words) == 1:
        return jnp.where(mask & (part >= 0), jnp.where(value, words | bit_of(part), words & ~bit_of(part)), words)
    row, bit, value = together((jnp.where(mask, part >> 6, NO_ROW), bit_of(part), value), words.shape[1])
    return change(words, row, EVERYWHERE, lambda word: jnp.where(value, word | bit, word & ~bit))


def masks(parts: Sequence[int]) -> dict[int, np.uint64]:
    """Returns the bits of `parts`, by word."""
    bits: dict[int, int] = {}
    for part in map(int, parts):  # A shift of one of NumPy's would overflow.
        bits[part // WORD] = bits.get(part // WORD, 0) | 1 << part % WORD
    return {word: np.uint64(mask) for word, mask in bits.items()}
