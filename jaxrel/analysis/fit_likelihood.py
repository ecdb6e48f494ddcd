"""The likelihood of lifetimes, and its maximum by Newton's method.

log L = Σ weight (failed × log hazard(time) - H(time) + H(entry))
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model import distributions

# The keys of each family that can be fitted, and the power of time in each one's unit.
FAMILIES = {
    "exponential": {"rate": -1},
    "weibull": {"shape": 0, "scale": 1},
    "lognormal": {"median": 1, "sigma": 0},
    "gamma": {"shape": 0, "scale": 1},
    "gompertz": {"shape": 0, "rate": -1},
    "normal": {"mean": 1, "sd": 1},
}
_MAX_STEPS = 300
_MAX_SHAPE = 1e5  # The incomplete gamma function slows down and loses digits beyond it.


class NoMaximum(Exception):
    pass


class Likelihood(NamedTuple):
    """A point holds the logarithms of the family's parameters. With `heat`, a part ages at exp(point[-1] * heat)."""

    name: str
    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    heat: np.ndarray | None

    def at(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        height, derivative = _height_and_slope(point, *self)
        return float(height), np.asarray(derivative)

    def _information(self, point: np.ndarray) -> np.ndarray:
        # By differences of the exact gradient, because JAX has no second derivative of the incomplete gamma function.
        rows = np.array([self.at(point - h)[1] - self.at(point + h)[1] for h in 1e-6 * np.eye(len(point))]) / 2e-6
        return (rows + rows.T) / 2

    def maximum(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The best point, its covariance, and the log-likelihood there."""
        keys = FAMILIES[self.name]
        life = self.weight @ (self.time - self.entry) / (self.weight @ self.failed)
        # From the exponential's mean life, or for a hazard that grows without bound, from the longest life.
        life = max(life, self.time.max()) if self.name in ("gompertz", "normal") else life
        point = np.array([power * np.log(life) for power in keys.values()] + [0.0] * (self.heat is not None))
        height, derivative = self.at(point)
        for _ in range(_MAX_STEPS):
            information = self._information(point)
            if not np.isfinite(information).all() or (self.name == "gamma" and point[0] > np.log(_MAX_SHAPE)):
                break
            curvatures, axes = np.linalg.eigh(information)
            step = axes @ (axes.T @ derivative / np.maximum(np.abs(curvatures), 1e-12))
            # Where the likelihood only levels off, the gradient vanishes too, but Newton's step stays long.
            if np.abs(step).max() < 1e-7:
                if curvatures.min() < 1e-4:
                    break
                return point + step, np.linalg.inv(information), height
            step /= max(1.0, np.abs(step).max() / 2)
            for _ in range(40):
                trial = self.at(point + step)
                if trial[0] >= height - 1e-12 * (1 + abs(height)) and np.isfinite(trial[1]).all():
                    break
                step /= 2
            else:
                break
            point, (height, derivative) = point + step, trial
            if np.abs(point).max() > 250:
                break
        index = int(np.argmax(np.abs(point)))
        key, end = [*keys, "activation_energy"][index], "infinity" if point[index] > 0 or index == len(keys) else "0"
        raise NoMaximum(f"these data give its likelihood no clear maximum ('{key}' heads for {end})")


@functools.partial(jax.jit, static_argnums=1)
@jax.value_and_grad
def _height_and_slope(
    point: Array, name: str, time: Array, failed: Array, entry: Array, weight: Array, heat: Any
) -> Array:
    law = distributions.build(name, **dict(zip(FAMILIES[name], jnp.exp(point), strict=False)))
    log_speed = jnp.zeros_like(time) if heat is None else point[-1] * heat
    ages = jnp.stack([time, entry]) * jnp.exp(log_speed)
    hazards, died = law.cumulative_hazard(ages), failed == 1
    density = law.log_density(jnp.where(died, ages[0], 1.0)) + log_speed
    return weight @ (jnp.where(died, density, -hazards[0]) + hazards[1])
