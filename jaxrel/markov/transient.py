"""Distributions at given times, by uniformisation over a short step and then squaring.

    p(t) = p(0) exp(Q t),    exp(Q h) = exp(-q h) Σ_k ((Q + q I) h)^k / k!,    exp(2 Q h) = exp(Q h)²

`jax.scipy.linalg.expm` subtracts, and gives NaN for long times with fast repairs. Here every term is positive, and rows
are brought back to a sum of 1 after each squaring, so that rounding errors do not double with the step.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.markov.elimination import with_exit
from jaxrel.numerics.loops import for_any

_TERMS = 10  # Of the series, over a step with at most 1/8 jump expected: the next is below 3e-18.
_LEAST_DOUBLINGS = 10  # So that states many jumps away are reached even when rates are slow.


def _normalised(rows: Array) -> Array:
    return rows / rows.sum(-1, keepdims=True)


def _power_of_two_below(number: Array) -> Array:
    """Returns the number with its mantissa cleared, in three operations where `frexp` and `ldexp` take eighty."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(number, jnp.int64) & (0x7FF << 52), jnp.float64)


def transient(rates: Array, start: Array, times: Array, doublings: int = 64, average: bool = False) -> Array:
    """Returns the distribution at each of `times`, as rows, or with `average` its mean from 0 to each.

    It is NaN if the fastest rate times the last time passes about 2^(doublings - 4).
    """
    size = len(rates)
    leaving = rates.sum(1)
    fastest, last = lax.stop_gradient((leaving.max(), times.max(initial=1e-100)))
    # A power of two, so that a time splits exactly into whole steps and a remainder.
    step = _power_of_two_below(jnp.minimum(0.125 / fastest, last * 2.0**-_LEAST_DOUBLINGS))
    jumps = rates + jnp.diag(fastest - leaving)
    steps = jnp.floor(lax.stop_gradient(times) / step)

    def advance(rows: Array, spans: Array) -> tuple[Array, Array | None]:
        """Returns the rows after short spans, and their integrals over them."""

        def add(order: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            term, total, inner, integral = carry
            # The series of the integral is that of the chain with a clock beside it, which only adds too.
            inner = (inner * fastest + term) * (spans / order) if average else inner
            term = (term @ jumps) * (spans / order)
            return term, total + term, inner, integral + inner

        nothing = jnp.zeros_like(rows) if average else jnp.zeros(())
        _, total, _, integral = lax.fori_loop(1, _TERMS + 1, add, (rows, rows, nothing, nothing))
        decay = jnp.exp(-fastest * spans)
        return total * decay, integral * decay if average else None

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, matrix_integral, rows, integrals, left = carry
        half = jnp.floor(left / 2)
        odd = (left > 2 * half)[:, None]
        if average:
            integrals = integrals + jnp.where(odd, rows @ matrix_integral, 0.0)
            matrix_integral = matrix_integral + matrix @ matrix_integral
        return _normalised(matrix @ matrix), matrix_integral, jnp.where(odd, rows @ matrix, rows), integrals, half

    def double_if_needed(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left = carry[-1]
        return lax.cond(for_any((left > 0).any()), double, lambda carry: carry, carry)

    # One series serves both: the identity's rows over a whole step, and the start's over each remainder.
    spans = jnp.concatenate([jnp.full(size, step), times - steps * step])[:, None]
    rows, integrals = advance(jnp.concatenate([jnp.eye(size), jnp.tile(start, (len(times), 1))]), spans)
    first, rest = (None, None) if integrals is None else (integrals[:size], integrals[size:])
    # A bounded loop that skips its idle turns, because reverse mode cannot go through `while_loop`.
    carry = rows[:size], first, rows[size:], rest, steps
    _, _, rows, integrals, left = lax.fori_loop(0, doublings, double_if_needed, carry)
    if integrals is not None:
        rows = jnp.where(times[:, None] > 0, integrals / jnp.where(times > 0, times, 1.0)[:, None], rows)
    return jnp.where((left > 0).any(), jnp.nan, rows)


def survival(rates: Array, absorption: Array, start: Array, times: Array, doublings: int = 64) -> Array:
    """Returns the probability that the chain has not left by the rates `absorption`, at each of `times`."""
    return transient(with_exit(rates, absorption), jnp.pad(start, (1, 0)), times, doublings)[:, 1:].sum(1)
