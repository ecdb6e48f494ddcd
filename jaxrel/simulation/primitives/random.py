"""Random numbers as a pure function of the seed, the story and a counter, so that no layout can change them.

Each story reads its own stretch of the SplitMix64 sequence. JAX's own generators cost more than the rest of a step.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.simulation.primitives.layout import barrier
from jaxrel.simulation.primitives.rows import as_float, nearest

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS, _ROOT_HALF_BITS = 0x3FF << 52, int(np.float64(math.sqrt(0.5)).view(np.int64))
# ln 2 in two parts, so that a whole multiple of the first is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469058e-4


def mix(x: Array) -> Array:
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def word(key: Array, counter: ArrayLike) -> Array:
    """Returns 64 random bits, which may serve as another key."""
    return mix(key + (jnp.asarray(counter).astype(jnp.uint64) + np.uint64(1)) * _GOLDEN)


def uniform(bits: Array) -> Array:
    """Returns a uniform number, strictly between 0 and 1."""
    return lax.bitcast_convert_type((bits >> 12) | np.uint64(_ONE_BITS), jnp.float64) - (1 - 2.0**-53)


def exponential(bits: Array) -> Array:
    return -log(barrier(uniform(bits)))


def normal(bits: Array, exponential: Array) -> Array:
    """Returns a standard normal number by Box and Muller's method, given the exponential of the same bits."""
    angle, series = math.pi * (uniform(word(bits, 0)) - 0.5), jnp.zeros(())
    for odd in range(21, 0, -2):
        series = 1 / math.factorial(odd) - series * (angle * angle)
    return jnp.sqrt(2 * exponential) * angle * series


def log(x: Array) -> Array:
    """Returns the logarithm of a positive normal number, within 2 units in the last place.

    On the CPU `jnp.log` calls the C library once for each float64, which keeps the whole step from being vectorised.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = lax.shift_right_logical(bits + (_ONE_BITS - _ROOT_HALF_BITS), np.int64(52)) - 0x3FF
    mantissa = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = jnp.asarray(2 / 19)
    for odd in range(17, 0, -2):
        series = series * (s * s) + 2 / odd
    return as_float(power) * math.log(2) + s * series


def exp(x: Array) -> Array:
    """Returns the exponential within 2 units in the last place, in vectors as `log` does. `x` is cut to ±708."""
    x = jnp.clip(x, -708.0, 708.0)
    power = nearest(x * (1 / math.log(2)))
    whole = power.astype(jnp.int32).astype(float)
    rest = x - whole * _LN2_HIGH - whole * _LN2_LOW
    series = jnp.asarray(1 / math.factorial(13))
    for order in range(12, -1, -1):
        series = series * rest + 1 / math.factorial(order)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(series, jnp.int64) + (power << 52), jnp.float64)


def gamma(bits: Array, shape: Array) -> Array:
    """Returns a gamma variate of scale 1, by Marsaglia and Tsang's rejection.

    Inverting the distribution takes some hundred times as long.
    """
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, drawn = carry
        z = barrier(normal(word(bits, count), exponential(word(bits, count))))
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        bound = 0.5 * z * z + d - d * v + d * log(jnp.maximum(v, 1e-300))
        accepted = (v > 0) & (-exponential(word(bits, count + 1)) < bound)
        return count + 2, jnp.where((drawn < 0) & accepted, d * v, drawn)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[1] < 0).any() & (carry[0] < 200)

    none = -jnp.ones(jnp.broadcast_shapes(bits.shape, d.shape))
    _, drawn = lax.while_loop(unfinished, attempt, (jnp.asarray(0), none))
    return drawn * jnp.where(shape < 1, exp(barrier(-exponential(bits) / shape)), 1.0)
