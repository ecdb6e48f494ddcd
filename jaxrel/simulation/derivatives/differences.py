"""All derivatives from one run, by simultaneous perturbation on common random numbers.

Each block of stories runs twice, with all numbers moved by ± h in the signs s of one row of a Hadamard matrix:

    D(h) = mean over the rows of s (y(x + s h) - y(x - s h)) / 2h

Over a whole round of rows, the other numbers' effects cancel. About one round in eight takes twice the steps, and
Richardson's extrapolation removes the step's bias: D = D(h) + (D(h) - D(2h)) / (2^p - 1), with p = 2, or 1 if a pair is
to one side. Two more take short steps, by which `kinks` checks that.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxrel.numerics.arrays import Flag
from jaxrel.simulation import regression
from jaxrel.simulation.derivatives import kinks, steps
from jaxrel.simulation.derivatives.kinks import Moved, Quotients, Slopes
from jaxrel.simulation.derivatives.steps import Design, Point, Variable
from jaxrel.simulation.expectation import Stories, Study, by_measure, ratio_weights
from jaxrel.simulation.preparation import hours_measured
from jaxrel.simulation.primitives.tables import Span
from jaxrel.simulation.regression import Halves

_FIRST_STORY = 2**60
_CYCLE = 8  # Of rounds, with one of each kind but the plain step.
_FEWEST_LANES = 128
_FEWEST_OF_DEAR_STORIES = 32  # Whoever asks for fewer stories than `_FEWEST_LANES` has a large plant.

Whole = Array | int


class Pairs(NamedTuple):
    """Which blocks to run. Each is a row of the design, which has `order` of them to a round."""

    seed: Whole
    order: Whole
    first_kind: Whole  # The kinds from this one on take turns,
    mixed: Whole  # for this many rounds. The rest take the plain step.
    first: Whole
    stop: Whole
    stride: Whole = 1


class Sums(NamedTuple):
    """Over pairs of blocks, by their kind, of the means of each measure's numerator and denominator."""

    pairs: Float[Array, " kinds"]
    midpoints: Float[Array, "kinds measures 2"]
    differences: Float[Array, "kinds variables measures 2"]  # Times each variable's sign.
    covariances: Float[Array, "kinds measures 2 2"]  # Of the mean difference.
    spreads: Float[Array, "kinds measures 2 2"]  # The covariance of one story, over the square of their number.
    unfinished: Array
    # For control variates: the sums of each kind's differences, about the means of each half of a block; and the
    # controls' mean differences in each half, times each variable's sign.
    halves: Halves | None = None
    controls: Float[Array, "kinds variables 2 controls"] | None = None


class Derivatives(NamedTuple):
    values: Float[Array, "measures variables"]
    stderr: Float[Array, "measures variables"]
    on_kink: Bool[Array, "measures variables"]


def order_for(variables: int) -> int:
    return 2 ** (variables - 1).bit_length()


def lanes_for(stories: int, order: int, most: int, rounds: int = _CYCLE) -> int:
    """Returns a width of block with which the stories fill that many rounds."""
    fewest = _FEWEST_LANES if stories >= _FEWEST_LANES else _FEWEST_OF_DEAR_STORIES
    return min(max(2 ** (max(stories // (2 * order * rounds), 1).bit_length() - 1), fewest), most)


def rounds_for(stories: int, order: int, lanes: int, least: int = len(kinks.KINDS)) -> int:
    return max(round(stories / (2 * order * lanes)), least)


def sums(
    study: Study, variables: tuple[Variable, ...], point: Point, span: Span | None, design: Design, pairs: Pairs
) -> Sums:
    def add(turn: Array, total: Sums) -> Sums:
        index = pairs.first + turn * pairs.stride
        in_turn = pairs.first_kind + index // pairs.order % (len(kinks.KINDS) - pairs.first_kind)
        kind = jnp.where(index // pairs.order < pairs.mixed, in_turn, kinks.STEP)
        scale, offset, width = jnp.array([kinks.SCALES, kinks.OFFSETS, kinks.WIDTHS])[:, kind]
        # Offsets to either side in turn, so that their effects on each other's slopes do not add up.
        middle = scale * design.centre + offset * (1 - 2 * (design.column & 1)) * design.half
        signs = 1 - 2 * (lax.population_count(index % pairs.order & design.column) & 1)

        def side(way: Array) -> Stories:
            inputs = point.moved(variables, middle + way * width * signs * design.half)
            first = _FIRST_STORY + index * study.lanes
            return study.block(inputs, span, pairs.seed, first, first + study.lanes * (total.unfinished == 0))

        both = lax.map(side, jnp.array([-1.0, 1.0]))
        lower, upper = both.terms[:, : len(study.names), :2]
        mean = (upper - lower).mean(-1)
        covariances = _covariance(upper - lower) / study.lanes, _covariance(upper) / study.lanes**2
        unfinished = 1.0 * ~(both.finished.all() & jnp.isfinite(mean).all())
        gains = Sums(jnp.ones(()), (lower + upper).mean(-1) / 2, signs[:, None, None] * mean, *covariances, unfinished)
        if study.options.controls:
            gains = _with_controls(study, gains, both, signs)

        def added(sums: Array, gain: Array) -> Array:
            return sums.at[kind].add(gain, unique_indices=True) if sums.ndim else sums + gain

        return jax.tree.map(added, total, gains)

    return lax.fori_loop(0, -((pairs.first - pairs.stop) // pairs.stride), add, _no_sums(study, variables))


def _with_controls(study: Study, gains: Sums, both: Stories, signs: Array) -> Sums:
    """Returns one pair's sums with those of its controls. The covariances are then those within each half."""
    controls = (both.controls[1] - both.controls[0])[: _control_count(study)]
    changes = (both.terms[1] - both.terms[0])[: len(study.names), :2]
    halves = Halves.of(jnp.ones(study.lanes), both.failures.min(0), controls, changes.reshape(-1, study.lanes))
    covariances = _covariance(jnp.asarray(regression.apart(changes))).mean(1) / study.lanes
    by_variable = signs[:, None, None] * halves.controls / study.lanes
    return gains._replace(covariances=covariances, halves=halves.about_means(), controls=by_variable)


def _control_count(study: Study) -> int:
    return len(study.kernel.controls.names) if study.kernel.controls else 0


def _controlled(total: Sums) -> Sums:
    """Returns the sums less what the controls explain. All kinds of pairs share their weights."""
    if total.halves is None:
        return total
    weights = regression.weights(jax.tree.map(lambda each: each.sum(0), total.halves), jnp)
    explained = jnp.einsum("kvhc,hcm->kvm", total.controls, weights).reshape(total.differences.shape)
    lanes = total.halves.stories.sum() / total.pairs.sum()
    covariances = total.covariances - by_measure(regression.explained(total.halves, weights), 2) / (lanes * (lanes - 2))
    return total._replace(differences=total.differences - explained, covariances=covariances)


def variances(total: Sums, weights: Float[Array, "measures 2"]) -> Float[Array, "kinds measures"]:
    """Returns the variances of the sums of differences, with control variates."""
    own, plain = (
        jnp.einsum("mi,kmij,mj->km", weights, each.covariances, weights) for each in (_controlled(total), total)
    )
    return jnp.maximum(regression.at_least(own, plain, jnp), 0.0)


def _covariance(terms: Float[Array, "measures 2 stories"]) -> Float[Array, "measures 2 2"]:
    deviations = terms - terms.mean(-1, keepdims=True)
    return deviations @ deviations.mT / (terms.shape[-1] - 1)


def _no_sums(study: Study, variables: tuple[Variable, ...]) -> Sums:
    kinds, count = len(kinks.KINDS), len(study.names)
    shapes = (kinds,), (kinds, count, 2), (kinds, len(variables), count, 2), *[(kinds, count, 2, 2)] * 2, ()
    blank = Sums._make([*map(jnp.zeros, shapes), None, None])
    if not (controls := _control_count(study)):
        return blank
    of_halves = (), (), (controls,), (2 * count,), (controls, controls), (controls, 2 * count)
    halves = Halves(*(jnp.zeros((kinds, 2, *shape)) for shape in of_halves))
    return blank._replace(halves=halves, controls=jnp.zeros((kinds, len(variables), 2, controls)))


def quotients(total: Sums, design: Design) -> Quotients:
    """Returns the difference quotients of each kind. They are NaN for a kind that was not run."""
    is_near = np.array(kinks.KINDS) != kinks.DOUBLE
    means, pairs = total.midpoints[is_near].sum(0) / total.pairs[is_near].sum(), total.pairs[:, None, None]
    weights, widths = ratio_weights(means), 2 * kinks.WIDTHS[:, None, None] * design.half
    values = jnp.einsum("mi,lvmi->lmv", weights, _controlled(total).differences) / (pairs * widths)
    of_one_story = jnp.einsum("mi,lmij,mj->lm", weights, total.spreads, weights).clip(0)
    of_mean, of_one_story = (
        each[..., None] / (pairs * widths) ** 2 for each in (variances(total, weights), of_one_story)
    )
    return Quotients(values, of_mean, of_one_story / pairs, total.pairs, means[:, 0] / means[:, 1])


def change(total: Sums) -> tuple[Array, Array, Array]:
    """Returns each measure before and after the plain step of one variable, and the standard error of the change."""
    pairs = total.pairs[kinks.STEP]
    middle, difference = total.midpoints[kinks.STEP] / pairs, _controlled(total).differences[kinks.STEP, 0] / pairs
    before, after = (jnp.divide(*(middle + way * difference / 2).T) for way in (-1, 1))
    stderr = jnp.sqrt(variances(total, ratio_weights(middle))[kinks.STEP]) / pairs
    return before, jnp.where(total.unfinished > 0, jnp.nan, after), stderr


def _seed_of(seed: Whole, number: Whole) -> Whole:
    """Returns the seed of one design or later pass, so that each has stories of its own."""
    return seed ^ number << 52


def first_pairs(study: Study, variables: tuple[Variable, ...], stories: int, seed: Array | int) -> list[Pairs]:
    """Returns the pairs of each of `steps.designs`."""
    each_design = []
    for number, order in enumerate(orders(study, variables)):
        rounds = rounds_for(stories, order, study.lanes)
        mixed = len(kinks.KINDS) * max((rounds + 2) // _CYCLE, 1)
        each_design.append(Pairs(_seed_of(seed, number), order, kinks.STEP, mixed, 0, order * rounds))
    return each_design


def first_slopes(study: Study, variables: tuple[Variable, ...], point: Point, totals: Sums, designs: Design) -> Slopes:
    """Returns the slopes from the stacked sums of `first_pairs`."""
    is_tied = steps.in_step(study.system, variables, point.inputs.numbers)
    return kinks.first_slopes(jax.vmap(quotients)(totals, designs), designs, is_tied)


def next_pass(
    study: Study, stories: int | Array, seed: Array | int, slopes: Slopes, designs: Design
) -> tuple[Design, Pairs, Moved]:
    """Returns what to run for slopes that are still open. Many open variables share twice the stories."""
    design, moved = kinks.next_design(slopes, designs)
    rounds = 2 * jnp.maximum(stories // (2 * study.lanes * jnp.maximum(kinks.rough_count(slopes), 2)), 1)
    number = len(designs.half) + (slopes.passes * moved).max()
    return design, Pairs(_seed_of(seed, number), 1, kinks.BELOW, rounds, 0, rounds), moved


def after_pass(
    study: Study,
    variables: tuple[Variable, ...],
    point: Point,
    span: Span | None,
    slopes: Slopes,
    total: Sums,
    design: Design,
    moved: Moved,
) -> Slopes:
    nearest = steps.least_changes(study.system, variables, point, span, moved.any(0))
    return kinks.narrowed(slopes, quotients(total, design), design, moved, nearest)


def derivatives(slopes: Slopes, designs: Design, point: Point) -> Derivatives:
    """Returns the derivatives, which are NaN for a variable that had no room to move.

    Calendars in step share their outages, which moving one would part. So what scaling them alike does is measured by
    itself, and is shared out equally among their elasticities.
    """
    moves = designs.half[:, None] != 0
    values, stderr = (jnp.where(moves[:-1].any(0), field[0], jnp.nan) for field in (slopes.values, slopes.stderr))
    tied, count = moves[-1], moves[-1].sum()

    def over_tied(field: Array) -> Array:
        return jnp.where(tied, field, 0.0).sum(1, keepdims=True) / count

    excess = over_tied((slopes.values[1] / count - values) * point.values)
    variance = (over_tied(slopes.stderr[1] * point.values) / count) ** 2 + over_tied(
        (stderr * point.values) ** 2
    ) / count
    tied_stderr = jnp.sqrt(stderr**2 * (1 - 2 / count) + variance / point.values**2)
    values = jnp.where(tied, values + excess / point.values, values)
    return Derivatives(values, jnp.where(tied, tied_stderr, stderr), slopes.on_kink.any(0))


def orders(study: Study, variables: tuple[Variable, ...]) -> list[int]:
    """Returns the number of rows in each of `steps.designs`."""
    return [*(order_for(len(group)) for group in steps.groups(study.system, variables)), 1]


def designs(study: Study, variables: tuple[Variable, ...], point: Point, span: Span | None) -> Design:
    hours = hours_measured(study.system, study.options._replace(until_failure=False), point.inputs, span)
    system = replace(study.system, mission=None) if study.options.until_failure else study.system
    return steps.designs(system, variables, point, jnp.asarray(hours))


class _Progress(NamedTuple):
    runs: Array
    totals: Sums  # Of `first_pairs`, stacked.
    slopes: Slopes
    unfinished: Array


def jacobian(
    study: Study, variables: tuple[Variable, ...], stories: int, point: Point, span: Span | None, seed: Array
) -> tuple[Float[Array, "measures variables"], Float[Array, "measures variables"]]:
    """Returns the derivatives and their standard errors, as one JAX function. They are NaN if stories did not end."""
    stacked = designs(study, variables, point, span)
    firsts = jax.tree.map(lambda *each: jnp.array(each, jnp.int64), *first_pairs(study, variables, stories, seed))
    firsts, count = firsts._replace(stop=firsts.stop * stacked.half.any(1)), len(stacked.half)

    # One loop holds the designs and the passes after them, so that the stories compile once.
    def advance(before: _Progress) -> _Progress:
        def chosen(first: Array, later: Array) -> Array:
            return jnp.where(before.runs < count, first, later)

        *later, moved = next_pass(study, stories, seed, before.slopes, stacked)
        first = jax.tree.map(lambda each: each[before.runs % count], [stacked, firsts])
        design, pairs = jax.tree.map(chosen, first, later)
        total = sums(study, variables, point, span, design, pairs)
        totals = jax.tree.map(lambda each, new: each.at[before.runs].set(new, mode="drop"), before.totals, total)
        narrowed = after_pass(study, variables, point, span, before.slopes, total, design, moved)
        slopes = jax.tree.map(chosen, first_slopes(study, variables, point, totals, stacked), narrowed)
        return _Progress(before.runs + 1, totals, slopes, before.unfinished + total.unfinished)

    def goes_on(progress: _Progress) -> Flag:
        return ((progress.runs < count) | progress.slopes.is_open.any()) & (progress.unfinished == 0)

    totals = jax.tree.map(lambda each: jnp.stack([each] * count), _no_sums(study, variables))
    like = jax.eval_shape(lambda: first_slopes(study, variables, point, totals, stacked))
    slopes = jax.tree.map(jnp.zeros_like, like)
    last = lax.while_loop(goes_on, advance, _Progress(jnp.array(0), totals, slopes, jnp.zeros(())))
    values, stderr, _ = derivatives(last.slopes, stacked, point)
    return jnp.where(last.unfinished > 0, jnp.nan, values), jnp.where(last.unfinished > 0, jnp.nan, stderr)
