"""Long-run distributions and times to absorption, by the elimination of Grassmann, Taksar and Heyman (GTH).

Plain LU subtracts, and so loses small probabilities. GTH takes each pivot as a sum of rates instead. Derivatives come
from solving the same linear system again, not from differentiating the elimination.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_PANEL = 64


class _Factors(NamedTuple):
    rates: Array  # Row and column k as they stood when state k was eliminated; 0 for anchors.
    pivots: Array
    anchors: Array  # One state of each closed class. It has nowhere left to go, so it is not eliminated.


def _eliminate(rates: Array) -> _Factors:
    size = len(rates)
    width, states = min(size, _PANEL), jnp.arange(size)

    # Updates wait for a panel of pivots, so that most of the work is one matrix product.
    def panel(number: Array, factors: _Factors) -> _Factors:
        def pivot(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            into, onward, pivots, anchors = carry
            k = size - 1 - number * width - place
            left = ((states < k) | anchors) & (k >= 0)
            row = jnp.where(left, factors.rates[k] + into[:, k] @ onward, 0.0)
            column = jnp.where(left, factors.rates[:, k] + onward[:, k] @ into, 0.0)
            total = row.sum()
            closed, here = total == 0, states == k
            total = jnp.where(closed, 1.0, total)
            into, onward = into.at[place].set(column), onward.at[place].set(row / total)
            return into, onward, jnp.where(here, total, pivots), anchors | (here & closed)

        blank = jnp.zeros((width, size))
        into, onward, pivots, anchors = lax.fori_loop(0, width, pivot, (blank, blank, *factors[1:]))
        return _Factors(factors.rates + into.T @ onward, pivots, anchors)

    done = lax.fori_loop(0, -(-size // width), panel, _Factors(rates, jnp.ones(size), jnp.zeros(size, bool)))
    return done._replace(rates=jnp.where(done.anchors[:, None] | done.anchors, 0.0, done.rates))


def _substitute(rates: Array, pivots: Array, given: Array) -> Array:
    size, states = len(pivots), jnp.arange(len(pivots))

    def down(step: Array, x: Array) -> Array:
        k = size - 1 - step
        return x + jnp.where(states < k, rates[k], 0.0) * (x[k] / pivots[k])

    def up(k: Array, x: Array) -> Array:
        return jnp.where(states == k, (x + jnp.where(states < k, rates[:, k], 0.0) @ x) / pivots, x)

    return lax.fori_loop(0, size, up, lax.fori_loop(0, size, down, given))


def _solvers(rates: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array], Array]:
    """With M the negated generator less its anchors: b -> b M⁻¹, b -> M⁻¹ b, and the anchors."""
    factors = _eliminate(lax.stop_gradient(rates))
    anchors, leaving = factors.anchors, rates.sum(1)

    def solver(matrix: Array, factored: Array) -> Callable[[Array], Array]:
        return lambda given: lax.custom_linear_solve(
            lambda x: jnp.where(anchors, x, x * leaving - jnp.where(anchors, 0.0, x) @ matrix),
            jnp.where(anchors, 0.0, given),
            lambda _, b: _substitute(factored, factors.pivots, b),
            lambda _, b: _substitute(factored.T, factors.pivots, b),
        )

    return solver(rates, factors.rates), solver(rates.T, factors.rates.T), anchors


def long_run(rates: Array, start: Array) -> Array:
    """The limit of the distribution from `start`. The chain may be reducible, also through rates that are 0."""
    time_in, time_from, anchors = _solvers(rates)
    arriving = jnp.where(anchors, start + time_in(start) @ rates, 0.0)
    # With one closed class all arrives there; saying so keeps a vanishing rate out of the derivative.
    arriving = jnp.where(anchors.sum() == 1, anchors * start.sum(), arriving)
    at_anchors = arriving / (1 + rates @ time_from(jnp.ones_like(start)))
    return at_anchors + time_in(at_anchors @ rates)


def closed_classes(rates: Array) -> Array:
    """How many closed classes the chain has. With more than one, the long run depends on the start."""
    return _eliminate(lax.stop_gradient(rates)).anchors.sum()


def time_to_absorption(rates: Array, absorption: Array, start: Array) -> tuple[Array, Array]:
    """The mean time until the chain leaves by the rates `absorption`, and the longest finite mean from any state.

    The mean is infinite if it may never leave. `start` may add up to less than 1: the rest has left already.
    """
    whole = jnp.pad(rates, ((1, 0), (1, 0))).at[1:, 0].set(absorption)
    _, time_from, anchors = _solvers(whole)
    traps = anchors.at[0].set(False)
    trapped = (traps | (time_from(lax.stop_gradient(whole @ traps.astype(float))) > 0))[1:]
    times = jnp.where(trapped, 0.0, time_from(jnp.ones(len(whole)))[1:])
    return jnp.where((trapped & (start > 0)).any(), jnp.inf, start @ times), times.max()
