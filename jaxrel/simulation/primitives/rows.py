"""Arrays laid out as (rows, stories), so that stories fill the vector lanes. In a step, each story touches one row."""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int, Int64, Shaped, UInt64

from jaxrel.numerics.arrays import Values

Mask: TypeAlias = Bool[Array, "#stories"]
Index: TypeAlias = Int[Array, "#stories"]
Amount: TypeAlias = Float[Array, "#stories"]
Ticks: TypeAlias = Int64[Array, "#stories"]
Rows: TypeAlias = Shaped[Array, "rows stories"]
Flags: TypeAlias = UInt64[Array, "words stories"]  # A bit for each part.
Tree = TypeVar("Tree")

# Masks that are known while tracing.
NOWHERE, EVERYWHERE = cast(Array, np.False_), cast(Array, np.True_)
NO_ROW = -1
WORD = 64

# A gather or a scatter takes one story at a time. Up to these sizes, comparing with every entry in vectors is faster.
_FEW_ENTRIES = 12
_FEW_ROWS = 6
_ROWS_AT_ONCE = 32  # Beyond these, XLA reduces by windows, which takes three times as long on a CPU.

_ROUNDER = 1.5 * 2.0**52  # Added to a number, it leaves the whole part in the last bits.
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))


_IS_WIDE = contextvars.ContextVar("is_wide", default=False)


@contextlib.contextmanager
def laid_out(is_wide: bool) -> Iterator[None]:
    """While a kernel is traced: whether it is for an accelerator."""
    token = _IS_WIDE.set(is_wide)
    try:
        yield
    finally:
        _IS_WIDE.reset(token)


def is_wide() -> bool:
    return _IS_WIDE.get()


def barrier(values: Tree) -> Tree:
    """Keeps XLA from working a story's values out again for every row that uses them.

    On an accelerator that is cheaper than a further launch and a trip to memory.
    """
    return values if is_wide() else lax.optimization_barrier(values)


def column(count: int) -> np.ndarray:
    """The number of each row."""
    return np.arange(count, dtype=np.int32)[:, None]


def filled(count: int, lanes: int, values: ArrayLike | Sequence[int], dtype: DTypeLike = jnp.int64) -> Rows:
    """With one value for all rows, or one for each."""
    return jnp.broadcast_to(jnp.asarray(values, dtype).reshape(-1, 1), (count, lanes))


def owners(count: int, groups: Iterable[Sequence[int]]) -> np.ndarray:
    """The group that each of `count` parts is in, or `NO_ROW`."""
    table = np.full(count, NO_ROW, np.int32)
    for index, parts in enumerate(groups):
        table[list(parts)] = index
    return table


def lookup(table: Values, index: Values) -> Array:
    """`table[index]` for each story. `NO_ROW` reads the first entry."""
    if isinstance(table, np.ndarray):
        if (table == table.flat[0]).all():
            return jnp.full(index.shape, table.flat[0])
        if table.size <= WORD and table.dtype.kind in "bi" and int(table.max()) - int(table.min()) < 4:
            return _from_bits(table.ravel(), index)
    if table.size <= _FEW_ENTRIES and np.ndim(index) == 1:
        return _chosen(table.ravel(), index)
    return jnp.take(table, index, mode="clip")


def _from_bits(table: np.ndarray, index: Values) -> Array:
    """Each binary digit of the entries makes one word."""
    least, shift = int(table.min()), jnp.clip(index, 0, len(table) - 1).astype(jnp.uint64)
    entries, digits = (table.astype(int) - least).tolist(), jnp.zeros_like(shift)
    for digit in range(max(entries).bit_length()):
        word = np.uint64(sum((entry >> digit & 1) << row for row, entry in enumerate(entries)))
        digits = digits | (word >> shift & 1) << digit
    return (digits.astype(jnp.int64) + least).astype(table.dtype)


def _chosen(entries: Values, index: Values) -> Array:
    chosen = jnp.broadcast_to(entries[0], index.shape)
    for row in range(1, len(entries)):
        chosen = jnp.where(index >= row, entries[row], chosen)
    return chosen


def quotient(ticks: Ticks, divisor: Ticks | int) -> Ticks:
    """Rounded down, for numbers from 0 to 2^50. A division of integers would take one story at a time."""
    return nearest(jnp.floor(as_float(2 * ticks + 1) / (2.0 * divisor)))


def remainder(number: Ticks, divisor: int) -> Index:
    return (number - quotient(number, divisor) * divisor).astype(jnp.int32)


def nearest(value: Array) -> Ticks:
    """The nearest whole number, below 2^51. A conversion would check for overflow, and not be vectorised."""
    return lax.bitcast_convert_type(value + _ROUNDER, jnp.int64) - _ROUNDER_BITS


def as_float(ticks: Ticks) -> Amount:
    """Of a size below 2^51. AVX2 has no conversion of its own. Add no constant to it: XLA would join the two."""
    return lax.bitcast_convert_type(ticks + _ROUNDER_BITS, jnp.float64) - _ROUNDER


def _flat(rows: Rows, index: Index) -> Array:
    lanes = rows.shape[1]
    return jnp.clip(index, 0, len(rows) - 1).astype(jnp.int32) * lanes + _lane(lanes)


def _lane(lanes: int) -> Values:
    return jnp.arange(lanes, dtype=jnp.int32) if is_wide() else np.arange(lanes, dtype=np.int32)


def least(rows: Rows) -> Array:
    whole = len(rows) // _ROWS_AT_ONCE * _ROWS_AT_ONCE
    if len(rows) <= _ROWS_AT_ONCE or is_wide():
        return rows.min(0)
    of_whole = least(barrier(rows[:whole].reshape(-1, _ROWS_AT_ONCE, rows.shape[1]).min(1)))
    return of_whole if whole == len(rows) else jnp.minimum(of_whole, rows[whole:].min(0))


def read(rows: Rows, index: Index) -> Array:
    if len(rows) <= _FEW_ROWS:
        return _chosen(rows, index)
    return barrier(rows.ravel().at[_flat(rows, index)].get(mode="promise_in_bounds"))


def change(rows: Rows, index: Index, mask: Mask, function: Callable[[Array], Array]) -> Rows:
    """Applies `function` to each story's own row, where `mask` holds."""
    if len(rows) > _FEW_ROWS:
        return write(rows, index, mask, function(read(rows, index)))
    return jnp.where(np.arange(len(rows))[:, None] == jnp.where(mask, index, NO_ROW), function(rows), rows)


def write(rows: Rows, index: Index, mask: Mask, value: ArrayLike) -> Rows:
    values = jnp.broadcast_to(jnp.asarray(value, rows.dtype), rows.shape[1:])
    if len(rows) <= _FEW_ROWS:
        return change(rows, index, mask, lambda _: values)
    own = rows.ravel().at[_own(rows, index, mask)]
    changed = own.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
    return changed.reshape(rows.shape)


def _own(rows: Rows, index: Index, mask: Mask) -> Index:
    """Each story's entry, or a place of its own past the end. As no two are the same, no update need be atomic."""
    is_inside = mask & (index >= 0) & (index < len(rows))
    lanes = rows.shape[1]
    return jnp.where(is_inside, index, len(rows)).astype(jnp.int32) * lanes + _lane(lanes)


def set_clock(clocks: Rows, index: Index, mask: Mask, clock: ArrayLike) -> Rows:
    """As `write`, for a value that is costly to work out."""
    index, clock = barrier((jnp.where(mask, index, NO_ROW), clock))
    return write(clocks, index, EVERYWHERE, clock)


def add(rows: Rows, index: Index, value: Array) -> Rows:
    """Here and in `read`, `index` may have several rows for each story."""
    if index.ndim > 1:  # Two of them may be the same row, so they take turns.
        turns = index, jnp.broadcast_to(value, index.shape)
        return lax.scan(lambda rows, turn: (add(rows, *turn), None), rows, turns)[0]
    if len(rows) <= _FEW_ROWS:
        return change(rows, index, EVERYWHERE, lambda old: old + value)
    own = rows.ravel().at[_own(rows, index, value != 0)]
    return own.add(value, mode="drop", unique_indices=True, wrap_negative_indices=False).reshape(rows.shape)


def totals(rows: Rows, groups: Sequence[Sequence[int]]) -> Rows:
    """The sum of each group of rows. A scatter would add in no fixed order on an accelerator."""
    members = np.full((len(groups), max(map(len, groups))), len(rows))
    for own, group in zip(members, groups, strict=True):
        own[: len(group)] = group
    return jnp.concatenate([rows, jnp.zeros_like(rows[:1])])[members].sum(1, dtype=rows.dtype)


def stacked(count: int, given: Mapping[int, ArrayLike], otherwise: ArrayLike, lanes: int) -> Rows:
    """`count` rows, of which some are `given`."""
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


def _bit(part: Index) -> Array:
    return np.uint64(1) << (part & (WORD - 1)).astype(jnp.uint64)


def flag(words: Flags | None, part: Index) -> Mask:
    """Each story's own part's flag. A flag that the model has no use for is None, and never set."""
    return NOWHERE if words is None else read(words, part >> 6) & _bit(part) != 0


def set_flag(words: Flags, part: Index, mask: Mask, value: Mask) -> Flags:
    if len(words) == 1:
        return jnp.where(mask & (part >= 0), jnp.where(value, words | _bit(part), words & ~_bit(part)), words)
    row, bit, wanted = barrier((jnp.where(mask, part >> 6, NO_ROW), _bit(part), jnp.where(value, _bit(part), 0)))
    return change(words, row, EVERYWHERE, lambda word: word & ~bit | wanted)


def masks(parts: Sequence[int]) -> dict[int, np.uint64]:
    """The bits of `parts`, by word."""
    bits: dict[int, int] = {}
    for part in map(int, parts):  # A shift of one of NumPy's would overflow.
        bits[part // WORD] = bits.get(part // WORD, 0) | 1 << part % WORD
    return {word: np.uint64(mask) for word, mask in bits.items()}
