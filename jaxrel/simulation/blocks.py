"""The simulation's core: a pure function from a system, its numbers and a seed to the sums of some stories."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int64

from jaxrel.model.measures import COST_KINDS
from jaxrel.numerics.arrays import Flag
from jaxrel.simulation.features import random_start
from jaxrel.simulation.kernel import Kernel, State
from jaxrel.simulation.primitives import fusion, random
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.rows import Ticks
from jaxrel.simulation.primitives.tables import WINDOW, Tables
from jaxrel.simulation.recorders.base import Results
from jaxrel.simulation.recorders.curves import curve_names

MAX_STEPS = 20_000_000
_STEPS_AT_ONE_INSTANT = 100_000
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
    """`lanes` stories from the number `first` on. Those from `stop` on never begin."""
    with fusion.laid_out(kernel.options.is_wide):
        return _simulate(kernel, lanes, tables, seed, first, stop)


def _simulate(kernel: Kernel, lanes: int, tables: Tables, seed: ArrayLike, first: ArrayLike, stop: ArrayLike) -> Block:
    numbers = jnp.arange(lanes + (0 if kernel.options.is_wide else _SPARE_LANES)) + first
    keys = keys_of(seed, numbers)
    state = kernel.start(tables, keys, (numbers < stop) & (jnp.arange(len(keys)) < lanes))
    state, (columns, breakdowns, curves), finished = (_long_run if tables.span else _mission)(kernel, tables, state)
    score = state.story.draws.score
    groups = {name: values[:, :lanes].reshape(len(values), -1, GROUP) for name, values in breakdowns.items()}
    names = curve_names(kernel.demand.has_level, kernel.options.with_index)
    sums = {name: _sum_in_pairs(jnp.stack([each, each * each])).transpose(2, 0, 1) for name, each in groups.items()}
    columns = {name: values[:lanes].astype(float) for name, values in columns.items()}
    changes = jnp.column_stack([curves[name] for name in names]) if kernel.options.points else None
    return Block(columns, sums, None if score is None else score.T[:lanes], changes, finished)


def keys_of(seed: ArrayLike, numbers: Array) -> Array:
    """Of the stories' random numbers."""
    return random.word(random.word(jnp.zeros((), jnp.uint64), seed), numbers)


def drift_of(column: str) -> str:
    """The column that holds how far the second half of the warm-up differed from the window."""
    return f"drift of {column}"


def _mission(kernel: Kernel, tables: Tables, state: State) -> tuple[State, Results, Flag]:
    state, finished = _run(kernel, tables, state, tables.clocks.end)
    return state, kernel.results(tables, state), finished


def _long_run(kernel: Kernel, tables: Tables, state: State) -> tuple[State, Results, Flag]:
    """Three stages: the two halves of the warm-up, and the window. One loop holds them, so the step compiles once."""
    half = tables.window // (2 * WINDOW)
    start = state.story.now + random_start.warm_up_change(state.story.key, half)

    def columns_of_half(state: State) -> dict[str, Array]:
        columns = kernel.results(tables._replace(window=half), state).columns
        shares = {name: values for name, values in columns.items() if name.startswith(_SHARES)}
        return shares | {name: columns[name] * (tables.window / half) for name in _TOTALS if name in columns}

    def stage(number: Array, before: tuple[State, dict[str, Array], Flag]) -> tuple[State, dict[str, Array], Flag]:
        state, _, finished = before
        halt = jnp.minimum(
            start + jnp.where(number < 2, (number + 1) * half, 2 * half + tables.window), tables.clocks.end
        )
        after, has_arrived = _run(kernel, tables, kernel.restart(tables, state, halt), jnp.where(finished, halt, 0))
        return after, columns_of_half(state), finished & has_arrived

    state, early, finished = lax.fori_loop(0, 3, stage, (state, columns_of_half(state), jnp.array(True)))
    results = kernel.results(tables, state)
    drifts = {drift_of(name): values - results.columns[name] for name, values in early.items()}
    return state, results._replace(columns={**results.columns, **drifts}), finished


class _Progress(NamedTuple):
    state: State
    steps: Array
    left: Array  # The ticks of the story that is furthest behind,
    since: Array  # and the step from which it has stood there.


def _run(kernel: Kernel, tables: Tables, state: State, until: Ticks) -> tuple[State, Flag]:
    """Also returns whether all got there. It gives up if the stories take too many steps, or stand still."""
    patience, at_once = _STEPS_AT_ONE_INSTANT + 4 * 2**kernel.slots.bits, 2 if kernel.options.with_index else 4

    def advance(before: _Progress) -> _Progress:
        state = lax.fori_loop(0, at_once, lambda _, state: kernel.step(tables, state), before.state)
        state = kernel.observe_index(tables, state)
        steps, left = before.steps + at_once, (until - state.story.now).max()
        return _Progress(state, steps, left, jnp.where(left < before.left, steps, before.since))

    def goes_on(progress: _Progress) -> Flag:
        return (progress.left > 0) & (progress.steps < jnp.minimum(progress.since + patience, MAX_STEPS))

    zero = jnp.zeros((), jnp.int64)
    last = lax.while_loop(goes_on, advance, _Progress(state, zero, zero + UNSET, zero))
    return last.state, last.left <= 0


def _sum_in_pairs(values: Array) -> Array:
    """Over the last axis. The order of `sum` would depend on the other axes."""
    while values.shape[-1] > 1:
        values = jnp.add(*jnp.split(values, 2, -1))
    return values[..., 0]
