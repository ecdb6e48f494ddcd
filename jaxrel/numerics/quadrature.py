"""Integrals over time, by the 15-point Gauss-Kronrod rule on panels, with an estimate of their error.

∫ f ≈ Σ_panels width Σ_i w_i f(t_i),    error = Σ_panels |that less the 7-point Gauss rule on the same nodes|
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


def _kronrod() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the nodes on [0, 1], their weights, and those of the 7-point Gauss rule among them."""
    legendre = np.polynomial.legendre
    gauss, gauss_weights = legendre.leggauss(7)
    # The other nodes are the roots of the polynomial of degree 8 that, times P7, is orthogonal to all lower ones.
    x, w = legendre.leggauss(16)
    basis = legendre.legvander(x, 8)
    products = (basis[:, 1::2] * (w * basis[:, 7])[:, None]).T @ basis[:, ::2]
    coefficients = np.zeros(9)
    coefficients[::2] = [*np.linalg.solve(products[:, :4], -products[:, 4]), 1.0]
    nodes = np.sort(np.concatenate([gauss, legendre.legroots(coefficients).real]))
    weights = np.linalg.solve(legendre.legvander(nodes, 14).T, np.eye(15)[0])
    coarse = np.zeros(15)
    coarse[1::2] = gauss_weights / 2
    return (nodes + 1) / 2, weights, coarse


NODES, _WEIGHTS, _COARSE = _kronrod()


class Panels(NamedTuple):
    """The panels between rising `edges`. With edges and values in NumPy, all stays there and compiles nothing."""

    edges: Array

    @staticmethod
    def from_zero(end: Array, ratio: float = 3.0, shrinking: int = 14, even: int = 6) -> "Panels":
        """Returns even panels up to `end`. The first, where things change fastest, is split ever more finely."""
        shares = np.concatenate([[0.0], ratio ** -np.arange(shrinking, 0.0, -1), np.arange(1.0, even + 1)]) / even
        return Panels(end * jnp.asarray(shares))

    def cut_at(self, times: Array) -> "Panels":
        """Returns the panels with an edge at each time. One that lies outside adds a panel of no width at the end."""
        first, last = self.edges[0], self.edges[-1]
        times = jnp.where((times > first) & (times < last), times, last)
        return Panels(jnp.sort(jnp.concatenate([self.edges, times]))) if len(times) else self

    @property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def times(self) -> Array:
        return (self.edges[:-1, None] + self.widths[:, None] * NODES).ravel()

    def mean(self, values: Array) -> tuple[Array, Array]:
        return self.integral(values / (self.edges[-1] - self.edges[0]))

    def integral(self, values: Array) -> tuple[Array, Array]:
        """Returns the integral over the last axis, which runs along `times`, and the coarser rule's larger error."""
        panels = values.reshape(*values.shape[:-1], -1, len(NODES))
        widths = self.widths
        return (panels @ _WEIGHTS) @ widths, abs(panels @ (_WEIGHTS - _COARSE)) @ widths
