"""How programs are compiled: XLA's options, and a `jit` that suits them to the program's tables and its work."""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import jax
from jax.extend import core

from jaxrel import interrupts, runtime
from jaxrel.numerics import memory_maps
from jaxrel.numerics.work import fills_an_accelerator, operations

_MOST_BYTES_IN_A_PROGRAM = 2**20
# Unoptimised code loses one to three nanoseconds on each, and optimising it takes a second or more.
_FEW_OPERATIONS = 5e8

Options = dict[str, str | int | bool]
Output = TypeVar("Output")
Flat = Callable[..., list[jax.Array]]  # From the leaves of the arguments to those of the output.

_work = weakref.WeakKeyDictionary[core.ClosedJaxpr, Iterator[float]]()


class JitWithTables(Generic[Output]):
    """Plain `jit` would copy the tables into the program, hash them and write them to the cache of compiled code, which
    takes longer than the solve. Here large ones become arguments. For brief work all do, so that models which differ
    only in their tables share an entry of that cache."""

    def __init__(self, static: int, function: Callable[..., Output]) -> None:
        self.function, self._static = function, static
        self._plain = jax.jit(function, static_argnums=range(static))

    def is_small(self, *arguments: object) -> bool:
        """Returns whether the function's tables may go into a program, as they do under an outer `jit`."""
        return _has_small_tables(self._plain.trace(*arguments).jaxpr)

    def __call__(self, *arguments: object) -> Output:
        with contextlib.nullcontext() if runtime.is_transforming() else self._on_its_device(arguments):
            return self._plain(*arguments) if self.is_small(*arguments) else self._with_tables_apart(arguments, dict)

    def outermost(self, *arguments: object) -> Output:
        """Calls the function under no transformation, with compiler options that suit its work so far."""
        memory_maps.make_room()
        with self._on_its_device(arguments):
            program = self._plain.trace(*arguments).jaxpr
            if runtime.is_on_cpu() and next(_work_so_far(program)) < _FEW_OPERATIONS:
                return self._with_tables_apart(arguments, for_brief_work)
            if _has_small_tables(program):
                return interrupts.when_ready(self._optimised(*arguments))
            return interrupts.when_ready(self._with_tables_apart(arguments, dict))

    def _on_its_device(self, arguments: tuple[object, ...]) -> contextlib.AbstractContextManager[object]:
        return runtime.for_solve(lambda: fills_an_accelerator(self._plain.trace(*arguments).jaxpr.jaxpr))

    def inline(self, *arguments: object) -> Output:
        """Calls the function from another such function, which then shares its tables."""
        traced = self._plain.trace(*arguments)
        return self._through(core.jaxpr_as_fun(traced.jaxpr), traced, arguments)

    @functools.cached_property
    def _optimised(self) -> Callable[..., Output]:
        return jax.jit(self.function, static_argnums=range(self._static), compiler_options=for_small_solves())

    def _with_tables_apart(self, arguments: tuple[object, ...], options: Callable[[], Options]) -> Output:
        traced = self._plain.trace(*arguments)
        apart = _small_apart if _has_small_tables(traced.jaxpr) else _large_apart
        return self._through(apart(traced.jaxpr, traced.fun_name, options), traced, arguments)

    def _through(self, program: Flat, traced: jax.stages.Traced, arguments: tuple[object, ...]) -> Output:
        leaves = program(*jax.tree.leaves(arguments[self._static :]))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), leaves)


def jit_with_tables(static: int) -> Callable[[Callable[..., Output]], JitWithTables[Output]]:
    """Returns a decorator like `jit`, for a function whose first `static` arguments are static."""
    return functools.partial(JitWithTables, static)


def _has_small_tables(closed: core.ClosedJaxpr) -> bool:
    return sum(getattr(table, "nbytes", 0) for table in closed.consts) < _MOST_BYTES_IN_A_PROGRAM


def _work_so_far(closed: core.ClosedJaxpr) -> Iterator[float]:
    """Yields the program's total of operations after each further call."""
    if closed not in _work:
        each = operations(closed.jaxpr)
        _work[closed] = itertools.count(each, each)
    return _work[closed]


def _apart(closed: core.ClosedJaxpr, name: str, options: Callable[[], Options]) -> Flat:
    def program(tables: list[jax.Array], *leaves: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, tables, *leaves)

    program.__name__ = name
    with jax.ensure_compile_time_eval():
        tables = jax.device_put(closed.consts)
    return functools.partial(jax.jit(program, compiler_options=options() or None), tables)


# Each holds a copy of its tables.
_small_apart, _large_apart = functools.lru_cache(maxsize=256)(_apart), functools.lru_cache(maxsize=4)(_apart)


def known_options(wanted: Options) -> Options:
    """Returns those of these compiler options that this version of JAX takes."""
    if _are_known(wanted):
        return dict(wanted)
    return {key: value for key, value in wanted.items() if _are_known({key: value})}


def _are_known(options: Options) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: 0).lower().compile(options)  # type: ignore[arg-type]
        return True
    return False


@functools.cache
def for_brief_work() -> Options:
    """Options for an outermost `jit` that runs for milliseconds: it compiles sooner still than `for_small_solves`."""
    least: Options = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return known_options(least | {"xla_cpu_use_fusion_emitters": False})


@functools.cache
def for_small_solves() -> Options:
    """Options for an outermost `jit`, as far as this JAX knows them.

    A small model's solve is many small steps. With these it compiles in a third of the time.
    """
    return known_options({"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False})


@functools.cache
def for_stories() -> Options:
    """Returns the compiler options that make the kernel some five times faster. They change no result."""
    wanted: Options = {
        # These drop optimisation barriers before fusion, split a step over busy cores, and make the loop scalar.
        "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner,small-while-loop-hoisting",
        # It reuses buffers, which keeps a step in the cache, and on its own thread.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_copy_insertion_use_region_analysis": True,
        "xla_cpu_prefer_vector_width": 512,
        # The defaults, in case the process has traded them for quicker compiling.
        "xla_cpu_use_fusion_emitters": True,
        "xla_backend_optimization_level": 3,
    }
    return known_options(wanted)
