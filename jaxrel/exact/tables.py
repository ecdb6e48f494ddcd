"""`jax.jit` for functions that may close over the tables of a large chain."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend import core

_MOST_BYTES_IN_A_PROGRAM = 2**20

F = TypeVar("F", bound=Callable[..., Any])


def jit_with_tables(static: int) -> Callable[[F], F]:
    """The first `static` arguments are static.

    Plain `jit` would copy the tables into the program, hash them and write them to the cache of compiled code, which
    takes longer than the solve. Here large ones become arguments.
    """

    def decorate(function: F) -> F:
        plain = jax.jit(function, static_argnums=range(static))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            traced = plain.trace(*arguments)
            if sum(getattr(table, "nbytes", 0) for table in traced.jaxpr.consts) < _MOST_BYTES_IN_A_PROGRAM:
                return plain(*arguments)
            found = _apart(traced.jaxpr)(*jax.tree.leaves(arguments[static:]))
            return jax.tree.unflatten(jax.tree.structure(traced.out_info), found)

        return cast(F, call)

    return decorate


@functools.lru_cache(maxsize=4)
def _apart(closed: core.ClosedJaxpr) -> Callable[..., Any]:
    with jax.ensure_compile_time_eval():
        tables = jax.device_put(closed.consts)
    return functools.partial(jax.jit(functools.partial(jax.core.eval_jaxpr, closed.jaxpr)), tables)
