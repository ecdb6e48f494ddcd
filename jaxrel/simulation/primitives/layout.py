"""The three ways in which stories are laid out, and hints that tell XLA what to work out once. No result depends on them.

On a CPU, XLA gives each value a loop of its own, which works out again all that the value depends on. An accelerator
gets no hints: there, working a value out again is cheaper than a further launch and a trip to memory.
"""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


class Layout(enum.Enum):
    SCALAR = "one story at a time on a CPU, with real branches"
    VECTOR = "a block of stories in a CPU's vectors, with masks for branches"
    WIDE = "very many stories on an accelerator, with masks for branches"


_LAYOUT = contextvars.ContextVar("layout", default=Layout.VECTOR)


@contextlib.contextmanager
def laid_out(layout: Layout) -> Iterator[None]:
    """Sets the layout of the code that is traced inside."""
    token = _LAYOUT.set(layout)
    try:
        yield
    finally:
        _LAYOUT.reset(token)


def is_wide() -> bool:
    return _LAYOUT.get() is Layout.WIDE


def is_scalar() -> bool:
    return _LAYOUT.get() is Layout.SCALAR


def barrier(values: Tree) -> Tree:
    """Has all the values worked out, once, before anything that uses one of them."""
    return lax.optimization_barrier(values) if _LAYOUT.get() is Layout.VECTOR else values


def fetched(value: Array) -> Array:
    """Has a value that one story reads from its state loaded at once.

    XLA would put the load off until after a later write, and copy the whole array to allow that. A scalar loop cannot
    hold a barrier, but XLA never moves a reduction with several results either.
    """
    if not isinstance(value, jax.core.Tracer):
        return value
    operands = [jnp.broadcast_to(value, (2, *value.shape)), jnp.zeros((2, *value.shape), bool)]
    return lax.reduce(operands, [np.zeros((), value.dtype), np.False_], _latest, [0])[0]


def after(value: Array, reads: Sequence[Array]) -> Array:
    """Returns the index or mask, which to XLA now depends on `reads`. LLVM sees that it does not, so this is free.

    XLA writes to an array in place only if all its reads are sure to come first.
    """
    zeros = [lax.shift_right_logical(_low_bits(read), np.int64(32)) for read in reads if isinstance(read, jax.core.Tracer)]
    return functools.reduce(lambda so_far, zero: so_far | zero.astype(so_far.dtype), zeros, value)


def _low_bits(value: Array) -> Array:
    first = value.ravel()[:1]
    return (first.view(jnp.int64) if first.dtype == float else first).astype(jnp.uint32).astype(jnp.int64)


def _latest(_: Sequence[Array], seconds: Sequence[Array]) -> Sequence[Array]:
    return seconds


def together(values: Tree, lanes: int) -> Tree:
    """Those that have one entry for each story are worked out once, in one loop.

    The only loop with several results that XLA makes on a CPU is a reduction. So each value is reduced from two copies.
    """
    if is_scalar():
        return values
    leaves, structure = jax.tree.flatten(values)
    vectors = {id(each): each for each in leaves if isinstance(each, Array) and each.shape in ((lanes,), (1, lanes))}
    if is_wide() or len(vectors) < 2:
        return barrier(values)
    twice = [jnp.broadcast_to(each, (2, lanes)) for each in vectors.values()]
    reduced = lax.reduce(twice, [np.zeros((), each.dtype) for each in twice], _bitwise_or, [0])
    new = {key: each.reshape(old.shape) for (key, old), each in zip(vectors.items(), reduced, strict=True)}
    return jax.tree.unflatten(structure, [new.get(id(each), each) for each in leaves])


def _bitwise_or(firsts: Sequence[Array], seconds: Sequence[Array]) -> list[Array]:
    def bits(value: Array) -> Array:
        return value.view(jnp.int64) if value.dtype == float else value

    return [(bits(first) | bits(second)).view(first.dtype) for first, second in zip(firsts, seconds, strict=True)]
