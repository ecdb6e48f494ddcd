"""How fine a mesh a repaired part needs, and the error that is left where its mesh is too coarse.

If cycles of life and repair have the mean m and the variance s², the probability of being down swings about its
long-run value with the relative amplitude 2 exp(-2 π² s² t / m³). A cycle on cells of width h adds h² / 6 to s².
The two resolutions then differ by more than the error, except for harmonics that both have damped away. Those have an
amplitude of at most 2 exp(-3 w² / h²), where w is the width of the life's distribution.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.renewal.mesh import Mesh
from jaxrel.exact.renewal.regimes import Visited
from jaxrel.model import spreads
from jaxrel.model.spreads import Spread
from jaxrel.model.system import INSTANT
from jaxrel.numerics.arrays import Values

_WIDTHS_A_STRETCH = 8.0
_WIDTHS_A_PERIOD = 8.0  # On a mesh that is not refined.
_FAR_LEFT = 12.0  # Widths before its centre, at which a life hardly ever ends.
_NARROW = 0.15  # A coefficient of variation above which the swings die within a few cycles.
_FADED = 12.0  # The exponent at which the swings no longer matter.
_CURVE_POINTS = 100  # If the swings fade before a curve's first point, they need not be resolved.
_USUAL = 2.5  # Widths before its centre, at which a repair seldom ends.
_MISPLACED = 0.3  # Of a cell. It covers five parts in parallel, against their closed form.
_LONGEST = 1e100


class Cycle(NamedTuple):
    """The spreads of each part's life and downtime, in hours at its speed of ageing."""

    life: Spread
    wait: Spread  # From a failure until the part is back.

    @staticmethod
    def of(visits: Sequence[Visited], numbers: Values, speeds: Values, xp: ModuleType = np) -> "Cycle":
        life = spreads.of([visit.life for visit in visits], numbers, xp)
        downtimes = [(*visit.downtime, INSTANT, INSTANT) for visit in visits]
        first, second = (spreads.of([terms[turn] for terms in downtimes], numbers, xp) for turn in (0, 1))
        wait = Spread(first.centre + second.centre, xp.hypot(first.width, second.width), first.reach + second.reach)
        life = Spread(*(times / xp.maximum(speeds, 1 / _LONGEST) for times in life))
        return Cycle(*(Spread(*(xp.minimum(times, _LONGEST) for times in spread)) for spread in (life, wait)))

    @property
    def variation(self) -> Values:
        """Returns the coefficient of variation of a whole cycle."""
        return (self.life.width**2 + self.wait.width**2) ** 0.5 / (self.life.centre + self.wait.centre)

    @property
    def damping(self) -> Values:
        """Returns the rate at which the swings fade."""
        return 2 * np.pi**2 * self.variation**2 / (self.life.centre + self.wait.centre)

    @property
    def margin(self) -> Array:
        """Returns a factor on the estimated error, for lives that are wider than their centres.

        Such a life has a density that is infinite at 0, or nearly so, and converges slowly.
        """
        return jnp.clip(jnp.nan_to_num(self.life.width / self.life.centre).max(), 1.0, 4.0)

    @property
    def shortest_usual_wait(self) -> Values:
        return self.wait.centre - _USUAL * self.wait.width

    def unresolved_returns(self, mesh: Mesh, period: Array) -> Array:
        """Returns the relative error if the repairs that a visit starts end within a cell or two, but not at once.

        The cubics then misplace the hours for which several parts are down together, by a share of that cell. Such
        parts are down together for a quarter of the period or so, and for the repair.
        """
        past_the_edge = jnp.minimum(_USUAL * self.wait.width, self.wait.centre)
        cell = mesh.widest(past_the_edge, period)
        misplaced = jnp.minimum(_MISPLACED * cell, past_the_edge) * jnp.exp(-((2 * self.wait.width / cell) ** 2))
        return misplaced / (self.wait.centre + period / 4)

    def _scale(self, xp: ModuleType) -> Values:
        """Returns the span of time that the mesh must resolve."""
        variation = xp.minimum(self.variation, self.life.width / self.life.centre)
        return self.life.width * xp.maximum(variation / _NARROW, 1.0) ** 2

    def stretches(self, end: Values | float, xp: ModuleType = np) -> Values:
        """Returns how many equal stretches a mission with no visits needs, each with a mesh of its own."""
        swinging = xp.minimum(end, _CURVE_POINTS * _FADED / self.damping)
        return xp.where(self._can_fail(end), swinging / (_WIDTHS_A_STRETCH * self._scale(xp)), 0.0)

    def refinement(self, period: Values) -> Values:
        """Returns the factor by which the number of cells from one visit to the next must grow."""
        return np.where(self._can_fail(period), period / (_WIDTHS_A_PERIOD * self._scale(np)), 0.0)

    def _can_fail(self, hours: Values | float) -> Values:
        return hours > self.life.centre - _FAR_LEFT * self.life.width

    def unresolved(self, hours: Array, cell_widths: Array) -> Array:
        """Returns the relative error that both resolutions share, `hours` after a fresh start, as (parts, times)."""
        cycle = Cycle(*(Spread(*(jnp.asarray(times)[:, None] for times in spread)) for spread in self))
        exponent = jnp.maximum(cycle.damping * hours, 3 * (cycle.life.width / cell_widths) ** 2)
        return jnp.where(cycle._can_fail(hours), 2 * jnp.exp(-exponent), 0.0)
