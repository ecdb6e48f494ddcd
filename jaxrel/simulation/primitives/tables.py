"""The numbers of one run, in the form that the kernel reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel.model.ageing import Ageing
from jaxrel.simulation.primitives.clocks import Clocks
from jaxrel.simulation.primitives.distributions import Parameters


class Tables(NamedTuple):
    numbers: Float[Array, " refs"]
    parameters: Parameters
    ageing: Ageing
    clocks: Clocks
    peaks: Float[Array, "doublings steps"] | None  # Row b has the greatest demand in the 2^b steps from each step on.
    steady: list[Float[Array, " states"]]  # For a steady start: the cumulative probabilities of each chain's states.

    def scored(self) -> Float[Array, " scores"]:
        """The vector that scores are gradients with respect to."""
        values, shares, _ = self.parameters
        return jnp.concatenate([*values, shares.ravel(), self.ageing.factors[:, 0], self.numbers])
