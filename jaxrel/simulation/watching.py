"""One story, step by step: the kernel's own steps, with a picture of the plant after each."""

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
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET, first_in_queue
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.recorders.latest import Deed

MAX_ENTRIES = 20_000_000  # Steps times parts.
MAX_STEPS = 200_000
_STEPS_AT_ONCE = 256


class Activity(enum.IntEnum):
    """Of a part. The last that applies counts."""

    WORKS = 0
    IDLES = 1
    IN_REPAIR = 2
    WAITS_FOR_CREW = 3
    WAITS_FOR_SPARE = 4
    DELAYED = 5
    FAILED = 6
    HIDDEN = 7
    VISITED = 8


class Picture(NamedTuple):
    """After a step."""

    hour: Float[Array, ""]
    deed: Deed
    activities: Int[Array, " parts"]
    states: Int[Array, " parts"]
    repair_begins: Float[Array, ""]  # If the step's part now has a repair that is booked: the hour.
    busy: Int[Array, " crews"]
    is_short: Array
    level: Float[Array, ""]
    charge: Float[Array, " stores"]  # In the order in which they act, as shares of their sizes.


def _activities(kernel: Kernel, state: State) -> Array:
    plant, parts = state.plant, np.arange(kernel.parts.count)

    def flags(words: Array | None) -> Array | bool:
        return words is not None and rows.unpack(words, parts)

    failed, ages = flags(plant.parts.failed), plant.parts.ages
    applies = {
        Activity.IDLES: ages is not None and (ages.rate < 1) & np.isin(parts, kernel.parts.dependent)[:, None],
        Activity.IN_REPAIR: failed,
        Activity.WAITS_FOR_CREW: plant.crews is not None and plant.crews.queue != UNSET,
        Activity.WAITS_FOR_SPARE: plant.spares is not None and plant.spares.queue != UNSET,
        Activity.DELAYED: flags(plant.repair.delayed),
        Activity.FAILED: failed & np.array([[not part.is_repairable] for part in kernel.system.parts]),
        Activity.HIDDEN: flags(plant.repair.undetected),
        Activity.VISITED: flags(plant.maintenance and plant.maintenance.on_planned_outage),
    }
    activities = jnp.zeros((len(parts), 1), jnp.int8)
    for activity, holds in applies.items():
        activities = jnp.where(holds, np.int8(activity), activities)
    return activities


def _picture(kernel: Kernel, tables: Tables, before: State, state: State) -> Picture:
    (plant, status), deed, now, clocks = (state.plant, state.status), state.records[-1], state.story.now, tables.clocks
    assert isinstance(deed, Deed)
    begins, busy = now, jnp.zeros((0, 1), jnp.int32) if plant.crews is None else plant.crews.busy
    if plant.diary is not None and before.plant.diary is not None:
        crew = lookup(kernel.crews.crew, deed.part)
        free = clocks.time(first_in_queue(before.plant.diary, kernel.bookings.crew, crew))
        begins = jnp.where((plant.diary != before.plant.diary).any(0), jnp.maximum(free, now), now)
        busy = kernel.bookings.busy(clocks, plant.diary, now)
    states = rows.unpack(plant.parts.failed, np.arange(kernel.parts.count)) * 1
    charge = jnp.zeros((0, 1))
    if status.stores is not None and (stores := tables.supply.stores) is not None:
        charge = jnp.nan_to_num(status.stores.charge / stores.size[:, None])
    picture = Picture(
        now / clocks.per_hour,
        deed,
        _activities(kernel, state),
        (states if plant.parts.state is None else plant.parts.state).astype(jnp.int16),
        begins / clocks.per_hour,
        busy,
        status.is_short,
        1.0 - status.is_short if status.level is None else status.level,
        charge,
    )
    return jax.tree.map(lambda field: field[..., 0], picture)


def _start(kernel: Kernel, tables: Tables, seed: Array, number: Array) -> tuple[State, Picture]:
    state = kernel.start(tables, keys_of(seed, number[None]), jnp.ones(1, bool))
    return state, jax.tree.map(lambda field: field[None], _picture(kernel, tables, state, state))


def _steps(kernel: Kernel, tables: Tables, state: State) -> tuple[State, Picture]:
    def step(before: State, _: None) -> tuple[State, Picture]:
        after = kernel.step(tables, before)
        return after, _picture(kernel, tables, before, after)

    return lax.scan(step, state, length=_STEPS_AT_ONCE)


@functools.cache
def _programs() -> list[jax.stages.Wrapped]:
    return [jax.jit(each, static_argnums=0, compiler_options=for_brief_work()) for each in (_start, _steps)]


def watch(kernel: Kernel, tables: Tables, seed: int, number: int) -> Picture:
    """Pictures along a first axis: at the start, after each event, and at the mission's end."""
    start, steps = _programs()
    state, first = start(kernel, tables, np.int64(seed), np.int64(number))
    pictures, most = [jax.device_get(first)], min(MAX_STEPS, MAX_ENTRIES // kernel.parts.count)
    while pictures[-1].deed.live[-1]:
        if (len(pictures) - 1) * _STEPS_AT_ONCE > most:
            raise Unavailable(f"the story has more events than the limit of {most:,} for a log. Shorten the mission")
        state, more = steps(kernel, tables, state)
        pictures.append(jax.device_get(more))
    joined = jax.tree.map(lambda *each: np.concatenate(each), *pictures)
    return jax.tree.map(lambda field: field[: joined.deed.live.sum() + 1], joined)
