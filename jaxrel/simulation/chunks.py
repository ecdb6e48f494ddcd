"""A chunk of stories on every device: blocks one after another, each small enough to stay in cache."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel import runtime
from jaxrel.model.system import System
from jaxrel.simulation import biasing, looks, story, tallies
from jaxrel.simulation.clocks import NEVER
from jaxrel.simulation.layout import Layout, Options, layout_of
from jaxrel.simulation.tables import Tables

# Sums of floats are taken over groups of this many stories, then group by group: the same order in any layout.
GROUP = 256
# Lanes that stay empty. Rows whose length is a power of two all fall on the same few lines of a CPU's cache.
_SPARE_LANES = 16


class Shape(NamedTuple):
    lanes: int  # Stories in a block.
    blocks: int  # The most that one device takes in a chunk.


class Chunk(NamedTuple):
    columns: dict[str, Any]  # (stories,)
    sums: dict[str, Any]  # (groups, 2, rows): of each row of a breakdown, and of its square.
    scores: Any  # (stories, scores)
    curves: Any  # (points, curves): the changes at each point.
    finished: Any


def shape_for(layout: Layout, options: Options, device: Any) -> Shape:
    """A CPU core wants a block that fits its cache. An accelerator wants one as wide as its memory allows."""
    rows = 2 * sum(map(len, layout.slots.values())) + layout.parts * (3 * layout.ages + 2 * options.paired) + 32
    rows += options.scores * (5 * len(layout.laws.laws) + 2 * layout.parts)
    if device.platform == "cpu":
        lanes, stories = (
            (1024 if rows < 128 else 512 if rows < 256 else GROUP),
            2**22 // (rows if options.scores else 256 + rows // 16),
        )
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        lanes = stories = int(np.clip(2 ** int(np.log2(memory / (64 * rows))), GROUP, 2**20))
    return Shape(lanes, max(1, stories // lanes))


def run_blocks(
    system: System,
    options: Options,
    shape: Shape,
    tables: Tables,
    seed: Array,
    first: Array,
    blocks: Array,
    stop: Array,
) -> Chunk:
    """`blocks` blocks of the stories from `first` on. Those from `stop` on do not count."""
    layout, keeper = layout_of(system, options.needs_ages), biasing if options.biased else tallies

    def block(place: Array, curves: Any) -> Chunk:
        lanes = np.arange(shape.lanes + _SPARE_LANES)
        numbers = first + place * shape.lanes + lanes
        counted = (numbers < stop) & (lanes < shape.lanes)
        turn, finished = story.tell(layout, options, tables, seed, numbers, counted, curves and curves[0])
        tally, sums = turn.stories.tally, {}
        for name in tally.keys() & {"by cause", "by part"}:
            scale = 1 / turn.clocks.end if name == "by cause" else 1
            values = (tally[name][:, : shape.lanes] * scale).reshape(len(tally[name]), -1, GROUP)
            sums[name] = _sum_in_pairs(jnp.stack([values, values * values])).transpose(2, 0, 1)
        if curves:
            failed = tally["first"] != NEVER
            points = tallies.point_at(turn, jnp.where(failed, tally["first"], 0))
            curves = tally["curves"], curves[1].at[points].add(failed.astype(jnp.int64))
        columns = keeper.columns(turn) | (looks.columns(turn) if options.looks else {})
        columns = {name: values[: shape.lanes] for name, values in columns.items()}
        scores = turn.stories.score.T[: shape.lanes] if options.scores else None
        return Chunk(columns, sums, scores, curves, finished)

    def gather(place: Array, chunk: Chunk) -> Chunk:
        found = block(place, chunk.curves)
        kept = jax.tree.map(
            lambda whole, piece: lax.dynamic_update_index_in_dim(whole, piece, place, 0), chunk[:3], found[:3]
        )
        return Chunk._make([*kept, found.curves, chunk.finished & found.finished])

    sizes = (options.points, len(tallies.curve_names(layout, options))), options.points
    curves = tuple(jnp.zeros(size, jnp.int64) for size in sizes) if options.points else None
    # `jit` keeps this trace, so that finding the shapes does not cost a second one.
    block = jax.jit(block)
    blank = jax.tree.map(
        lambda piece: jnp.zeros((shape.blocks, *piece.shape), piece.dtype), jax.eval_shape(block, blocks, curves)[:3]
    )
    chunk = lax.fori_loop(jnp.zeros_like(blocks), blocks, gather, Chunk._make([*blank, curves, jnp.array(True)]))
    return chunk._replace(curves=jnp.column_stack(chunk.curves) if options.points else None)


def _sum_in_pairs(values: Array) -> Array:
    """Over the last axis. The order of `sum` would depend on the other axes."""
    while values.shape[-1] > 1:
        values = jnp.add(*jnp.split(values, 2, -1))
    return values[..., 0]


@functools.lru_cache(maxsize=32)
def kernel(system: System, options: Options, shape: Shape, devices: tuple[Any, ...]) -> Callable[..., Chunk]:
    """`run_blocks` on each device, one after another in the order of stories. Each output gains an axis of devices."""

    def on_device(tables: Tables, seed: Array, first: Array, blocks: Array, stop: Array) -> Chunk:
        first = first + lax.axis_index("devices") * blocks * shape.lanes
        chunk = run_blocks(system, options, shape, tables, seed, first, blocks, stop)
        return jax.tree.map(lambda field: field[None], chunk)

    sharded = jax.shard_map(
        on_device, mesh=_mesh(devices), in_specs=PartitionSpec(), out_specs=PartitionSpec("devices"), check_vma=False
    )
    return jax.jit(sharded, compiler_options=_cpu_options() if devices[0].platform == "cpu" else None)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("devices",))


def copied_to(devices: tuple[Any, ...], tables: Tables) -> Tables:
    return jax.device_put(tables, NamedSharding(_mesh(devices), PartitionSpec()))


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those that this JAX knows. Together they make the kernel some five times faster, and change no result."""
    wanted = {
        # These drop optimisation barriers before fusion, split a step over busy cores, and make the loop scalar.
        "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner,small-while-loop-hoisting",
        "xla_cpu_enable_concurrency_optimized_scheduler": False,
        "xla_cpu_copy_insertion_use_region_analysis": True,
        "xla_cpu_prefer_vector_width": 512,
        # The defaults, in case the process has traded them for quicker compiling.
        "xla_cpu_use_fusion_emitters": True,
        "xla_backend_optimization_level": 3,
    }
    return runtime.known_options(wanted)


def to_host(chunk: Chunk, blocks: int, stories: int) -> Chunk:
    """As NumPy arrays, with just the stories that count."""
    chunk = jax.device_get(chunk)

    def joined(field: np.ndarray, count: int) -> np.ndarray:
        return field[:, :blocks].reshape(-1, *field.shape[3:])[:count]

    return Chunk(
        {name: joined(values, stories) for name, values in chunk.columns.items()},
        {name: joined(values, -(-stories // GROUP)) for name, values in chunk.sums.items()},
        None if chunk.scores is None else joined(chunk.scores, stories),
        None if chunk.curves is None else chunk.curves.sum(0),
        chunk.finished.all(),
    )
