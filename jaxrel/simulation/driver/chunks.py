"""A chunk of stories on every device: blocks one after another, each small enough to stay in cache."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel import interrupts
from jaxrel.numerics import compiling
from jaxrel.runtime import Devices, is_accelerator
from jaxrel.simulation import blocks
from jaxrel.simulation.blocks import GROUP, Block
from jaxrel.simulation.driver.device_sums import DeviceColumns, joined
from jaxrel.simulation.kernel import Kernel
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.recorders.curves import curve_names

Output = TypeVar("Output")

_LEAST_MEMORY = 2**33  # Of an accelerator that is not there to be asked.


class Shape(NamedTuple):
    lanes: int  # Stories in a block.
    blocks: int  # The most that one device takes in a chunk.


class Chunk(NamedTuple):
    """Blocks on the host, joined, with just the stories that count."""

    columns: Mapping[str, np.ndarray]
    sums: Mapping[str, np.ndarray]
    scores: np.ndarray | None
    curves: np.ndarray | None
    finished: bool


def is_wide(devices: Devices) -> bool:
    return is_accelerator(devices)


def shape_for(kernel: Kernel, devices: Devices) -> Shape:
    """Returns the shape of a chunk.

    A block fits a CPU core's cache, or is as wide as an accelerator's memory allows.
    """
    parts, options, schedule = kernel.parts, kernel.options, kernel.maintenance.schedule
    clocks = len(kernel.slots.parts) - int(schedule.by_age.sum()) * schedule.ends_lives
    rows = 2 * clocks + parts.count * (3 * parts.has_ages + 2 * options.paired) + 32
    rows += 4 * (len(kernel.conditions.network.sums) + len(kernel.speeds.members))
    rows += options.scores * (5 * len(kernel.table.entries) + 2 * parts.count)
    rows += bool(options.importance) * 8 * parts.count
    if not options.is_wide:
        lanes = GROUP if rows >= 768 or not kernel.in_vectors else 512 if rows >= 160 else 1024
        in_results = rows if options.scores or options.importance else 256 + rows // 16
        return Shape(lanes, max(1, 2**22 // in_results // lanes))
    rows += options.points * len(curve_names(kernel.demand.has_level, options.with_index))
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _LEAST_MEMORY) if is_wide(devices) else _LEAST_MEMORY
    # Entries are numbered by 32-bit integers.
    return Shape(int(np.clip(2 ** int(np.log2(min(memory / 64, 2**30) / rows)), GROUP, 2**20)), 1)


def narrowed(shape: Shape, most_lanes: float, fewest_lanes: int) -> Shape:
    """Returns the shape with no more lanes than that, as a power of two, unless that would be too few."""
    return shape._replace(lanes=min(shape.lanes, 2 ** int(np.log2(max(most_lanes, fewest_lanes)))))


def lanes_for(stories: int, most: int) -> int:
    """Returns the width of the fewest equal blocks for the stories. Each compiles anew, so they go up by quarters."""
    needed = -(-stories // -(-stories // most))
    unit = max(GROUP, 2 ** (needed.bit_length() - 1) // 4)
    return min(-(-needed // unit) * unit, most)


def share_of(stories: int, devices: int) -> int:
    """Returns the number of stories that each device takes, in whole groups."""
    return -(-stories // (devices * GROUP)) * GROUP


def run_blocks(
    kernel: Kernel, shape: Shape, tables: Tables, seed: Array, first: Array, count: Array, stop: Array
) -> Block:
    """Simulates `count` blocks. The first three fields gain an axis for them, and the others are joined."""
    # `jit` keeps this trace, so that finding the shapes does not cost a second one.
    block = jax.jit(lambda index: blocks.simulate(kernel, shape.lanes, tables, seed, first + index * shape.lanes, stop))

    def gather(index: Array, whole: Block) -> Block:
        new = block(index)
        kept = jax.tree.map(lambda old, one: lax.dynamic_update_index_in_dim(old, one, index, 0), whole[:3], new[:3])
        return Block._make([*kept, jax.tree.map(jnp.add, whole.curves, new.curves), whole.finished & new.finished])

    like = jax.eval_shape(block, count)
    blank = jax.tree.map(lambda piece: jnp.zeros((shape.blocks, *piece.shape), piece.dtype), like[:3])
    blank = Block._make([*blank, jax.tree.map(jnp.zeros_like, like.curves), jnp.array(True)])
    return lax.fori_loop(jnp.zeros_like(count), count, gather, blank)


@functools.lru_cache(maxsize=32)
def program(kernel: Kernel, shape: Shape, devices: Devices) -> Callable[..., Block]:
    """Returns `run_blocks` for all devices, which take the stories in order. Each output gains an axis of devices.

    With `chosen`, which is for blocks of one group, only the stories of those lanes begin.
    """

    def on_device(
        tables: Tables, seed: Array, first: Array, share: Array, stop: Array, chosen: Array | None = None
    ) -> Block:
        first = first + lax.axis_index("devices") * share
        stop = jnp.minimum(first + share, stop)
        stop = stop if chosen is None else jnp.where(chosen, stop, first)
        return run_blocks(kernel, shape, tables, seed, first, -(-share // shape.lanes), stop)

    return on_each(devices, on_device)


def on_each(devices: Devices, function: Callable[..., Output]) -> Callable[..., Output]:
    """Compiles the function to run on every device with the same arguments. Each output gains an axis of devices."""

    def on_device(*arguments: object) -> Output:
        return jax.tree.map(lambda field: field[None], function(*arguments))

    same, apart = PartitionSpec(), PartitionSpec("devices")
    sharded = jax.shard_map(on_device, mesh=_mesh(devices), in_specs=same, out_specs=apart, check_vma=False)
    return jax.jit(sharded, compiler_options=compiling.for_stories() if devices[0].platform == "cpu" else None)


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("devices",))


def copied_to(devices: Devices, tables: Tables) -> Tables:
    return jax.device_put(tables, NamedSharding(_mesh(devices), PartitionSpec()))


def to_host(running: Block, share: int, stories: int, leaves_columns: bool = False) -> Chunk:
    """Fetches a chunk from the devices. With `leaves_columns`, the columns stay to be summed there."""
    sums, scores, curves, finished = jax.device_get(interrupts.when_ready(running)[1:])
    on_devices = DeviceColumns(running.columns, share, stories)
    sums = {name: joined(values, share, stories, GROUP) for name, values in sums.items()}
    scores = None if scores is None else joined(scores, share, stories)
    curves = None if curves is None else curves.sum(0)
    return Chunk(on_devices if leaves_columns else dict(on_devices), sums, scores, curves, finished.all())


def lanes_of_piece(piece: int, pieces: int) -> np.ndarray:
    """Returns which lanes of a group are in one of its pieces. They are those that its sums add up first."""
    return np.arange(GROUP) % pieces == piece


def of_pieces(done: Sequence[Chunk], pieces: int) -> Chunk:
    """Returns the chunk that the first pieces make up. With all of them it is the unbroken chunk, to the last bit."""

    def stories(*fields: np.ndarray) -> np.ndarray:
        numbers = np.flatnonzero(np.arange(len(fields[0])) % pieces < len(fields))
        return np.stack(fields)[numbers % pieces, numbers]

    def in_pairs(*fields: np.ndarray) -> np.ndarray:
        sums = np.stack([*fields, *[np.zeros_like(fields[0])] * (pieces - len(fields))])
        while len(sums) > 1:
            sums = np.add(*np.split(sums, 2))
        return sums[0]

    columns, sums, scores, curves, finished = zip(*done, strict=True)
    return Chunk(
        jax.tree.map(stories, *columns),
        jax.tree.map(in_pairs, *sums),
        jax.tree.map(stories, *scores),
        jax.tree.map(in_pairs, *curves),
        all(finished),
    )


def one_ahead(launches: Iterable[Output]) -> Iterator[Output]:
    """Yields each once the next has been launched, so that the devices work while the host adds up."""
    pending: list[Output] = []
    for launched in launches:
        yield from pending
        pending = [launched]
    yield from pending
