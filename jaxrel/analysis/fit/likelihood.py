"""The likelihood of lifetimes, and its maximum by Newton's method.

log L = Σ weight (H(entry) + log P), where H is the cumulative hazard, S = exp(-H), and P is the density at an exact
failure, S(working) - S(time) for one within an interval, and S(time) for a survivor.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.analysis.fit.gamma import Gamma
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
_MAX_STEPS = 300
_MAX_SHAPE = 1e5  # The incomplete gamma function slows down and loses digits beyond it.

_DIFFERENCE = 1e-6


class Local(NamedTuple):
    """The log-likelihood at a point, its gradient, and minus its Hessian."""

    height: float
    gradient: np.ndarray
    information: np.ndarray

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in self)


class NoMaximum(Exception):
    """With the point at which the search gave up, and the log-likelihood there."""

    def __init__(self, reason: str, point: np.ndarray, height: float) -> None:
        super().__init__(reason)
        self.point, self.height = point, height


class Likelihood(NamedTuple):
    """A point holds the logarithms of the family's parameters. With `heat`, a part ages at exp(point[-1] * heat)."""

    name: str
    data: Lifetimes
    heat: np.ndarray | None

    @classmethod
    def of(cls, name: str, data: Lifetimes, heat: np.ndarray | None) -> "Likelihood":
        """Filled up with records of no weight to one of a few sizes, so that fits share their compiled code."""
        count = len(data.time)
        step = max(128, 2 ** (count - 1).bit_length() // (1 if count <= 1024 else 16))
        places = np.arange(-(-count // step) * step)
        filled = data.rows(places % count)._replace(kelvin=None)
        filled = filled._replace(weight=filled.weight * (places < count))
        return cls(name, *jax.device_put((filled, None if heat is None else heat[places % count])))

    def at(self, point: np.ndarray) -> Local:
        size = len(point)
        if self.name == "gamma" and point[0] > np.log(_MAX_SHAPE):
            return Local(-np.inf, np.full(size, np.nan), np.full((size, size), np.nan))
        rows = np.asarray(_compiled()(point, *self))
        bends = (rows[1 : size + 1, 1:] - rows[size + 1 :, 1:]) / (2 * _DIFFERENCE)
        return Local(float(rows[0, 0]), rows[0, 1:], (bends + bends.T) / 2)

    def _guess(self) -> np.ndarray:
        """From the exponential's mean life, or for a hazard that grows without bound, from the longest life."""
        data = jax.device_get(self.data)
        life = data.weight @ (data.time - data.entry) / (data.weight @ data.failed)
        life = max(life, data.time.max()) if self.name in ("gompertz", "normal") else life
        powers = FAMILIES[self.name].values()
        return np.array([power * np.log(life) for power in powers] + [0.0] * (self.heat is not None))

    def maximum(self, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, float]:
        """The best point, its covariance, and the log-likelihood there."""
        point, (height, _, information), is_maximum = climb(self.at, self._guess() if start is None else start)
        if is_maximum:
            return point, np.linalg.inv(information), height
        keys, index = FAMILIES[self.name], int(np.argmax(np.abs(point)))
        key, end = [*keys, "activation_energy"][index], "infinity" if point[index] > 0 or index == len(keys) else "0"
        raise NoMaximum(f"these data give its likelihood no clear maximum ('{key}' heads for {end})", point, height)


def climb(at: Callable[[np.ndarray], Local], point: np.ndarray, enough: float = 0.0) -> tuple[np.ndarray, Local, bool]:
    """Newton's method: the last point, and whether it is a clear maximum. A gain below `enough` is not sought."""
    here, stalls = at(point), 0
    for _ in range(_MAX_STEPS if len(point) and here.is_finite else 0):
        curvatures, axes = np.linalg.eigh(here.information)
        step = axes @ (axes.T @ here.gradient / np.maximum(np.abs(curvatures), 1e-12))
        # Where the likelihood only levels off, the gradient vanishes too, but Newton's step stays long.
        if np.abs(step).max() < 1e-7:
            return point + step, here, curvatures.min() >= 1e-4
        if (promise := step @ here.gradient / 2) < enough:
            break
        step /= max(1.0, np.abs(step).max() / 2)
        for _ in range(40):
            trial = at(point + step)
            if trial.is_finite and trial.height >= here.height - 1e-12 * (1 + abs(here.height)):
                break
            step /= 2
        else:
            break
        stalls += min(promise, trial.height - here.height) < 1e-8
        point, here = point + step, trial
        if np.abs(point).max() > 250 or stalls > 10:
            break
    return point, here, False


@functools.cache
def _compiled() -> Callable[..., Array]:
    return jax.jit(_around, static_argnums=1, compiler_options=for_small_solves())


def _around(point: Array, name: str, data: Lifetimes, heat: Array | None) -> Array:
    """The height and gradient at the point, and a little below and above it on each axis.

    The Hessian comes from their differences, because the incomplete gamma function has no second derivative here.
    """
    steps = _DIFFERENCE * np.eye(len(point))
    points = point + np.concatenate([np.zeros((1, len(point))), -steps, steps])
    return jax.vmap(lambda each: jnp.hstack(jax.value_and_grad(_height)(each, name, data, heat)))(points)


def _height(point: Array, name: str, data: Lifetimes, heat: Array | None) -> Array:
    keys = dict(zip(FAMILIES[name], jnp.exp(point), strict=False))
    law = Gamma(**keys) if name == "gamma" else distributions.build(name, **keys)
    log_speed = jnp.zeros_like(data.time) if heat is None else point[-1] * heat
    is_exact, speed = (data.failed == 1) & ~data.is_interval, jnp.exp(log_speed)
    # An age that is not needed is set to 0, which costs nothing.
    ages = jnp.stack([data.time * data.is_interval, data.working * ~is_exact, data.entry]) * (data.weight > 0)
    at_end, at_working, at_entry = law.cumulative_hazard(ages * speed)
    density = law.log_density(jnp.where(is_exact, data.time * speed, 1.0)) + log_speed
    within = jnp.log(-jnp.expm1(-jnp.where(data.is_interval & (data.weight > 0), at_end - at_working, 1.0)))
    outcome = jnp.where(is_exact, density, jnp.where(data.is_interval, within, 0.0) - at_working)
    # Huge hazards cancel to noise, which must not pass for a gain: the height is lowered by its rounding error.
    return data.weight @ (outcome + at_entry * (1 - 1e-14))
