"""Cells over the time from one visit to the next, and cubics through what accrues in them.

edge_i = (i / n)² of a zone
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The first zone's share of a stretch in which nothing marks its end.
NO_PAUSE = 2.0**-10
NARROWEST = 1e-6  # Times that differ by less than this share begin no zones of their own.


@dataclass(frozen=True)
class Mesh:
    """The cells from one visit to the next, in two zones: the visit's outage, and the rest of the period.

    Cells widen in each zone, as things change fastest at its start.

    The outages or the repairs that a visit starts may all end at much the same time. Several parts then come back
    together, which no cubic follows. So each of `breaks` such times begins a further zone.

    Everything is solved twice: on these cells, and on pairs of them. The difference gives the error.
    """

    paused: int  # The number of cells in the outage.
    running: int  # The number in each later zone.
    breaks: int = 0

    @property
    def _counts(self) -> tuple[int, ...]:
        return self.paused, *[self.running] * (1 + self.breaks)

    @property
    def size(self) -> int:
        return sum(self._counts)

    @functools.cached_property
    def _zones(self) -> list[np.ndarray]:
        return [np.linspace(0, 1, cells + 1) ** 2 for cells in self._counts]

    def opening_breaks(self, pause: Array) -> tuple[Array, ...]:
        """Returns stand-ins for the breaks, for a stretch that no visit begins."""
        return tuple(pause * (2 + each) for each in range(self.breaks))

    def _bounds(self, pause: Array, length: Array, breaks: Sequence[Array]) -> list[Array]:
        """Returns the time at which each zone ends."""
        bounds = [pause]
        for time in breaks or self.opening_breaks(pause):
            for place, bound in enumerate(bounds):
                bounds[place] = jnp.where(time < bound, time, bound)
                time = jnp.where(time < bound, bound, time)
            bounds.append(time)
        for place in range(len(bounds) - 1):
            # Where two times meet, one bound serves both. A zone of hardly any width would lose digits.
            is_apart = bounds[place] < bounds[place + 1] * (1 - NARROWEST)
            start = bounds[place - 1] if place else 0.0
            bounds[place] = jnp.where(is_apart, bounds[place], (start + bounds[place]) / 2)
        return [*bounds, length]

    def edges(self, pause: Array, length: Array, breaks: Sequence[Array] = ()) -> Array:
        ends = [bound[..., None] for bound in self._bounds(pause, length, breaks)]
        later = (
            start + (end - start) * zone[1:] for (start, end), zone in zip(pairwise(ends), self._zones[1:], strict=True)
        )
        return jnp.concatenate([ends[0] * self._zones[0], *later], -1)

    def locate(
        self, phase: Array, pause: Array, length: Array, breaks: Sequence[Array], slack: Array
    ) -> tuple[Array, Array]:
        """Returns the cell of a phase, and the share of it that has passed. A phase on an edge is in the later cell."""
        ends = self._bounds(pause, length, breaks)
        start = 0 * ends[0]
        end = ends[0]
        cells = jnp.asarray(self.paused)
        offset = jnp.asarray(0)
        for zone, (own_start, own_end) in enumerate(pairwise(ends), 1):
            is_earlier = phase + slack < own_start
            start = jnp.where(is_earlier, start, own_start)
            end = jnp.where(is_earlier, end, own_end)
            cells = jnp.where(is_earlier, cells, self._counts[zone])
            offset = jnp.where(is_earlier, offset, sum(self._counts[:zone]))
        share = (phase - start) / (end - start)
        root = jnp.sqrt(jnp.maximum(lax.stop_gradient(share), 0.0))
        index = jnp.minimum(jnp.floor(cells * root + 1e-7), cells - 1)
        return index.astype(int) + offset, (share * cells**2 - index**2) / (2 * index + 1)

    def widest(self, phase: Array, length: Array) -> Array:
        """Returns a bound on the width of the cells at that phase."""
        return 2 * jnp.sqrt(phase * length) / self.running + length / self.running**2

    def blurs(self) -> Array:
        """Returns, for each resolution, the matrix that spreads masses evenly over its cells."""
        widths = np.concatenate([np.diff(zone) for zone in self._zones]).reshape(-1, 2)
        shares = (widths / widths.sum(1, keepdims=True)).ravel()
        cells = jnp.arange(self.size)
        return jnp.stack([jnp.eye(self.size), jnp.where(cells[:, None] // 2 == cells // 2, shares, 0.0)])

    def cubics(self, masses: Array) -> Array:
        """Returns the coefficients of z, z² and z³ in what accrues over each cell, on a new axis before the last.

        `masses` is (rows, resolutions, stretches, cells, fields).
        """
        neighbours, weights = self._stencil
        return (weights[:, None, ..., None] * masses[..., neighbours, :][..., None, :, :]).sum(-2)

    @functools.cached_property
    def _stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the six cells around each cell, and their weights as (resolutions, cells, 3, 6)."""
        neighbours, weights = np.zeros((self.size, 6), int), np.zeros((2, self.size, 3, 6))
        for zone, offset in zip(self._zones, np.cumsum([0, *self._counts[:-1]]), strict=True):
            cells = len(zone) - 1
            for cell in range(cells):
                around = 2 * np.clip(cell // 2 - 1, 0, cells // 2 - 3) + np.arange(6)
                neighbours[offset + cell] = offset + around
                for coarse, stride in enumerate((1, 2)):
                    nodes = stride * (np.clip(cell // stride - 1, 0, cells // stride - 3) + np.arange(4))
                    powers = np.vander((zone[nodes] - zone[cell]) / (zone[cell + 1] - zone[cell]), increasing=True)
                    accrued = (around < nodes[:, None]) & (around >= nodes[0])
                    weights[coarse, offset + cell] = np.linalg.solve(powers, accrued)[1:]
        return neighbours, weights
