"""One chain followed over many stretches of time, with rewards read at any time within them.

    P(2 t) = P(t)²,    G(t) = ∫ P(s) r ds from 0 to t,    G(t + u) = G(u) + P(u) G(t)

The squares are worked out once. A stretch then takes one product for each binary digit of its length. Within it, G is
known at eight times in each doubling of time, with two derivatives, and a quintic joins those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrel.numerics.arrays import Flag, Scalar, Values
from jaxrel.numerics.loops import for_any
from jaxrel.numerics.matrices import propagators

_DOUBLINGS = 26  # From the shortest step to the longest stretch.
_CELLS = 16  # Of each table, which is read in its later half. The first is read all through.
_TABLES = _DOUBLINGS - 2
_TERMS = 8  # Of the series for what is left of a stretch, which holds at most 1/16 jump.

# By power of z: the weights of the value and its two derivatives at 0, and then at 1.
_HERMITE = np.linalg.inv(
    [
        np.polynomial.polynomial.polyval(z, np.polynomial.polynomial.polyder(np.eye(6), n))
        for z in (0, 1)
        for n in range(3)
    ]
)

Tables = Float[Array, "tables nodes stretches 3 rewards"]


class Squares(NamedTuple):
    """A chain's transition matrices over 1, 2, 4, ... short steps."""

    step: Scalar
    generator: Float[Array, "states states"]
    hours: Float[Array, "states states"]  # In each state, over one step.
    matrices: Float[Array, "doublings+1 states states"]

    @staticmethod
    def of(rates: Array, longest: Scalar) -> "Squares":
        def square(matrix: Array, _: None) -> tuple[Array, Array]:
            squared = matrix @ matrix
            return squared / squared.sum(1, keepdims=True), matrix

        step = lax.stop_gradient(longest) / 2**_DOUBLINGS
        first, hours = propagators(rates, step)
        return Squares(step, rates - jnp.diag(rates.sum(1)), hours, lax.scan(square, first, length=_DOUBLINGS + 1)[1])

    @property
    def is_too_stiff(self) -> Flag:
        return -jnp.diag(self.generator).min() * self.step > 1 / 8

    def advance(self, rows: Array, hours: Scalar) -> Array:
        """Returns distributions over the states as they are that much later."""
        steps = jnp.round(lax.stop_gradient(hours) / self.step)
        rest = self.generator * (hours - steps * self.step)

        def digit(doubling: Array, rows: Array) -> Array:
            is_set = (steps.astype(int) >> doubling) & 1 == 1

            def onward(rows: Array) -> Array:
                return jnp.where(is_set, rows @ self.matrices[doubling], rows)

            return lax.cond(for_any(is_set), onward, lambda rows: rows, rows)

        rows = lax.fori_loop(0, _DOUBLINGS + 1, jax.checkpoint(digit, prevent_cse=False), rows)
        return lax.fori_loop(0, _TERMS, lambda n, later: rows + later @ rest / (_TERMS - n), rows)

    def tabulate(self, starts: Float[Array, "stretches states"], rewards: Float[Array, "states rewards"]) -> Tables:
        """Returns G and its two derivatives at the nodes, for stretches that begin with the distributions `starts`."""
        at_start = jnp.hstack([jnp.zeros_like(rewards), rewards, self.generator @ rewards])

        @jax.checkpoint
        def table(gain: Array, matrix: Array) -> tuple[Array, Array]:
            added = jnp.pad(gain, ((0, 0), (0, 2 * gain.shape[1])))
            nodes = lax.scan(lambda node, _: (added + matrix @ node, starts @ node), at_start, length=_CELLS + 1)[1]
            return gain + matrix @ gain, nodes

        tables = lax.scan(table, self.hours @ rewards, self.matrices[:_TABLES])[1]
        return tables.reshape(*tables.shape[:3], 3, -1)


def accrued(tables: Array, row: Values, step: Array, stretch: Values, hours: Array, coarse: Values) -> Array:
    """Returns the rewards in the first `hours` of stretches, from `Tables` by row. `coarse` skips every second node."""
    steps = lax.stop_gradient(hours / step)
    # Not at a power of two, where the end of the longest stretch lies and rounding could choose two tables.
    table = jnp.clip(jnp.frexp(steps * (1 - 1e-7))[1] - 4, 0, _TABLES - 1)
    width = jnp.ldexp(step, table + coarse)
    cell = jnp.clip(jnp.floor(lax.stop_gradient(hours / width) - 1e-7), 0, (_CELLS >> coarse) - 1).astype(int)
    z = (hours / width - cell)[..., None]
    weights = jnp.asarray(_HERMITE[-1])
    for power in _HERMITE[-2::-1]:
        weights = weights * z + power
    weights *= jnp.stack([jnp.ones_like(width), width, width * width] * 2, -1)
    ends = jnp.concatenate([tables[row, table, (cell + end) << coarse, stretch] for end in (0, 1)], -2)
    return (weights[..., None] * ends).sum(-2)
