"""Transition matrices of many small chains at once, with their integrals over time.

P(t) = exp(Q t),    M(t) = ∫ P(s) ds from 0 to t,    P(2 t) = P(t)²,    M(2 t) = M(t) + P(t) M(t)
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.numerics.loops import repeat

_TERMS = 10  # Of the series, over a step with at most 1/8 jump expected.
_MOST_DOUBLINGS = 64


def product(left: Array, right: Array) -> Array:
    """Returns `left @ right`. For tiny matrices, a fused sum is many times faster than a batch of matrix products."""
    return (left[..., None] * right[..., None, :, :]).sum(-2) if left.shape[-1] <= 8 else left @ right


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """Inverts by Gauss-Jordan elimination. Two of JAX's batched LAPACK calls at once can hang on a small CPU."""
    indices = jnp.arange(len(matrix))

    def eliminate(column: Array, rows: Array) -> Array:
        best = jnp.where(indices >= column, jnp.abs(rows[:, column]), -1.0).argmax()
        pivot = rows[best] / rows[best, column]
        rows = jnp.where((indices == best)[:, None], rows[column], rows)
        return jnp.where((indices == column)[:, None], pivot, rows - rows[:, column, None] * pivot)

    return lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, jnp.eye(len(matrix))]))[:, len(matrix) :]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted


def propagators(rates: Array, spans: Array) -> tuple[Array, Array]:
    """Returns P and M, for rates (..., states, states) that hold for `spans` (...).

    It takes uniformisation over a short step and then squaring, so that nothing is subtracted.
    """
    identity = jnp.eye(rates.shape[-1])
    rates = rates * spans[..., None, None]
    leaving = rates.sum(-1)
    fastest = lax.stop_gradient(leaving.max())
    doublings = jnp.maximum(jnp.frexp(8 * fastest)[1], 0)
    step = jnp.ldexp(1.0, -doublings)
    jumps = (rates + identity * (fastest - leaving)[..., None]) * step
    expected = fastest * step

    def add(order: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, total, inner, integral = carry
        inner = (inner * expected + term) / order
        term = product(term, jumps) / order
        return term, total + term, inner, integral + inner

    ones = jnp.broadcast_to(identity, rates.shape)
    _, matrix, _, mean = lax.fori_loop(1, _TERMS + 2, add, (ones, ones, 0 * ones, 0 * ones))

    def double(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, mean = carry
        squared = product(matrix, matrix)
        due = turn < doublings
        squared = squared / squared.sum(-1, keepdims=True)
        longer = (mean + product(matrix, mean)) / 2
        return jnp.where(due, squared, matrix), jnp.where(due, longer, mean)

    decay = jnp.exp(-expected)
    matrix, mean = repeat(double, doublings, _MOST_DOUBLINGS, (matrix * decay, mean * decay))
    return jnp.where(doublings > _MOST_DOUBLINGS, jnp.nan, matrix), mean * spans[..., None, None]


def running_products(matrices: Array) -> tuple[Array, Array]:
    """Returns the product of all matrices before each one on the first axis, and the product of them all."""
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape[1:])
    whole, before = lax.scan(lambda so_far, matrix: (product(so_far, matrix), so_far), identity, matrices)
    return before, whole


def powers(start: Array, matrix: Array, counts: Array) -> Array:
    """Returns `start` (..., states) after each of `counts` (..., times) turns of `matrix`, as (..., times, states)."""

    def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, matrix, left = carry
        half = jnp.floor(left / 2)
        squared = product(matrix, matrix)
        rows = jnp.where((left > 2 * half)[..., None], rows @ matrix, rows)
        return rows, squared / squared.sum(-1, keepdims=True), half

    rows = jnp.repeat(start[..., None, :], counts.shape[-1], -2)
    counts = lax.stop_gradient(counts)
    return repeat(halve, jnp.frexp(counts.max())[1], 2 * _MOST_DOUBLINGS, (rows, matrix, counts))[0]
