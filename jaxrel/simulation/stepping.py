"""The loops that step a block of stories up to a time: all at once, or one story after another."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.numerics.arrays import Flag
from jaxrel.simulation.kernel import Kernel, State
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import Layout, laid_out
from jaxrel.simulation.primitives.rows import Ticks
from jaxrel.simulation.primitives.scalar_code import as_one_function
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.recorders.base import Shared

MAX_STEPS = 20_000_000
_STEPS_AT_ONE_INSTANT = 100_000
_BEFORE_START = -1  # Once a story has given up, the others run up to this tick, so they take no step.

# The leaves of a state that all stories share, and those of which each has its own. Each has None for the others.
_Common: TypeAlias = list[Shared | None]
_Own: TypeAlias = list[Array | None]


def run(kernel: Kernel, tables: Tables, state: State, until: Ticks) -> tuple[State, Flag]:
    """Steps the stories on to `until`, and also returns whether all got there.

    It gives up if the stories take too many steps, or stand still.
    """
    if kernel.layout is not Layout.SCALAR:
        return _all_at_once(kernel, tables, state, until)
    if not kernel.options.with_index:
        return _one_by_one(kernel, tables, state, until)

    def observe(_: Array, before: tuple[State, Flag]) -> tuple[State, Flag]:
        state, finished = before
        assert state.story.halt is not None
        state, has_arrived = _one_by_one(kernel, tables, state, jnp.where(finished, state.story.halt, _BEFORE_START))
        return kernel.observe_index(tables, state), finished & has_arrived

    return lax.fori_loop(0, kernel.index.observations, observe, (state, jnp.array(True)))


class _Progress(NamedTuple):
    state: State
    steps: Array
    left: Array  # The ticks that the story which is furthest behind still has to go.
    since: Array  # The step from which it has stood there.

    @staticmethod
    def start(state: State, left: Array | int) -> "_Progress":
        zero = jnp.zeros((), jnp.int64)
        return _Progress(state, zero, zero + left, zero)

    def after(self, steps: int, state: State, left: Array) -> "_Progress":
        return _Progress(state, self.steps + steps, left, jnp.where(left < self.left, self.steps + steps, self.since))

    def has_patience(self, kernel: Kernel) -> Flag:
        return self.steps < jnp.minimum(self.since + _STEPS_AT_ONE_INSTANT + 4 * 2**kernel.slots.bits, MAX_STEPS)


def _all_at_once(kernel: Kernel, tables: Tables, state: State, until: Ticks) -> tuple[State, Flag]:
    at_once = 2 if kernel.options.with_index else 4

    def advance(before: _Progress) -> _Progress:
        state = lax.fori_loop(0, at_once, lambda _, state: kernel.step(tables, state), before.state)
        state = kernel.observe_index(tables, state)
        return before.after(at_once, state, (until - state.story.now).max())

    def goes_on(progress: _Progress) -> Flag:
        return (progress.left > 0) & progress.has_patience(kernel)

    last = lax.while_loop(goes_on, advance, _Progress.start(state, UNSET))
    return last.state, last.left <= 0


def _one_story(kernel: Kernel, tables: Tables, state: State, until: Ticks) -> tuple[State, Flag]:
    def is_behind(state: State) -> Flag:
        has_event = kernel.next_event(tables, state.story).live & (state.story.now == until)
        return ((state.story.now < until) | has_event)[0]

    def advance(before: _Progress) -> _Progress:
        state = kernel.step(tables, before.state)
        return before.after(1, state, (until - state.story.now)[0])

    with laid_out(Layout.SCALAR):
        start = _Progress.start(state, UNSET)
        last = lax.while_loop(lambda each: is_behind(each.state) & each.has_patience(kernel), advance, start)
        return last.state, ~is_behind(last.state)


def _one_by_one(kernel: Kernel, tables: Tables, state: State, until: Ticks) -> tuple[State, Flag]:
    leaves, structure = jax.tree.flatten(state, is_leaf=_is_shared)

    def all_stories(tables: Tables, shared: _Common, own: _Own, until: Ticks) -> tuple[tuple[_Common, _Own], Flag]:
        def next_story(so_far: tuple[_Common, Flag], given: tuple[_Own, Ticks]) -> tuple[tuple[_Common, Flag], _Own]:
            (shared, finished), (own, until) = so_far, given
            story = jax.tree.unflatten(structure, _joined(shared, jax.tree.map(lambda each: each[..., None], own)))
            story, has_arrived = _one_story(kernel, tables, story, jnp.where(finished, until, _BEFORE_START)[None])
            shared, own = _apart(jax.tree.leaves(story, is_leaf=_is_shared))
            return (shared, finished & has_arrived), jax.tree.map(lambda each: each[..., 0], own)

        (shared, finished), own = lax.scan(next_story, (shared, jnp.array(True)), (own, until))
        return (shared, own), finished

    shared, own = _apart(leaves)
    by_story = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), own)
    until += jnp.zeros_like(state.story.now)
    (shared, by_story), finished = as_one_function(all_stories, tables, shared, by_story, until)
    return jax.tree.unflatten(
        structure, _joined(shared, jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), by_story))
    ), finished


def _is_shared(node: object) -> bool:
    return isinstance(node, Shared)


def _apart(leaves: list[Array | Shared]) -> tuple[_Common, _Own]:
    shared = [leaf if isinstance(leaf, Shared) else None for leaf in leaves]
    return shared, [None if isinstance(leaf, Shared) else leaf for leaf in leaves]


def _joined(shared: _Common, own: _Own) -> list[Array | Shared | None]:
    return [common if each is None else each for common, each in zip(shared, own, strict=True)]
