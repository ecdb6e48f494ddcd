"""How programs are compiled: XLA's options, and `jit` for functions that close over the tables of a large chain."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_MOST_BYTES_IN_A_PROGRAM = 2**20

Options = dict[str, str | int | bool]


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
        leaves = _apart(traced.jaxpr)(*jax.tree.leaves(arguments[self._static :]))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), leaves)


def jit_with_tables(static: int) -> Callable[[Callable[..., Any]], JitWithTables]:
    """The first `static` arguments are static."""
    return functools.partial(JitWithTables, static)


@functools.lru_cache(maxsize=4)
def _apart(closed: core.ClosedJaxpr) -> Callable[..., Any]:
    with jax.ensure_compile_time_eval():
        tables = jax.device_put(closed.consts)
    return functools.partial(jax.jit(functools.partial(jax.core.eval_jaxpr, closed.jaxpr)), tables)


def known_options(wanted: Options) -> Options:
    """Those of these compiler options that this version of JAX takes."""
    known = {}
    for key, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({key: value})  # type: ignore[dict-item]
            known[key] = value
    return known


@functools.cache
def for_small_solves() -> Options:
    """Options for an outermost `jit`, as far as this JAX knows them.

    A small model's solve is many small steps. With these it compiles in a third of the time.
    """
    return known_options({"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False})


@functools.cache
def for_stories() -> Options:
    """Those that this JAX knows. Together they make the kernel some five times faster, and change no result."""
    wanted: Options = {
        # These drop optimisation barriers before fusion, split a step over busy cores, and make the loop scalar.
        "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner,small-while-loop-hoisting",
        "xla_cpu_enable_concurrency_optimized_scheduler": False,
        "xla_cpu_copy_insertion_use_region_analysis": True,
        "xla_cpu_prefer_vector_width": 512,
        # The defaults, in case the process has traded them for quicker compiling.
        "xla_cpu_use_fusion_emitters": True,
        "xla_backend_optimization_level": 3,
    }
    return known_options(wanted)
