"""All derivatives from one run, by simultaneous perturbation on common random numbers.

Each block of stories runs twice, with all numbers moved by ± h in the signs s of one row of a Hadamard matrix:

    D(h) = mean over the rows of s (y(x + s h) - y(x - s h)) / 2h

Over a whole round of rows, the other numbers' effects cancel. One round in five takes twice the steps, and Richardson's
extrapolation removes the step's bias: D = D(h) + (D(h) - D(2h)) / (2^p - 1), with p = 2, or 1 if a pair is to one side.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrel.numerics.arrays import Flag
from jaxrel.simulation.derivatives import steps
from jaxrel.simulation.derivatives.steps import Design, Point, Variable
from jaxrel.simulation.expectation import Study, ratio_weights
from jaxrel.simulation.preparation import hours_measured
from jaxrel.simulation.primitives.tables import Span

_FIRST_STORY = 2**60
_CYCLE = 5  # Of rounds.
_FEWEST_LANES = 128


class Pairs(NamedTuple):
    """Which blocks to run. Each is a row of the design, which has `order` of them to a round."""

    seed: Array | np.int64
    order: Array | np.int64
    extrapolates: Flag | np.bool_
    first: Array | np.int64
    stop: Array | np.int64
    stride: Array | np.int64 | int = 1


class Sums(NamedTuple):
    """Over pairs of blocks, by the step's length, of the means of each measure's numerator and denominator."""

    pairs: Float[Array, " 2"]
    midpoints: Float[Array, "2 measures 2"]
    differences: Float[Array, "2 variables measures 2"]  # Times each variable's sign.
    covariances: Float[Array, "2 measures 2 2"]  # Of the mean difference.
    unfinished: Array


class Derivatives(NamedTuple):
    values: Float[Array, "measures variables"]
    stderr: Float[Array, "measures variables"]


def order_for(variables: int) -> int:
    return 2 ** (variables - 1).bit_length()


def lanes_for(stories: int, order: int, most: int, rounds: int = _CYCLE) -> int:
    """So that the stories fill that many rounds."""
    return min(max(2 ** (max(stories // (2 * order * rounds), 1).bit_length() - 1), _FEWEST_LANES), most)


def rounds_for(stories: int, order: int, lanes: int, least: int = 2) -> int:
    return max(round(stories / (2 * order * lanes)), least)


def sums(
    study: Study, variables: tuple[Variable, ...], point: Point, span: Span | None, design: Design, pairs: Pairs
) -> Sums:
    def add(turn: Array, total: Sums) -> Sums:
        index = pairs.first + turn * pairs.stride
        is_long = (pairs.extrapolates & (index // pairs.order % _CYCLE == 1)).astype(int)
        signs = 1 - 2 * (lax.population_count(index % pairs.order & design.column) & 1)

        def side(way: Array) -> tuple[Array, Flag]:
            inputs = point.moved(variables, (1 + is_long) * (design.centre + way * signs * design.half))
            first = _FIRST_STORY + index * study.lanes
            terms, ended = study.block(inputs, span, pairs.seed, first, first + study.lanes * (total.unfinished == 0))
            return terms[:, :2], ended

        (lower, upper), ended = lax.map(side, jnp.array([-1.0, 1.0]))
        mean = (upper - lower).mean(-1)
        deviations = upper - lower - mean[..., None]
        covariance = deviations @ deviations.mT / (study.lanes * (study.lanes - 1))
        gains = 1.0, (lower + upper).mean(-1) / 2, signs[:, None, None] * mean, covariance
        added = (
            so_far.at[is_long].add(gain, unique_indices=True) for so_far, gain in zip(total[:4], gains, strict=True)
        )
        return Sums._make([*added, total.unfinished + ~(ended.all() & jnp.isfinite(mean).all())])

    count = len(study.names)
    shapes = (2,), (2, count, 2), (2, len(variables), count, 2), (2, count, 2, 2), ()
    return lax.fori_loop(0, -((pairs.first - pairs.stop) // pairs.stride), add, Sums._make(map(jnp.zeros, shapes)))


def quotients(
    total: Sums, design: Design
) -> tuple[Float[Array, "2 measures variables"], Float[Array, "2 measures variables"]]:
    """By the step's length: the difference quotients, and their variances."""
    weights, pairs = ratio_weights(total.midpoints[0] / total.pairs[0]), total.pairs[:, None, None]
    widths = 2 * np.array([1, 2])[:, None, None] * design.half
    variances = jnp.einsum("mi,lmij,mj->lm", weights, total.covariances, weights)[..., None] / (pairs * widths) ** 2
    return jnp.einsum("mi,lvmi->lmv", weights, total.differences) / (pairs * widths), jnp.maximum(variances, 0.0)


def _extrapolated(total: Sums, design: Design) -> Derivatives:
    (short, long), (of_short, of_long) = quotients(total, design)
    weight = jnp.where(design.centre.any(), 1.0, 1 / 3)
    # If the two steps clearly differ, part of the correction counts as error. If they differ much, there is a kink or
    # a jump within them, and all of the difference does.
    gap = jnp.sqrt(jnp.maximum((short - long) ** 2 - 9 * (of_short + of_long), 0.0))
    roughness = jnp.where(gap > 0, gap / jnp.maximum(jnp.abs(short), jnp.abs(long)), 0.0)
    bias = gap * (weight / 4 + 2 * roughness)
    stderr = jnp.sqrt((1 + weight) ** 2 * of_short + weight**2 * of_long + bias**2)
    return Derivatives(short + weight * (short - long), stderr)


def derivatives(totals: Sums, designs: Design, point: Point) -> Derivatives:
    """From the stacked sums of `steps.designs`. They are NaN for a variable that had no room to move.

    Calendars in step share their outages, which moving one would part. So what scaling them alike does is measured by
    itself, and is shared out equally among their elasticities.
    """
    each, moves = jax.vmap(_extrapolated)(totals, designs), designs.half[:, None] != 0
    values, stderr = (
        jnp.where(moves[:-1].any(0), jnp.where(moves[:-1], field[:-1], 0.0).sum(0), jnp.nan) for field in each
    )
    tied, count = moves[-1], moves[-1].sum()

    def over_tied(field: Array) -> Array:
        return jnp.where(tied, field, 0.0).sum(1, keepdims=True) / count

    excess = over_tied((each.values[-1] / count - values) * point.values)
    variance = (over_tied(each.stderr[-1] * point.values) / count) ** 2 + over_tied(
        (stderr * point.values) ** 2
    ) / count
    tied_stderr = jnp.sqrt(stderr**2 * (1 - 2 / count) + variance / point.values**2)
    return Derivatives(jnp.where(tied, values + excess / point.values, values), jnp.where(tied, tied_stderr, stderr))


def orders(study: Study, variables: tuple[Variable, ...]) -> list[int]:
    """Of each of `steps.designs`."""
    return [*(order_for(len(group)) for group in steps.groups(study.system, variables)), 1]


def designs(study: Study, variables: tuple[Variable, ...], point: Point, span: Span | None) -> Design:
    hours = hours_measured(study.system, study.options._replace(until_failure=False), point.inputs, span)
    system = replace(study.system, mission=None) if study.options.until_failure else study.system
    return steps.designs(system, variables, point, jnp.asarray(hours))


def seed_of(seed: Array | int, design: Array | int) -> Array | int:
    """Each design has stories of its own."""
    return seed ^ design << 52


def jacobian(
    study: Study, variables: tuple[Variable, ...], stories: int, point: Point, span: Span | None, seed: Array
) -> Float[Array, "measures variables"]:
    """All of the above as one JAX function. It is NaN if stories did not end."""
    stacked, each_order = designs(study, variables, point, span), orders(study, variables)
    counts = jnp.array([order * rounds_for(stories, order, study.lanes) for order in each_order])

    def of_design(given: tuple[Array, Design, Array, Array]) -> Sums:
        number, design, order, count = given
        pairs = Pairs(
            jnp.asarray(seed_of(seed, number)), order, jnp.array(True), jnp.array(0), count * design.half.any()
        )
        return sums(study, variables, point, span, design, pairs)

    totals = lax.map(of_design, (jnp.arange(len(counts)), stacked, jnp.array(each_order), counts))
    return jnp.where(totals.unfinished.any(), jnp.nan, derivatives(totals, stacked, point).values)
