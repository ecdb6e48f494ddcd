"""Markov chains whose rates follow a series that repeats, such as a year of weather.

p(k + 1) = p(k) Π_steps exp(Q_j h),    from one repeat of the series to the next
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.errors import Unavailable
from jaxrel.exact.renewal.trajectory import Integrated, Scheduled, Trajectory, as_fields, states_at_turns
from jaxrel.exact.solvers.base import Occupancy, Setting
from jaxrel.exact.solvers.markov import Chains
from jaxrel.exact.state_space import chains
from jaxrel.model.distributions import relative_expm1
from jaxrel.model.rules.calendars import Ageing
from jaxrel.model.rules.features import Feature
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.instants import whole_steps
from jaxrel.numerics.matrices import product, propagators, running_products

MAX_STATES = 24
WEATHER = "weather"
TOO_MANY_SEASONS = "the mission repeats the weather more often than there is room for"

# What has accrued is known at five even times in each step. The coarse resolution reads three of them.
_NODES = np.linspace(0, 1, 5)
_BASES = np.zeros((2, 5, 5))
_BASES[0], _BASES[1, :3, ::2] = (np.linalg.inv(np.vander(nodes, increasing=True)) for nodes in (_NODES, _NODES[::2]))


@functools.lru_cache(maxsize=16)
def with_constant_stress(system: System) -> System:
    """Returns the system without its series of stress. Its chains are the same at every step, but for their rates."""
    return replace(system, stresses=tuple(stress._replace(is_varying=False) for stress in system.stresses))


def check_size(chain: chains.Chain) -> None:
    if chain.size > MAX_STATES:
        raise Unavailable(
            f"a Markov chain under a stress that changes over time has {chain.size:,} states; the limit is {MAX_STATES}"
        )


def step_symbols(alike: Sequence[chains.Chain], setting: Setting) -> Array:
    """Returns the values of the chains' symbols in each step of the series, as (chains, steps, symbols)."""
    return jax.vmap(lambda stress: chains.batch_values(alike, setting.numbers, stress), 1, 1)(setting.ageing.factors)


def quarters(rates: Array, step: float) -> tuple[Array, Array]:
    """Returns the hours in each state in each quarter of each step, and the transition matrix of the whole series.

    Both are from each state at the series' start.

    `rates` are (chains, steps, states, states).
    """
    quarter, hours = propagators(rates, jnp.asarray(step / 4))
    half = product(quarter, quarter)
    before, whole = running_products(product(half, half).swapaxes(0, 1))
    before = before.swapaxes(0, 1)
    pair = jnp.stack([hours, product(quarter, hours)], 2)
    return product(before[:, :, None], jnp.concatenate([pair, product(half[:, :, None], pair)], 2)), whole


@dataclass(kw_only=True)
class Seasons(Integrated):
    """A trajectory that is known in each step of the series, for each repeat of it."""

    step: float
    masses: Float[Array, "rows steps 4 states fields"]  # From each state at the series' start.
    states: Float[Array, "rows repeats states"]  # At each start of the series. A single one holds for ever.

    def __post_init__(self) -> None:
        self._within = jnp.pad(jnp.cumsum(self.masses, 2), ((0, 0), (0, 0), (1, 0), (0, 0), (0, 0)))
        totals = jnp.cumsum(self._within[:, :, -1], 1)
        self._before = totals - self._within[:, :, -1]
        self._whole = self.states @ totals[:, -1]
        self._earlier = jnp.cumsum(self._whole, 1) - self._whole
        self._steps = self.masses.shape[1]

    def until(self, times: Array, coarse: Array, rows: np.ndarray) -> Array:
        passed = whole_steps(times, self.step).astype(int)
        row = rows[:, None]
        repeats, step = jnp.divmod(passed, self._steps)
        known = jnp.clip(repeats, 0, self.states.shape[1] - 1)
        z = (times / self.step - passed)[..., None]
        a, b, c, d, e = jnp.moveaxis(jnp.asarray(_BASES)[coarse], 1, 0)
        weights = a + z * (b + z * (c + z * (d + z * e)))
        by_state = self._before[row, step] + (weights[..., None, None] * self._within[row, step]).sum(2)
        earlier = self._earlier[row, known] + (repeats - known)[..., None] * self._whole[row, known]
        return earlier + (self.states[row, known][..., None] * by_state).sum(2)

    def accrued(self, end: Scalar | None, discount: Array | float) -> Array:
        period = self.step * self._steps
        if end is None:
            return jnp.stack([self._whole[:, 0] / period] * 2, 1)
        starts = self.step / 4 * np.arange(4 * self._steps).reshape(-1, 4)
        discount_factor = jnp.exp(-discount * starts) * relative_expm1(-discount * self.step / 4)
        repeats = whole_steps(end, period)
        last = jnp.minimum(repeats, self.states.shape[1] - 1).astype(int)
        counted = np.arange(self.states.shape[1])
        # Whole repeats, of which the last known stands for any later ones; then whole quarters; then the rest.
        later = (repeats - last) * relative_expm1(-discount * period * (repeats - last))
        weights = (counted < last) + (counted == last) * later / relative_expm1(-discount * period)
        weights *= jnp.exp(-discount * period * counted)
        total = jnp.einsum("k,mks,jq,mjqsf->mf", weights, self.states, discount_factor, self.masses)
        cut = (whole_steps(end, self.step / 4) - 4 * self._steps * repeats) * self.step / 4
        discount_factor *= (starts < cut - self.step / 8) * jnp.exp(-discount * period * repeats)
        total += jnp.einsum("ms,jq,mjqsf->mf", self.states[:, last], discount_factor, self.masses)
        bounds = jnp.broadcast_to(jnp.array([repeats * period + cut, end] * 2), (len(self.rows), 4))
        rest = jnp.diff(self.until(bounds, jnp.array([0, 0, 1, 1]), self.rows), axis=1)[:, ::2]
        return total[:, None] + rest * jnp.exp(-discount * bounds.mean())


class VaryingChains(Scheduled):
    """Solves chains of one shape whose rates follow a series."""

    supports = chains.SUPPORTS | Feature.VARYING_STRESS

    def __init__(self, alike: Sequence[chains.Chain], outcome: np.ndarray, levels: np.ndarray) -> None:
        check_size(alike[0])
        self._chains = alike
        self._constant = Chains(alike, outcome, levels)
        self.description = f"{self._constant.description}, step by step"
        self.no_frequency = self._constant.no_frequency
        self.clocks = [WEATHER] * len(alike)
        self.follows_weather = True

    def cycle(self, setting: Setting) -> Trajectory:
        return self._seasons(setting, None)

    def trajectory(self, setting: Setting, end: Scalar) -> Trajectory:
        return self._seasons(setting, end)

    def _by_state(self, setting: Setting, stress: Array) -> Occupancy:
        return self._constant.by_state(setting._replace(ageing=Ageing.under(stress[:, None], 1.0)))

    def _seasons(self, setting: Setting, end: Scalar | None) -> Seasons:
        chain = self._chains[0]
        step = setting.ageing.step
        symbols = step_symbols(self._chains, setting)
        rates = jax.vmap(jax.vmap(chain.matrix))(symbols)[0]
        start = jax.vmap(chain.first)(symbols[:, 0])
        by_state = jax.vmap(lambda stress: self._by_state(setting, stress), 1, -1)(setting.ageing.factors)
        expectations, read = as_fields(by_state)
        expectations = expectations.swapaxes(1, 3)
        hours, whole = quarters(rates, step)
        repeats = setting.sizes.seasons
        states = states_at_turns(whole, start, None if end is None else repeats)
        status = {} if end is None else {TOO_MANY_SEASONS: end >= repeats * step * rates.shape[1]}
        first = (states[:, :1] @ expectations[:, 0])[:, 0]
        masses = product(hours, expectations[:, :, None])
        return Seasons(read=read, start=first, status=status, step=step, masses=masses, states=states)
