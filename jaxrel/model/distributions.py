"""Distributions of a time, in hours. Parameters may be arrays, so that one object stands for many parts."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import Check, Record, Rule
from jaxrel.model.schema.quantities import POSITIVE, Number, Quantity
from jaxrel.numerics import gamma

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Distribution(eqx.Module):
    """The distribution of a time, such as a life or a repair."""

    # Whether the density is smooth in the parameters, as likelihood ratios need.
    smooth: ClassVar[bool] = True

    @abc.abstractmethod
    def cumulative_hazard(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def time_at(self, cumulative_hazard: Array) -> Array:
        """Returns the inverse of the cumulative hazard."""

    @abc.abstractmethod
    def log_density(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def restricted_mean(self, t: Array) -> Array:
        """Returns the mean of min(X, t), which is the integral of the survival function up to `t`."""

    @abc.abstractmethod
    def mean(self) -> Array: ...

    def survival(self, t: Array) -> Array:
        return jnp.exp(-self.cumulative_hazard(t))

    def cdf(self, t: Array) -> Array:
        return -jnp.expm1(-self.cumulative_hazard(t))

    def density(self, t: Array) -> Array:
        return jnp.exp(self.log_density(t))

    def quantile(self, share: Array) -> Array:
        return self.time_at(-jnp.log1p(-share))

    def remaining(self, age: Array, exponential: Array) -> Array:
        """Returns the time left at `age`, given a draw of the standard exponential.

        Past the last possible time it is 0.
        """
        return jnp.maximum(self.time_at(self.cumulative_hazard(age) + exponential) - age, 0.0)


def _above_zero(t: Array, function: Callable[[Array], Array], otherwise: Array | float = 0.0) -> Array:
    """Returns `function(t)` where t > 0 and `otherwise` elsewhere, with no NaN in the derivative."""
    return jnp.where(t > 0, function(jnp.where(t > 0, t, 1.0)), otherwise)


def _log_density_at_zero(shape: Array, scale: Array) -> Array:
    return jnp.where(shape == 1, -jnp.log(scale), jnp.where(shape > 1, -jnp.inf, jnp.inf))


def relative_expm1(x: Array | float) -> Array:
    """Returns (exp(x) - 1) / x, and its derivatives, also at 0."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5))), jnp.expm1(safe) / safe)


def _normal_score_at(tail: Array) -> Array:
    """Returns the z with -ln P(Z > z) = `tail`, for a standard normal Z.

    Far out, exp(-tail) underflows, so the asymptotic series is inverted.
    """
    near = jnp.minimum(tail, 600.0)
    lower = near < math.log(2)
    z = jnp.where(lower, 1.0, -1.0) * special.ndtri(jnp.where(lower, -jnp.expm1(-near), jnp.exp(-near)))
    far = jnp.maximum(tail, 600.0)
    guess = jnp.sqrt(2 * far)
    for _ in range(3):
        guess = jnp.sqrt(2 * (far - _LOG_ROOT_TWO_PI - jnp.log(guess * (1 + guess**-2 - 2 * guess**-4))))
    return jnp.where(tail < 600.0, z, guess)


def _normal_excess(z: Array) -> Array:
    """Returns the mean of max(Z - z, 0)."""
    return jnp.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI) - z * special.ndtr(-z)


class Exponential(Distribution):
    rate: Array

    def cumulative_hazard(self, t: Array) -> Array:
        return self.rate * t

    def time_at(self, cumulative_hazard: Array) -> Array:
        return cumulative_hazard / self.rate

    def remaining(self, age: Array, exponential: Array) -> Array:
        return self.time_at(exponential)

    def log_density(self, t: Array) -> Array:
        return jnp.log(self.rate) - self.rate * t

    def density(self, t: Array) -> Array:
        return self.rate * self.survival(t)

    def restricted_mean(self, t: Array) -> Array:
        return t * relative_expm1(-self.rate * t)

    def mean(self) -> Array:
        return 1 / self.rate


class Weibull(Distribution):
    shape: Array
    scale: Array

    def cumulative_hazard(self, t: Array) -> Array:
        return _above_zero(t, lambda t: jnp.exp(self.shape * jnp.log(t / self.scale)))

    def time_at(self, cumulative_hazard: Array) -> Array:
        return _above_zero(cumulative_hazard, lambda h: self.scale * jnp.exp(jnp.log(h) / self.shape))

    def log_density(self, t: Array) -> Array:
        def inside(t: Array) -> Array:
            return jnp.log(self.shape / t) + self.shape * jnp.log(t / self.scale) - self.cumulative_hazard(t)

        return _above_zero(t, inside, _log_density_at_zero(self.shape, self.scale))

    def restricted_mean(self, t: Array) -> Array:
        return self.mean() * _above_zero(self.cumulative_hazard(t), lambda h: gamma.lower(1 / self.shape, h))

    def mean(self) -> Array:
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.shape))


class Lognormal(Distribution):
    median: Array
    sigma: Array

    def _z(self, t: Array) -> Array:
        return jnp.log(t / self.median) / self.sigma

    def cumulative_hazard(self, t: Array) -> Array:
        return _above_zero(t, lambda t: -special.log_ndtr(-self._z(t)))

    def cdf(self, t: Array) -> Array:
        return _above_zero(t, lambda t: special.ndtr(self._z(t)))

    def time_at(self, cumulative_hazard: Array) -> Array:
        return self.median * jnp.exp(self.sigma * _normal_score_at(cumulative_hazard))

    def log_density(self, t: Array) -> Array:
        return _above_zero(t, lambda t: -0.5 * self._z(t) ** 2 - jnp.log(t * self.sigma) - _LOG_ROOT_TWO_PI, -jnp.inf)

    def restricted_mean(self, t: Array) -> Array:
        return _above_zero(
            t, lambda t: self.mean() * special.ndtr(self._z(t) - self.sigma) + t * special.ndtr(-self._z(t))
        )

    def mean(self) -> Array:
        return self.median * jnp.exp(0.5 * self.sigma**2)


class Gamma(Distribution):
    shape: Array
    scale: Array

    def cumulative_hazard(self, t: Array) -> Array:
        def inside(t: Array) -> Array:
            x = t / self.scale
            is_early = x < self.shape
            is_far = x > 500 + 3 * self.shape
            lower = gamma.lower(self.shape, jnp.where(is_early, x, self.shape))
            upper = gamma.upper(self.shape, jnp.where(is_early | is_far, self.shape, x))
            # Where the upper function underflows, its continued fraction has long converged.
            far_x = jnp.where(is_far, x, 500 + 3 * self.shape)
            fraction = 0.0
            for n in range(6, 0, -1):
                fraction = n * (self.shape - n) / (far_x + 2 * n + 1 - self.shape + fraction)  # type: ignore[assignment]
            tail = far_x - self.shape * jnp.log(far_x) + special.gammaln(self.shape)
            tail += jnp.log(far_x + 1 - self.shape + fraction)
            return jnp.where(is_early, -jnp.log1p(-lower), jnp.where(is_far, tail, -jnp.log(upper)))

        return _above_zero(t, inside)

    def time_at(self, cumulative_hazard: Array) -> Array:
        def inverse(wanted: Array) -> Array:
            # Wilson and Hilferty's guess, or the leading term near 0; then Newton's method on ln H against ln t.
            a = self.shape
            cube = a * jnp.maximum(1 - 1 / (9 * a) + _normal_score_at(wanted) / (3 * jnp.sqrt(a)), 0.0) ** 3
            near_zero = jnp.exp((jnp.log(-jnp.expm1(-wanted)) + special.gammaln(a + 1)) / a)

            def improve(_: int, t: Array) -> Array:
                hazard = self.cumulative_hazard(t)
                slope = t * jnp.exp(self.log_density(t) + hazard) / hazard
                return t * jnp.exp(jnp.clip(jnp.log(wanted / hazard) / slope, -2, 2))

            return lax.fori_loop(0, 7, improve, self.scale * jnp.maximum(jnp.maximum(cube, near_zero), 1e-290))

        return _above_zero(cumulative_hazard, inverse)

    def log_density(self, t: Array) -> Array:
        def inside(t: Array) -> Array:
            return self.shape * jnp.log(t / self.scale) - t / self.scale - jnp.log(t) - special.gammaln(self.shape)

        return _above_zero(t, inside, _log_density_at_zero(self.shape, self.scale))

    def restricted_mean(self, t: Array) -> Array:
        return _above_zero(
            t, lambda t: self.mean() * gamma.lower(self.shape + 1, t / self.scale) + t * self.survival(t)
        )

    def mean(self) -> Array:
        return self.shape * self.scale


class Gompertz(Distribution):
    shape: Array
    rate: Array

    def cumulative_hazard(self, t: Array) -> Array:
        return self.shape * jnp.expm1(jnp.minimum(self.rate * t, 300.0))

    def time_at(self, cumulative_hazard: Array) -> Array:
        return jnp.log1p(cumulative_hazard / self.shape) / self.rate

    def log_density(self, t: Array) -> Array:
        return jnp.log(self.shape * self.rate) + jnp.minimum(self.rate * t, 300.0) - self.cumulative_hazard(t)

    def restricted_mean(self, t: Array) -> Array:
        # The closed form is a difference of exponential integrals that cancels. The survival function is smooth, so
        # quadrature serves.
        nodes, weights = np.polynomial.legendre.leggauss(96)
        end = jnp.minimum(t, self.time_at(jnp.asarray(45.0)))
        return end * jnp.tensordot(weights / 2, jax.vmap(lambda x: self.survival(end * x))((nodes + 1) / 2), 1)

    def mean(self) -> Array:
        return self.restricted_mean(jnp.asarray(jnp.inf))


class Normal(Distribution):
    """A normal distribution that is truncated at 0. `centre` and `sd` are those of the normal before truncation."""

    centre: Array
    sd: Array

    def _log_kept(self) -> Array:
        """Returns the logarithm of the probability that the truncation keeps."""
        return special.log_ndtr(self.centre / self.sd)

    def cumulative_hazard(self, t: Array) -> Array:
        return jnp.maximum(self._log_kept() - special.log_ndtr((self.centre - t) / self.sd), 0.0)

    def time_at(self, cumulative_hazard: Array) -> Array:
        return jnp.maximum(self.centre + self.sd * _normal_score_at(cumulative_hazard - self._log_kept()), 0.0)

    def log_density(self, t: Array) -> Array:
        return -0.5 * ((t - self.centre) / self.sd) ** 2 - jnp.log(self.sd) - _LOG_ROOT_TWO_PI - self._log_kept()

    def restricted_mean(self, t: Array) -> Array:
        return self.mean() - self.sd * _normal_excess((t - self.centre) / self.sd) / jnp.exp(self._log_kept())

    def mean(self) -> Array:
        return self.sd * _normal_excess(-self.centre / self.sd) / jnp.exp(self._log_kept())


class Bounded(Distribution):
    """A distribution with a last possible time, which is simplest to give by its survival function."""

    smooth: ClassVar[bool] = False

    def cumulative_hazard(self, t: Array) -> Array:
        return _above_zero(self.survival(t), lambda left: -jnp.log(left), jnp.inf)

    def log_density(self, t: Array) -> Array:
        return _above_zero(self.density(t), jnp.log, -jnp.inf)


class Uniform(Bounded):
    low: Array
    high: Array

    def cdf(self, t: Array) -> Array:
        return jnp.clip((t - self.low) / (self.high - self.low), 0.0, 1.0)

    def survival(self, t: Array) -> Array:
        return jnp.clip((self.high - t) / (self.high - self.low), 0.0, 1.0)

    def time_at(self, cumulative_hazard: Array) -> Array:
        return self.low - (self.high - self.low) * jnp.expm1(-cumulative_hazard)

    def density(self, t: Array) -> Array:
        return jnp.where((t >= self.low) & (t < self.high), 1 / (self.high - self.low), 0.0)

    def restricted_mean(self, t: Array) -> Array:
        return jnp.minimum(t, self.high) - 0.5 * (self.high - self.low) * self.cdf(t) ** 2

    def mean(self) -> Array:
        return 0.5 * (self.low + self.high)


class Triangular(Bounded):
    low: Array
    mode: Array
    high: Array

    def _tails(self, t: Array, power: int) -> tuple[Array, Array]:
        """Returns (t - low)^power and (high - t)^power, each divided by its side's width and the whole width."""
        t = jnp.clip(t, self.low, self.high)
        width = self.high - self.low
        rising = _above_zero(self.mode - self.low, lambda side: (t - self.low) ** power / (side * width))
        falling = _above_zero(self.high - self.mode, lambda side: (self.high - t) ** power / (side * width))
        return rising, falling

    def cdf(self, t: Array) -> Array:
        rising, falling = self._tails(t, 2)
        return jnp.where(t <= self.mode, rising, 1 - falling)

    def survival(self, t: Array) -> Array:
        rising, falling = self._tails(t, 2)
        return jnp.where(t <= self.mode, 1 - rising, falling)

    def time_at(self, cumulative_hazard: Array) -> Array:
        below = -jnp.expm1(-cumulative_hazard)
        width = self.high - self.low
        rising = self.low + jnp.sqrt(below * width * (self.mode - self.low))
        falling = self.high - jnp.sqrt(jnp.exp(-cumulative_hazard) * width * (self.high - self.mode))
        return jnp.where(below * width < self.mode - self.low, rising, falling)

    def density(self, t: Array) -> Array:
        return 2 * jnp.where(t < self.mode, *self._tails(t, 1)) * (t >= self.low)

    def restricted_mean(self, t: Array) -> Array:
        rising, falling = self._tails(t, 3)
        return jnp.where(t <= self.mode, t - rising / 3, self.mean() - falling / 3)

    def mean(self) -> Array:
        return (self.low + self.mode + self.high) / 3


class Fixed(Bounded):
    """A time that never varies. All of its mass is at one point, so it has no density."""

    time: Array

    def cdf(self, t: Array) -> Array:
        return jnp.where(t >= self.time, 1.0, 0.0)

    def survival(self, t: Array) -> Array:
        return jnp.where(t >= self.time, 0.0, 1.0)

    def time_at(self, cumulative_hazard: Array) -> Array:
        return self.time + jnp.zeros_like(cumulative_hazard)

    def density(self, t: Array) -> Array:
        return jnp.zeros_like(t + self.time)

    def restricted_mean(self, t: Array) -> Array:
        return jnp.minimum(t, self.time)

    def mean(self) -> Array:
        return self.time


def build(name: str, **given: Array) -> Distribution:
    """Returns a distribution from the keys of the model format."""
    if name == "exponential":
        return Exponential(given["rate"] if "rate" in given else 1 / given["mean"])
    if name == "lognormal" and "mean" in given:
        return Lognormal(given["mean"] * jnp.exp(-0.5 * given["sigma"] ** 2), given["sigma"])
    if name == "normal":
        return Normal(given["mean"], given["sd"])
    return FAMILIES[name](**given)


FAMILIES: dict[str, type[Distribution]] = {
    family.__name__.lower(): family  # type: ignore[type-abstract]
    for family in (Exponential, Weibull, Lognormal, Gamma, Gompertz, Normal, Uniform, Triangular, Fixed)
}


def check_corners(corners: Mapping[str, float], path: str) -> None:
    """Refuses a `low`, `mode` and `high` that are out of order. A traced number is NaN, and passes."""
    if "low" in corners and corners["low"] >= corners["high"]:
        raise ModelError("'low' must be below 'high'", path)
    if "mode" in corners and (corners["mode"] < corners["low"] or corners["mode"] > corners["high"]):
        raise ModelError("'mode' must lie between 'low' and 'high'", path)


def _in_order(given: dict[str, Number], path: str) -> None:
    check_corners({key: number.base_value for key, number in given.items()}, path)


def rules(dimensions: tuple[str, ...] = ("time",)) -> dict[str, Rule]:
    """Returns the rule that reads each family of distributions, for a quantity with these dimensions."""
    size = Quantity(dimensions)
    positive = Quantity(dimensions, above_low=True)

    def record(check: Check | None = None, **fields: Rule) -> Record:
        return Record(fields, required=tuple(fields), check=check)

    return {
        "exponential": Record({"rate": Quantity(("rate",)), "mean": positive}, one_of=("rate", "mean")),
        "weibull": record(shape=POSITIVE, scale=positive),
        "lognormal": Record({"mean": positive, "median": positive, "sigma": POSITIVE}, ("sigma",), ("mean", "median")),
        "gamma": record(shape=POSITIVE, scale=positive),
        "gompertz": record(shape=POSITIVE, rate=Quantity(("rate",), above_low=True)),
        "normal": record(mean=size, sd=positive),
        "uniform": record(_in_order, low=size, high=size),
        "triangular": record(_in_order, low=size, mode=size, high=size),
        "fixed": Quantity(dimensions, structural_at=(0.0,)),
    }
