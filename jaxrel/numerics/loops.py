"""Loops whose length depends on the numbers, and which can still be differentiated in both directions."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def for_any(flag: Array) -> Array:
    """Returns whether the flag holds in any lane of a `vmap`. On a flag for each lane, `cond` runs both branches."""
    return flag


for_any.def_vmap(lambda _size, _batched, flag: (for_any(flag.any(0)), False))


def repeat(step: Callable[[Array, T], T], turns: Array, most: int, state: T) -> T:
    """Applies `step(turn, state)` `turns` times, up to `most`. Under `vmap` it may get more turns, and must idle."""
    # What `step` computes is kept neither by an idle turn, which would fill it with zeros, nor by the loop.
    step = jax.checkpoint(step, prevent_cse=False)
    inner = min(most, 16 if most <= 256 else 32)

    def guarded(function: Callable[[Array, T], T]) -> Callable[[T, Array], tuple[T, None]]:
        return lambda state, turn: (lax.cond(for_any(turn < turns), function, lambda _, s: s, turn, state), None)

    def run(first: Array, state: T) -> T:
        return lax.scan(jax.checkpoint(guarded(step), prevent_cse=False), state, first + jnp.arange(inner))[0]

    if most == inner:
        return run(jnp.asarray(0), state)
    # In two levels, because an idle turn still costs a pass over the derivatives of all that `step` reads.
    return lax.scan(guarded(run), state, jnp.arange(0, most, inner))[0]
