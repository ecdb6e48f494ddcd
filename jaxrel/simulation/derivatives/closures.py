"""Variables for the traced numbers that stress laws close over: the values of series, and what Python laws hold.

Moving all of those at once, each by a step of its own, would move a factor too far, and their noise would add up. So
the change of a law's factor is split in two. Its *level* scales the whole factor, and is one variable. Its *timing*
shifts ageing between the steps of the series, which matters far less as a rule, and so has stories of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.errors import Unavailable
from jaxrel.simulation.derivatives.steps import TIMING, ByVariable, Point, Variable

MAX_TIMINGS = 1024
_LEAST_FACTOR = 0.01  # Of the mean. Steps are shares of the factor, so one that moves cannot be near 0.

Factors = dict[int, Array]  # By index into `System.stresses`, over time.
Numbers = Float[Array, " numbers"]


class LawFactors(NamedTuple):
    """A stress's factor is the product of these two. Paired runs can only move the first."""

    python: Factors  # `Inputs.functions`.
    named: Factors  # Empty unless a series of the environment is traced.

    def products(self) -> Factors:
        indices = sorted({*self.python, *self.named})
        return {index: jnp.asarray(self.python.get(index, 1.0) * self.named.get(index, 1.0)) for index in indices}


class Extension(NamedTuple):
    point: Point  # With the further variables after its own. Each has the value 1.
    variables: tuple[Variable, ...]
    changes: ByVariable  # Linear in the change of the numbers.


def extend(point: Point, laws: Callable[[Numbers], LawFactors], numbers: Numbers, change: Numbers) -> Extension:
    """Returns variables whose changes move the factors of `laws` as `change` does."""
    python, named = laws(numbers)
    factors, slopes = jax.linearize(lambda numbers: laws(numbers).products(), numbers)
    if not factors:
        return Extension(point, (), jnp.zeros(0))
    # Irrational weights, so that the effects of several numbers do not cancel.
    moves = {index: each != 0 for index, each in slopes(1 + jnp.arange(len(numbers)) * 0.5**0.5 % 1).items()}
    # No multiple of a named law's factor can lift it from 0, so the derivative by such a step is not known.
    is_stuck = {index: moves[index] & (named.get(index, 1.0) == 0) for index in factors}
    factors = {index: _lifted(factor, moves[index] & ~is_stuck[index]) for index, factor in factors.items()}
    changes = {index: each * jnp.where(is_stuck[index], jnp.nan, 1.0) for index, each in slopes(change).items()}
    # A factor that is 0 throughout has no level to scale.
    means = {index: jnp.where(moves[index].any(), factor.mean(), jnp.inf) for index, factor in factors.items()}
    levels = {index: changes[index].mean() / mean for index, mean in means.items()}
    varying = {index: factor for index, factor in factors.items() if len(factor) > 1}
    steps = sum(map(len, varying.values()))
    if min(steps, len(numbers)) > MAX_TIMINGS:
        raise Unavailable(
            f"the stress laws read series or close over arrays of {len(numbers):,} traced numbers, past the limit of "
            f"{MAX_TIMINGS:,} for a simulated derivative. Write the law in Python and work the array out inside the "
            "law, so that it closes over the few numbers behind it"
        )
    # The timings are the series' steps or the numbers themselves, whichever are fewer.
    if steps <= len(numbers):
        rows = np.split(np.eye(steps), max(len(varying), 1))
        directions = dict(zip(varying, map(jnp.asarray, rows), strict=False))
        by_step = (changes[index] / _or_infinite(factor) - levels[index] for index, factor in varying.items())
        timings = jnp.concatenate([jnp.zeros(0), *by_step])
    else:
        by_number = jax.vmap(slopes, out_axes=1)(jnp.eye(len(numbers)))
        directions = {index: by_number[index] / _or_infinite(factor)[:, None] for index, factor in varying.items()}
        timings = change
    directions, sizes = _keeping_levels(directions, factors, len(timings))
    functions = {}
    for rank, (index, factor) in enumerate(factors.items()):
        level = np.tile(np.eye(len(factors))[rank], (len(factor), 1))
        timing = directions.get(index, jnp.zeros((1, len(timings))))
        own = jnp.broadcast_to(point.functions.get(index, 0.0), (len(factor), len(point.values)))
        functions[index] = jnp.hstack([own, level, timing])
    for index, factor in named.items():  # The engine multiplies by the named laws itself.
        factors[index] = jnp.where(factor > 0, factors[index] / _or_infinite(factor), python.get(index, 1.0))
    variables = (Variable(),) * len(factors) + (Variable(dimension=TIMING),) * len(timings)
    extended = point._replace(
        inputs=point.inputs._replace(functions=factors),
        values=jnp.append(point.values, np.ones(len(variables))),
        functions=functions,
        load=jnp.append(point.load, np.zeros(len(variables))),
    )
    return Extension(extended, variables, jnp.append(jnp.stack(list(levels.values())), timings * sizes))


def _or_infinite(divisor: Array) -> Array:
    return jnp.where(divisor > 0, divisor, jnp.inf)


def _lifted(factor: Array, moves: Array) -> Array:
    """Returns the factor with the same mean, and clear of 0 wherever it moves."""
    lifted = jnp.maximum(factor, moves * _LEAST_FACTOR * factor.mean())
    return lifted * (factor.mean() / _or_infinite(lifted.mean()))


def _keeping_levels(directions: Factors, factors: Factors, count: int) -> tuple[Factors, ByVariable]:
    """Returns the directions of the factors' logarithms with their levels taken out, and what each was divided by.

    All together, they then move no factor at any time by more than one level does.
    """
    if not directions:
        return {}, jnp.zeros(count)
    weights = {index: factors[index] / _or_infinite(factors[index].sum()) for index in directions}
    directions = {index: each - weights[index] @ each for index, each in directions.items()}
    extents = jnp.abs(jnp.vstack(list(directions.values())))
    largest = extents.max(0)
    sizes = largest * (extents / _or_infinite(largest)).sum(1).max()
    return {index: each / _or_infinite(sizes) for index, each in directions.items()}, sizes
