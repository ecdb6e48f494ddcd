"""The numbers of one run, in the form that the kernel reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel.model.rules.calendars import Ageing
from jaxrel.model.supply import Supply
from jaxrel.numerics.arrays import Scalar
from jaxrel.simulation.primitives.clocks import Clocks
from jaxrel.simulation.primitives.distributions import Parameters
from jaxrel.simulation.primitives.rows import Ticks

WINDOW = 3  # In warm-ups.


class Span(NamedTuple):
    """A story of the long run starts at a random date, warms up, and is then measured over its window. In hours."""

    dates: Scalar
    warm_up: Scalar

    @property
    def window(self) -> Scalar:
        return WINDOW * self.warm_up

    def doubled(self, times: int | Array) -> "Span":
        return self._replace(warm_up=self.warm_up * 2.0**times)


class Tables(NamedTuple):
    numbers: Float[Array, " refs"]
    parameters: Parameters
    ageing: Ageing
    greatest_stress: Float[Array, " stresses"]  # The greatest factor of each over time.
    clocks: Clocks
    supply: Supply
    peaks: Float[Array, "doublings steps"] | None  # Of a demand series.
    least_outputs: tuple[Scalar, ...]
    steady: list[Float[Array, " states"]]  # For a steady start: the cumulative probabilities of each chain's states.
    window: Ticks  # The time that results are taken over.
    span: Span | None
    times_away: Float[Array, "2 parts"] | None = None  # For importance sampling.

    def scored(self) -> Float[Array, " scores"]:
        """The vector that scores are gradients with respect to."""
        values, shares, *_ = self.parameters
        return jnp.concatenate([*values, shares.ravel(), self.ageing.factors[:, 0], self.numbers])
