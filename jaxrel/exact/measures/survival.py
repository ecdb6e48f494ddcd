"""The survival of factors that are visited or follow the weather.

R(first + k T + s) = R(first) P^k R(s),    where P is the probability, or the matrix, of surviving one period T
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.renewal import periodic, regimes
from jaxrel.exact.renewal.curves import by_family, cumulative_hazards
from jaxrel.exact.renewal.inspected import Inspected
from jaxrel.exact.renewal.regimes import Visited
from jaxrel.exact.solvers.base import Setting
from jaxrel.exact.state_space import chains
from jaxrel.markov import elimination
from jaxrel.model.distributions import Distribution
from jaxrel.model.rules.features import INSPECTIONS, RATES, STATES, TIES, TWO_STATE, Feature
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.indexing import take
from jaxrel.numerics.instants import slack, whole_steps
from jaxrel.numerics.matrices import powers, product, propagators, running_products


def _since_visit(dates: regimes.Dates, times: Times) -> tuple[Array, Array, Array]:
    """Returns the hours up to the first visit, the whole periods since, and the hours since the last visit."""
    first = dates.first[:, None]
    period = dates.period[:, None]
    early = times + slack(times) < first
    turns = jnp.where(early, 0.0, jnp.floor(lax.stop_gradient((times + slack(times) - first) / period)))
    phase = jnp.where(early, 0.0, jnp.clip(times - first - turns * period, 0, period))
    return jnp.where(early, times, first), turns, phase


def _nan_if_visits_overlap(dates: regimes.Dates) -> Array:
    return jnp.where(dates.outage < dates.period, 1.0, jnp.nan)


class OverhauledSurvival:
    """The survival of two-state parts that visits of a fixed duration make new."""

    supports = TWO_STATE | Feature.SHIFTS

    def __init__(self, visits: Sequence[Visited], copies: np.ndarray) -> None:
        self._visits, self.copies = visits, copies

    def _numbers(self, setting: Setting) -> tuple[regimes.Dates, Array, Array]:
        speed = take(setting.stress, [visit.part.stress for visit in self._visits])
        ages = take(setting.numbers, [visit.part.age for visit in self._visits])
        return regimes.dates(self._visits, setting.numbers), speed, ages

    def reliability(self, setting: Setting, times: Times) -> Array:
        dates, speed, age = self._numbers(setting)
        opening, turns, phase = (values.T for values in _since_visit(dates, times))
        running = speed * jnp.where(phase > dates.outage, phase - dates.outage, 0.0)
        in_period = speed * (dates.period - dates.outage)
        ages = jnp.stack(jnp.broadcast_arrays(age, age + speed * opening, in_period, running))
        lives = [visit.life for visit in self._visits]
        hazard = cumulative_hazards(lives, setting.numbers, ages)
        total = hazard[1] - hazard[0] + turns * jnp.where(turns > 0, hazard[2], 0.0) + hazard[3]
        return (jnp.exp(-total) * _nan_if_visits_overlap(dates)).T

    def mean(self, setting: Setting) -> tuple[Array, Array]:
        dates, speed, age = self._numbers(setting)
        speed = jnp.maximum(speed, 1e-100)
        ages = jnp.stack([age, age + speed * dates.first, speed * (dates.period - dates.outage)])

        def values(indices: np.ndarray, distribution: Distribution) -> tuple[Array, ...]:
            return distribution.restricted_mean(ages[:, indices]), distribution.cumulative_hazard(ages[:, indices])

        lived, hazard = by_family([visit.life for visit in self._visits], setting.numbers, values)
        renewed = (dates.outage + lived[2] / speed) / -jnp.expm1(-hazard[2])
        opening = (lived[1] - lived[0]) * jnp.exp(hazard[0]) / speed
        reached = jnp.exp(hazard[0] - hazard[1])
        # For a part that starts very old, the difference above is lost in rounding.
        sound = jnp.where(hazard[0] < 20, _nan_if_visits_overlap(dates), jnp.nan)
        return (opening + reached * jnp.where(reached > 0, renewed, 0.0)) * sound, dates.first + renewed


def _over_turns(turn: Array, hours: Array, start: Array, kept: np.ndarray) -> tuple[Array, Array]:
    """Returns the mean time among the `kept` states, and the longest, for a chain that is seen once a turn.

    A turn from each state spends some `hours` among them, so the state acts as if it were left at matching rates.
    """
    rates = (turn * (1 - np.eye(len(kept))))[:, kept] / hours[:, kept][..., kept].sum(-1, keepdims=True)
    return jax.vmap(elimination.time_to_absorption)(rates[..., kept], rates[..., ~kept].sum(-1), start[:, kept])


class InspectedSurvival:
    """The survival of Markov components of one shape, under visits of a fixed duration.

    The `surviving` states are those that meet the demand.
    """

    supports = RATES | STATES | TIES | INSPECTIONS | Feature.VISIT_OUTAGE | Feature.HIDDEN_FAILURE
    supports |= Feature.REPAIR_DELAY | Feature.SPARES | Feature.SHIFTS  # These act only after the first failure.

    def __init__(self, visits: Sequence[Visited], copies: np.ndarray, surviving: np.ndarray) -> None:
        self._solver = Inspected(visits)
        self.copies = copies
        self._kept = np.tile(surviving, 2)[: self._solver.size]
        self._visit = np.where(self._kept[:, None], self._solver.visit, np.eye(self._solver.size))
        self._release = np.where(self._kept[:, None], self._solver.release, np.eye(self._solver.size))

    def _stretches(self, setting: Setting, opening: Array, phase: Array) -> tuple[Array, Array, Array, Array]:
        """Returns the distribution at the end of `opening` and the hours in each state up to then.

        The same two follow as matrices for a `phase` that begins with a visit. All are (rows, times, ...).
        """
        outage = regimes.dates(self._solver.visits, setting.numbers).outage[:, None]
        paused = jnp.where(phase < outage, phase, outage)
        rates = (self._solver.rates(setting) * self._kept[:, None])[:, None]
        steps, hours = propagators(rates, jnp.stack([opening, paused, phase - paused]))
        released = self._visit @ steps[1] @ self._release
        in_phase = self._visit @ hours[1] + released @ hours[2]
        return steps[0, ..., 0, :], hours[0, ..., 0, :], released @ steps[2], in_phase

    def reliability(self, setting: Setting, times: Times) -> Array:
        dates = regimes.dates(self._solver.visits, setting.numbers)
        opening, turns, phase = _since_visit(dates, times)
        opening = jnp.column_stack([dates.first, opening])
        phase = jnp.column_stack([dates.period, phase])
        first, _, onward, _ = self._stretches(setting, opening, phase)
        later = (powers(first[:, 0], onward[:, 0], turns)[..., None] * onward[:, 1:]).sum(2)
        states = jnp.where((times < dates.first[:, None])[..., None], first[:, 1:], later)
        return states @ self._kept * _nan_if_visits_overlap(dates)[:, None]

    def mean(self, setting: Setting) -> tuple[Array, Array]:
        dates = regimes.dates(self._solver.visits, setting.numbers)
        stretches = self._stretches(setting, dates.first[:, None], dates.period[:, None])
        first, opening, turn, hours = (values[:, 0] for values in stretches)
        mean, longest = _over_turns(turn, hours, first, self._kept)
        return (opening @ self._kept + mean) * _nan_if_visits_overlap(dates), dates.first + dates.period + longest


class VaryingSurvival:
    """The survival of absorbing chains of one shape, whose rates follow a series."""

    def __init__(self, alike: Sequence[chains.Chain], copies: np.ndarray) -> None:
        periodic.check_size(alike[0])
        self._chains = alike
        self.copies = copies
        self._kept = np.arange(alike[0].size + 1) > 0

    def _rates(self, setting: Setting) -> tuple[Array, Array]:
        """Returns the rates in each step, and the distribution at time 0. The first state is the one that absorbs."""
        chain = self._chains[0]
        symbols = periodic.step_symbols(self._chains, setting)
        rates, absorption = jax.vmap(jax.vmap(chain.matrix))(symbols)
        rates = jnp.pad(jnp.concatenate([absorption[..., None], rates], -1), ((0, 0), (0, 0), (1, 0), (0, 0)))
        return rates, jnp.pad(jax.vmap(chain.first)(symbols[:, 0]), ((0, 0), (1, 0)))

    def reliability(self, setting: Setting, times: Times) -> Array:
        rates, start = self._rates(setting)
        step = setting.ageing.step
        passed = whole_steps(times, step)
        steps = rates.shape[1]
        repeats, index = jnp.divmod(passed, steps)
        index = index.astype(int)
        spans = jnp.append(jnp.full(steps, step), jnp.clip(times - passed * step, 0, step))
        matrices, _ = propagators(jnp.concatenate([rates, rates[:, index]], 1), spans)
        before, whole = running_products(matrices[:, :steps].swapaxes(0, 1))
        within = product(before[index].swapaxes(0, 1), matrices[:, steps:]) @ self._kept
        return (powers(start, whole, jnp.broadcast_to(repeats, within.shape[:2])) * within).sum(-1)

    def mean(self, setting: Setting) -> tuple[Array, Array]:
        rates, start = self._rates(setting)
        hours, whole = periodic.quarters(rates, setting.ageing.step)
        mean, longest = _over_turns(whole, hours.sum((1, 2)), start, self._kept)
        return mean, longest + setting.ageing.step * rates.shape[1]
