"""`jax.jit` for functions that may close over the tables of a large chain."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_MOST_BYTES_IN_A_PROGRAM = 2**20


class JitWithTables:
    """Plain `jit` would copy the tables into the program, hash them and write them to the cache of compiled code, which
    takes longer than the solve. Here large ones become arguments."""

    def __init__(self, static: int, function: Callable[..., Any]) -> None:
        self.function, self._static = function, static
        self._plain = jax.jit(function, static_argnums=range(static))

    def is_small(self, *arguments: Any) -> bool:
        """Whether its tables may go into a program, as they do under an outer `jit`."""
        tables = self._plain.trace(*arguments).jaxpr.consts
        return sum(getattr(table, "nbytes", 0) for table in tables) < _MOST_BYTES_IN_A_PROGRAM

    def __call__(self, *arguments: Any) -> Any:
        if self.is_small(*arguments):
            return self._plain(*arguments)
        traced = self._plain.trace(*arguments)
        found = _apart(traced.jaxpr)(*jax.tree.leaves(arguments[self._static :]))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), found)


def jit_with_tables(static: int) -> Callable[[Callable[..., Any]], JitWithTables]:
    """The first `static` arguments are static."""
    return functools.partial(JitWithTables, static)


@functools.lru_cache(maxsize=4)
def _apart(closed: core.ClosedJaxpr) -> Callable[..., Any]:
    with jax.ensure_compile_time_eval():
        tables = jax.device_put(closed.consts)
    return functools.partial(jax.jit(functools.partial(jax.core.eval_jaxpr, closed.jaxpr)), tables)
