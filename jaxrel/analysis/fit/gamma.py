"""The gamma distribution with SciPy's incomplete gamma function, for fits.

JAX's own, with its derivative, takes several seconds to compile and is ten times slower on a CPU. A fit is no kernel,
so it can afford a callback.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrel.model import distributions


class Gamma(distributions.Gamma):
    def cumulative_hazard(self, t: Array) -> Array:
        return _cumulative_hazard(jnp.broadcast_to(self.shape, t.shape), t / self.scale)


def _minus_log_upper(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Returns -log Q(shape, x), where Q is the regularised upper incomplete gamma function."""
    result = np.empty(len(x))
    is_early = x < shape
    result[is_early] = -np.log1p(-special.gammainc(shape[is_early], x[is_early]))
    result[~is_early] = -np.log(special.gammaincc(shape[~is_early], x[~is_early]))
    # Where the upper function underflows, Tricomi's confluent function does not.
    is_far = result > 600
    a, far = shape[is_far], x[is_far]
    result[is_far] = far - a * np.log(far) - np.log(special.hyperu(1, 1 + a, far)) + special.gammaln(a)
    return result


def _with_derivatives(shapes: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns the cumulative hazard, and its derivatives by the shape and by the age."""
    results = np.zeros((3, *ages.shape))
    is_aged = np.asarray(ages) > 0
    shape, x = np.asarray(shapes)[is_aged], np.asarray(ages)[is_aged]
    step = 2e-3 * np.minimum(shape, np.sqrt(shape))
    with np.errstate(all="ignore"):
        at = {n: _minus_log_upper(shape + n * step, x) for n in range(-2, 3)}
        hazard = np.exp((shape - 1) * np.log(x) - x - special.gammaln(shape) + at[0])
        by_shape = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
        results[:, is_aged] = at[0], by_shape, hazard
    return tuple(results)


def _from_scipy(shape: Array, x: Array) -> tuple[Array, Array, Array]:
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(_with_derivatives, (like,) * 3, shape, x, vmap_method="broadcast_all")


@jax.custom_jvp
def _cumulative_hazard(shape: Array, x: Array) -> Array:
    return _from_scipy(shape, x)[0]


@_cumulative_hazard.defjvp
def _derivative(given: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    value, by_shape, by_age = _from_scipy(*given)
    return value, by_shape * changes[0] + by_age * changes[1]
