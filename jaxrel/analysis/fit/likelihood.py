"""The likelihood of lifetimes, and its maximum.

log L = Σ weight (H(entry) + log P), where H is the cumulative hazard, S = exp(-H), and P is the density at an exact
failure, S(working) - S(time) for one within an interval, and S(time) for a survivor.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.analysis.fit.gamma import Gamma
from jaxrel.analysis.fit.newton import Quadratic, maximise
from jaxrel.analysis.fit.records import Lifetimes
from jaxrel.model import distributions
from jaxrel.numerics.compiling import for_small_solves

# The keys of each family that can be fitted, and the power of time in each one's unit.
FAMILIES = {
    "exponential": {"rate": -1},
    "weibull": {"shape": 0, "scale": 1},
    "lognormal": {"median": 1, "sigma": 0},
    "gamma": {"shape": 0, "scale": 1},
    "gompertz": {"shape": 0, "rate": -1},
    "normal": {"mean": 1, "sd": 1},
}
_MAX_SHAPE = 1e5  # The incomplete gamma function slows down and loses digits beyond it.
_HESSIAN_STEP = 1e-6


class NoMaximum(Exception):
    """The likelihood has no clear maximum. `point` is where the search gave up."""

    def __init__(self, reason: str, point: np.ndarray, log_likelihood: float) -> None:
        super().__init__(reason)
        self.point = point
        self.log_likelihood = log_likelihood


def distribution_of(family: str, parameters: Mapping[str, ArrayLike]) -> distributions.Distribution:
    """Returns the distribution as a fit evaluates it."""
    keys = {key: jnp.asarray(value) for key, value in parameters.items()}
    return Gamma(**keys) if family == "gamma" else distributions.build(family, **keys)


class Likelihood(NamedTuple):
    """The likelihood of one family, at points that hold the logarithms of its parameters.

    With temperatures, a point has one more coordinate, and a part ages at exp(point[-1] * inverse_temperature).
    """

    family: str
    data: Lifetimes
    inverse_temperature: np.ndarray | None  # Of each record: -1 / kT, centred and scaled.

    @classmethod
    def of(cls, family: str, data: Lifetimes, inverse_temperature: np.ndarray | None) -> "Likelihood":
        """Pads the records, with no weight, to one of a few sizes, so that fits share their compiled code."""
        count = len(data.time)
        power_of_two = 2 ** (count - 1).bit_length()
        multiple = max(128, power_of_two if count <= 1024 else power_of_two // 16)
        places = np.arange(-(-count // multiple) * multiple)
        padded = data.rows(places % count)
        padded = padded._replace(weight=padded.weight * (places < count), kelvin=None)
        if inverse_temperature is not None:
            inverse_temperature = inverse_temperature[places % count]
        return cls(family, *jax.device_put((padded, inverse_temperature)))

    def at(self, point: np.ndarray) -> Quadratic:
        """Returns the log-likelihood with its first two derivatives."""
        size = len(point)
        if self.family == "gamma" and point[0] > np.log(_MAX_SHAPE):
            return Quadratic(-np.inf, np.full(size, np.nan), np.full((size, size), np.nan))
        rows = np.asarray(_compiled_values_and_gradients()(point, *self))
        gradient, below, above = np.split(rows[:, 1:], [1, size + 1])
        information = (below - above) / (2 * _HESSIAN_STEP)
        return Quadratic(float(rows[0, 0]), gradient[0], (information + information.T) / 2)

    def _first_guess(self) -> np.ndarray:
        """Returns a point at the exponential's mean life or, if the hazard grows without bound, the longest life."""
        data = jax.device_get(self.data)
        life = data.weight @ (data.time - data.entry) / (data.weight @ data.failed)
        if self.family in ("gompertz", "normal"):
            life = max(life, data.time.max())
        logs = [power * np.log(life) for power in FAMILIES[self.family].values()]
        return np.array(logs if self.inverse_temperature is None else [*logs, 0.0])

    def maximum(self, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, float]:
        """Returns the best point, its covariance, and the log-likelihood there."""
        point, at_point, is_maximum = maximise(self.at, self._first_guess() if start is None else start)
        if is_maximum:
            return point, np.linalg.inv(at_point.information), at_point.value
        farthest = int(np.argmax(np.abs(point)))
        key = [*FAMILIES[self.family], "activation_energy"][farthest]
        end = "infinity" if point[farthest] > 0 or key == "activation_energy" else "0"
        reason = f"these data give its likelihood no clear maximum ('{key}' heads for {end})"
        raise NoMaximum(reason, point, at_point.value)


@functools.cache
def _compiled_values_and_gradients() -> Callable[..., Array]:
    return jax.jit(_values_and_gradients, static_argnums=1, compiler_options=for_small_solves())


def _values_and_gradients(point: Array, family: str, data: Lifetimes, inverse_temperature: Array | None) -> Array:
    """Returns rows of the log-likelihood and its gradient: at the point, then a little below and above on each axis.

    The Hessian comes from their differences, because the incomplete gamma function has no second derivative here.
    """

    def row(at: Array) -> Array:
        return jnp.hstack(jax.value_and_grad(_log_likelihood)(at, family, data, inverse_temperature))

    steps = _HESSIAN_STEP * np.eye(len(point))
    return jax.vmap(row)(point + np.concatenate([np.zeros((1, len(point))), -steps, steps]))


def _log_likelihood(point: Array, family: str, data: Lifetimes, inverse_temperature: Array | None) -> Array:
    life = distribution_of(family, dict(zip(FAMILIES[family], jnp.exp(point), strict=False)))
    log_speed = jnp.zeros_like(data.time) if inverse_temperature is None else point[-1] * inverse_temperature
    speed = jnp.exp(log_speed)
    is_exact = (data.failed == 1) & ~data.is_interval
    # An age that is not needed is set to 0, which costs nothing.
    ages = jnp.stack([data.time * data.is_interval, data.working * ~is_exact, data.entry]) * (data.weight > 0)
    at_end, at_working, at_entry = life.cumulative_hazard(ages * speed)
    log_density = life.log_density(jnp.where(is_exact, data.time * speed, 1.0)) + log_speed
    log_within = jnp.log(-jnp.expm1(-jnp.where(data.is_interval & (data.weight > 0), at_end - at_working, 1.0)))
    log_outcome = jnp.where(is_exact, log_density, jnp.where(data.is_interval, log_within, 0.0) - at_working)
    # Huge hazards cancel to noise, which must not pass for a gain. So the sum is lowered by its rounding error.
    return data.weight @ (log_outcome + at_entry * (1 - 1e-14))
