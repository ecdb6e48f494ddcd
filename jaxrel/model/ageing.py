"""Cumulative ageing under a stress that holds each value for a step and repeats, and its inverse.

age(t) = ∫ factor(s) ds from 0 to t
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxrel.numerics.instants import whole_steps


class Ageing(NamedTuple):
    """`factors[s, j]` is the speed of ageing under stress s in step j; `totals[s, j]` the ageing before that step."""

    factors: Float[Array, "stresses steps"]
    totals: Float[Array, "stresses steps+1"]
    step: float

    @staticmethod
    def under(factors: Array, step: float) -> "Ageing":
        return Ageing(factors, jnp.pad(jnp.cumsum(factors, 1) * step, ((0, 0), (1, 0))), step)

    def _locate(self, hours: Array) -> tuple[Array, Array, Array]:
        steps = whole_steps(hours, self.step)
        periods = jnp.floor((steps + 0.5) / self.factors.shape[1])  # `divmod` would take one story at a time.
        return periods, (steps - periods * self.factors.shape[1]).astype(int), hours - steps * self.step

    def speed(self, stress: ArrayLike, hours: Array) -> Array:
        return self.factors[stress, 0 if self.factors.shape[1] == 1 else self._locate(hours)[1]]

    def by(self, stress: ArrayLike, hours: Array) -> Array:
        """The hours of age gained from the mission's start until `hours`."""
        if self.factors.shape[1] == 1:
            return self.factors[stress, 0] * hours
        periods, index, into = self._locate(hours)
        return periods * self.totals[stress, -1] + self.totals[stress, index] + self.factors[stress, index] * into

    def after(self, stress: ArrayLike, hours: Array, gain: Array) -> Array:
        """How long it takes, from `hours` on, to gain that many hours of age."""
        steps = self.factors.shape[1]
        if steps == 1:
            return jnp.where(gain > 0, gain / self.factors[stress, 0], 0.0)
        whole, wanted = self.totals[stress, -1], self.by(stress, hours) + gain
        periods = jnp.floor(wanted / whole)
        rest, index = wanted - periods * whole, jnp.zeros(jnp.shape(wanted), int)
        for bit in reversed(range(steps.bit_length())):
            further = jnp.minimum(index + 2**bit, steps - 1)
            index = jnp.where(self.totals[stress, further] < rest, further, index)
        left = rest - self.totals[stress, index]
        time = (periods * steps + index) * self.step + jnp.where(left > 0, left / self.factors[stress, index], 0.0)
        return jnp.where(gain > 0, jnp.where(jnp.isfinite(periods), jnp.maximum(time - hours, 0.0), jnp.inf), 0.0)
