"""Long-run distributions and times to absorption, by the elimination of Grassmann, Taksar and Heyman (GTH).

    π Q = 0 with Σ π = 1,    and    Q m = -1 over the states that are not absorbed

Plain LU subtracts, and so loses small probabilities. GTH takes each pivot as a sum of rates instead. Derivatives come
from solving the same linear system again, not from differentiating the elimination.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_PANEL = 64  # The states that are eliminated between two updates of the matrix.
_FAR_LIKELIER = 7.0  # As a logarithm. Derivatives lose as many digits as the likeliest state has over its anchor.

_Means = tuple[Array, Array]


class _Factors(NamedTuple):
    rates: Array  # Row and column k as they stood when state k was eliminated.
    pivots: Array
    anchors: Array  # One state of each closed class. It has nowhere left to go, so it is not eliminated.


def _eliminate(rates: Array) -> _Factors:
    size = len(rates)
    width = min(size, _PANEL)
    states = jnp.arange(size)

    # Updates wait for a panel of pivots, so that most of the work is one matrix product.
    def panel(number: Array | int, factors: _Factors) -> _Factors:
        def pivot(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            into, onward, pivots, anchors = carry
            k = size - 1 - number * width - index
            is_left = ((states < k) | anchors) & (k >= 0)
            row = jnp.where(is_left, factors.rates[k] + into[:, k] @ onward, 0.0)
            column = jnp.where(is_left, factors.rates[:, k] + onward[:, k] @ into, 0.0)
            total = row.sum()
            is_closed = total == 0
            is_pivot = states == k
            total = jnp.where(is_closed, 1.0, total)
            into = into.at[index].set(column)
            onward = onward.at[index].set(row / total)
            return into, onward, jnp.where(is_pivot, total, pivots), anchors | (is_pivot & is_closed)

        blank = jnp.zeros((width, size))
        into, onward, pivots, anchors = lax.fori_loop(0, width, pivot, (blank, blank, *factors[1:]))
        return _Factors(factors.rates + into.T @ onward, pivots, anchors)

    factors = _Factors(rates, jnp.ones(size), jnp.zeros(size, bool))
    return panel(0, factors) if size == width else lax.fori_loop(0, -(-size // width), panel, factors)


class _Attempt(NamedTuple):
    factors: _Factors
    order: Array
    logs: Array  # Of each state's probability, over its anchor's.
    number: Array


def _eliminate_towards_likeliest(rates: Array) -> tuple[_Factors, Array]:
    """Returns the factors with the states in a new order, and that order.

    Beside an unlikely anchor the other states would overflow. So a second attempt puts the likeliest states first.
    """
    size = len(rates)

    def attempt(last: _Attempt) -> _Attempt:
        order = jnp.argsort(-last.logs)
        factors = _eliminate(rates[order][:, order])

        def weigh(k: Array, logs: Array) -> Array:
            inflow = jax.nn.logsumexp(logs + jnp.log(factors.rates[:, k]))
            return logs.at[k].set(jnp.where(factors.anchors[k], 0.0, inflow - jnp.log(factors.pivots[k])))

        return _Attempt(factors, order, lax.fori_loop(0, size, weigh, jnp.full(size, -jnp.inf)), last.number + 1)

    def goes_on(last: _Attempt) -> Array:
        return (last.number == 0) | ((last.number == 1) & (last.logs.max() > _FAR_LIKELIER))

    states = jnp.arange(size)
    blank = _Factors(rates, jnp.ones(size), jnp.zeros(size, bool))
    last = lax.while_loop(goes_on, attempt, _Attempt(blank, states, jnp.zeros(size), jnp.zeros((), int)))
    return last.factors, last.order


def _substitute(rates: Array, pivots: Array, given: Array) -> Array:
    """Solves with the factors, by backward and then forward substitution. One loop compiles sooner than two."""
    states = np.arange(len(pivots), dtype=np.uint32)  # Unsigned, so that indexing need not test for a sign.

    def pass_on(x: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        k, is_rising = turn
        is_ahead = lax.select(is_rising, states > k, states < k)
        return x + jnp.where(is_ahead, rates[k], 0.0) * (x[:, k] / pivots[k])[:, None], None

    turns = np.concatenate([states[::-1], states]), np.repeat([False, True], len(states))
    return lax.scan(pass_on, given, turns)[0] / pivots  # type: ignore[arg-type]


def _time_in(rates: Array, factors: _Factors, given: Array) -> Array:
    """Returns b M⁻¹ for each row b of `given`, where M is the negated generator less its anchors."""
    anchors = factors.anchors
    leaving = rates.sum(1)
    inner = _without_anchors(factors)
    return lax.custom_linear_solve(
        lambda x: jnp.where(anchors, x, x * leaving - jnp.where(anchors, 0.0, x) @ rates),
        jnp.where(anchors, 0.0, given),
        lambda _, b: _substitute(inner, factors.pivots, b),
        lambda _, b: _substitute(inner.T, factors.pivots, b),
    )


def _anchor_of(factors: _Factors) -> Array:
    """Returns an anchor that each state leads to. When it was eliminated, it had a way to a state that was left."""
    states = np.arange(len(factors.pivots), dtype=np.uint32)
    ways = jnp.where((states < states[:, None]) | factors.anchors, factors.rates, 0.0)
    onward = jnp.where(factors.anchors, states, lax.argmax(ways, 1, np.uint32))
    return lax.fori_loop(0, (len(states) - 1).bit_length(), lambda _, onward: onward[onward], onward)


def _without_anchors(factors: _Factors) -> Array:
    return jnp.where(factors.anchors[:, None] | factors.anchors, 0.0, factors.rates)


def long_run(rates: Array, start: Array) -> Array:
    """Returns the limit of the distribution from `start`. The chain may be reducible, also through rates that are 0."""
    factors, order = _eliminate_towards_likeliest(lax.stop_gradient(rates))
    rates, start = rates[order][:, order], start[order]
    anchors = factors.anchors
    # These are the hours in each state before an anchor is first reached, and for each hour at its class's anchor.
    before, between = _time_in(rates, factors, jnp.stack([start, anchors @ rates]))
    # With one closed class all arrives there; saying so keeps a vanishing rate out of the derivative.
    arriving = jnp.where(anchors.sum() == 1, start.sum(), start + before @ rates)
    weights = anchors + between
    anchor = _anchor_of(factors)
    shares = arriving[anchor] * weights / ((anchor[:, None] == anchor) @ weights)
    return jnp.zeros_like(start).at[order].set(shares, unique_indices=True)


def closed_classes(rates: Array) -> Array:
    """Returns how many closed classes the chain has. With more than one, the long run depends on the start."""
    return _eliminate(lax.stop_gradient(rates)).anchors.sum()


@jax.custom_jvp
def time_to_absorption(rates: Array, absorption: Array, start: Array) -> _Means:
    """Returns the mean time until the chain leaves by the rates `absorption`, and the longest finite one of any state.

    The mean is infinite if it may never leave. `start` may add up to less than 1: the rest has left already.
    """
    whole = with_exit(rates, absorption)
    factors = _eliminate(whole)
    traps = factors.anchors.at[0].set(False)
    given = jnp.where(factors.anchors, 0.0, jnp.stack([whole @ traps.astype(float), jnp.ones(len(whole))]))
    caught, times = _substitute(_without_anchors(factors).T, factors.pivots, given)
    trapped = (traps | (caught > 0))[1:]
    times = jnp.where(trapped, 0.0, times[1:])
    return jnp.where((trapped & (start > 0)).any(), jnp.inf, start @ times), times.max()


@time_to_absorption.defjvp
def _through_restarts(given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[_Means, _Means]:
    """Differentiates a chain that starts again on leaving, which takes no differences of huge means."""

    def mean(rates: Array, absorption: Array, start: Array) -> Array:
        shares = long_run(with_exit(rates, absorption).at[0, 1:].set(start), jnp.zeros(len(rates) + 1).at[0].set(1.0))
        return jnp.where(shares[0] > 0, shares[1:].sum() / jnp.where(shares[0] > 0, shares[0], 1.0), jnp.inf)

    value, change = jax.jvp(mean, given, changes)
    return (value, time_to_absorption(*lax.stop_gradient(given))[1]), (change, jnp.zeros(()))


def with_exit(rates: Array, absorption: Array) -> Array:
    """Returns the chain with a new first state, which the rates `absorption` lead to."""
    return jnp.pad(rates, ((1, 0), (1, 0))).at[1:, 0].set(absorption)
