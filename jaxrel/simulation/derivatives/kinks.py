"""From difference quotients to derivatives, with errors that hold where a kink lies within the step.

The quotients over the step and over twice the step are extrapolated to 0. A kink near the point biases both alike, so
they are checked against two short ones, just below the point and just above it. Where these disagree, the number is
moved by itself in those two places alone, ever closer to the point, until the two slopes meet. On either side of a
kink, the derivative lies between them: it is given as their mean, and half their gap counts as error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel.simulation.derivatives.steps import Design

# The kinds of pairs. In terms of a design, a pair lies at SCALES centre + OFFSETS half ± WIDTHS half.
KINDS = STEP, DOUBLE, BELOW, ABOVE = range(4)
SCALES = np.array([1, 2, 1 / 4, 1 / 4])
OFFSETS = np.array([0, 0, -5 / 32, 5 / 32])
WIDTHS = np.array([1, 2, 3 / 32, 3 / 32])

_NARROWING, _MOST_PASSES = 3, 5
_SIGNIFICANT, _STILL_SIGNIFICANT = 3.0, 2.0  # In standard errors: to find a kink, and to go on closing in on it.
# As shares of the derivative: a bias that is not worth another pass, and the gaps that a smooth curve may well leave
# between the two sides and between the two steps.
_NEGLIGIBLE, _SMOOTH_SIDES, _SMOOTH_STEPS = 0.005, 0.05, 0.15
_ROUNDING = 1e-12  # Of a measure.

ByKind = Float[Array, "kinds measures variables"]
# The first row is for each variable by itself, and the second for the calendars that are in step, scaled alike.
Moved = Bool[Array, "2 variables"]


class Quotients(NamedTuple):
    values: ByKind
    variances: ByKind
    of_one_story: ByKind  # The variance if just one story had changed, by as much as stories differ.
    pairs: Float[Array, " kinds"]
    measures: Float[Array, " measures"]


class Slopes(NamedTuple):
    """The best estimates so far, in the rows of `Moved`."""

    values: Float[Array, "2 measures variables"]
    stderr: Float[Array, "2 measures variables"]
    on_kink: Bool[Array, "2 measures variables"]  # The slopes on the two sides never met.
    is_open: Bool[Array, "2 measures variables"]  # It needs another pass.
    passes: Int[Array, "2 variables"]


def _excess(gap: Array, variance: Array, standard_errors: float = _SIGNIFICANT) -> Array:
    """Returns the part of a gap that chance does not explain."""
    return jnp.sqrt(jnp.maximum(gap**2 - standard_errors**2 * variance, 0.0))


def _rounding(quotients: Quotients, design: Design) -> Array:
    return _ROUNDING * jnp.abs(quotients.measures[:, None] / (WIDTHS[BELOW] * design.half))


def _extrapolated(quotients: Quotients, design: Design, is_tied: Array) -> tuple[Array, Array, Array]:
    """Returns the derivatives, their standard errors, and whether the measure is too rough for these steps."""
    short, long, below, above = quotients.values
    of_short, of_long, of_below, of_above = quotients.variances
    power = jnp.where(design.centre.any(), 1, 2)
    weight = 1 / (2.0**power - 1)
    values = short + weight * (short - long)
    variance = (1 + weight) ** 2 * of_short + weight**2 * of_long
    # If the two steps clearly differ, part of the correction counts as error.
    steps_gap = _excess(short - long, of_short + of_long)
    roughness = jnp.where(steps_gap > 0, steps_gap / jnp.maximum(jnp.abs(short), jnp.abs(long)), 0.0)
    bias = steps_gap * (weight / 4 + 2 * roughness)

    # A short step may change too few stories to show its own noise, so that is also worked out from the full step's.
    expected = of_short / WIDTHS[BELOW] * (quotients.pairs[STEP] / quotients.pairs[BELOW:]).sum()
    noise = jnp.maximum(of_below + of_above, expected) / 4 + _rounding(quotients, design) ** 2
    miss = (below + above) / 2 - values - (short - values) * SCALES[BELOW] ** power
    half_gap = jnp.where(is_tied, 0.0, (above - below) / 2)  # Calendars in step part on either side.
    unexplained = _excess(miss, noise + variance)
    is_rough = (roughness > _SMOOTH_STEPS) | (unexplained > _NEGLIGIBLE * jnp.abs(values))
    is_rough |= _excess(half_gap, noise) > _SMOOTH_SIDES * jnp.maximum(jnp.abs(below), jnp.abs(above))
    variance += bias**2 + jnp.where(is_rough, miss**2 + half_gap**2 + noise, unexplained**2)
    return values, jnp.sqrt(variance), is_rough


def _in_rows(by_design: Array, moves: Array) -> Array:
    """Returns what the stacked designs hold, in the rows of `Moved`. Each variable is in one design but the last."""
    kept = jnp.where(moves, by_design, 0)
    return jnp.stack([kept[:-1].sum(0), kept[-1]]).astype(by_design.dtype)


def first_slopes(quotients: Quotients, designs: Design, is_tied: Bool[Array, " variables"]) -> Slopes:
    """Returns the slopes from the stacked quotients of `steps.designs`."""
    is_apart = np.arange(len(designs.half))[:, None] < len(designs.half) - 1
    by_design = jax.vmap(_extrapolated)(quotients, designs, is_tied & is_apart)
    values, stderr, is_rough = (_in_rows(each, designs.half[:, None] != 0) for each in by_design)
    return Slopes(values, stderr, is_rough, is_rough, jnp.zeros((2, len(is_tied)), int))


def rough_count(slopes: Slopes) -> Array:
    """Returns how many variables need passes of their own. The calendars that move together count as one."""
    is_rough = slopes.is_open.any(1) | (slopes.passes > 0)
    return is_rough[0].sum() + is_rough[1].any()


def next_design(slopes: Slopes, designs: Design) -> tuple[Design, Moved]:
    """Returns the design of the next pass, and what it moves."""
    centre, half = (_in_rows(each, designs.half != 0) for each in designs[:2])
    is_open = slopes.is_open[0].any(0)
    alone = is_open & (is_open.cumsum() == 1)
    moved = jnp.stack([alone, ~alone.any() & (half[1] != 0)])
    scale = jnp.where(moved, 1 / _NARROWING**slopes.passes, 0.0)
    return Design((scale * centre).sum(0), (scale * half).sum(0), jnp.zeros_like(designs.column[0])), moved


def narrowed(slopes: Slopes, quotients: Quotients, design: Design, moved: Moved, nearest: Array) -> Slopes:
    """Returns the slopes after a pass of `next_design`. No pair may come nearer to the point than `nearest`."""
    below, above = quotients.values[BELOW:]
    values = (below + above) / 2
    # So short a step may by chance change no story at all.
    noise = (quotients.variances + quotients.of_one_story)[BELOW:].sum(0) / 4
    # At the edge of a range, both pairs lie to one side, and their mean is off by as much as their whole gap.
    half_gap = (above - below) / 2
    stderr = jnp.sqrt(noise + (half_gap * jnp.where(design.centre.any(), 2, 1)) ** 2)
    noise += _rounding(quotients, design) ** 2
    unexplained = _excess(half_gap, noise, _STILL_SIGNIFICANT)
    on_kink = _excess(half_gap, noise) > _SMOOTH_SIDES * jnp.abs(values)

    was_open, passes = slopes.is_open & moved[:, None], slopes.passes + moved
    is_better = was_open & ((passes == 1)[:, None] | (stderr < slopes.stderr))
    has_room = (OFFSETS[ABOVE] - WIDTHS[ABOVE]) * design.half / _NARROWING >= nearest
    may_go_on = (passes < _MOST_PASSES) & (has_room | ~moved).all()
    goes_on = (unexplained > _NEGLIGIBLE * jnp.abs(values)) & may_go_on[:, None]
    return Slopes(
        jnp.where(is_better, values, slopes.values),
        jnp.where(is_better, stderr, slopes.stderr),
        jnp.where(is_better, on_kink, slopes.on_kink),
        jnp.where(was_open, goes_on, slopes.is_open),
        passes,
    )
