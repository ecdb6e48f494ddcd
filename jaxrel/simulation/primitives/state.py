"""The state of the plant as variables that handlers read and set, with branches and loops that suit the layout.

A handler is written as for one story. For one story at a time, `when` and the loops become real branches. For many
stories at once, all branches run, and a mask keeps each story from the writes that are not its own.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxrel.simulation.primitives import layout, rows
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Flags, Index, Mask, Rows
from jaxrel.simulation.primitives.scalar_code import after

Result = TypeVar("Result")
Plant: TypeAlias = dict[str, Array]  # The variables' values by their names. The last axis runs over the stories.


@dataclass
class _Frame:
    plant: Plant
    mask: Mask  # The stories that are in the present branch.
    # What was read from each array since it was last written. The next write is made to wait for that.
    reads: dict[str, list[Array]] = field(default_factory=dict)
    ever_read: set[str] = field(default_factory=set)

    def waiting_for_reads(self, value: Array, names: Iterable[str]) -> Array:
        return after(value, [read for name in names for read in self.reads.pop(name, ())])

    def note_read(self, value: Array, names: Iterable[str]) -> Array:
        for name in names if layout.is_scalar() else ():
            self.reads.setdefault(name, []).append(value)
            self.ever_read.add(name)
        return value


_FRAME = contextvars.ContextVar[_Frame]("frame")


@contextlib.contextmanager
def opened(plant: Plant, mask: Mask = EVERYWHERE) -> Iterator[Plant]:
    """Lets variables read and set a copy of `plant`, which it yields."""
    token = _FRAME.set(frame := _Frame(dict(plant), mask))
    try:
        yield frame.plant
    finally:
        _FRAME.reset(token)


def in_branch(mask: Mask) -> Mask:
    """Returns where `mask` holds, among the stories that are in the present branch."""
    outer = _FRAME.get().mask
    return mask if outer is EVERYWHERE else outer if mask is EVERYWHERE else outer & mask


class Stored:
    """An array of the plant's state. It exists once it is started, so a model pays only for those that it needs."""

    def __init__(self, name: str) -> None:
        self.name = name

    def start(self, value: Array) -> None:
        assert self.name not in _FRAME.get().plant, self.name
        self.value = value

    @property
    def exists(self) -> bool:
        return self.name in _FRAME.get().plant

    @property
    def value(self) -> Array:
        return _FRAME.get().plant[self.name]

    @value.setter
    def value(self, value: Array) -> None:
        _FRAME.get().plant[self.name] = value

    def _read(self, value: Array) -> Array:
        return _FRAME.get().note_read(value, [self.name])

    def _to_write(self, row: Index) -> Index:
        return _FRAME.get().waiting_for_reads(row, [self.name])


class Variable(Stored):
    """One value for each story."""

    def set(self, value: ArrayLike, where: Mask = EVERYWHERE) -> None:
        self.value = jnp.where(in_branch(where), value, self.value).astype(self.value.dtype)

    def add(self, amount: ArrayLike) -> None:
        self.set(self.value + amount)


class Column(Stored):
    """One value for each story and each part, crew or the like."""

    def __getitem__(self, row: Index) -> Array:
        return self._read(rows.read(self.value, row))

    def least(self, first: Index, count: int) -> Array:
        """Returns the least of `count` rows from each story's own `first`."""
        return self._read(rows.least_from(self.value, first, count))

    def set(self, row: Index, value: ArrayLike, where: Mask = EVERYWHERE) -> None:
        self.value = rows.write(self.value, self._to_write(row), in_branch(where), value)

    def add(self, row: Index, amount: ArrayLike, where: Mask = EVERYWHERE) -> None:
        amount = jnp.where(in_branch(where), amount, 0).astype(self.value.dtype)
        self.value = rows.add(self.value, self._to_write(row), amount)


class PartFlags(Stored):
    """One bit for each story and part. Flags that the model does not use are never started, and read as false."""

    def __getitem__(self, part: Index) -> Mask:
        if not self.exists:
            return NOWHERE
        return self._read(rows.read(self.value, part >> 6)) & rows.bit_of(part) != 0

    def set(self, part: Index, value: Mask, where: Mask) -> None:
        self.value = rows.set_flag(self.value, self._to_write(part), in_branch(where), value)

    def joined(self, others: Flags) -> Flags:
        return others | self.value if self.exists else others

    def of(self, parts: np.ndarray) -> Rows:
        return rows.unpack(self.value, parts) if self.exists else NOWHERE


def when(mask: Mask, action: Callable[[], Result], otherwise: Result | None = None) -> Result:
    """Does the action in the stories where `mask` holds. Returns its result there, and `otherwise` elsewhere."""
    if isinstance(mask, np.bool_) or (layout.is_scalar() and not isinstance(mask, jax.core.Tracer)):
        return action() if mask.any() else cast(Result, otherwise)
    if layout.is_scalar():
        return _branch(mask, action, cast(Result, otherwise))
    result = _masked(mask, action)
    return jax.tree.map(lambda new, old: new if new is old else jnp.where(mask, new, old), result, otherwise)


def _masked(mask: Mask, action: Callable[[], Result]) -> Result:
    with opened(_FRAME.get().plant, in_branch(mask)) as plant:
        result = action()
    _FRAME.get().plant.update(plant)
    return result


def _branch(mask: Mask, action: Callable[[], Result], otherwise: Result) -> Result:
    """Does what `when` does for one story, as a loop of one turn or none. XLA often copies arrays through a `cond`.

    The action is traced beforehand, to find what it changes.
    """
    frame, names = _FRAME.get(), sorted(_FRAME.get().plant)
    leaves, structure = jax.tree.flatten((frame.plant, otherwise))  # The plant's come first, in the order of `names`.
    changed: list[int] = []
    read: set[str] = set()

    def changes(before: Plant) -> list[Array]:
        with opened(before) as plant:
            new = jax.tree.leaves((plant, action()))
            read.update(_FRAME.get().ever_read)
        old = jax.tree.leaves((before, otherwise))
        changed.extend(place for place in range(len(old)) if new[place] is not old[place])
        return [_as_either(new[place], old[place]) for place in changed]

    traced = jax.make_jaxpr(changes)(frame.plant)
    written = {names[place] for place in changed if place < len(names)}

    def turn(carry: tuple[Mask, list[Array]]) -> tuple[Mask, list[Array]]:
        carried = dict(zip(changed, carry[1], strict=True))
        plant = (carried.get(place, leaves[place]) for place in range(len(names)))
        return jnp.zeros(1, bool), core.jaxpr_as_fun(traced)(*plant)

    unchanged = [jnp.full(like.shape, leaves[n], like.dtype) for n, like in zip(changed, traced.out_avals, strict=True)]
    is_taken = frame.waiting_for_reads(mask.reshape(1), sorted(written))
    is_over, outputs = lax.while_loop(lambda carry: carry[0][0], turn, (is_taken, unchanged))
    for place, output in zip(changed, outputs, strict=True):
        leaves[place] = output
    plant, result = jax.tree.unflatten(structure, leaves)
    frame.plant.update(plant)
    frame.note_read(is_over, sorted(read - written))
    return result


def _as_either(value: ArrayLike, other: ArrayLike) -> Array:
    """Returns the value in a shape and type that can hold the other too, with an axis for the story."""
    return jnp.full(np.broadcast_shapes((1,), np.shape(value), np.shape(other)), value, jnp.result_type(value, other))


def _loop(goes_on: Callable[[Array], Mask], action: Callable[[Array], None]) -> None:
    """Repeats the action in each story for as long as `goes_on` holds. Both take the number of turns so far."""
    frame, written, read = _FRAME.get(), set[str](), set[str]()

    def is_active(carry: tuple[Array, Plant]) -> Mask:
        with opened(carry[1], frame.mask):
            return in_branch(goes_on(carry[0]))

    def turn(carry: tuple[Array, Plant]) -> tuple[Array, Plant]:
        with opened(carry[1], EVERYWHERE if layout.is_scalar() else is_active(carry)) as plant:
            action(carry[0])
            read.update(_FRAME.get().ever_read)
        written.update(name for name, value in plant.items() if value is not carry[1][name])
        return carry[0] + 1, plant

    first = after(jnp.zeros(1, jnp.int32), [value for values in frame.reads.values() for value in values])
    turns, plant = lax.while_loop(lambda carry: is_active(carry).any(), turn, (first, frame.plant))
    frame.plant.update({name: plant[name] for name in written})
    frame.reads.clear()
    frame.note_read(turns, sorted(read - written))


def repeat(goes_on: Callable[[], Mask], action: Callable[[], None]) -> None:
    """Does the action again and again in each story, for as long as `goes_on` holds there."""
    _loop(lambda _: goes_on(), lambda _: action())


class Lists:
    """A fixed list of whole numbers for each key, such as the visits of each component."""

    def __init__(self, keys: int, pairs: Iterable[tuple[int, int]]) -> None:
        key, item = np.array(list(dict.fromkeys(pairs)), np.int32).reshape(-1, 2).T
        self.items = item[np.argsort(key, kind="stable")]
        self.lengths = np.bincount(key, minlength=keys).astype(np.int32)
        self.starts = (self.lengths.cumsum() - self.lengths).astype(np.int32)

    @staticmethod
    def of(lists: Sequence[Iterable[int]]) -> "Lists":
        return Lists(len(lists), ((key, item) for key, items in enumerate(lists) for item in items))

    def __bool__(self) -> bool:
        return len(self.items) > 0

    def for_each(self, key: Index, action: Callable[[Index], None]) -> None:
        """Does the action for each item in each story's own list, in order."""
        if self.lengths.max(initial=0) > 1:
            start, length = lookup(self.starts, key), lookup(self.lengths, key)
            _loop(lambda turn: turn < length, lambda turn: action(lookup(self.items, start + turn)))
        elif self:
            item = lookup(np.where(self.lengths > 0, self.items.take(self.starts, mode="clip"), NO_ROW), key)
            when(EVERYWHERE if self.lengths.all() else item >= 0, lambda: action(item))


def together(values: Result, lanes: int, before: Plant) -> Result:
    """Makes XLA work out `values`, and the variables changed since `before`, in one loop over the stories."""
    changed = {name: value for name, value in _FRAME.get().plant.items() if value is not before[name]}
    changed, values = layout.together((changed, values), lanes)
    _FRAME.get().plant.update(changed)
    return values
