"""One cycle of GMRES. JAX's own always pays for its whole basis, and cannot say how many steps it took.

x = the minimiser of |b - A x| over the span of b, A b, A² b, ...    (Saad and Schultz, 1986)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular


class _Arnoldi(NamedTuple):
    steps: Array
    newest: Array  # The next vector of the basis.
    basis: Array
    triangle: Array  # The Hessenberg matrix after the Givens rotations.
    rotation: Array  # Their product. Its entry [steps, 0] is the residual, as a share of the first.


def gmres(
    apply: Callable[[Array], Array], given: Array, shrink: Array, steps: Array, capacity: int
) -> tuple[Array, Array]:
    """Returns an approximate solution of `apply(x) = given`, and the number of steps taken.

    It stops once the residual has shrunk by the factor `shrink`, or after `steps`, which is at most `capacity`.
    """
    norm = jnp.linalg.norm(given)
    indices = jnp.arange(capacity + 1)

    def step(old: _Arnoldi) -> _Arnoldi:
        k, newest, basis, triangle, rotation = old
        basis = basis.at[k].set(newest)

        def orthogonalise(j: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            vector, overlaps = pair
            overlap = (basis[j] * vector).sum()
            return vector - overlap * basis[j], overlaps.at[j].set(overlap)

        fresh, column = lax.fori_loop(0, k + 1, orthogonalise, (apply(newest), jnp.zeros(capacity + 1)))
        length = jnp.linalg.norm(fresh)
        column = rotation @ column
        pivot = jnp.hypot(column[k], length)
        givens = jnp.array([[column[k], length], [-length, column[k]]]) / pivot
        rotation = lax.dynamic_update_slice_in_dim(rotation, givens @ lax.dynamic_slice_in_dim(rotation, k, 2), k, 0)
        triangle = triangle.at[:, k].set(jnp.where(indices == k, pivot, column)[:capacity])
        return _Arnoldi(k + 1, fresh / jnp.where(length > 0, length, 1.0), basis, triangle, rotation)

    def goes_on(now: _Arnoldi) -> Array:
        return (now.steps < steps) & (jnp.abs(now.rotation[now.steps, 0]) > shrink) & (norm > 0)

    first = _Arnoldi(
        jnp.zeros((), int), given / norm, jnp.zeros((capacity, len(given))), jnp.eye(capacity), jnp.eye(capacity + 1)
    )
    count, _, basis, triangle, rotation = lax.while_loop(goes_on, step, first)
    weights = solve_triangular(triangle, jnp.where(indices < count, rotation[:, 0] * norm, 0.0)[:capacity])
    return lax.fori_loop(0, count, lambda j, x: x + weights[j] * basis[j], jnp.zeros_like(given)), count
