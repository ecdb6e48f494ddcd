"""What it takes for XLA to compile one story's loop as a C compiler would: as one function that writes in place.

No result depends on this module.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxrel.numerics.arrays import Flag

Result = TypeVar("Result")

# XLA aborts if it meets one of these in a call that it is told to compile as one function.
_NEED_THE_RUNTIME = ("scatter", "sort", "top_k", "dot_general", "optimization_barrier", "ffi_call", "custom_call")


def as_one_function(function: Callable[..., tuple[Result, Flag]], *arguments: object) -> tuple[Result, Flag]:
    """Calls a function that closes over no traced value, marked as XLA marks the small loops that it finds by itself.

    Otherwise XLA's runtime would call each operation by itself, which takes some twenty times as long.
    """
    leaves, structure = jax.tree.flatten(arguments)
    empty = {
        place: np.zeros(np.shape(leaf), jnp.result_type(leaf)) for place, leaf in enumerate(leaves) if not np.size(leaf)
    }

    @jax.jit
    def one_function(given: dict[int, Array]) -> tuple[Result, Flag]:
        result, flag = function(
            *jax.tree.unflatten(structure, [(empty | given)[place] for place in range(len(leaves))])
        )
        # XLA also aborts at an argument that its simplifier has left unused.
        return result, after(flag, list(given.values())).reshape(())

    # An argument that XLA found to be constant would be copied into the function, and so be left unused too.
    given = lax.optimization_barrier({place: leaf for place, leaf in enumerate(leaves) if place not in empty})
    result, flag = one_function(given)
    if _needs_runtime(one_function.trace(given).jaxpr.jaxpr):
        return result, flag
    return result, set_xla_metadata(flag, xla_cpu_small_call="true", inlineable="false")


def _needs_runtime(program: core.Jaxpr) -> bool:
    has_one = any(equation.primitive.name.startswith(_NEED_THE_RUNTIME) for equation in program.eqns)
    return has_one or any(map(_needs_runtime, core.subjaxprs(program)))


def fetched(value: Array) -> Array:
    """Makes XLA load at once a value that one story reads from its state.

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
    zeros = [
        lax.shift_right_logical(_low_bits(read), np.int64(32)) for read in reads if isinstance(read, jax.core.Tracer)
    ]
    return functools.reduce(lambda so_far, zero: so_far | zero.astype(so_far.dtype), zeros, value)


def _low_bits(value: Array) -> Array:
    first = value.ravel()[:1]
    return (first.view(jnp.int64) if first.dtype == float else first).astype(jnp.uint32).astype(jnp.int64)


def _latest(_: Sequence[Array], seconds: Sequence[Array]) -> Sequence[Array]:
    return seconds
