"""A start from which the long run is soon reached: on a random date, with each part at a random point of its cycle.

Calendars and series never forget their phase, and a part that is renewed by age forgets it slowly. Drawing the phases
leaves the warm-up little to do.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt64

from jaxrel.model.distributions import FAMILIES
from jaxrel.model.system import System
from jaxrel.simulation.primitives import random
from jaxrel.simulation.primitives.rows import Ticks
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.tables import Tables

_AT_ONCE = 1e-9  # Not 0, so that parts still fail in the order of their lives.


class Phases(NamedTuple):
    """The shares that are left of each part's first life, and of its first age interval."""

    life: Float[Array, "parts stories"]
    interval: Float[Array, "parts stories"]


def fail_for_good(system: System) -> np.ndarray:
    """Returns which parts are down in the long run, unless they never age."""
    visited = {part for policy in system.policies for part in policy.parts}
    doomed = np.zeros(len(system.parts), bool)
    for index, part in enumerate(system.parts):
        stays_down = not part.is_repairable or (part.hidden and index not in visited)
        doomed[index] = stays_down and not part.is_markov and (FAMILIES[part.life.name].smooth or index not in visited)
    return doomed


def _share(key: UInt64[Array, " stories"], counter: int) -> Float[Array, " stories"]:
    """Returns the mean of two uniform draws, whose remainder by any period is far more even than that of one."""
    return (random.uniform(random.word(key, counter)) + random.uniform(random.word(key, counter - 1))) / 2


def date(tables: Tables, key: UInt64[Array, " stories"]) -> Ticks:
    if tables.span is None:
        return jnp.zeros(len(key), jnp.int64)
    return tables.clocks.ticks(_share(key, -1) * tables.span.dates)


def warm_up_change(key: UInt64[Array, " stories"], half: Ticks) -> Ticks:
    """Returns a random change of up to a quarter of the warm-up, so that the window opens anywhere in a cycle."""
    return ((_share(key, -3) - 0.5) * half).astype(jnp.int64)


def phases(step: Step, system: System) -> Phases | None:
    if step.tables.span is None:
        return None
    streams = step.draw.streams[: len(system.parts), None]
    left = random.uniform(random.word(random.mix(step.draw.key ^ streams), -1))
    wears = np.array([part.life.name != "exponential" for part in system.parts])[:, None]
    return Phases(jnp.where(fail_for_good(system)[:, None], _AT_ONCE, jnp.where(wears, left, 1.0)), left)
