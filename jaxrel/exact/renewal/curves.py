"""Distributions as piecewise quadratics, so that parts of all families are solved by one program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.distributions import Distribution, Fixed
from jaxrel.model.inputs import families
from jaxrel.model.system import Term

_PIECES = 256
_KNOTS = np.linspace(0, 1, _PIECES + 1) ** 4
_LENGTHS = np.append(np.diff(_KNOTS), 1.0)  # The piece after the last knot is flat, and goes on for ever.
# The knots, the pieces' middles, and a point in each piece at which the fit is checked.
_POINTS = np.concatenate([_KNOTS, _KNOTS[:-1] + _LENGTHS[:-1] / 2, _KNOTS[:-1] + _LENGTHS[:-1] / 5])
_EARLIER = np.tri(_PIECES + 1, _PIECES, -1)
_LAST_HAZARD = 32.0
_POINT = 1e-3  # Hours: the width given to the nothing that follows a fixed time.
NEVER = 1e12


class Curve(NamedTuple):
    """A function of time: 0 before 0, `before` up to `start`, then quadratic pieces over `width`."""

    start: Array
    width: Array
    before: Array
    # (pieces, 5): three coefficients, then the first and second integral at the piece's start. None if all are 0.
    pieces: Any
    doubt: Array  # The relative error of the fit.

    def __call__(self, times: Array) -> tuple[Array, Array, Array]:
        """The value, its integral from 0, and the integral of that."""
        past = times >= self.start
        into, lead = jnp.where(past, times - self.start, 0.0), jnp.where(past, self.start, times * (times > 0))
        if self.pieces is None:
            return jnp.where(past, 0.0, 1.0), lead, lead * (lead / 2 + into)
        share = into / self.width
        place = (_PIECES * jnp.sqrt(jnp.sqrt(jnp.minimum(lax.stop_gradient(share), 1.0)))).astype(int)
        a, b, c, first, second = jnp.moveaxis(self.pieces[place], -1, 0)
        length = jnp.asarray(_LENGTHS)[place]
        z = (share - jnp.asarray(_KNOTS)[place]) / length
        span = z * length * self.width
        return (
            jnp.where(past, a + z * (b + z * c), self.before),
            self.before * lead + first + span * (a + z * (b / 2 + z * c / 3)),
            self.before * lead * (lead / 2 + into)
            + second
            + span * (first + span * (a / 2 + z * (b / 6 + z * c / 12))),
        )


def _fitted(start: Array, width: Array, before: float, values: Array) -> Curve:
    """From the values at `_POINTS`. A survival function, which is 1 `before`, ends at 0."""
    knots, middles, checks = jnp.split(values, [_PIECES + 1, 2 * _PIECES + 1])
    a, lengths = knots[:-1], width * _LENGTHS[:-1]
    b, c = 4 * middles - 3 * a - knots[1:], 2 * (a + knots[1:]) - 4 * middles
    # Running sums by a matrix, which compiles in a fraction of the time that `cumsum` takes.
    first = _EARLIER @ (lengths * (a + b / 2 + c / 3))
    second = _EARLIER @ (lengths * (first[:-1] + lengths * (a / 2 + b / 6 + c / 12)))
    pieces = jnp.stack([knots.at[-1].multiply(1 - before), jnp.pad(b, (0, 1)), jnp.pad(c, (0, 1)), first, second], 1)
    doubt = lengths @ jnp.abs(a + b / 5 + c / 25 - checks) / (first[-1] + before * start + 1e-300)
    return Curve(start, width, jnp.asarray(before), pieces, lax.stop_gradient(doubt))


def by_family(
    terms: Sequence[Term], numbers: Array, work: Callable[[np.ndarray, Distribution], tuple[Array, ...]]
) -> list[Array]:
    """`work(places, law)` for each family, joined in the order of `terms` along the last axis."""
    places, found = zip(*((places, work(places, law)) for places, law in families(terms, numbers)), strict=True)
    order = np.argsort(np.concatenate(places))
    return [jnp.concatenate(fields, -1)[..., order] for fields in zip(*found, strict=True)]


def lives(terms: Sequence[Term], numbers: Array, speed: Array, age: Array, span: Array) -> Curve:
    """The chance of having failed after running for a time, up to `span`, at `speed` and from `age`."""

    def sample(places: np.ndarray, law: Distribution) -> tuple[Array, Array]:
        spent, held = law.cumulative_hazard(age[places]), lax.stop_gradient(law)
        left = held.time_at(lax.stop_gradient(spent) + _LAST_HAZARD) - age[places]
        width = lax.stop_gradient(1.01 * jnp.fmin(left / speed[places], span[places]))
        ages = age[places] + speed[places] * width * _POINTS[:, None]
        return width, -jnp.expm1(spent - law.cumulative_hazard(ages))

    width, values = by_family(terms, numbers, sample)
    return jax.vmap(_fitted, (0, 0, None, 1))(jnp.zeros_like(width), width, 0.0, values)


def waits(terms: Sequence[Term], numbers: Array) -> Curve:
    """The chance that a time is not over yet."""

    def sample(places: np.ndarray, law: Distribution) -> tuple[Array, ...]:
        if isinstance(law, Fixed):
            return law.time, jnp.full(len(places), _POINT), jnp.zeros((len(_POINTS), len(places)))
        start, end = lax.stop_gradient(law).time_at(jnp.array([[1e-15], [_LAST_HAZARD]]))
        # A repair at the rate 0 never ends.
        start, width = jnp.where(jnp.isinf(end), NEVER, start), jnp.where(jnp.isinf(end), 1.0, 1.01 * (end - start))
        return start, width, law.survival(start + width * _POINTS[:, None])

    start, width, values = by_family(terms, numbers, sample)
    if all(term.name == "fixed" for term in terms):
        return fixed(start)
    return jax.vmap(_fitted, (0, 0, None, 1))(start, width, 1.0, values)


def fixed(times: Array) -> Curve:
    return Curve(times, jnp.full_like(times, _POINT), jnp.ones_like(times), None, jnp.zeros_like(times))


def in_turn(one: Curve, other: Curve) -> Curve:
    """The wait for one time and then another."""
    # The longer time is averaged over the pieces of the shorter.
    swap = one.width > other.width
    short = jax.tree.map(lambda a, b: jnp.where(swap, b, a), one, other)
    long = jax.tree.map(lambda a, b: jnp.where(swap, a, b), one, other)
    width = one.width + other.width
    middles = short.width * (_KNOTS[:-1] + _LENGTHS[:-1] / 2)
    shares = -jnp.diff(short.pieces[:, 0].at[0].set(1.0))
    values = long(long.start + width * _POINTS[:, None] - middles)[0] @ shares
    found = _fitted(one.start + other.start, width, 1.0, values)
    mean = found.start + found.pieces[-1, 3]
    slip = jnp.abs(found.pieces[-1, 3] - one.pieces[-1, 3] - other.pieces[-1, 3]) / (mean + 1e-300)
    return found._replace(doubt=found.doubt + one.doubt + other.doubt + lax.stop_gradient(slip))
