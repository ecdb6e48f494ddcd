"""The solver for parts whose probability is a formula."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxrel.exact.solvers import Behaviour, Setting, Solver, two_states
from jaxrel.model.formula_values import values
from jaxrel.model.system import Part


class Formulas(Solver):
    description = "a formula"

    def __init__(self, parts: Sequence[Part]) -> None:
        self._terms = [part.formula for part in parts]

    def long_run(self, setting: Setting) -> Behaviour:
        """A model with a formula of time has no steady measures, so any time will do."""
        return self.at(setting, jnp.zeros(1))

    def at(self, setting: Setting, times: Array) -> Behaviour:
        down = values(self._terms, jnp.asarray(setting.numbers), times, jnp)
        down = down * jnp.where((down < 0) | (down > 1), jnp.nan, 1.0)
        return two_states(1 - down, down, jnp.zeros_like(down))
