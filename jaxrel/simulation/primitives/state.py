"""The state of the plant as variables that handlers read and set, with branches and loops that suit the layout.

A handler is written as for one story. For one story at a time, `when` and the loops become real branches. For many
stories at once, all branches run, and a mask keeps each story from the writes that are not its own.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.simulation.primitives import layout, rows
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Flags, Index, Mask, Rows

Result = TypeVar("Result")
Plant: TypeAlias = dict[str, Array]  # The variables' values by their names. The last axis runs over the stories.


@dataclass
class _Frame:
    plant: Plant
    mask: Mask  # The stories that are in the present branch.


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


class Variable(Stored):
    """One value for each story."""

    def set(self, value: ArrayLike, where: Mask = EVERYWHERE) -> None:
        self.value = jnp.where(in_branch(where), value, self.value).astype(self.value.dtype)

    def add(self, amount: ArrayLike) -> None:
        self.set(self.value + amount)


class Column(Stored):
    """One value for each story and each part, crew or the like."""

    def __getitem__(self, row: Index) -> Array:
        return rows.read(self.value, row)

    def set(self, row: Index, value: ArrayLike, where: Mask = EVERYWHERE) -> None:
        self.value = rows.write(self.value, row, in_branch(where), value)

    def add(self, row: Index, amount: ArrayLike, where: Mask = EVERYWHERE) -> None:
        self.value = rows.add(self.value, row, jnp.where(in_branch(where), amount, 0).astype(self.value.dtype))


class PartFlags(Stored):
    """One bit for each story and part. If the model has no use for them, they are never set."""

    def __getitem__(self, part: Index) -> Mask:
        return rows.flag(self.value, part) if self.exists else NOWHERE

    def set(self, part: Index, value: Mask, where: Mask) -> None:
        self.value = rows.set_flag(self.value, part, in_branch(where), value)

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
    """Only what the action changes passes through the branch. JAX traces the taken side first, which finds that."""
    leaves, structure = jax.tree.flatten((_FRAME.get().plant, otherwise))
    changed: dict[int, Array] = {}

    def taken() -> list[Array]:
        with opened(_FRAME.get().plant) as plant:
            result = action()
        for place, new in enumerate(structure.flatten_up_to((plant, result))):
            if new is not leaves[place]:
                changed[place] = jnp.where(np.ones(1, bool), new, leaves[place])
        return list(changed.values())

    def passed() -> list[Array]:
        return [jnp.full_like(new, leaves[place]) for place, new in changed.items()]

    for place, new in zip(changed, lax.cond(mask.reshape(()), taken, passed), strict=True):
        leaves[place] = new
    plant, result = jax.tree.unflatten(structure, leaves)
    _FRAME.get().plant.update(plant)
    return result


def _loop(goes_on: Callable[[Array], Mask], action: Callable[[Array], None]) -> None:
    """Both functions take the number of turns so far."""
    frame = _FRAME.get()

    def is_active(carry: tuple[Array, Plant]) -> Mask:
        with opened(carry[1], frame.mask):
            return in_branch(goes_on(carry[0]))

    def turn(carry: tuple[Array, Plant]) -> tuple[Array, Plant]:
        with opened(carry[1], EVERYWHERE if layout.is_scalar() else is_active(carry)) as plant:
            action(carry[0])
        return carry[0] + 1, plant

    _, plant = lax.while_loop(lambda carry: is_active(carry).any(), turn, (jnp.zeros((), jnp.int32), frame.plant))
    frame.plant.update(plant)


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


def together(values: Result, lanes: int) -> Result:
    """Has these values and the plant's variables worked out in one loop over the stories."""
    plant, values = layout.together((_FRAME.get().plant, values), lanes)
    _FRAME.get().plant.update(plant)
    return values
