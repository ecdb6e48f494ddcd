"""Solvers for independent modules. Each takes all modules of its kind at once, so that a thousand trace as one.

Constant rates:    down(t) = λ / (λ + μ) (1 - exp(-(λ + μ) t))
No repair:         up(t) = S(a + age(t)) / S(a),    from the age a
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.model.distributions import Exponential, relative_expm1
from jaxrel.model.inputs import Inputs, families, rates
from jaxrel.model.rules.calendars import Ageing
from jaxrel.model.rules.features import INERT_ALONE, LIVES, RATES, Feature
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.supply import Supply
from jaxrel.model.system import ZERO, Part, System
from jaxrel.numerics.indexing import in_order, take


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """The lengths of the arrays whose size depends on the numbers. The defaults serve numbers that are not known."""

    visits: int = 128  # Visits to one part in the mission.
    idle_visits: int = 512  # Visits to one part in the mission that change nothing but costs.
    waits: int = 8  # Intervals that a repair can last.
    lives: int = 128  # Intervals that a life can last, where visits do not renew.
    seasons: int = 128  # Repeats of the weather in the mission.
    breaks: int = 2**14  # All visits and steps of series in the mission.
    renewals: int = 256  # Visits on one calendar in the mission, for the reliability index.
    dates_in_mission: int = 128  # Dates in the mission on which one chain of dependent parts is visited.
    dates_in_cycle: int = 64  # Such dates in the common cycle of the chain's calendars.
    tests: int = 0  # All periodic tests of formulas in the mission.
    stretches: int = 1  # Equal stretches of the mission, for parts that are not visited.
    life_stretches: int = 0  # Such stretches that a life can last.
    wait_stretches: int = 0  # Such stretches that a repair can last.
    refinement: int = 1  # A factor on the cells from one visit to the next.
    fineness: int = 1  # A further factor on the cells of the renewal equations, for a result that did not converge.
    narrow: tuple[int, ...] = ()  # The parts whose lives mark breakpoints.

    @staticmethod
    def covering(*sizes: "Sizes") -> "Sizes":
        """Returns the smallest sizes that have room for each of `sizes`."""
        counts = {f.name: max(getattr(each, f.name) for each in sizes) for f in fields(Sizes) if f.name != "narrow"}
        return Sizes(**counts, narrow=tuple(sorted({part for each in sizes for part in each.narrow})))


class Setting(NamedTuple):
    """The numbers that all solvers share."""

    numbers: Array
    ageing: Ageing
    supply: Supply
    sizes: Sizes

    @staticmethod
    def of(system: System, inputs: Inputs, sizes: Sizes | None = None) -> "Setting":
        ageing = Ageing.under(stress_factors(system, inputs), system.weather_step)
        return Setting(inputs.numbers, ageing, Supply.of(system, inputs), sizes or Sizes())

    @property
    def stress(self) -> Array:
        """Returns the factor of each stress in the first step, which holds throughout for a constant stress."""
        return self.ageing.factors[:, 0]


class Occupancy(NamedTuple):
    """The probabilities of modules' outcomes at some times, and the rates at which they fail."""

    probability: Float[Array, "modules outcomes times"]
    flux: Float[Array, "modules outcomes times"]  # Its rate of change through transitions to a worse outcome alone.
    failures: Float[Array, "modules parts times"]  # How often each part fails.


class Solver(abc.ABC):
    """A method that gives the occupancy of several modules of one kind."""

    supports = Feature.NONE  # It is given no module that has any other feature.
    no_frequency: str | None = None  # Why `flux` does not tell how often the system fails, if it does not.
    no_long_run: str | None = None  # Why it cannot give the long run, if it cannot.
    no_mission: str | None = None  # Why it cannot give the trajectory from a new start, if it cannot.
    follows_weather = False
    description: str

    @abc.abstractmethod
    def long_run(self, setting: Setting) -> Occupancy:
        """Returns the long-run occupancy, with a time axis of length 1."""

    @abc.abstractmethod
    def at(self, setting: Setting, times: Array) -> Occupancy:
        """Returns the occupancy at `times` after a new start."""


def two_states(up: Array, down: Array, failing: Array) -> Occupancy:
    """Returns the occupancy of two-state parts, whose outcomes are up and then down."""
    return Occupancy(jnp.stack([up, down], 1), jnp.stack([-failing, failing], 1), failing[:, None])


class FixedProbabilities(Solver):
    """Solves parts that are down with a fixed probability."""

    supports = Feature.FIXED_PROBABILITY | INERT_ALONE
    description = "a fixed probability"

    def __init__(self, parts: Sequence[Part]) -> None:
        self._refs = [ZERO if part.probability is None else part.probability for part in parts]

    def long_run(self, setting: Setting) -> Occupancy:
        down = take(setting.numbers, self._refs)[:, None]
        return two_states(1 - down, down, jnp.zeros_like(down))

    def at(self, setting: Setting, times: Array) -> Occupancy:
        return jax.tree.map(lambda field: jnp.repeat(field, len(times), -1), self.long_run(setting))


class ConstantRates(Solver):
    """Solves two-state parts with exponential lives and repairs."""

    supports = RATES | INERT_ALONE
    description = "closed form"

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts

    def _rates(self, setting: Setting) -> tuple[Array, Array]:
        failure = rates([part.life for part in self._parts], setting.numbers)
        repair = rates([part.repair for part in self._parts], setting.numbers)
        return (failure * take(setting.stress, [part.stress for part in self._parts]))[:, None], repair[:, None]

    def long_run(self, setting: Setting) -> Occupancy:
        failure, repair = self._rates(setting)
        never_moves = failure + repair == 0
        total = jnp.where(never_moves, 1.0, failure + repair)
        up = jnp.where(never_moves, 1.0, repair / total)
        return two_states(up, failure / total, failure * up)

    def at(self, setting: Setting, times: Array) -> Occupancy:
        failure, repair = self._rates(setting)
        decay = -(failure + repair) * times
        settling = times * relative_expm1(decay)
        up = repair * settling + jnp.exp(decay)
        return two_states(up, failure * settling, failure * up)


class Unrepaired(Solver):
    """Solves parts that are never repaired, whatever the distribution of their lives."""

    supports = LIVES | INERT_ALONE | Feature.IMPERFECT_REPAIR | Feature.SPARES  # With no repair, both are idle.
    description = "its survival function"

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        if any(part.life.name == "fixed" for part in parts):
            self.no_frequency = "a part fails at a fixed time, so there is no rate of failing"

    def of_rows(self, rows: np.ndarray) -> "Unrepaired":
        return Unrepaired([self._parts[row] for row in rows])

    def long_run(self, setting: Setting) -> Occupancy:
        lives = [part.life for part in self._parts]
        speeds = take(setting.ageing.totals[:, -1], [part.stress for part in self._parts])
        rows, means = zip(*((alike, life.mean()) for alike, life in families(lives, setting.numbers)), strict=True)
        down = (jnp.isfinite(in_order(rows, means)) & (speeds > 0)).astype(float)
        return two_states(1 - down[:, None], down[:, None], jnp.zeros((len(lives), 1)))

    def at(self, setting: Setting, times: Array) -> Occupancy:
        """Returns the occupancy at `times`, which may also be (times, parts) to give each part its own."""
        rows, fields = [], []
        for indices, life in families([part.life for part in self._parts], setting.numbers):
            stress = np.array([self._parts[index].stress for index in indices])
            start_age = take(setting.numbers, [self._parts[index].age for index in indices])
            by_part = take(times.T, indices).T if times.ndim > 1 else times[:, None]
            age = start_age + setting.ageing.by(stress, by_part)
            start_hazard = life.cumulative_hazard(start_age)
            # A part that starts past its last possible age fails at once.
            is_past_end = jnp.isinf(start_hazard)
            start_hazard = jnp.where(is_past_end, 0.0, start_hazard)
            hazard = life.cumulative_hazard(age) - start_hazard
            if life.smooth and not isinstance(life, Exponential):
                density = jnp.exp(life.log_density(jnp.maximum(age, 1e-100)) + start_hazard)
            else:
                density = life.density(age) * jnp.exp(start_hazard)
            failing = density * setting.ageing.speed(stress, by_part)
            rows.append(indices)
            fields.append(jnp.stack([jnp.exp(-hazard), -jnp.expm1(-hazard), failing]))
        return two_states(*in_order(rows, fields, -1).swapaxes(1, 2))


class VaryingUnrepaired(Unrepaired):
    """Solves parts that are never repaired, under a stress that follows a series."""

    supports = Unrepaired.supports | Feature.VARYING_STRESS
    follows_weather = True
