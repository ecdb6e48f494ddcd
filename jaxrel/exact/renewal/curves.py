"""Distributions as piecewise quadratics, so that parts of all families are solved by one program.

F(t) ≈ a + b z + c z² on each piece,    so that ∫ F and ∫∫ F have closed forms
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrel.model.distributions import Distribution, Fixed, Triangular, Uniform
from jaxrel.model.inputs import families
from jaxrel.model.system import Term
from jaxrel.numerics.indexing import in_order, take

PIECES = 256
_FIRST_HAZARD = 1e-15
_LAST_HAZARD = 32.0
_POINT = 1e-3  # Hours: the width of the empty pieces after a fixed time.
ENDLESS_HOURS = 1e12


class _Grid(NamedTuple):
    knots: np.ndarray
    lengths: np.ndarray  # The piece after the last knot is flat, and goes on for ever.
    points: np.ndarray  # The knots, the pieces' middles, and a point in each piece at which the fit is checked.


@functools.cache
def _grid(pieces: int) -> _Grid:
    knots = np.linspace(0, 1, pieces + 1) ** 4
    lengths = np.diff(knots)
    points = np.concatenate([knots, knots[:-1] + lengths / 2, knots[:-1] + lengths / 5])
    return _Grid(knots, np.append(lengths, 1.0), points)


def _running_sums(values: Array) -> Array:
    """Returns the running sums from 0 on, by two small matrices, which compile much faster than `cumsum`."""
    blocks = values.reshape(-1, 32)
    before = np.tri(len(blocks), k=-1) @ blocks.sum(1)
    return jnp.pad((before[:, None] + blocks @ np.tri(32).T).ravel(), (1, 0))


class Curve(NamedTuple):
    """A function of time: 0 before 0, `before` up to `start`, then quadratic pieces over `width`."""

    start: Array
    width: Array
    before: Array
    # Three coefficients, then the first and second integral at the piece's start. None if all are 0.
    pieces: Float[Array, "pieces 5"] | None
    relative_error: Array  # The relative error of the fit.

    def __call__(self, times: Array) -> tuple[Array, Array, Array]:
        """Returns the value, its integral from 0, and the integral of that."""
        past = times >= self.start
        into = jnp.where(past, times - self.start, 0.0)
        lead = jnp.where(past, self.start, times * (times > 0))
        if self.pieces is None:
            return jnp.where(past, 0.0, 1.0), lead, lead * (lead / 2 + into)
        share = into / self.width
        count = len(self.pieces) - 1
        index = (count * jnp.sqrt(jnp.sqrt(jnp.minimum(lax.stop_gradient(share), 1.0)))).astype(int)
        a, b, c, first, second = jnp.moveaxis(self.pieces[index], -1, 0)
        knot, length = jnp.moveaxis(jnp.asarray(np.column_stack(_grid(count)[:2]))[index], -1, 0)
        z = (share - knot) / length
        span = z * length * self.width
        once = self.before * lead + first + span * (a + z * (b / 2 + z * c / 3))
        in_piece = span * (first + span * (a / 2 + z * (b / 6 + z * c / 12)))
        twice = self.before * lead * (lead / 2 + into) + second + in_piece
        return jnp.where(past, a + z * (b + z * c), self.before), once, twice


def _fitted(start: Array, width: Array, before: float, values: Array) -> Curve:
    """Returns the curve through the values at a grid's points. A survival function, whose `before` is 1, ends at 0."""
    count = len(values) // 3
    knots, middles, checks = jnp.split(values, [count + 1, 2 * count + 1])
    a = knots[:-1]
    lengths = width * _grid(count).lengths[:-1]
    b = 4 * middles - 3 * a - knots[1:]
    c = 2 * (a + knots[1:]) - 4 * middles
    first = _running_sums(lengths * (a + b / 2 + c / 3))
    second = _running_sums(lengths * (first[:-1] + lengths * (a / 2 + b / 6 + c / 12)))
    pieces = jnp.stack([knots.at[-1].multiply(1 - before), jnp.pad(b, (0, 1)), jnp.pad(c, (0, 1)), first, second], 1)
    relative_error = lengths @ jnp.abs(a + b / 5 + c / 25 - checks) / (first[-1] + before * start + 1e-300)
    return Curve(start, width, jnp.asarray(before), pieces, lax.stop_gradient(relative_error))


def by_family(
    terms: Sequence[Term], numbers: Array, work: Callable[[np.ndarray, Distribution], tuple[Array, ...]]
) -> list[Array]:
    """Calls `work(indices, distribution)` for each family, and joins the results on the last axis, in order."""
    indices, by_group = zip(*((alike, work(alike, family)) for alike, family in families(terms, numbers)), strict=True)
    return [in_order(indices, fields, -1) for fields in zip(*by_group, strict=True)]


def cumulative_hazards(terms: Sequence[Term], numbers: Array, ages: Array) -> Array:
    """Returns each life's cumulative hazard at `ages`, whose last axis runs over `terms`."""
    return by_family(terms, numbers, lambda indices, life: (life.cumulative_hazard(ages[..., indices]),))[0]


def lives(terms: Sequence[Term], numbers: Array, speed: Array, age: Array, span: Array, pieces: int) -> Curve:
    """Returns the probability of having failed after running for a time, up to `span`, at `speed` and from `age`."""

    def sample(indices: np.ndarray, distribution: Distribution) -> tuple[Array, ...]:
        first = take(age, indices)
        rate = jnp.maximum(take(speed, indices), 1e-100)
        hours = lax.stop_gradient(take(span, indices))
        last = lax.stop_gradient(first + 1.01 * rate * hours)
        spent, by_then = distribution.cumulative_hazard(jnp.stack([first, last]))
        if isinstance(distribution, Uniform | Triangular):
            # The pieces move with the kinks at the bounds, or else the derivatives would miss them.
            low, high = distribution.low, distribution.high
        else:
            least = _FIRST_HAZARD * jnp.clip(by_then - spent, 1e-45, 1.0)
            hazards = lax.stop_gradient(jnp.stack([spent + least, spent + _LAST_HAZARD]))
            low, high = lax.stop_gradient(distribution).time_at(hazards)
            # With nothing worth skipping, the pieces are shortest at the very start, where the density may be infinite.
            low = jnp.where(low - first > 1e-3 * (jnp.fmin(high, last) - first), low, 0.0)
        start = jnp.where(low > first, low - first, 0.0) / rate
        end = jnp.where(high < last, (high - first) / rate, 1.01 * hours)
        start, width = jnp.minimum(start, ENDLESS_HOURS), jnp.maximum(end - start, _POINT**3)
        if distribution.smooth:
            start, width = lax.stop_gradient((start, width))
        ages = first + rate * (start + width * _grid(pieces).points[:, None])
        # A part that starts past its last possible age fails at once.
        gained = distribution.cumulative_hazard(ages) - jnp.where(jnp.isinf(spent), 0.0, spent)
        return start, width, -jnp.expm1(-gained)

    start, width, values = by_family(terms, numbers, sample)
    return jax.vmap(_fitted, (0, 0, None, 1))(start, width, 0.0, values)


def waits(terms: Sequence[Term], numbers: Array) -> Curve:
    """Returns the survival functions of times such as repairs: the probability that each is not over yet."""

    def sample(indices: np.ndarray, distribution: Distribution) -> tuple[Array, ...]:
        points = _grid(PIECES).points[:, None]
        if isinstance(distribution, Fixed):
            return distribution.time, jnp.full(len(indices), _POINT), jnp.zeros((len(points), len(indices)))
        if isinstance(distribution, Uniform | Triangular):
            low = distribution.low
            width = distribution.high - distribution.low
            return low, width, distribution.survival(low + width * points)
        start, end = lax.stop_gradient(distribution).time_at(jnp.array([[_FIRST_HAZARD], [_LAST_HAZARD]]))
        # A repair at the rate 0 never ends.
        never_ends = jnp.isinf(end)
        start, width = jnp.where(never_ends, ENDLESS_HOURS, start), jnp.where(never_ends, 1.0, 1.01 * (end - start))
        return start, width, distribution.survival(start + width * points)

    start, width, values = by_family(terms, numbers, sample)
    if all(term.name == "fixed" for term in terms):
        return fixed(start)
    return jax.vmap(_fitted, (0, 0, None, 1))(start, width, 1.0, values)


def fixed(times: Array) -> Curve:
    """Returns the survival functions of fixed times."""
    return Curve(times, jnp.full_like(times, _POINT), jnp.ones_like(times), None, jnp.zeros_like(times))


def in_turn(one: Curve, other: Curve) -> Curve:
    """Returns the survival function of the sum of two times."""
    # The longer time is averaged over the pieces of the shorter.
    swap = one.width > other.width
    short = jax.tree.map(lambda a, b: jnp.where(swap, b, a), one, other)
    long = jax.tree.map(lambda a, b: jnp.where(swap, a, b), one, other)
    width = one.width + other.width
    knots, lengths, points = _grid(PIECES)
    middles = short.width * (knots[:-1] + lengths[:-1] / 2)
    assert one.pieces is not None and other.pieces is not None
    shares = -jnp.diff(short.pieces[:, 0].at[0].set(1.0))
    values = long(long.start + width * points[:, None] - middles)[0] @ shares
    total = _fitted(one.start + other.start, width, 1.0, values)
    assert total.pieces is not None
    mean = total.start + total.pieces[-1, 3]
    error_of_mean = jnp.abs(total.pieces[-1, 3] - one.pieces[-1, 3] - other.pieces[-1, 3]) / (mean + 1e-300)
    error = total.relative_error + one.relative_error + other.relative_error + lax.stop_gradient(error_of_mean)
    return total._replace(relative_error=error)
