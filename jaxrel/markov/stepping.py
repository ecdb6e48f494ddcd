"""Large chains over time, by uniformisation: a step for each jump at the fastest rate, and Poisson weights.

    p(t) = Σ_k exp(-q t) (q t)^k / k!  p(0) (I + Q / q)^k,    for the fastest rate q

The steps stop early once the distribution keeps its shape, in every state, and only its total still falls.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln

from jaxrel.markov.sparse import Graph, Links
from jaxrel.numerics.loops import for_any

MOST_EFFORT = 1e10  # The most transitions that the steps may visit.
_LEAST_CHANGE = 1e-13  # The change of shape in a step that counts as none.
_TINY = 1e-200


class _Walk(NamedTuple):
    probabilities: Array
    steps: Array
    sums: Array  # (times, readings)
    is_stationary: Array


def _repeated(
    turn: Callable[[_Walk], _Walk], count: int, goes_on: Callable[[_Walk], Array]
) -> Callable[[_Walk], _Walk]:
    """Returns a bounded loop that skips its idle turns. Nested, it lets reverse mode keep few distributions."""

    @jax.checkpoint
    def maybe(walk: _Walk, _: None) -> tuple[_Walk, None]:
        return lax.cond(for_any(goes_on(walk)), turn, lambda walk: walk, walk), None

    return lambda walk: lax.scan(maybe, walk, length=count)[0]


@functools.partial(jax.jit, static_argnames="count")
def expectations(graph: Graph, rates: Array, start: Array, times: Array, rewards: Links | None, count: int) -> Array:
    """Returns what `rewards` carry from the distribution to `count` readings, as (times, count).

    With no rewards, the reading is the total probability. All are NaN if the steps pass the limit of effort.
    """
    graph, rewards = lax.optimization_barrier((graph, rewards))  # Folding constants this large would take minutes.

    def read(probabilities: Array) -> Array:
        return probabilities.sum()[None] if rewards is None else rewards.carry(rates, probabilities, jnp.zeros(count))

    leaving = graph.leaving(rates)
    fastest = 1.02 * lax.stop_gradient(leaving).max() + _TINY
    staying = 1 - leaving / fastest
    expected = fastest * times  # The mean number of jumps.
    begun = expected > 0
    logs = jnp.log(jnp.where(begun, expected, 1.0))
    # The layers are added so that the furthest states keep their relative accuracy too.
    needed = lax.stop_gradient(expected + 7 * jnp.sqrt(expected)) + 15 + len(graph.layers)
    effort = graph.effort + len(times) * (10 + count / 20) + (0 if rewards is None else rewards.sources.size)
    run = math.ceil((MOST_EFFORT / effort) ** (1 / 3))  # The turns of each of three nested loops.

    @jax.checkpoint
    def step(probabilities: Array, _: None) -> tuple[Array, Array]:
        return probabilities * staying + graph.carry(rates / fastest, probabilities), read(probabilities)

    def stride(walk: _Walk) -> _Walk:
        probabilities, seen = lax.scan(step, walk.probabilities, length=run)
        k = walk.steps + jnp.arange(run)
        poisson = jnp.exp(k * logs[:, None] - expected[:, None] - gammaln(k + 1))
        weights = jnp.where(begun[:, None], poisson, (k == 0) + expected[:, None] * ((k == 1) * 1.0 - (k == 0)))
        old, new = lax.stop_gradient((walk.probabilities, probabilities))
        change = jnp.abs(new * (old.sum() / new.sum()) - old)
        # Where a rate is 0, derivatives move in states that the distribution never shows.
        is_stationary = ((change <= _LEAST_CHANGE * run * old + _TINY).all() & (rates > 0).all()) | (new.sum() < _TINY)
        return _Walk(probabilities, walk.steps + run, walk.sums + weights @ seen, is_stationary)

    def goes_on(walk: _Walk) -> Array:
        return ~walk.is_stationary & (walk.steps < needed.max())

    sums = jnp.zeros((len(times), count))
    nested = functools.partial(_repeated, count=run, goes_on=goes_on)
    walk = nested(nested(stride))(_Walk(start, jnp.zeros(()), sums, jnp.zeros((), bool)))
    # From here on each step only loses the same share, so the rest of the series has a closed form.
    total = walk.probabilities.sum()
    late = (needed > walk.steps) & begun & (total >= _TINY)
    loss = graph.absorption(rates) @ walk.probabilities / (fastest * jnp.maximum(total, _TINY))
    jumps = jnp.where(late, expected, walk.steps)
    decay = jnp.exp(jnp.minimum(-walk.steps * jnp.log1p(-loss) - loss * jumps, 600.0))
    # `gammainc` is slow and its derivative overflows far past the mean, where it is 1.
    reach = jnp.minimum((1 - loss) * jumps, walk.steps + 10 * jnp.sqrt(walk.steps) + 50)
    rest = jnp.where(late, decay * gammainc(walk.steps, reach), 0.0)
    means = walk.sums + rest[:, None] * read(walk.probabilities)
    return means * jnp.where(goes_on(walk), jnp.nan, 1.0)
