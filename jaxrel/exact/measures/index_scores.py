"""For the reliability index: the probabilities that parts count, only work, or are down, as (parts, 3, times).

counts(t) = S(t)² + ∫ S(t - s)² dN(s),    where N is the expected number of renewals
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.renewal.trajectory import Integrated, extrapolated
from jaxrel.exact.solvers.base import Setting
from jaxrel.model.distributions import relative_expm1
from jaxrel.model.inputs import families, rates
from jaxrel.model.system import Part
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.indexing import take
from jaxrel.numerics.quadrature import Panels

# Shares of the score that is lost with age. Both ends may be steep.
_LOST = np.array([0, 1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.9999, 1])


def _outcomes(counts: Array, up: Array, down: Array) -> Array:
    return jnp.stack([counts, up - counts, down], 1)


def constant_rates(parts: list[Part], setting: Setting, times: Times, last_visit: Array) -> Array:
    """Returns the outcomes' probabilities for parts with constant rates, in closed form.

    A part stops counting at twice its failure rate, and counts again after a repair or a visit. `last_visit` is the
    time of its last visit, or negative.
    """
    nominal = rates([part.life for part in parts], setting.numbers)[:, None]
    failure = nominal * take(setting.stress, [part.stress for part in parts])[:, None]
    repair = rates([part.repair for part in parts], setting.numbers)[:, None]
    total = failure + repair
    since = jnp.maximum(last_visit, 0.0)
    age = times - since

    def down(time: Array) -> Array:
        return failure * time * relative_expm1(-total * time)

    worn = jnp.exp(-nominal * take(setting.numbers, [part.age for part in parts])[:, None])
    lasted = jnp.where(last_visit < 0, worn, 1 - down(since)) * jnp.exp(-2 * failure * age)
    slow = jnp.where(repair > failure, 2 * failure, total)
    gap = jnp.where(repair > failure, repair - failure, failure - repair)
    settling = jnp.exp(-total * since - slow * age) * relative_expm1(-gap * age)
    frequency = failure * repair / jnp.where(total > 0, total, 1.0)
    repaired = frequency * age * (relative_expm1(-2 * failure * age) - settling)
    return _outcomes(lasted + repaired, 1 - down(times), down(times))


def unrepaired(parts: list[Part], setting: Setting, times: Times) -> Array:
    """Returns the outcomes' probabilities for parts that are neither repaired nor visited."""
    outcomes = jnp.zeros((len(parts), 3, len(times)))
    for indices, life in families([part.life for part in parts], setting.numbers):
        first = take(setting.numbers, [parts[index].age for index in indices])
        age = first + setting.ageing.by(np.array([parts[index].stress for index in indices]), times[:, None])
        hazard, before = life.cumulative_hazard(age), life.cumulative_hazard(first)
        gained = (hazard - jnp.where(jnp.isinf(before), 0.0, before)).T
        scored = _outcomes(jnp.exp(-gained - hazard.T), jnp.exp(-gained), -jnp.expm1(-gained))
        outcomes = outcomes.at[indices].set(scored)
    return outcomes


def renewed(
    parts: list[Part], trajectory: Integrated, setting: Setting, times: Times, last_visit: Array
) -> tuple[Array, Array]:
    """Returns the outcomes' probabilities from the renewal equations' trajectory, and their error as (parts, times).

    A part counts for a time x after a renewal with the probability S(x)². Each repair since the last visit adds
    that, and the sum is taken by parts, because the number of repairs is smoother than their rate.
    """
    rule = Panels(jnp.asarray(_LOST))
    since = jnp.maximum(last_visit, 0.0)
    lasted, kept = jnp.zeros((2, *since.shape))
    ages = jnp.zeros((*since.shape, len(rule.times)))
    for indices, life in families([part.life for part in parts], setting.numbers):
        speed = take(setting.stress, [parts[index].stress for index in indices])
        first = take(setting.numbers, [parts[index].age for index in indices])
        age = jnp.maximum(times - since[indices], 0.0).T * speed
        before, hazard = life.cumulative_hazard(first), life.cumulative_hazard(age)
        from_start = jnp.where(jnp.isinf(before), 0.0, before) - 2 * life.cumulative_hazard(first + age)
        lasted = lasted.at[indices].set(jnp.exp(from_start).T)
        kept = kept.at[indices].set(jnp.exp(-2 * hazard).T)
        lost = jnp.maximum(-jnp.expm1(-2 * hazard) * rule.times[:, None, None], 1e-30)
        reached = jnp.minimum(life.time_at(-jnp.log1p(-lost) / 2), age) / jnp.where(speed > 0, speed, 1.0)
        ages = ages.at[indices].set(reached.T)
    ends = jnp.stack([since, times + 0 * since], -1)
    time_points = jnp.concatenate([ends, jnp.maximum(times[:, None] - ages, 0.0)], -1)
    time_points = jnp.tile(time_points.reshape(len(parts), -1), 2)
    coarse = jnp.repeat(jnp.arange(2), time_points.shape[1] // 2)
    down = trajectory.at(time_points, coarse).probability[:, 1].reshape(len(parts), 2, len(times), -1)
    repairs = trajectory.until(time_points, coarse, trajectory.rows)[..., 2].reshape(down.shape) - down
    repairs = repairs - repairs[..., :1]
    faded, quadrature_error = rule.integral(repairs[..., 2:])
    kept = kept[:, None]
    lasted = lasted[:, None]
    last_visit = last_visit[:, None]
    counts = jnp.where(last_visit < 0, lasted, (1 - down[..., 0]) * kept) + repairs[..., 1] - (1 - kept) * faded
    both = counts, down[..., 1]
    counts, down = (extrapolated(each[:, 0], each[:, 1]) for each in both)
    error = (
        sum(jnp.abs(each[:, 0] - each[:, 1]) * trajectory.margin / 3 for each in both)
        + ((1 - kept) * quadrature_error)[:, 0]
    )
    error += trajectory.relative_error_at(times) * jnp.maximum(counts, down)
    return _outcomes(counts, 1 - down, down), error
