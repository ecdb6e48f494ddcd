"""One story, step by step: the kernel's own steps, with a snapshot of the plant after each."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxrel.errors import Unavailable
from jaxrel.numerics.compiling import for_brief_work
from jaxrel.simulation.blocks import keys_of
from jaxrel.simulation.kernel import Kernel, State
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import Layout, laid_out
from jaxrel.simulation.primitives.state import opened
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.recorders.latest import EventRecord

MAX_ENTRIES = 20_000_000  # Steps times parts.
MAX_STEPS = 200_000
_STEPS_AT_ONCE = 256


class Activity(enum.IntEnum):
    """What a part is doing. If several apply, the last in this list counts."""

    WORKS = 0
    IDLES = 1
    IN_REPAIR = 2
    WAITS_FOR_CREW = 3
    WAITS_FOR_SPARE = 4
    DELAYED = 5
    FAILED = 6
    HIDDEN = 7
    VISITED = 8


UP = (Activity.WORKS, Activity.IDLES)


class Snapshot(NamedTuple):
    """The plant after a step."""

    hour: Float[Array, ""]
    event: EventRecord
    activities: Int[Array, " parts"]
    states: Int[Array, " parts"]
    busy: Int[Array, " crews"]
    stages: Int[Array, " charters"]
    is_short: Array
    level: Float[Array, ""]
    charge: Float[Array, " stores"]  # The shares of their sizes that the stores hold, in the order in which they act.


def _activities(kernel: Kernel) -> Array:
    parts, everyone = kernel.parts, np.arange(kernel.parts.count)
    failed, has_speed = parts.failed.of(everyone), parts.member[:, None] >= 0
    applies = {
        Activity.IDLES: has_speed.any() and has_speed & (kernel.speeds.speeds(np.maximum(parts.member, 0)) < 1),
        Activity.IN_REPAIR: failed,
        Activity.WAITS_FOR_CREW: bool(kernel.crews.crews) and kernel.crews.queue.values != UNSET,
        Activity.WAITS_FOR_SPARE: bool(kernel.spares.pools) and kernel.spares.queue.values != UNSET,
        Activity.DELAYED: kernel.repair.delayed.of(everyone),
        Activity.FAILED: failed & np.array([[not part.is_repairable] for part in kernel.system.parts]),
        Activity.HIDDEN: kernel.repair.undetected.of(everyone),
        Activity.VISITED: parts.visited.of(everyone),
    }
    activities = jnp.zeros((parts.count, 1), jnp.int8)
    for activity, holds in applies.items():
        activities = jnp.where(holds, np.int8(activity), activities)
    return activities


def _snapshot(kernel: Kernel, tables: Tables, state: State) -> Snapshot:
    status, event, parts = state.status, state.records[-1], kernel.parts
    assert isinstance(event, EventRecord)
    charge = jnp.zeros((0, 1))
    if status.stores is not None and (stores := tables.supply.stores) is not None:
        charge = jnp.nan_to_num(status.stores.charge / stores.size[:, None])
    with opened(state.plant):
        snapshot = Snapshot(
            state.story.now / tables.clocks.per_hour,
            event,
            _activities(kernel),
            (parts.state.value if parts.is_markov else parts.failed.of(np.arange(parts.count))).astype(jnp.int16),
            kernel.crews.busy.value if kernel.crews.crews else jnp.zeros((0, 1), jnp.int32),
            kernel.charters.stages.value if kernel.charters.slots else jnp.zeros((0, 1), jnp.int32),
            status.is_short,
            1.0 - status.is_short if status.level is None else status.level,
            charge,
        )
    return jax.tree.map(lambda field: field[..., 0], snapshot)


def _start(kernel: Kernel, tables: Tables, seed: Array, number: Array) -> tuple[State, Snapshot]:
    state = kernel.start(tables, keys_of(seed, number[None]), jnp.ones(1, bool))
    return state, jax.tree.map(lambda field: field[None], _snapshot(kernel, tables, state))


def _steps(kernel: Kernel, tables: Tables, state: State) -> tuple[State, Snapshot]:
    def step(before: State, _: None) -> tuple[State, Snapshot]:
        after = kernel.step(tables, before)
        return after, _snapshot(kernel, tables, after)

    with laid_out(Layout.SCALAR):
        return lax.scan(step, state, length=_STEPS_AT_ONCE)


@functools.cache
def _programs() -> list[jax.stages.Wrapped]:
    return [jax.jit(each, static_argnums=0, compiler_options=for_brief_work()) for each in (_start, _steps)]


def watch(kernel: Kernel, tables: Tables, seed: int, number: int) -> Snapshot:
    """Returns snapshots along a first axis: at the start, after each event, and at the mission's end."""
    start, steps = _programs()
    state, first = start(kernel, tables, np.int64(seed), np.int64(number))
    snapshots, most = [jax.device_get(first)], min(MAX_STEPS, MAX_ENTRIES // kernel.parts.count)
    while snapshots[-1].event.live[-1]:
        if (len(snapshots) - 1) * _STEPS_AT_ONCE > most:
            raise Unavailable(f"the story has more events than the limit of {most:,} for a log. Shorten the mission")
        state, more = steps(kernel, tables, state)
        snapshots.append(jax.device_get(more))
    joined = jax.tree.map(lambda *each: np.concatenate(each), *snapshots)
    return jax.tree.map(lambda field: field[: joined.event.live.sum() + 1], joined)
