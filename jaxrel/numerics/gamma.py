"""The regularised incomplete gamma functions, with derivatives of any order. JAX's own have only one by the shape."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

# A central difference of the fourth order. With this step its relative error is about 1e-11.
_STEP = 3e-3
_OFFSETS, _WEIGHTS = np.array([-2.0, -1.0, 1.0, 2.0]), np.array([1.0, -8.0, 8.0, -1.0]) / 12

Pair = tuple[Array, Array]


@jax.custom_jvp
def lower(shape: Array, x: Array) -> Array:
    """Returns P(shape, x), for x above 0."""
    return special.gammainc(shape, x)


@jax.custom_jvp
def upper(shape: Array, x: Array) -> Array:
    """Returns 1 - P(shape, x), with its relative accuracy in the tail."""
    return special.gammaincc(shape, x)


def _density(shape: Array, x: Array) -> Array:
    return jnp.exp((shape - 1) * jnp.log(x) - x - special.gammaln(shape))


def _change_of_lower(given: Pair, changes: Pair) -> Array:
    shape, x = jnp.broadcast_arrays(*given)
    return _slope_by_shape(shape, x) * changes[0] + _density(shape, x) * changes[1]


lower.defjvp(lambda given, changes: (lower(*given), _change_of_lower(given, changes)))
upper.defjvp(lambda given, changes: (upper(*given), -_change_of_lower(given, changes)))


@jax.custom_jvp
def _slope_by_shape(shape: Array, x: Array) -> Array:
    return lax.igamma_grad_a(shape, x)


@_slope_by_shape.defjvp
def _(given: Pair, changes: Pair) -> Pair:
    shape, x = given
    score = jnp.log(x) - special.digamma(shape)
    # The step is a share of the change in shape over which the slope changes much, which is less in the tails.
    step = lax.stop_gradient(_STEP / (jnp.abs(score) + 1 / shape + shape**-0.5))
    slopes = jax.vmap(lambda offset: _slope_by_shape(shape + offset * step, x))(_OFFSETS)
    curvature = jnp.tensordot(_WEIGHTS, slopes, 1) / step
    return _slope_by_shape(shape, x), curvature * changes[0] + _density(shape, x) * score * changes[1]
