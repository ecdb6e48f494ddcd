"""One cycle of GMRES. JAX's own always pays for its whole basis, and cannot say how many steps it took.

x = the minimiser of |b - A x| over the span of b, A b, A² b, ...    (Saad and Schultz, 1986)
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular


def gmres(
    apply: Callable[[Array], Array], given: Array, shrink: Array, steps: Array, capacity: int
) -> tuple[Array, Array]:
    """Nearly solves `apply(x) = given`, and counts its steps.

    It stops once the residual has shrunk by the factor `shrink`, or after `steps`, which is at most `capacity`.
    """
    norm, indices = jnp.linalg.norm(given), jnp.arange(capacity + 1)

    def step(carry: tuple) -> tuple:
        k, newest, basis, triangle, rotation = carry
        basis = basis.at[k].set(newest)

        def orthogonalise(j: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = (basis[j] * pair[0]).sum()
            return pair[0] - overlap * basis[j], pair[1].at[j].set(overlap)

        fresh, column = lax.fori_loop(0, k + 1, orthogonalise, (apply(newest), jnp.zeros(capacity + 1)))
        length, column = jnp.linalg.norm(fresh), rotation @ column
        pivot = jnp.hypot(column[k], length)
        turn = jnp.array([[column[k], length], [-length, column[k]]]) / pivot
        rotation = lax.dynamic_update_slice_in_dim(rotation, turn @ lax.dynamic_slice_in_dim(rotation, k, 2), k, 0)
        triangle = triangle.at[:, k].set(jnp.where(indices == k, pivot, column)[:capacity])
        return k + 1, fresh / jnp.where(length > 0, length, 1.0), basis, triangle, rotation

    count, _, basis, triangle, rotation = lax.while_loop(
        lambda carry: (carry[0] < steps) & (jnp.abs(carry[4][carry[0], 0]) > shrink) & (norm > 0),
        step,
        (jnp.zeros((), int), given / norm, jnp.zeros((capacity, len(given))), jnp.eye(capacity), jnp.eye(capacity + 1)),
    )
    weights = solve_triangular(triangle, jnp.where(indices < count, rotation[:, 0] * norm, 0.0)[:capacity])
    return lax.fori_loop(0, count, lambda j, x: x + weights[j] * basis[j], jnp.zeros_like(given)), count
