"""The simulation's core: a pure function from a system, its numbers and a seed to the sums of some stories."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int64

from jaxrel.model.measures import COST_KINDS
from jaxrel.numerics.arrays import Flag
from jaxrel.simulation import stepping
from jaxrel.simulation.features import random_start
from jaxrel.simulation.kernel import Kernel, State
from jaxrel.simulation.primitives import random
from jaxrel.simulation.primitives.layout import Layout, laid_out
from jaxrel.simulation.primitives.sampler import SCORE
from jaxrel.simulation.primitives.tables import WINDOW, Tables
from jaxrel.simulation.recorders.base import Results
from jaxrel.simulation.recorders.breakdowns import sum_in_pairs, with_sums_of_copies
from jaxrel.simulation.recorders.controls import CONTROL
from jaxrel.simulation.recorders.curves import curve_names

# Sums of floats are taken over groups of this many stories, then group by group: the same order in any layout.
GROUP = 256
# Lanes that stay empty. Rows whose length is a power of two all fall on the same few lines of a CPU's cache.
_SPARE_LANES = 16
# Columns that are averages over the window, and those that are totals.
_SHARES, _TOTALS = ("mean.", "unplanned", "unserved"), ("failures", "cost", *COST_KINDS)


class Block(NamedTuple):
    columns: Mapping[str, Float[Array, " stories"]]  # Story by story, as percentiles and pairs of runs need them.
    sums: Mapping[str, Float[Array, "groups 2 rows"]]  # Of each row of a breakdown, and of its square.
    scores: Float[Array, "stories scores"] | None
    curves: Int64[Array, "points curves"] | None  # The changes at each point.
    finished: Flag


def simulate(kernel: Kernel, lanes: int, tables: Tables, seed: ArrayLike, first: ArrayLike, stop: ArrayLike) -> Block:
    """Simulates `lanes` stories from the number `first` on. Those from `stop` on never begin."""
    # Stories that go one by one through their events still start and end in vectors.
    with laid_out(Layout.WIDE if kernel.options.is_wide else Layout.VECTOR):
        return _simulate(kernel, lanes, kernel.completed(tables), seed, first, stop)


def _simulate(kernel: Kernel, lanes: int, tables: Tables, seed: ArrayLike, first: ArrayLike, stop: ArrayLike) -> Block:
    numbers = jnp.arange(lanes + (_SPARE_LANES if kernel.layout is Layout.VECTOR else 0)) + first
    keys = keys_of(seed, numbers)
    state = kernel.start(tables, keys, (numbers < stop) & (jnp.arange(len(keys)) < lanes))
    state, (columns, breakdowns, curves), finished = (_long_run if tables.span else _mission)(kernel, tables, state)
    score = state.plant.get(SCORE.name)
    breakdowns = with_sums_of_copies(kernel.system, breakdowns)
    groups = {name: values[:, :lanes].reshape(len(values), -1, GROUP) for name, values in breakdowns.items()}
    names = curve_names(kernel.demand.has_level, kernel.options.with_index)
    sums = {name: sum_in_pairs(jnp.stack([each, each * each])).transpose(2, 0, 1) for name, each in groups.items()}
    columns = {name: values[:lanes].astype(float) for name, values in columns.items()}
    changes = jnp.column_stack([curves[name] for name in names]) if kernel.options.points else None
    return Block(columns, sums, None if score is None else score.T[:lanes], changes, finished)


def keys_of(seed: ArrayLike, numbers: Array) -> Array:
    """Returns the key of each story's random numbers."""
    return random.word(random.word(jnp.zeros((), jnp.uint64), seed), numbers)


def drift_of(column: str) -> str:
    """Returns the name of the column that holds how far the warm-up's second half differed from the window."""
    return f"drift of {column}"


def _mission(kernel: Kernel, tables: Tables, state: State) -> tuple[State, Results, Flag]:
    state, finished = stepping.run(kernel, tables, state, tables.clocks.end)
    return state, kernel.results(tables, state), finished


def _long_run(kernel: Kernel, tables: Tables, state: State) -> tuple[State, Results, Flag]:
    """Simulates the two halves of the warm-up, and then the window. One loop holds them, so the step compiles once."""
    half = tables.window // (2 * WINDOW)
    start = state.story.now + random_start.warm_up_change(state.story.key, half)

    def columns_of_half(state: State) -> dict[str, Array]:
        columns = kernel.results(tables._replace(window=half), state).columns
        shares = {name: values for name, values in columns.items() if name.startswith(_SHARES)}
        totals = (name for name in columns if name in _TOTALS or name.startswith(CONTROL))
        return shares | {name: columns[name] * (tables.window / half) for name in totals}

    def stage(number: Array, before: tuple[State, dict[str, Array], Flag]) -> tuple[State, dict[str, Array], Flag]:
        state, _, finished = before
        halt = jnp.minimum(
            start + jnp.where(number < 2, (number + 1) * half, 2 * half + tables.window), tables.clocks.end
        )
        after, has_arrived = stepping.run(
            kernel, tables, kernel.restart(tables, state, halt), jnp.where(finished, halt, 0)
        )
        return after, columns_of_half(state), finished & has_arrived

    state, early, finished = lax.fori_loop(0, 3, stage, (state, columns_of_half(state), jnp.array(True)))
    results = kernel.results(tables, state)
    drifts = {drift_of(name): values - results.columns[name] for name, values in early.items()}
    return state, results._replace(columns={**results.columns, **drifts}), finished
