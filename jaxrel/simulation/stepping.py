"""The loops that step a block of stories up to a time: all at once, or one story after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxrel.numerics.arrays import Flag
from jaxrel.simulation.kernel import Kernel, State
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import Layout, laid_out
from jaxrel.simulation.primitives.rows import Ticks
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.recorders.base import Shared

MAX_STEPS = 20_000_000
_STEPS_AT_ONE_INSTANT = 100_000
# XLA aborts if it meets one of these in a loop that it is told to compile as one function.
_NEED_THE_RUNTIME = ("scatter", "sort", "top_k", "dot_general", "optimization_barrier", "ffi_call", "custom_call")


def run(kernel: Kernel, tables: Tables, state: State, until: Ticks) -> tuple[State, Flag]:
    """Also returns whether all got there. It gives up if the stories take too many steps, or stand still."""
    if kernel.layout is not Layout.SCALAR:
        return _all_at_once(kernel, tables, state, until)
    if not kernel.options.with_index:
        return _one_by_one(kernel, tables, state, until)

    def observe(_: Array, before: tuple[State, Flag]) -> tuple[State, Flag]:
        state, finished = before
        assert state.story.halt is not None
        state, has_arrived = _one_by_one(kernel, tables, state, jnp.where(finished, state.story.halt, 0))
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
    """Has XLA compile the loop over stories and their events as one function, as a C compiler would.

    Otherwise its runtime would call each operation by itself, which takes some twenty times as long.
    """
    leaves, structure = jax.tree.flatten(state, is_leaf=lambda node: isinstance(node, Shared))

    def next_story(
        so_far: tuple[list[Shared | None], Flag], given: tuple[list[Array | None], Ticks]
    ) -> tuple[tuple[list[Shared | None], Flag], list[Array | None]]:
        (shared, finished), (own, until) = so_far, given
        joined = [common if each is None else each[..., None] for common, each in zip(shared, own, strict=True)]
        after, has_arrived = _one_story(kernel, tables, structure.unflatten(joined), jnp.where(finished, until, 0)[None])
        shared, own = _apart(structure.flatten_up_to(after))
        return (shared, finished & has_arrived), jax.tree.map(lambda each: each[..., 0], own)

    @jax.jit
    def all_stories(shared: list[Shared | None], own: list[Array | None], until: Ticks) -> tuple:
        return lax.scan(next_story, (shared, jnp.array(True)), (own, until))

    shared, own = _apart(leaves)
    arguments = shared, jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), own), until + jnp.zeros_like(state.story.now)
    (shared, finished), own = all_stories(*arguments)
    if _can_be_one_function(all_stories.trace(*arguments).jaxpr.jaxpr):
        finished = set_xla_metadata(finished, xla_cpu_small_call="true", inlineable="false")
    joined = [common if each is None else jnp.moveaxis(each, 0, -1) for common, each in zip(shared, own, strict=True)]
    return structure.unflatten(joined), finished


def _apart(leaves: list[Array | Shared]) -> tuple[list[Shared | None], list[Array | None]]:
    """Returns the leaves that all stories share, and those of which each has its own."""
    shared = [leaf if isinstance(leaf, Shared) else None for leaf in leaves]
    return shared, [None if isinstance(leaf, Shared) else leaf for leaf in leaves]


def _can_be_one_function(program: core.Jaxpr) -> bool:
    if any(equation.primitive.name.startswith(_NEED_THE_RUNTIME) for equation in program.eqns):
        return False
    return all(map(_can_be_one_function, core.subjaxprs(program)))
