"""Which side of a date a time falls on, in spite of rounding."""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.numerics.arrays import Values

# Dates that differ by less than this share are the same instant.
INSTANT_SHARE = 1e-12
MOST_TURNS = 1024  # Of the longest of some periods, in their common cycle.

Time = TypeVar("Time", float, Array)


def just_before(end: Time) -> Time:
    """Returns the time at which a mission's final values are read, since nothing happens at its end itself."""
    return end * (1 - 4 * INSTANT_SHARE)


def slack(scale: ArrayLike) -> Array:
    """Returns what to add to a time of that size before it is compared with a date on which it may fall.

    XLA repeats a computation for each of its uses, and may round the copies differently. On a date itself, one copy
    could then choose a table's row, and another count the hours from the row before.
    """
    return INSTANT_SHARE / 10 * jnp.abs(lax.stop_gradient(scale))


def whole_steps(times: ArrayLike, step: ArrayLike) -> Array:
    """Returns how many steps have been completed."""
    return jnp.floor(lax.stop_gradient((times + slack(times)) / step))


def is_whole(numbers: Values, xp: ModuleType = jnp) -> Array:
    return xp.abs(numbers - xp.round(numbers)) <= INSTANT_SHARE * numbers


def common_cycle(periods: Values, xp: ModuleType = jnp) -> tuple[Array, Array]:
    """Returns the least common multiple of the periods, and whether there is one within the limit."""
    turns = np.arange(1, MOST_TURNS + 1)
    fits = is_whole(periods.max() * turns[:, None] / periods, xp).all(1)
    return xp.asarray(periods)[periods.argmax()] * (1 + fits.argmax()), fits.any()
