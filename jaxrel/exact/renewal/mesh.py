"""Cells over the time from one visit to the next, and cubics through what accrues in them."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The first zone's share of a stretch in which nothing marks its end.
NO_PAUSE = 2.0**-10


@dataclass(frozen=True)
class Mesh:
    """Two zones: the visit's outage, and the rest. Cells widen in each, as things change fastest at its start.

    Everything is solved twice: on these cells, and on pairs of them. The difference gives the error.
    """

    paused: int
    running: int

    @property
    def size(self) -> int:
        return self.paused + self.running

    @functools.cached_property
    def _zones(self) -> list[np.ndarray]:
        return [np.linspace(0, 1, cells + 1) ** 2 for cells in (self.paused, self.running)]

    def edges(self, pause: Array, length: Array) -> Array:
        pause, length = pause[..., None], length[..., None]
        return jnp.concatenate([pause * self._zones[0], pause + (length - pause) * self._zones[1][1:]], -1)

    def locate(self, phase: Array, pause: Array, length: Array) -> tuple[Array, Array]:
        """The cell, and the share of it that has passed."""
        paused = phase < pause
        cells = jnp.where(paused, self.paused, self.running)
        share = jnp.where(paused, phase, phase - pause) / jnp.where(paused, pause, length - pause)
        place = jnp.minimum(jnp.floor(cells * jnp.sqrt(jnp.maximum(lax.stop_gradient(share), 0.0))), cells - 1)
        return place.astype(int) + jnp.where(paused, 0, self.paused), (share * cells**2 - place**2) / (2 * place + 1)

    @functools.cached_property
    def blurs(self) -> np.ndarray:
        """For each resolution, the matrix that spreads masses evenly over its cells."""
        widths = np.concatenate([np.diff(zone) for zone in self._zones])
        paired = np.kron(np.eye(self.size // 2), np.ones((2, 2))) * widths
        return np.stack([np.eye(self.size), paired / paired.sum(1, keepdims=True)])

    @functools.cached_property
    def cubics(self) -> np.ndarray:
        """(resolutions, cells, 3, cells): from masses, the coefficients of z, z² and z³ in what accrues over a cell."""
        found = np.zeros((2, self.size, 3, self.size))
        for zone, offset in zip(self._zones, (0, self.paused), strict=True):
            cells = len(zone) - 1
            for coarse, cell in np.ndindex(2, cells):
                stride = 1 + coarse
                nodes = stride * (np.clip(cell // stride - 1, 0, cells // stride - 3) + np.arange(4))
                powers = np.vander((zone[nodes] - zone[cell]) / (zone[cell + 1] - zone[cell]), increasing=True)
                accrued = (np.arange(cells) < nodes[:, None]) & (np.arange(cells) >= nodes[0])
                found[coarse, offset + cell, :, offset : offset + cells] = np.linalg.solve(powers, accrued)[1:]
        return found
