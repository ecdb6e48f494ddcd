"""The numbers of one run, in the form that the kernel reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxrel.model.rules.calendars import Ageing, WorkingHours
from jaxrel.model.supply import Supply
from jaxrel.numerics.arrays import Scalar
from jaxrel.simulation.primitives.clocks import Clocks
from jaxrel.simulation.primitives.distributions import Parameters
from jaxrel.simulation.primitives.rows import Ticks

WINDOW = 3  # The length of the window, in warm-ups.


class Span(NamedTuple):
    """The hours of a story of the long run. It starts at a random date, warms up, and is measured over its window."""

    dates: Scalar  # The span over which the starting dates are spread.
    warm_up: Scalar

    @property
    def window(self) -> Scalar:
        return WINDOW * self.warm_up

    def doubled(self, times: int | Array) -> "Span":
        return self._replace(warm_up=self.warm_up * 2.0**times)


def steps_to_change(values: Array) -> Int32[Array, " steps"]:
    """Returns the steps from each one to the next in which some row differs. The rows repeat."""
    steps = values.shape[1]
    changes = jnp.tile((values != jnp.roll(values, -1, 1)).any(0), 2)
    places = jnp.arange(2 * steps, dtype=jnp.int32)
    return (lax.cummin(jnp.where(changes, places + 1, 2**31 - 1), reverse=True) - places)[:steps]


class DateTable(NamedTuple):
    """Conditions on the date, over steps that repeat."""

    truths: Bool[Array, "conditions steps"]
    steps_to_change: Int32[Array, " steps"]
    step: Ticks


class ScaledOutput(NamedTuple):
    """One output that scales all that a plant delivers. Its steps are no events, since its integral is known."""

    integral: Ageing
    # Row 0 counts to a change in whether the output is 0. Row 1 also counts changes in whether it is full.
    steps_to_change: Int32[Array, "2 steps"]


class HazardTable(NamedTuple):
    """The hazard of a part that has worked for t hours is exp(log_rate) * t ** power."""

    log_rate: Float[Array, " parts"]
    power: Float[Array, " parts"]
    # The rest have 32 bits.
    rate: Float[Array, " parts"]  # Of an exponential life.
    slope: Float[Array, " parts"]  # With the offset, it gives the rough hazard.
    offset: Float[Array, " parts"]
    longest_down: Float[Array, " parts"]  # Stands in for the end of an outage that nobody knows of.
    weights: tuple[Float[Array, " parts"], ...]  # Those of `ControlTable`.


class ControlTable(NamedTuple):
    """What the control variates read. Times are in hours."""

    weights: Float[Array, "weights parts"]  # What one failure adds to some measure, roughly.
    means: Float[Array, " entries"]  # Of the distributions.
    horizon: Float[Array, " parts"]  # About how long a life runs before a visit or the mission ends it.
    hazard_of_life: Float[Array, " parts"]  # The cumulative hazard by then.
    hazards: HazardTable


class Tables(NamedTuple):
    """All the numbers that a kernel reads."""

    numbers: Float[Array, " refs"]
    parameters: Parameters
    ageing: Ageing
    greatest_stress: Float[Array, " stresses"]  # The greatest factor of each over time: the unit of own times.
    clocks: Clocks
    supply: Supply
    # The greatest demand in runs of steps, if there is a demand series. See `demand.peaks`.
    peaks: Float[Array, "doublings steps"] | None
    least_outputs: tuple[Scalar, ...]
    steady: list[Float[Array, " states"]]  # For a steady start: the cumulative probabilities of each chain's states.
    window: Ticks  # The time that results are taken over.
    span: Span | None
    working_hours: WorkingHours | None = None
    dates: DateTable | None = None
    scaled: ScaledOutput | None = None
    has_cases: Bool[Array, " stresses"] | None = None  # Whether the stress of a part can change with the state.
    times_away: Float[Array, "2 parts"] | None = None  # For importance sampling.
    controls: ControlTable | None = None

    def scored(self) -> Float[Array, " scores"]:
        """Returns the vector of numbers with respect to which the scores are gradients."""
        values, shares, *_ = self.parameters
        return jnp.concatenate([*values, shares.ravel(), self.ageing.factors[:, 0], self.numbers])
