"""Which side of a date a time falls on, in spite of rounding."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Dates that differ by less than this share are the same instant.
INSTANT_SHARE = 1e-12

Time = TypeVar("Time", float, Array)


def just_before(end: Time) -> Time:
    """Nothing happens at the mission's end itself, so its values are those at this time."""
    return end * (1 - 4 * INSTANT_SHARE)


def slack(scale: ArrayLike) -> Array:
    """To be added to a time of that size before it is compared with a date on which it may fall.

    XLA repeats a computation for each of its uses, and may round the copies differently. On a date itself, one copy
    could then choose a table's row, and another count the hours from the row before.
    """
    return INSTANT_SHARE / 10 * jnp.abs(lax.stop_gradient(scale))


def whole_steps(times: ArrayLike, step: ArrayLike) -> Array:
    """How many steps have been completed."""
    return jnp.floor(lax.stop_gradient((times + slack(times)) / step))
