"""Derivatives by the likelihood ratio, as one JAX function.

    derivative = mean over the stories of (result - baseline) * gradient of the story's log-likelihood

The baseline is the measure from other stories, so it adds no bias.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxrel.numerics.arrays import Flag
from jaxrel.simulation.derivatives.steps import Point, Variable
from jaxrel.simulation.expectation import Means, Study
from jaxrel.simulation.preparation import hours_measured, prepare

_FIRST_STORY = 2**59

ByVariable = Float[Array, "measures variables"]


def derivatives(
    study: Study, variables: tuple[Variable, ...], stories: int, point: Point, means: Means, seed: Array
) -> tuple[ByVariable, ByVariable]:
    """Returns the derivatives and their standard errors. They are NaN if stories did not end.

    They are right only for those variables that `estimators` gives to the likelihood ratio.
    """
    hours, count = hours_measured(study.system, study.options, point.inputs, means.span), len(study.names)

    def scored(change: Array) -> Array:
        return prepare(study.system, point.moved(variables, change), hours, means.span)[0].scored()

    chain_rule = jax.jacfwd(scored)(jnp.zeros(len(variables)))

    def add(index: Array, so_far: tuple[Array, Array, Array, Flag]) -> tuple[Array, Array, Array, Flag]:
        sums, squares, denominators, finished = so_far
        first = index * study.lanes
        stop = _FIRST_STORY + jnp.where(finished, stories, 0)
        block = study.block(point.inputs, means.span, seed, _FIRST_STORY + first, stop)
        assert block.scores is not None
        counts = first + jnp.arange(study.lanes) < stories
        numerator, denominator = (jnp.where(counts, block.terms[:count, term], 0.0) for term in range(2))
        deviations = numerator - means.values[:, None] * denominator
        scores = jnp.where(counts[:, None], block.scores, 0.0) @ chain_rule
        sums += deviations @ scores
        squares += deviations**2 @ scores**2
        return sums, squares, denominators + denominator.sum(1), finished & block.finished

    zero = jnp.zeros((count, len(variables)))
    blank = zero, zero, jnp.zeros(count), jnp.array(True)
    sums, squares, denominators, finished = lax.fori_loop(0, -(-stories // study.lanes), add, blank)
    denominators = jnp.where(finished, denominators, jnp.nan)[:, None]
    spread = jnp.maximum(squares - sums**2 / stories, 0.0) * stories / (stories - 1)
    return sums / denominators, jnp.sqrt(spread) / denominators
