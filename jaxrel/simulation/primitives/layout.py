"""The three layouts of stories, and hints that tell XLA what to work out once. No result depends on them.

On a CPU, XLA gives each value a loop of its own, which works out again all that the value depends on. An accelerator
gets no hints: there, working a value out again is cheaper than a further launch and a trip to memory.
"""

import contextlib
import contextvars
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")


class Layout(enum.Enum):
    SCALAR = "one story at a time on a CPU, with real branches"
    VECTOR = "a block of stories in a CPU's vectors, with masks for branches"
    WIDE = "very many stories on an accelerator, with masks for branches"


_LAYOUT = contextvars.ContextVar("layout", default=Layout.VECTOR)
_HAS_OPTIONS = contextvars.ContextVar("has options", default=True)
MOST_READY = 8
_FEW_VALUES = 4  # A barrier on more is there for their order, and copying them all would cost more than it saves.


@contextlib.contextmanager
def laid_out(layout: Layout) -> Iterator[None]:
    """Sets the layout of the code that is traced inside."""
    token = _LAYOUT.set(layout)
    try:
        yield
    finally:
        _LAYOUT.reset(token)


@contextlib.contextmanager
def with_compiler_options(has_options: bool) -> Iterator[None]:
    """Says whether the code that is traced inside gets jaxrel's options. Under a user's `jit` it does not.

    XLA then drops all barriers before it joins loops, so `barrier` makes its values by a reduction too.
    """
    token = _HAS_OPTIONS.set(has_options)
    try:
        yield
    finally:
        _HAS_OPTIONS.reset(token)


def is_wide() -> bool:
    return _LAYOUT.get() is Layout.WIDE


def is_scalar() -> bool:
    return _LAYOUT.get() is Layout.SCALAR


def barrier(values: Tree) -> Tree:
    """Makes XLA work out all the values, once, before anything that uses one of them."""
    if _LAYOUT.get() is not Layout.VECTOR:
        return values
    if not _HAS_OPTIONS.get() and len(jax.tree.leaves(values)) <= _FEW_VALUES:
        values = jax.tree.map(lambda each: _reduced([each])[0] if _is_vector(each) else each, values)
    return lax.optimization_barrier(values)


def as_one_task(function: Callable[[], Tree]) -> Tree:
    """Returns the function's result, whose loops XLA's runtime schedules as one. The function may set no variable.

    If more than `MOST_READY` tasks are ready at once, XLA hands some to other threads, which doubles a step's time.
    """
    if _LAYOUT.get() is not Layout.VECTOR:
        return function()
    return jax.tree.map(lambda each: set_xla_metadata(each, inlineable="false"), jax.jit(function)())


def _is_vector(value: object) -> bool:
    return isinstance(value, Array) and value.ndim == 1 and len(value) > 1


def _reduced(vectors: Sequence[Array]) -> Sequence[Array]:
    """Returns the same values, as the results of one reduction. XLA joins no later work to that."""
    # XLA refuses floats of two widths in one reduction, so the shorter then go as integers.
    has_long = any(each.dtype == jnp.float64 for each in vectors)
    of_one_width = [each.view(jnp.int32) if has_long and each.dtype == jnp.float32 else each for each in vectors]
    twice = [jnp.broadcast_to(each, (2, each.shape[-1])) for each in of_one_width]
    reduced = lax.reduce(twice, [np.zeros((), each.dtype) for each in twice], _bitwise_or, [0])
    return [new.view(old.dtype) for new, old in zip(reduced, vectors, strict=True)]


def together(values: Tree, lanes: int) -> Tree:
    """Makes XLA work out the values that have one entry for each story once, and all in one loop.

    The only loop with several results that XLA makes on a CPU is a reduction. So each value is reduced from two copies.
    """
    if is_scalar():
        return values
    leaves, structure = jax.tree.flatten(values)
    vectors = {id(each): each for each in leaves if isinstance(each, Array) and each.shape in ((lanes,), (1, lanes))}
    if is_wide() or len(vectors) < 2:
        return barrier(values)
    reduced = _reduced(list(vectors.values()))
    new = {key: each.reshape(old.shape) for (key, old), each in zip(vectors.items(), reduced, strict=True)}
    return jax.tree.unflatten(structure, [new.get(id(each), each) for each in leaves])


def _bitwise_or(firsts: Sequence[Array], seconds: Sequence[Array]) -> list[Array]:
    def bits(value: Array) -> Array:
        return value.view(f"int{8 * value.dtype.itemsize}") if jnp.issubdtype(value.dtype, jnp.floating) else value

    return [(bits(first) | bits(second)).view(first.dtype) for first, second in zip(firsts, seconds, strict=True)]
