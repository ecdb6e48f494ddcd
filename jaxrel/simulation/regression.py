"""The weights of control variates, by least squares. The same code serves NumPy and JAX.

    estimate = mean of (y - β · controls)

The stories fall into two halves, even and odd. Each half takes the weights β that fit the other, so they do not depend
on the controls that they multiply, and the estimate is unbiased.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.numerics.arrays import Values

FEW_FAILURES = 100
_MOST_GAIN = 900  # Beyond this, rounding and events too rare to be seen might outweigh the variance that is left.
_ROUNDING = 1e-9  # Of a control's variance.
_STANDARD_ERRORS = 4


class Halves(NamedTuple):
    """Sums over each half of the stories. Sums of further stories are added field by field."""

    stories: Float[Values, " 2"]
    failures: Float[Values, " 2"]  # Of the system.
    controls: Float[Values, "2 controls"]
    values: Float[Values, "2 values"]
    squares: Float[Values, "2 controls controls"]
    products: Float[Values, "2 controls values"]

    @staticmethod
    def of(counts: Values, failures: Values, controls: Values, values: Values) -> "Halves":
        """Returns the sums over the last axis, whose length is even. `counts` is 1, or 0 where all the rest is 0."""
        counts, failures, controls, values = map(
            apart, (counts[..., None, :], failures[..., None, :], controls, values)
        )
        sums = counts.sum((-1, -2)), failures.sum((-1, -2)), controls.sum(-1), values.sum(-1)
        return Halves(*sums, controls @ controls.swapaxes(-1, -2), controls @ values.swapaxes(-1, -2))

    def about_means(self) -> "Halves":
        """Returns these sums, with the squares and products taken about each half's means."""
        means = (self.controls / (self.stories + (self.stories == 0))[..., None])[..., None]
        squares = self.squares - means * self.controls[..., None, :]
        return self._replace(squares=squares, products=self.products - means * self.values[..., None, :])


def apart(by_story: Float[Values, "*batch rows stories"]) -> Float[Values, "*batch 2 rows half"]:
    """Returns the even stories and the odd ones."""
    return by_story.reshape(*by_story.shape[:-1], by_story.shape[-1] // 2, 2).swapaxes(-1, -2).swapaxes(-2, -3)


def weights(halves: Halves, xp: ModuleType) -> Float[Values, "2 controls values"]:
    """Returns the weights for each half, by Gauss-Jordan elimination of the other half's sums `about_means`.

    A control is left out if it adds nothing to those before it, or if what it adds has a mean that is clearly not 0.
    It then holds a rare event that these stories have not seen, and they cannot tell its weight. With few failures of
    the system all are left out, since what the controls leave over is too rare for its standard error to be trusted.
    """
    count = halves.controls.shape[-1]
    rows = xp.concatenate([halves.squares, halves.products, halves.controls[..., None]], -1)
    for control in range(count):
        row = rows[:, control]
        variance, total = row[:, control], row[:, -1]
        is_used = (variance > _ROUNDING * halves.squares[:, control, control]) & (halves.failures >= FEW_FAILURES)
        is_used &= total * total <= _STANDARD_ERRORS**2 * variance
        row = xp.where(is_used[:, None], row / xp.where(is_used, variance, 1.0)[:, None], 0.0)[:, None]
        rows = xp.where(np.arange(count)[:, None] == control, row, rows - rows[:, :, control, None] * row)
    return rows[::-1, :, count:-1]


def explained(halves: Halves, weights: Float[Values, "2 controls values"]) -> Float[Values, "*batch values values"]:
    """Returns by how much the sums of the values' products fall when the weighted controls are taken from them."""
    mixed = weights.swapaxes(-1, -2) @ (halves.products - halves.squares @ weights / 2)
    return (mixed + mixed.swapaxes(-1, -2)).sum(-3)


def at_least(variance: Values, plain: Values, xp: ModuleType) -> Values:
    """Returns the variance that is claimed for an estimate, from its own and from that of the plain stories."""
    return xp.maximum(variance, plain / _MOST_GAIN)
